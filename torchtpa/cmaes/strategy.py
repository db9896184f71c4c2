"""`CMAES`: ask and tell around the equations in generation.py."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes import arguments, setup
from torchtpa.cmaes.generation import adapt, candidates, sample, select
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.rules import Probes, Rule
from torchtpa.cmaes.state import Phase, State
from torchtpa.cmaes.stopping import Monitor, Tolerances
from torchtpa.utils.devices import require_memory, without_autocast


class CMAES:
    """CMA-ES with two-point step-size adaptation, which you drive by `ask` and `tell`.

    Args:
        mean: where to start. Points come on its device and in its dtype.
        sigma: the first step size: a number, or one for each coordinate.
        popsize: λ, by default 4 + ⌊3 ln n⌋.
        step_size: "tpa", "tpa-lagged", "tpa-rank", "tpa-robust", "tpa-level", "salomon", "csa",
            "fixed", or a `TPA`.
        covariance: "full", "low-rank", "diagonal", or "auto" to choose by the dimension.
        active: let the worse half of the population shrink C. False is Hansen (2008) exactly.
        decomposition: "eigh" or "cholesky", for a full covariance.
        diagonal_decoding: let a full covariance learn each variable's scale as fast as a diagonal.
        mirrored: sample in pairs m ± σy, whose difference cancels much of any common noise.
        mean_rate: the share of its step that the mean takes, or "auto" to let the probes shrink it.
        bounds: (low, high), each a number, a vector or None; or either of SciPy's forms.
        integers: the indices of variables that take whole numbers alone.
        sigma_limits: (low, high), between which σ is held.
        maximize: look for the largest value. Values keep their sign, going in and coming out.
        seed: for the optimizer's own generator. None draws one from the operating system.
        tolerances: when `stop_reason` is set.

    Raises:
        InputError: if an argument cannot be used.

    Example:
        >>> import torchtpa
        >>> es = torchtpa.CMAES([1.0, 2.0, 3.0], 0.5, seed=0)
        >>> while es.stop_reason is None:
        ...     points = es.ask()
        ...     es.tell(points.square().sum(1))
        >>> es.best_f < 1e-9
        True
    """

    def __init__(
        self,
        mean: Any,
        sigma: Any,
        *,
        popsize: int | None = None,
        step_size: str | Rule = "tpa",
        covariance: str = "auto",
        active: bool = True,
        decomposition: str = "eigh",
        diagonal_decoding: bool = False,
        mirrored: bool = False,
        mean_rate: float | str = 1.0,
        bounds: Any = None,
        integers: Any = None,
        sigma_limits: tuple[float | None, float | None] | None = None,
        maximize: bool = False,
        seed: int | None = None,
        tolerances: Tolerances | None = None,
    ) -> None:
        start = arguments.read_start(mean)
        d, settings = setup.first_distribution(
            start, sigma, popsize, step_size, covariance, decomposition, active, diagonal_decoding
        )
        settings |= setup.set_sampling(d, mirrored, mean_rate)
        self._d, self._sign = d, -1.0 if maximize else 1.0
        self._limits = limits = setup.read_limits(d, bounds, sigma_limits, integers, start.dtype)
        self._state = State(
            settings
            | {"maximize": bool(maximize), "integers": limits.integers and limits.integers.indices},
            limits.box.fingerprints() if limits.box else [None],
            d,
            Monitor(setup.read_tolerances(tolerances), d.constants, d.sigma, start.dtype),
            setup.make_generator(seed, start.device),
            model_is_open=covariance == "auto",
        )
        self.mean = start
        limits.fit_scales(d)

    def ask(self) -> Tensor:
        """Return the next points to evaluate, (k, n): candidates, probes, or both in that order.

        The tensor is the caller's to change. Until `tell`, every call gives the same points.
        """
        s = self._state
        s.asked = True
        if s.phase is Phase.BETWEEN:
            sample(self._d, s.generator)
            s.injections.enter(self._d)
            s.phase = Phase.CANDIDATES
        if s.phase is Phase.PROBES:
            return self._probe_points()
        points = self._candidate_points(slice(None))
        return points if s.probes is None else torch.cat([points, self._probe_points()])

    def tell(self, values: Any, their_values: Any = None) -> None:
        """Give one value for each point of the last `ask`, in order. NaN counts as the worst.

        pycma's `tell(points, values)` works too, with those points in any order.
        """
        s, count = self._state, self._candidate_count
        if not s.asked:
            raise RuntimeError("tell() has no points to take values for. Call ask() first.")
        if their_values is not None:
            values = arguments.in_asked_order(values, their_values, self.ask())
        told = arguments.read_values(values, count + (0 if s.probes is None else 2))
        costs = [math.inf if math.isnan(value) else self._sign * value for value in told]
        usable_probes = bool(self.probe_rows) and min(costs[-2:]) < math.inf
        probe_values = (costs[-2], costs[-1]) if usable_probes else None
        self._keep_best(costs)
        s.asked, s.probes = False, None
        s.evaluations += len(costs)
        with without_autocast(self._d.mean.device):
            self._update(costs[:count], probe_values)

    def inject(self, points: Any) -> None:
        """Put your own solutions, one point or several, into the next population to be sampled."""
        self._state.injections.add(points, self._d, self._limits)

    def _adopt_points(self, points: Tensor) -> None:
        """Note the points of a population that `ask` did not give, for a subclass to learn from."""

    def _update(self, costs: list[float], probe_values: tuple[float, float] | None) -> None:
        s, d = self._state, self._d
        if s.phase is Phase.CANDIDATES:
            if min(costs) == math.inf:
                d.y_mean = None
                return self._end_generation(s.monitor.saw_nothing())
            # Integer variables never stop being varied, so only the better candidates can converge.
            watched = len(costs) if self._limits.integers is None else max(2, len(costs) // 2)
            s.monitor.saw(sorted(costs)[:watched])
            s.selection, s.probes = select(d, costs)
            if d.rule.probes is Probes.AFTER:
                s.phase = Phase.PROBES
                return None
        assert s.selection is not None
        adapt(d, s.selection, probe_values, self._limits.sigma)
        self._limits.fit_scales(d)
        self._limits.hold_mean(d)
        return self._end_generation(
            s.monitor.advice(d.mean, d.deviations(), d.model.axis_ratio_bound)
        )

    def _end_generation(self, advice: StopReason | None) -> None:
        self._state.injections.playing = None
        self._drop_population()
        self._state.stop = None if advice is None else advice.value
        self._d.generation += 1

    def _drop_population(self) -> None:
        self._d.model.set_population(None)
        self._state.injections.put_back()
        self._state.phase, self._state.selection, self._state.asked = Phase.BETWEEN, None, False

    def _keep_best(self, costs: list[float]) -> None:
        s, best = self._state, min(costs)
        if best < s.best_f:
            row, count = costs.index(best), self._candidate_count
            s.best_f = best
            if row < count:
                s.best_x = self._candidate_points(slice(row, row + 1))[0]
            else:
                s.best_x = self._probe_points()[row - count]

    def _candidate_points(self, rows: slice) -> Tensor:
        return self._limits.handed_out(
            self._state.injections.shown_in(candidates(self._d, rows), rows)
        )

    def _mean_point(self) -> Tensor:
        return self._limits.handed_out(self._d.mean[None].clone())[0]

    def _probe_points(self) -> Tensor:
        assert self._state.probes is not None
        return self._limits.handed_out(self._state.probes.clone())

    @property
    def _candidate_count(self) -> int:
        return 0 if self._state.phase is Phase.PROBES else self.popsize

    @property
    def probe_rows(self) -> tuple[int, ...]:
        """The rows of the current `ask` that are the plus and minus probes, or () for none."""
        if self._state.probes is not None:
            return self._candidate_count, self._candidate_count + 1
        return (self.popsize - 2, self.popsize - 1) if self._d.has_ranked_probes else ()

    @property
    def mean(self) -> Tensor:
        """A copy of the distribution's centre. Setting it drops a generation in progress."""
        return self._mean_point()

    @mean.setter
    def mean(self, value: Any) -> None:
        self._d.mean = arguments.read_mean(value, self._d.mean, self._limits.box)
        self._drop_population()
        # The probes belong to a step that led to the old mean.
        self._state.probes = self._d.y_mean = None

    @property
    def sigma(self) -> float:
        """The step size, σ."""
        return self._d.sigma

    @property
    def covariance_matrix(self) -> Tensor:
        """C, so that candidates follow N(mean, σ² C). Always (n, n), and built on each call."""
        n, scales = self._d.constants.n, self._d.scales
        require_memory(
            3 * n * n * scales.itemsize,
            scales.device,
            f"The covariance matrix of {n:,} parameters",
            "Read `deviations` instead.",
        )
        return self._d.model.matrix().mul_(torch.outer(scales, scales))

    @property
    def deviations(self) -> Tensor:
        """The standard deviation of each coordinate, σ √Cᵢᵢ."""
        return self._d.deviations()

    @property
    def popsize(self) -> int:
        """The candidates in a generation, λ."""
        return self._d.constants.popsize

    @property
    def generation(self) -> int:
        """How many generations have been completed."""
        return self._d.generation

    @property
    def evaluations(self) -> int:
        """How many values have been told."""
        return self._state.evaluations

    @property
    def best_x(self) -> Tensor | None:
        """The best point told so far, probes included. None before the first usable value."""
        return None if self._state.best_x is None else self._state.best_x.clone()

    @property
    def best_f(self) -> float:
        """The value at `best_x`."""
        return self._sign * self._state.best_f

    @property
    def stop_reason(self) -> StopReason | None:
        """Why the search should stop, or None. `ask` and `tell` go on working regardless."""
        return None if self._state.stop is None else StopReason(self._state.stop)

    def metrics(self) -> dict[str, float]:
        """Return σ, α_s (the last change of ln σ), C's axis ratio, and any rate of the mean."""
        d = self._d
        rate = {} if d.mean_rate.clock is None else {"mean_rate": d.mean_rate.value}
        return {"sigma": d.sigma, "alpha_s": d.alpha_s, "axis_ratio": d.model.axis_ratio(), **rate}

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the whole state, as tensors and plain values.

        It can be taken at any point.
        """
        return self._state.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from `state`, which must come from an optimizer with the same settings."""
        self._state.load_checked(state)
