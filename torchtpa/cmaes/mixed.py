"""CMA-ES on named variables, where choices have distributions of their own."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchtpa.cmaes.generation import Distribution, selection_weights
from torchtpa.cmaes.limits import Integers
from torchtpa.cmaes.state import Phase
from torchtpa.cmaes.strategy import CMAES
from torchtpa.utils.stateful import Stateful

RATE = 0.3
# At most this share of the candidates have the likeliest option of every choice.
ALL_LIKELIEST = 0.73


class Categories(Stateful):
    """A distribution over the options of each choice (CatCMA, Hamano et al., 2024).

    They are independent, and learnt from the same ranking as the Gaussian.
    """

    saved = ("chances",)

    def __init__(self, sizes: list[int]) -> None:
        self.chances = [torch.ones(k, dtype=torch.float64, device="cpu") / k for k in sizes]

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw option indices (count, variables), stratified because a population is small."""
        columns = []
        for chances in self.chances:
            order = torch.randperm(count, generator=generator, device="cpu")
            offsets = torch.rand(count, generator=generator, dtype=chances.dtype, device="cpu")
            columns.append(torch.bucketize((order + offsets) / count, chances.cumsum(0)[:-1]))
        return torch.stack(columns, 1).double()

    def likeliest(self) -> Tensor:
        return torch.stack([chances.argmax() for chances in self.chances]).double()

    def update(self, drawn: Tensor, weights: Tensor) -> None:
        """Take a natural gradient step, and keep every option's chance above a margin."""
        margin = 1 - ALL_LIKELIEST ** (1 / len(self.chances))
        for chances, places in zip(self.chances, drawn.long().T, strict=True):
            chances.lerp_(torch.zeros_like(chances).index_add_(0, places, weights), RATE)
            least = margin / max(1, len(chances) - 1)
            above = (chances - least).clamp(min=0)
            chances.copy_(least + above * (1 - least * len(chances)) / above.sum())


class Space(Protocol):
    """What the search needs to know of named variables. The lists hold their indices."""

    low: Tensor
    high: Tensor
    choices: dict[int, int]  # the number of options of each choice
    whole: list[int]
    logarithms: list[int]  # integers that are searched on a log scale


class MixedCMAES(CMAES):
    """A `CMAES` whose points have their choices filled in by `Categories`.

    The Gaussian keeps a coordinate for each choice, to no effect, so that points have one shape.
    """

    def __init__(self, space: Space, start: Tensor, sigma: Tensor, **options: Any) -> None:
        self._columns = list(space.choices)
        self._categories = Categories(list(space.choices.values()))
        self._drawn: Tensor | None = None
        # With two variables, a (low, high) pair would be ambiguous.
        bounds = SimpleNamespace(lb=space.low, ub=space.high)
        super().__init__(start, sigma, bounds=bounds, integers=space.whole, **options)
        if space.whole or space.logarithms:
            self._limits = replace(self._limits, integers=_Grid(space, self._d))

    def ask(self) -> Tensor:
        if self._columns and self._state.phase is Phase.BETWEEN:
            self._drawn = None
            own = super().ask()[: self.popsize, self._columns]
            drawn = self._categories.sample(self.popsize, self._state.generator)
            # The two probes must differ only in their step, so they share their options.
            if self._d.has_ranked_probes:
                drawn[-1] = drawn[-2]
            if (injected := self._state.injections.playing) is not None:
                drawn[: len(injected)] = own[: len(injected)]
            self._drawn = drawn
        return super().ask()

    def _adopt_points(self, points: Tensor) -> None:
        self._drawn = points[:, self._columns] if self._columns else None

    def _update(self, costs: list[float], probe_values: tuple[float, float] | None) -> None:
        if self._drawn is not None and costs and min(costs) < max(costs):
            weights = self._drawn.new_tensor(selection_weights(self._d, costs))
            self._categories.update(self._drawn, weights)
        super()._update(costs, probe_values)

    def _candidate_points(self, rows: slice) -> Tensor:
        points = super()._candidate_points(rows)
        if self._drawn is not None:
            points[:, self._columns] = self._drawn[rows]
        return points

    def _probe_points(self) -> Tensor:
        return self._with_likeliest(super()._probe_points())

    def _mean_point(self) -> Tensor:
        mean = super()._mean_point()
        return self._with_likeliest(mean) if self._drawn is not None or self.generation else mean

    def _with_likeliest(self, points: Tensor) -> Tensor:
        if self._columns:
            points[..., self._columns] = self._categories.likeliest()
        return points

    def state_dict(self) -> dict[str, Any]:
        drawn = None if self._drawn is None else self._drawn.clone()
        return super().state_dict() | self._categories.state_dict() | {"drawn": drawn}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._categories.load_state_dict(state)
        self._drawn = state["drawn"]


class _Grid(Integers):
    """Integer variables, including those on a log scale and the indices of choices."""

    def __init__(self, space: Space, d: Distribution) -> None:
        super().__init__([*space.whole, *space.logarithms], d)
        self.choices, self.logarithmic = space.choices, torch.zeros_like(self.mask)
        self.logarithmic[space.logarithms] = True

    def rounded(self, points: Tensor) -> Tensor:
        logarithms = points.exp().round().clamp(min=1).log()
        return logarithms.where(self.logarithmic, super().rounded(points))

    def spacing(self, point: Tensor) -> Tensor:
        return point.neg().exp().log1p().where(self.logarithmic, 1.0)

    def neighbours(self, point: Tensor, variable: int) -> Tensor:
        if variable not in self.choices:
            return super().neighbours(point, variable)
        points = point.repeat(self.choices[variable], 1)
        points[:, variable] = torch.arange(len(points), device=point.device)
        return points
