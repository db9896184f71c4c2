"""One generation of the layerwise search, for a group of blocks that are mutated together."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtpa.layerwise.adaptation import Rate, Sigma, verdict_of
from torchtpa.layerwise.blocks import Block
from torchtpa.layerwise.mutations import ExampleMutations, Probe, SharedMutations
from torchtpa.layerwise.noise import NoiseTable
from torchtpa.layerwise.passes import Passes
from torchtpa.layerwise.weights import Weights
from torchtpa.utils.stateful import Stateful

# A pair's weight is clipped at this many times the root mean square of all weights.
CLIP = 4.0
# Both scales adapt in each of this many first generations, and less often later.
EARLY = 16
FIRST_SIGMA, FIRST_RATE = 0.1, 0.01


@dataclass(frozen=True)
class Tuning:
    """The constants of one kind of group."""

    ridge: float  # the damping of the whitening
    momentum: float
    highest_rate: float
    bias: float  # the bias of TPA's verdict
    harm: float  # the share of harm at which σ aims
    probe_every: int  # the generations from one pair of probes to the next
    sigma_every: int


PER_EXAMPLE = Tuning(
    ridge=1.0, momentum=0.9, highest_rate=0.035, bias=0.4, harm=0.03, probe_every=4, sigma_every=8
)
SHARED = Tuning(
    ridge=10.0, momentum=0.5, highest_rate=0.15, bias=0.3, harm=0.2, probe_every=1, sigma_every=4
)


class Group(Stateful):
    """Blocks with one σ and one rate. A subclass says how they are mutated and given credit."""

    saved = ("rate", "sigma", "generation", "calls")

    def __init__(self, blocks: Sequence[Block], tuning: Tuning, pairs: int) -> None:
        """Set up a group whose generations have so many mirrored `pairs` of calls of the loss."""
        self.blocks, self.tuning, self.pairs = blocks, tuning, pairs
        self.rate, self.sigma = (
            Rate(FIRST_RATE, tuning.highest_rate, tuning.bias),
            Sigma(FIRST_SIGMA, tuning.harm),
        )
        self.generation = self.calls = 0

    @property
    def next_calls(self) -> int:
        """How many calls of the loss the next generation makes."""
        return 2 * self.pairs + 2 * self._probe_pairs + self._plain_passes

    def mutation_sizes(self) -> dict[Block, float]:
        return {block: self.sigma.value * block.unit for block in self.blocks}

    def step(
        self,
        passes: Passes,
        weights: Weights,
        table: NoiseTable,
        key: str,
        check: Callable[[], Any],
    ) -> list[float]:
        """Play one generation, and return its costs. `check` may raise to end it early."""
        calls, probes = self.next_calls, []
        for _ in range(self._probe_pairs):
            probes.append(passes.play(Probe(self._step_sizes()), (1, -1)))
            check()
        costs, checked, give_credit = self._play(self.mutation_sizes(), passes, table, key, check)

        # Nothing has changed up to here, so a generation that is cut short can be played again.
        if probes:
            longer, shorter = torch.cat(probes, 1)
            self.rate.adapt(verdict_of(shorter - longer))
        if checked is not None:
            plus, minus, plain = checked
            self.sigma.adapt(plus, minus, plain, isinstance(self, ExampleGroup))
        if (credit := _weights(*costs)) is not None:
            give_credit(credit)
            self._move(weights)
        self.generation, self.calls = self.generation + 1, self.calls + calls
        return self._logged(costs).nan_to_num(math.inf, math.inf, -math.inf).tolist()

    def _play(
        self,
        sizes: Mapping[Block, float],
        passes: Passes,
        table: NoiseTable,
        key: str,
        check: Callable[[], Any],
    ) -> tuple[Tensor, Tensor | None, Callable[[Tensor], None]]:
        """Return the pairs' costs, any that have the mean's beside them, and a way to credit."""
        raise NotImplementedError

    def _logged(self, costs: Tensor) -> Tensor:
        return costs.flatten()

    @property
    def _probe_pairs(self) -> int:
        is_due = self.generation < EARLY or self.generation % self.tuning.probe_every == 0
        has_stepped = any(block.length for block in self.blocks)
        return max(1, self.pairs // 8) if is_due and has_stepped else 0

    @property
    def _plain_passes(self) -> int:
        is_due = self.generation < EARLY or self.generation % self.tuning.sigma_every == 0
        return max(1, self.pairs // 4) if is_due else 0

    def _step_sizes(self) -> dict[Block, float]:
        """Return the factors that turn the directions into steps of the present rate."""
        moving = (block for block in self.blocks if 0 < block.length < math.inf)
        return {block: self.rate.value * block.unit / block.length for block in moving}

    def _move(self, weights: Weights) -> None:
        for block in self.blocks:
            # A direction sums many random numbers, so its length changes slowly.
            if self.generation < 2 * EARLY or self.generation % 4 == 0 or not block.length:
                block.measure()
        for block, factor in self._step_sizes().items():
            for parameter, part in zip(block.parameters, block.parts(block.direction), strict=True):
                weights.add(parameter, part, factor)
        weights.publish()


class ExampleGroup(Group):
    """Layers in which each example tests a candidate of its own."""

    def __init__(self, layouts: Mapping[Block, str]) -> None:
        super().__init__(list(layouts), PER_EXAMPLE, pairs=1)
        self.layouts = layouts

    def mutation_sizes(self) -> dict[Block, float]:
        return {block: size * block.growth for block, size in super().mutation_sizes().items()}

    def _play(
        self,
        sizes: Mapping[Block, float],
        passes: Passes,
        table: NoiseTable,
        key: str,
        check: Callable[[], Any],
    ) -> tuple[Tensor, Tensor | None, Callable[[Tensor], None]]:
        mutations = ExampleMutations(sizes, self.layouts, table, key, self.tuning.ridge)
        costs = passes.play(mutations, (1, -1, 0) if self._plain_passes else (1, -1))

        def give_credit(weights: Tensor) -> None:
            mutations.give_credit(weights, self.tuning.momentum, bool(costs.isfinite().all()))

        return costs[:2], costs if len(costs) == 3 else None, give_credit

    def _logged(self, costs: Tensor) -> Tensor:
        return costs.mean(1)


class SharedGroup(Group):
    """Blocks in which a candidate is one mutation, scored by the mean of a call's losses."""

    def __init__(self, blocks: Sequence[Block], pairs: int) -> None:
        super().__init__(blocks, SHARED, pairs)

    def _play(
        self,
        sizes: Mapping[Block, float],
        passes: Passes,
        table: NoiseTable,
        key: str,
        check: Callable[[], Any],
    ) -> tuple[Tensor, Tensor | None, Callable[[Tensor], None]]:
        mutations = SharedMutations(sizes, self.pairs, table, key, self.tuning.ridge)
        costs, checked = [], self._plain_passes
        for mutations.pair in range(self.pairs):
            check()
            sides = (1, -1, 0) if mutations.pair < checked else (1, -1)
            costs.append(passes.play(mutations, sides).mean(1))
        return (
            torch.stack([pair[:2] for pair in costs], 1),
            torch.stack(costs[:checked], 1) if checked else None,
            lambda weights: mutations.give_credit(weights, self.tuning.momentum),
        )


def _weights(plus: Tensor, minus: Tensor) -> Tensor | None:
    """Return how much better each plus side did, standardised, or None if all pairs tie."""
    gains = minus - plus
    if not (largest := float(gains.abs().max())) < math.inf:
        # A side that gave NaN or infinity has lost by as much as any other has.
        failed = plus.isfinite().to(gains) - minus.isfinite().to(gains)
        gains = gains.nan_to_num(0, 0, 0)
        gains += failed * (float(gains.abs().max()) or 1.0)
        largest = float(gains.abs().max())
    if not largest:
        return None
    gains /= largest
    return gains.div_(gains.square().mean().sqrt()).clamp_(-CLIP, CLIP)
