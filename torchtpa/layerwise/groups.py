"""One generation of the layerwise search, for a group of blocks that are mutated together."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtpa.layerwise.adaptation import Rate, Sigma, verdict_of
from torchtpa.layerwise.blocks import Block
from torchtpa.layerwise.calls import Order
from torchtpa.layerwise.mutations import ExampleMutations, Probe, RandomMutations, SharedMutations
from torchtpa.layerwise.noise import NoiseTable, add_step
from torchtpa.layerwise.passes import Passes
from torchtpa.modules.usage import Usage
from torchtpa.utils.comparing import gains_over, mean_costs
from torchtpa.utils.parameters import forget_derived_weights
from torchtpa.utils.stateful import Stateful

# A pair's weight is clipped at this many times the root mean square of all weights.
CLIP = 4.0
# Both scales adapt in each of this many first generations, and less often later.
EARLY = 16
FIRST_SIGMA, FIRST_RATE = 0.1, 0.01
# A mutation is at least this many times the spacing of the numbers, or rounding would drown it.
ROUNDINGS = 6
Check = Callable[[], Any]  # It may raise to end a generation early.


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


class Scores(NamedTuple):
    """What one process's passes gave. Each table has a row of costs for each side."""

    used: list[int]  # the places of the blocks on which the loss has called
    pairs: Tensor  # plus and minus
    checked: Tensor | None  # plus, minus and no mutation, for some of those pairs
    probes: Tensor | None = None  # the last step forwards and backwards


class Generation(NamedTuple):
    """The mutations of all processes, with their scores."""

    mutations: list[RandomMutations]
    scores: list[Scores]

    def table(self, name: str) -> Tensor | None:
        """Return one table of the scores, with the processes' columns side by side."""
        tables = [getattr(own, name) for own in self.scores]
        return None if tables[0] is None else torch.cat(tables, 1)

    @property
    def pairs(self) -> Tensor:
        return torch.cat([own.pairs for own in self.scores], 1)


