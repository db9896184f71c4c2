"""CMA-ES on named variables, where choices have distributions of their own."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchtpa.cmaes.categories import Categories
from torchtpa.cmaes.generation import Distribution, selection_weights
from torchtpa.cmaes.integers import Integers
from torchtpa.cmaes.state import Phase
from torchtpa.cmaes.strategy import CMAES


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
