"""Stop rules: they watch each generation and advise, but never change the search."""

import math
import statistics
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.reasons import StopReason
from torchtpa.utils.stateful import Stateful
from torchtpa.utils.values import number, read_value


@dataclass(frozen=True)
class Tolerances:
    """The thresholds at which `CMAES.stop_reason` is set.

    0 turns `x` or `f` off, and `math.inf` any of the others.

    Attributes:
        x: `converged_x` once each coordinate's deviation is below this (times σ₀, if σ₀ < 1), or
            below what the mean's dtype resolves.
        f: `converged_f` once recent values lie within this (times their first spread, if that is
            below 1), or within what the mean's dtype resolves.
        condition: `ill_conditioned` once C's condition number is above this.
        growth: `diverged` once the largest deviation is this many times σ₀.
        flat: `flat` after this many generations in a row whose values are all equal.
        unusable: `no_finite_value` after this many generations in a row without a usable value.
        stagnation: `stagnated` after about this many generations without progress. None is
            100 + 100 n^1.5 / λ, and at most 20,000.

    Example:
        >>> import torchtpa
        >>> rough = torchtpa.Tolerances(x=1e-3, f=0)
        >>> print(torchtpa.minimize(lambda x: sum(x**2), [1.0], 0.5, tolerances=rough).stop_reason)
        converged_x
    """

    x: float = 1e-11
    f: float = 1e-11
    condition: float = 1e14
    growth: float = 1e12
    flat: float = 30
    unusable: float = 10
    stagnation: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not field.default:
                limit = read_value(number(0), value, f"The tolerance {field.name}")
                object.__setattr__(self, field.name, limit)


class Monitor(Stateful):
    """The termination criteria, with the history of values that they need."""

    saved = (
        *("first_sigma", "unusable_for", "flat_for", "first_spread", "last_spread", "recent_bests"),
        *("record", "record_age", "block_bests", "block_medians", "last_block", "stagnated"),
    )

    def __init__(
        self, tolerances: Tolerances, c: Constants, sigma: float, dtype: torch.dtype
    ) -> None:
        self.tolerances = tolerances
        self.first_sigma = sigma
        self.resolution = torch.finfo(dtype).eps
        self.overflow = torch.finfo(dtype).max / 200
        self.window = min(10 + math.ceil(30 * c.n / c.popsize), 1000)
        default_patience = min(100 + 100 * c.n**1.5 / c.popsize, 20_000)
        self.patience = tolerances.stagnation or default_patience
        self.forget()

    def forget(self) -> None:
        """Forget the values so far, because the function has changed."""
        self.unusable_for = self.flat_for = self.record_age = 0
        # Only spreads above zero are recorded.
        self.first_spread = self.last_spread = self.record = math.inf
        self.recent_bests: list[float] = []
        self.block_bests: list[float] = []
        self.block_medians: list[float] = []
        self.last_block = [math.inf, math.inf]
        self.stagnated = False

    def saw_nothing(self) -> StopReason | None:
        self.unusable_for += 1
        return StopReason.NO_FINITE_VALUE if self.unusable_for >= self.tolerances.unusable else None

    def saw(self, ranked: list[float]) -> None:
        """Take in a generation's values, best first, of which at least one is usable."""
        best, worst = ranked[0], ranked[-1]
        self.unusable_for = 0
        self.flat_for = self.flat_for + 1 if best == worst else 0
        if best != worst:
            self.last_spread = worst - best
            if self.first_spread == math.inf:
                self.first_spread = self.last_spread
        self.recent_bests.append(best)
        del self.recent_bests[: -self.window]
        if self.patience < math.inf:
            self._watch_progress(best, ranked[len(ranked) // 2])

    def advice(self, mean: Tensor, deviations: Tensor, axis_ratio: float) -> StopReason | None:
        limits, widest = self.tolerances, float(deviations.max())
        if widest > min(limits.growth * self.first_sigma, self.overflow):
            return StopReason.DIVERGED
        if self._values_agree(self.last_spread):
            best_spread = max(self.recent_bests) - min(self.recent_bests)
            if len(self.recent_bests) == self.window and self._values_agree(best_spread):
                return StopReason.CONVERGED_F
        elif self.flat_for >= limits.flat:
            return StopReason.FLAT
        unresolved = float(deviations.sub(mean.abs(), alpha=self.resolution).max())
        if limits.x and unresolved < limits.x * min(1, self.first_sigma):
            return StopReason.CONVERGED_X
        if axis_ratio > math.sqrt(limits.condition):
            return StopReason.ILL_CONDITIONED
        return StopReason.STAGNATED if self.stagnated else None

    def _values_agree(self, spread: float) -> bool:
        if not self.tolerances.f or spread == math.inf:
            return False
        rounding = 4 * self.resolution * abs(self.recent_bests[-1])
        return spread <= max(self.tolerances.f * min(1, self.first_spread), rounding)

    def _watch_progress(self, best: float, median: float) -> None:
        """Compare blocks of generations by their medians, which noise does not fool."""
        self.record_age = 0 if best < self.record else self.record_age + 1
        self.record = min(self.record, best)
        self.block_bests.append(best)
        self.block_medians.append(median)
        if len(self.block_bests) >= self.patience / 2:
            block = [statistics.median_low(b) for b in (self.block_bests, self.block_medians)]
            no_better = all(new >= old for new, old in zip(block, self.last_block, strict=True))
            self.stagnated = no_better and self.record_age >= self.patience / 2
            self.last_block, self.block_bests, self.block_medians = block, [], []