class Group(Stateful, ABC):
    """Blocks with one σ and one rate. A subclass says how they are mutated."""

    saved = ("rate", "sigma", "generation", "calls")
    name: ClassVar[str]
    tuning: ClassVar[Tuning]

    def __init__(
        self, blocks: Sequence[Block], pairs: int, passes: Passes, table: NoiseTable
    ) -> None:
        """Set up a group whose generations have so many mirrored `pairs` of calls of the loss."""
        self.blocks, self.pairs, self.passes, self.table = blocks, pairs, passes, table
        self.rate = Rate(FIRST_RATE, self.tuning.highest_rate, self.tuning.bias)
        spacing = max(block.spacing for block in blocks)
        self.sigma = Sigma(FIRST_SIGMA, self.tuning.harm, ROUNDINGS * spacing)
        self.generation = self.calls = 0

    @property
    def next_calls(self) -> int:
        """How many calls of the loss the next generation makes."""
        return 2 * self.pairs + 2 * self._probe_pairs + self._plain_passes

    def mutation_sizes(self) -> dict[Block, float]:
        return {block: self.sigma.value * block.unit for block in self.blocks}

    def play(self, key: str, check: Check) -> Generation:
        """Make a generation's passes. Nothing changes, so one that is cut short can be repeated."""
        probes = []
        for _ in range(self._probe_pairs):
            probes.append(self.passes.play(Probe(self._step_sizes()), (1, -1)))
            check()
        # Another process's mutations follow from its key, so only the scores are sent.
        processes = self.passes.loss.processes
        mutations = [self._mutations(f"{key} {rank}") for rank in range(processes.size)]
        own = mutations[processes.rank]
        pairs, checked = self._play(own, check)
        used = [place for place, block in enumerate(self.blocks) if block in own.used]
        scores = Scores(used, pairs, checked, torch.cat(probes, 1) if probes else None)
        return Generation(mutations, processes.gathered(scores))

    def update(self, played: Generation) -> None:
        """Adapt the rate and σ, and move the weights."""
        self.calls += self.next_calls
        if (probes := played.table("probes")) is not None:
            longer, shorter = probes
            if (leads := gains_over(shorter, longer)).any():  # A tie says nothing of the rate.
                self.rate.adapt(verdict_of(leads))
        if (checked := played.table("checked")) is not None:
            plus, minus, plain = checked
            self.sigma.adapt(plus, minus, plain, isinstance(self, ExampleGroup))
        plus, minus = played.pairs
        if (gains := gains_over(minus, plus)).any():
            untied = gains[gains != 0]
            self._give_credit(played, (gains / untied.square().mean().sqrt()).clamp_(-CLIP, CLIP))
            self._move(len(untied) / len(gains))
        self.generation += 1

    @abstractmethod
    def logged_costs(self, played: Generation) -> list[float]:
        """Return one cost for each mutated pass."""

    @abstractmethod
    def _mutations(self, key: str) -> RandomMutations: ...

    @abstractmethod
    def _play(self, mutations: Any, check: Check) -> tuple[Tensor, Tensor | None]:
        """Return the costs of the pairs, and of any that were checked against no mutation."""

    @property
    def _probe_pairs(self) -> int:
        is_due = self.generation < EARLY or self.generation % self.tuning.probe_every == 0
        has_stepped = any(block.length for block in self.blocks)
        return max(1, self.pairs // 8) if is_due and has_stepped else 0

    @property
    def _plain_passes(self) -> int:
        is_due = self.generation < EARLY or self.generation % self.tuning.sigma_every == 0
        return max(1, self.pairs // 4) if is_due else 0

    def _step_sizes(self, untied: float = 1.0) -> dict[Block, float]:
        """Return the factors that turn the directions into steps of the present rate.

        Steps with momentum repeat one another. To get as far, a step without must be longer. It
        rests on one generation alone, so it shrinks with the share of the pairs that were `untied`.
        """
        momentum = self.tuning.momentum
        alone = math.sqrt(untied * (1 + momentum) / (1 - momentum))
        moving = (block for block in self.blocks if 0 < block.length < math.inf)
        sizes = {block: self.rate.value * block.unit / block.length for block in moving}
        return {block: size * (1 if block.has_momentum else alone) for block, size in sizes.items()}

    def _give_credit(self, played: Generation, weights: Tensor) -> None:
        used = {self.blocks[place] for own in played.scores for place in own.used}
        for block in self.blocks:
            block.fade(self.tuning.momentum if block in used else 0.0)
        parts = weights.float().split([own.pairs.shape[1] for own in played.scores])
        for mutations, own, part in zip(played.mutations, played.scores, parts, strict=True):
            mutations.used = {self.blocks[place] for place in own.used}
            mutations.give_credit(part)
        # A direction that sums many generations changes its length slowly.
        is_due = self.generation < 2 * EARLY or self.generation % 4 == 0
        for block in self.blocks:
            if is_due or not (block in used and block.length and block.has_momentum):
                block.measure()

    def _move(self, untied: float) -> None:
        draw = partial(self.table.draw, places=random.Random(self.generation))
        for block, factor in self._step_sizes(untied).items():
            for weights, change in block.step_parts():
                add_step(weights, change, factor, draw)
        forget_derived_weights()


class ExampleGroup(Group):
    """Layers in which each example tests a candidate of its own."""

    name, tuning = "examples", PER_EXAMPLE

    def __init__(
        self, orders: Mapping[Block, Order], uses_inputs: bool, passes: Passes, table: NoiseTable
    ) -> None:
        super().__init__(list(orders), 1, passes, table)
        self.orders, self.uses_inputs = orders, uses_inputs

    def logged_costs(self, played: Generation) -> list[float]:
        return mean_costs(played.pairs).tolist()

    def _mutations(self, key: str) -> RandomMutations:
        sizes, ridge = self.mutation_sizes(), self.tuning.ridge
        mutations = ExampleMutations(sizes, self.orders, self.table, key, ridge)
        mutations.uses_inputs = self.uses_inputs
        return mutations

    def _play(self, mutations: ExampleMutations, check: Check) -> tuple[Tensor, Tensor | None]:
        costs = self.passes.play(mutations, (1, -1, 0) if self._plain_passes else (1, -1))
        if costs.shape[1] != mutations.examples:  # The rows were not those of the loss's examples.
            mutations.used.clear()
        return costs[:2], costs if len(costs) == 3 else None


class SharedGroup(Group):
    """Blocks in which a candidate is one mutation, scored by the mean of a call's losses."""

    name, tuning = "shared", SHARED

    def logged_costs(self, played: Generation) -> list[float]:
        return played.pairs.flatten().tolist()

    def _mutations(self, key: str) -> RandomMutations:
        return SharedMutations(self.mutation_sizes(), self.table, key, self.tuning.ridge)

    def _play(self, mutations: SharedMutations, check: Check) -> tuple[Tensor, Tensor | None]:
        mutations.pairs, checked, usage, costs = self.pairs, self._plain_passes, Usage(), []
        in_place = [block for block in self.blocks if block.in_place]
        for pair in range(self.pairs):
            check()
            mutations.pair = pair
            sides = (1, -1, 0) if pair < checked else (1, -1)
            watching = [usage] if in_place and not pair else []
            costs.append(mean_costs(self.passes.play(mutations, sides, *watching)))
        unused = set(map(id, usage.unused(self.passes.loss.parameters)))
        mutations.used.update(block for block in in_place if id(block.parameters[0]) not in unused)
        pairs = torch.stack([row[:2] for row in costs], 1)
        return pairs, torch.stack(costs[:checked], 1) if checked else None
