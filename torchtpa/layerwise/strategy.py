"""`LayerwiseES`: the layerwise search on a set of parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtpa import compat
from torchtpa.layerwise import experiments
from torchtpa.layerwise.blocks import Block, Layer
from torchtpa.layerwise.calls import LinearCall, Order
from torchtpa.layerwise.discovery import Discovery, Samples
from torchtpa.layerwise.groups import (
    FIRST_SIGMA,
    Check,
    ExampleGroup,
    Generation,
    Group,
    SharedGroup,
)
from torchtpa.layerwise.noise import NoiseTable
from torchtpa.layerwise.passes import Passes
from torchtpa.modules.examining import Findings, Noise
from torchtpa.modules.loss import Loss
from torchtpa.utils.devices import without_autocast
from torchtpa.utils.errors import InputError

# Each layer's whitening keeps this many main axes.
RANK = 64
# The whitening mixes in up to 512 rows, with a weight of 0.3, every 64 generations.
OBSERVED_ROWS, OBSERVED_SHARE, OBSERVE_EVERY = 512, 0.3, 64
# With more weights than this, the search keeps no copy of them, and has fewer rows and axes.
LARGE, FEWER_ROWS, LOWER_RANK = 10_000_000, 64, 32
# Where all examples share a mutation, a generation has 32 pairs. It has fewer, down to two, if the
# budget would otherwise allow under 16 generations.
PAIRS, FEWEST_PAIRS, FEWEST_GENERATIONS = 32, 2, 16
# If there are two groups, shared mutations get calls by the root of their share of the weights,
# up to this share of all calls.
SHARED_CALLS = 0.25
# Telling layers apart by experiment may take this share of the budget.
CHECKING_SHARE = 0.08


class Played(NamedTuple):
    group: Group
    generation: Generation


class LayerwiseES:
    """An evolution strategy whose candidates are small mutations of each layer.

    The mean is the parameters themselves, and no candidate is ever a copy of them. A `callback`
    of `optimize_module` gets this object, and may read what it would read of a `CMAES`: `mean`,
    `sigma`, `popsize`, `generation`, `evaluations`, `best_f` and `metrics()`.
    """

    stop_reason = None  # It has no stop rules of its own.

    def __init__(
        self,
        loss: Loss,
        sigmas: Sequence[float | None],
        popsize: int | None,
        seed: int,
        budget: float = math.inf,
    ) -> None:
        """Set up the search. `sigmas` has each parameter's first deviation, or None to find one."""
        self.loss, self.budget, self.seed = loss, budget, seed
        self.given_sigmas = dict(zip(map(id, loss.parameters), sigmas, strict=True))
        self.is_large = sum(p.numel() for p in loss.parameters) > LARGE
        affordable = int(min(budget, 1e9) / FEWEST_GENERATIONS / 2 / loss.processes.size)
        self.pairs = popsize // 2 if popsize else max(FEWEST_PAIRS, min(PAIRS, affordable))
        self.blocks: list[Block] = []
        self.groups: list[Group] = []
        self.generation, self.best_cost = 0, math.inf
        # A loaded state is kept here until the blocks are known.
        self.waiting_state: Mapping[str, Any] | None = None

    def prepare(self, findings: Findings, noisy: bool = False) -> None:
        """Call the loss a few times, to find the layers and how its values depend on them.

        `noisy` says that the caller accepts noise which opposite mutations cannot share.
        """
        state, rewind = self.waiting_state, self.loss.rewinder()
        self.seed = self.loss.processes.from_first(self.seed)
        self.table = NoiseTable(self.seed)
        discovery = self._discover(findings)
        examples = self.passes.examples
        if findings.noise is Noise.OWN:
            self._share_batches(findings, noisy)
        if state is not None and state["kinds"] == self._kinds():
            orders = self._load_blocks(state)
        else:
            orders = self._experiment(discovery, examples)
        processes = self.loss.processes
        if processes.size > 1:
            orders = self._agree(orders)
        self._form_groups(orders, uses_inputs=processes.size == 1 and not discovery.differentiates)
        if state is not None:
            for group in (group for group in self.groups if group.name in state["groups"]):
                group.load_state_dict(state["groups"][group.name])
            self.loss.count, self.waiting_state = state["evaluations"], None
        rewind()

    @property
    def next_calls(self) -> int:
        """How many evaluations the next generation makes."""
        return (self._next_group().next_calls + self._observes_next()) * self.loss.processes.size

    def play(self, check: Check = bool) -> tuple[Played, Samples | None]:
        """Make the next generation's calls of the loss. This changes nothing."""
        observation = self._watch_layers() if self._observes_next() else None
        group = self._next_group()
        return Played(group, group.play(f"{self.seed} {self.generation}", check)), observation

    def update(self, played: Played, observation: Samples | None) -> list[float]:
        """Take a step on what was played. Return the generation's costs."""
        group, generation = played
        with without_autocast(self.loss.device):
            group.update(generation)
            if observation is not None:
                self._observe(observation)
                self._share_scales()
        costs = group.logged_costs(generation)
        self.generation += 1
        self.best_cost = min(self.best_cost, sum(costs) / len(costs))
        plus, minus = generation.pairs
        all_tie = torch.equal(plus, minus) and bool(plus.isfinite().any())
        self.loss.require_response(not all_tie, self.generation)
        return costs

    @property
    def mean(self) -> Tensor:
        """A flat copy of the weights."""
        return torch.cat([p.detach().flatten().to(self.loss.device) for p in self.loss.parameters])

    @property
    def sigma(self) -> float:
        """The deviation of a weight that would move the layers' outputs as far as mutations do."""
        if not self.groups:
            return math.nan
        sizes = (item for group in self.groups for item in group.mutation_sizes().items())
        total = sum(block.size * size / block.gain for block, size in sizes)
        return total / sum(block.size for block in self.blocks)

    @property
    def popsize(self) -> int:
        """The candidates in a generation."""
        has_examples = self.groups and isinstance(self.groups[0], ExampleGroup)
        return 2 * (self.passes.examples if has_examples else self.pairs) * self.loss.processes.size

    @property
    def evaluations(self) -> int:
        return self.loss.count

    @property
    def best_f(self) -> float:
        """The best mean loss of any generation."""
        return self.loss.sign * self.best_cost

    @property
    def best_x(self) -> Tensor:
        """The mean, since no candidate is ever a whole vector."""
        return self.mean

    def metrics(self) -> dict[str, float]:
        """Return σ, the rate of the mean's step, and α_s, by which TPA changes that rate."""
        rates = [{"alpha_s": g.rate.alpha_s, "rate": g.rate.value} for g in self.groups]
        return {"sigma": self.sigma} | (rates[0] if rates else {})

    def state_dict(self) -> dict[str, Any]:
        """Return the whole state except the weights, as tensors and plain values."""
        if self.waiting_state is not None:
            return dict(self.waiting_state)
        orders = getattr(next(iter(self.groups), None), "orders", {})
        return {
            "method": "layerwise",
            "format": compat.LAYERWISE_FORMAT,
            "shapes": [list(p.shape) for p in self.loss.parameters],
            "seed": self.seed,
            "generation": self.generation,
            "evaluations": self.loss.count,
            "pairs": self.pairs,
            "best_cost": self.best_cost,
            "kinds": self._kinds(),
            "blocks": [block.state_dict() for block in self.blocks],
            "in_place": [block.in_place for block in self.blocks],
            "orders": [str(orders.get(block, "")) for block in self.blocks],
            "groups": {group.name: group.state_dict() for group in self.groups},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from `state`, once `prepare` has found the blocks again."""
        state = compat.upgraded_layerwise_state(state)
        if state["shapes"] != [list(p.shape) for p in self.loss.parameters]:
            raise InputError(
                "The saved search has other parameters. Give the module that it was made with."
            )
        self.seed, self.pairs, self.loss.count = state["seed"], state["pairs"], state["evaluations"]
        self.generation, self.best_cost = state["generation"], state["best_cost"]
        self.waiting_state, self.groups = state if state["blocks"] else None, []

    def _discover(self, findings: Findings) -> Discovery:
        """Find the blocks, with their scales."""
        rank = LOWER_RANK if self.is_large else RANK
        discovery = Discovery(self.loss.parameters, rank, self._new_samples(), self.is_large)
        examples = len(self.loss.fresh_costs(discovery))
        self.blocks = discovery.blocks()
        has_computed = any(layer.is_computed for layer in discovery.layers.values())
        sources = discovery.sources if has_computed else None
        self.passes = Passes(self.loss, discovery.layers, sources)
        self.passes.examples, first_input = examples, discovery.first_input or ()
        self.passes.axis = first_input.index(examples) if examples in first_input[:2] else None
        with without_autocast(self.loss.device):
            self._observe(discovery.samples)
        for block in self.blocks:
            if not block.parameters[0].detach().sum(dtype=torch.float32).isfinite():
                raise InputError(
                    "The module's weights hold NaN or infinity. Check how it is initialised."
                )
            if (sigma := self.given_sigmas[id(block.parameters[0])]) is not None:
                block.unit = sigma * block.gain / FIRST_SIGMA
            block.padding = findings.usage.padding_row(block.parameters[0])
        return discovery

    def _share_batches(self, findings: Findings, noisy: bool) -> None:
        """Let opposite passes meet the same batch, though the loss takes it from its own source."""
        arguments = self.passes, self.blocks, self.table
        if experiments.works_under_vmap(*arguments):
            self.loss.at_once = True
        elif not (noisy or experiments.stands_out(*arguments, findings.jitter)):
            raise InputError(
                "The loss differs between two calls on the same random numbers, by more than "
                "mutations change it, and vmap cannot make those one call. If it takes batches "
                "from an iterator, pass that as data=, or draw each batch before Optimizer.step. "
                "If the noise belongs to the task, accept slower learning with noisy=True."
            )

    def _experiment(self, discovery: Discovery, examples: int) -> dict[Block, Order]:
        passes, layers = self.passes, discovery.layers.values()
        if computed := [layer for layer in layers if layer.is_computed and not layer.in_place]:
            experiments.settle_computed_weights(passes, computed, self.table)
        if examples == 1:
            return {}
        guesses = experiments.likely_orders(discovery.shapes, examples)
        most_calls = CHECKING_SHARE * self.budget
        return experiments.confirmed_orders(passes, guesses, self.table, most_calls)

    def _agree(self, orders: Mapping[Block, Order]) -> dict[Block, Order]:
        """Take over what the first process has found, so that all make the same steps."""
        processes = self.loss.processes
        found = self._kinds(), [orders.get(block) for block in self.blocks], self.loss.count
        kinds, (first, *_), counts = zip(*processes.gathered(found), strict=True)
        if any(other != kinds[0] for other in kinds):
            raise InputError(
                "The loss calls other layers in some processes than in others. Give each a batch "
                "that reaches all of them, or freeze the layers that it may miss."
            )
        self.loss.count = sum(counts) // processes.size
        self._share_scales()
        return {block: order for block, order in zip(self.blocks, first, strict=True) if order}

    def _share_scales(self) -> None:
        if (processes := self.loss.processes).size > 1:
            scales = processes.from_first([block.scales() for block in self.blocks])
            for block, own in zip(self.blocks, scales, strict=True):
                block.take_scales(own)

    def _kinds(self) -> list[list[int]]:
        """Return the shape of each block's matrix, by which a saved search's blocks are known."""
        return [
            [block.outputs, block.inputs] if isinstance(block, Layer) else [*block.direction.shape]
            for block in self.blocks
        ]

    def _load_blocks(self, state: Mapping[str, Any]) -> dict[Block, Order]:
        stored = zip(self.blocks, state["blocks"], state["in_place"], strict=True)
        for block, own, in_place in stored:
            block.load_state_dict(own, lambda t, device=block.device: t.to(device, copy=True))  # type: ignore[misc]
            block.in_place |= in_place
        pairs = zip(self.blocks, state["orders"], strict=True)
        return {block: Order(order) for block, order in pairs if order and not block.in_place}

    def _form_groups(self, orders: Mapping[Block, Order], uses_inputs: bool) -> None:
        others = [block for block in self.blocks if block not in orders]
        self.groups = [ExampleGroup(orders, uses_inputs, self.passes, self.table)] if orders else []
        if others:
            self.groups.append(SharedGroup(others, self.pairs, self.passes, self.table))
        share = sum(block.size for block in others) / sum(block.size for block in self.blocks)
        self.shared_calls = min(math.sqrt(share), SHARED_CALLS)

    def _next_group(self) -> Group:
        """Take turns, so that each group gets its share of the calls."""
        first, last = self.groups[0], self.groups[-1]
        calls = last.calls + last.next_calls / 2
        return last if calls < self.shared_calls * (first.calls + calls) else first

    def _observes_next(self) -> bool:
        """Tell whether to watch the layers' inputs next.

        They change quickly at first, so that is done after 2, 4, 8, ... generations.
        """
        count = self.generation
        is_due = count > 1 and (count.bit_count() == 1 or count % OBSERVE_EVERY == 0)
        return is_due and bool(self.passes.layers)

    def _new_samples(self) -> Samples:
        size = FEWER_ROWS if self.is_large else OBSERVED_ROWS
        return Samples(size, f"{self.seed} {self.generation} rows")

    def _watch_layers(self) -> Samples:
        samples = self._new_samples()

        def note(layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
            samples.add(layer, call)
            return y

        self.passes.watch(note)
        return samples

    def _observe(self, samples: Samples) -> None:
        for layer in list(samples.parts):
            layer.observe(samples.take(layer), OBSERVED_SHARE)
