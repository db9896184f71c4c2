"""`LayerwiseES`: the layerwise search on a set of parameters."""

import math
import random
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtpa.layerwise.blocks import Block, Layer
from torchtpa.layerwise.calls import LinearCall
from torchtpa.layerwise.examples import find_layouts
from torchtpa.layerwise.groups import FIRST_SIGMA, ExampleGroup, Group, SharedGroup
from torchtpa.layerwise.interception import Discovery
from torchtpa.layerwise.mutations import Mutation
from torchtpa.layerwise.noise import NoiseTable
from torchtpa.layerwise.passes import Passes
from torchtpa.layerwise.weights import Weights
from torchtpa.utils.devices import without_autocast
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.generators import global_generator_marks

# Each layer's whitening keeps this many main axes.
RANK = 64
# The whitening mixes in up to 512 rows, with a weight of 0.3, every 64 generations.
OBSERVED_ROWS, OBSERVED_SHARE, OBSERVE_EVERY = 512, 0.3, 64
# Where all examples share a mutation, a generation has 32 pairs. It has fewer, down to two, if the
# budget would otherwise allow under 16 generations.
PAIRS, FEWEST_PAIRS, FEWEST_GENERATIONS = 32, 2, 16
# If there are two groups, shared mutations get between these shares of all calls.
SHARED_CALLS = 0.1, 0.9
# Testing layers one by one may take this share of the budget.
CHECKING_SHARE = 0.2


class LayerwiseES:
    """An evolution strategy whose candidates are small mutations of each layer.

    The mean is the parameters themselves, and no candidate is ever a copy of them. A `callback`
    of `optimize_module` gets this object, and may read what it would read of a `CMAES`: `mean`,
    `sigma`, `popsize`, `generation`, `evaluations`, `best_f` and `metrics()`.
    """

    stop_reason = None  # It has no stop rules of its own.

    def __init__(
        self,
        parameters: Sequence[Tensor],
        sigmas: Sequence[float | None],
        popsize: int | None = None,
        maximize: bool = False,
        seed: int | None = None,
        budget: float = math.inf,
    ) -> None:
        """Set up the search. `sigmas` has each parameter's first deviation, or None to find one."""
        self.weights, self.budget = Weights(parameters), budget
        self.given_sigmas = dict(zip(map(id, parameters), sigmas, strict=True))
        self.seed = secrets.randbits(62) if seed is None else seed
        self.table = NoiseTable(self.seed)
        self.passes = Passes(-1.0 if maximize else 1.0, parameters[0].device)
        affordable = int(min(budget, 1e9) / FEWEST_GENERATIONS / 2)
        self.pairs = popsize // 2 if popsize else max(FEWEST_PAIRS, min(PAIRS, affordable))
        self.blocks: list[Block] = []
        self.groups: list[Group] = []
        self.generation, self.examples, self.best_cost = 0, 1, math.inf
        # A loaded state is kept here until the blocks are known.
        self.waiting_state: Mapping[str, Any] | None = None

    def prepare(self, loss: Callable[[], Any]) -> None:
        """Call the loss a few times, to find the layers and how its values depend on them."""
        passes, state = self.passes, self.waiting_state
        passes.loss, passes.rewinds_others = loss, True
        rewind = passes.rewinder()
        with Discovery(self.weights.parameters, RANK) as discovery:
            first = passes.plain()
        self.blocks, passes.layers = discovery.blocks(), discovery.layers
        self.examples = len(first)
        if state is not None:
            return self._load(state)
        self._observe([(layer, call) for layer, call, _ in discovery.calls])
        for block in self.blocks:
            if (sigma := self.given_sigmas[id(block.parameters[0])]) is not None:
                block.unit = sigma * block.gain / FIRST_SIGMA
            if not math.isfinite(block.unit):
                raise InputError(
                    "The module's weights or outputs hold NaN or infinity. "
                    "Check how the module is initialised."
                )
        rewind()
        self._find_common_numbers(first)
        layouts: dict[Block, str] = {}
        if self.examples > 1:
            layers = [b for b in self.blocks if isinstance(b, Layer) and not b.in_place]
            most = CHECKING_SHARE * self.budget
            layouts = find_layouts(passes, layers, self.examples, self.table, most)
            self._warn_of_shared_layers(layouts)
        self._form_groups(layouts)

    @property
    def next_calls(self) -> int:
        """How many evaluations the next generation makes."""
        return self._next_group().next_calls + self._observes_next()

    def step(self, loss: Callable[[], Any], check: Callable[[], Any] = bool) -> list[float]:
        """Play one generation, and return its costs. `check` may raise to end it early."""
        self.passes.loss = loss
        if self._observes_next():
            calls: list[tuple[Layer, LinearCall]] = []

            def note(layer: Layer, call: LinearCall, compute: Callable[[], Tensor]) -> Tensor:
                y, call.x = compute(), call.x.clone()
                calls.append((layer, call))
                layer.follow_outputs(y)
                return y

            self.passes.plain(note)
            self._observe(calls)
        key = f"{self.seed} {self.generation}"
        costs = self._next_group().step(self.passes, self.weights, self.table, key, check)
        self.generation += 1
        self.best_cost = min(self.best_cost, sum(costs) / len(costs))
        return costs

    @property
    def mean(self) -> Tensor:
        """A flat copy of the weights."""
        device = self.passes.device
        return torch.cat([p.detach().flatten().to(device) for p in self.weights.parameters])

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
        return 2 * (self.examples if has_examples else self.pairs)

    @property
    def evaluations(self) -> int:
        return self.passes.count

    @property
    def best_f(self) -> float:
        """The best mean loss of any generation."""
        return self.passes.sign * self.best_cost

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
        layouts = getattr(next(iter(self.groups), None), "layouts", {})
        return {
            "method": "layerwise",
            "shapes": self._shapes(),
            "seed": self.seed,
            "counts": [self.generation, self.passes.count, self.pairs, self.best_cost],
            "passes": [self.passes.rewinds_others, self.passes.at_once],
            "blocks": [block.state_dict() for block in self.blocks],
            "layouts": [layouts.get(block) for block in self.blocks],
            "groups": [group.state_dict() for group in self.groups],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from `state`, once `prepare` has found the same blocks again."""
        if state["shapes"] != self._shapes():
            raise InputError(
                "The saved search has other parameters. Give the module that it was made with."
            )
        self.seed, self.table = state["seed"], NoiseTable(state["seed"])
        self.generation, self.passes.count, self.pairs, self.best_cost = state["counts"]
        self.waiting_state, self.groups = state if state["blocks"] else None, []

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy and pickle by the state, since the layers are known by the `id` of their weights."""
        arguments = self.weights.parameters, list(self.given_sigmas.values()), 2 * self.pairs
        return LayerwiseES, (*arguments, self.passes.sign < 0), self.state_dict()

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.load_state_dict(state)

    def _load(self, state: Mapping[str, Any]) -> None:
        sizes = [own["direction"].shape for own in state["blocks"]]
        if sizes != [block.direction.shape for block in self.blocks]:
            raise InputError(
                "The loss uses other layers than in the saved search. Start a new search."
            )
        for block, own in zip(self.blocks, state["blocks"], strict=True):
            block.load_state_dict(own, lambda t, device=block.device: t.to(device, copy=True))  # type: ignore[misc]
        pairs = zip(self.blocks, state["layouts"], strict=True)
        self._form_groups({block: layout for block, layout in pairs if layout})
        for group, own in zip(self.groups, state["groups"], strict=True):
            group.load_state_dict(own)
        self.passes.rewinds_others, self.passes.at_once = state["passes"]
        self.passes.count, self.waiting_state = state["counts"][1], None

    def _shapes(self) -> list[list[int]]:
        return [list(p.shape) for p in self.weights.parameters]

    def _form_groups(self, layouts: Mapping[Block, str]) -> None:
        others = [block for block in self.blocks if block not in layouts]
        self.groups = (
            [ExampleGroup({b: layouts[b] for b in self.blocks if b in layouts})] if layouts else []
        )
        self.groups += [SharedGroup(others, self.pairs)] if others else []
        share = sum(block.size for block in others) / sum(block.size for block in self.blocks)
        self.shared_calls = min(max(share, SHARED_CALLS[0]), SHARED_CALLS[1])

    def _next_group(self) -> Group:
        """Take turns, so that each group's share of the calls follows its share of the weights."""
        first, last = self.groups[0], self.groups[-1]
        return last if last.calls < self.shared_calls * (first.calls + last.calls) else first

    def _observes_next(self) -> bool:
        """Tell whether to watch the layers' inputs next.

        They change quickly at first, so that is done after 2, 4, 8, ... generations.
        """
        count = self.generation
        is_due = count > 1 and (count.bit_count() == 1 or count % OBSERVE_EVERY == 0)
        return is_due and bool(self.passes.layers)

    def _observe(self, calls: Sequence[tuple[Layer, LinearCall]]) -> None:
        places = random.Random(f"{self.seed} {self.generation} rows")
        with without_autocast(self.passes.device):
            for layer in dict.fromkeys(layer for layer, _ in calls):
                rows = torch.cat([call.rows() for own, call in calls if own is layer])
                chosen = places.sample(range(len(rows)), min(len(rows), OBSERVED_ROWS))
                layer.observe(rows[torch.tensor(chosen, device=rows.device)], OBSERVED_SHARE)

    def _find_common_numbers(self, first: Tensor) -> None:
        """Find a way to give two passes the same minibatch. The generators are as for `first`."""
        passes = self.passes
        before = global_generator_marks()
        again = passes.plain()
        passes.rewinds_others = global_generator_marks() != before
        if again.shape == first.shape and torch.allclose(again, first, 1e-4, 1e-6, equal_nan=True):
            return
        try:
            passes.at_once = True
            passes.play(Mutation({}), (0, 0))
        except Exception:  # A fault of the loss's own comes again in the next plain call.
            passes.at_once = False
            warn(
                "The loss differs between two calls on the same random numbers, so opposite "
                "mutations may meet different batches, and little will be learnt. Draw the batch "
                "with torch's generator or in a callback, or return a tensor without .item()."
            )

    def _warn_of_shared_layers(self, layouts: Mapping[Block, str]) -> None:
        layers = [block for block in self.blocks if isinstance(block, Layer)]
        if missing := len(layers) - len(layouts):
            warn(
                f"In {missing} of {len(layers)} layers the rows could not be matched to the loss's "
                "examples, as with batch norm in training, a contrastive loss or weight decay. "
                "Those layers learn from the mean of the losses, which is slower."
            )
