"""CMA-ES, ask and tell. docs/algorithm.md leads from each equation to its line here."""

import math
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes import inputs
from torchtpa.cmaes.constants import default_popsize, make_constants
from torchtpa.cmaes.covariance import CholeskyCovariance, DiagonalCovariance, FullCovariance
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.state import Stateful, export, restore
from torchtpa.cmaes.step_size import TPA, Evidence, Memory, Probes, Rule, find_rule
from torchtpa.cmaes.stopping import Monitor, Tolerances
from torchtpa.errors import InputError
from torchtpa.memory import require_memory
from torchtpa.precision import precise_dtype

LARGEST_AUTO_FULL = 512  # beyond this, a full C takes longer to learn than most searches last
STATE_FORMAT = 1


class CMAES(Stateful):
    """CMA-ES with two-point step-size adaptation.

        es = CMAES(torch.zeros(10), 0.5)
        while es.stop_reason is None:
            x = es.ask()
            es.tell(f(x))

    Args:
        mean: where to start. Points come on its device and in its dtype.
        sigma: the first step size: a number, or one for each coordinate.
        popsize: λ, by default 4 + ⌊3 ln n⌋.
        step_size: "tpa", "tpa-lagged", "tpa-rank", "salomon", "csa", "fixed", or a `TPA`.
        covariance: "full", "diagonal", or "auto" for full up to 512 dimensions.
        active: let the worse half of the population shrink C. False is the report to the letter.
        decomposition: "eigh" or "cholesky", for a full covariance.
        bounds: (low, high), each a number, a vector or None.
        sigma_limits: (low, high), between which σ is held.
        maximize: look for the largest value. Values keep their sign, going in and coming out.
        seed: for the optimizer's own generator. None draws one from the operating system.
        tolerances: when `stop_reason` is set.
    """

    _saved = (
        *("_mean", "_sigma", "_scales", "_path", "_alpha_s", "_memory", "_model", "_monitor"),
        *("_z_mean", "_y_mean", "_probes", "_ranks", "_best_x", "_best_f", "_stop"),
        *("generation", "evaluations"),
    )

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
        bounds: tuple[Any, Any] | None = None,
        sigma_limits: tuple[float | None, float | None] | None = None,
        maximize: bool = False,
        seed: int | None = None,
        tolerances: Tolerances | None = None,
    ) -> None:
        start = inputs.read_start(mean)
        n, device = len(start), start.device
        self._dtype, self._device = start.dtype, device
        self._sign = -1.0 if maximize else 1.0
        self._rule = find_rule(step_size)
        least = 4 if self._rule.probes is Probes.RANKED else 2
        size = default_popsize(n) if popsize is None else popsize
        size = inputs.read_whole(size, "popsize", least)
        require_memory(
            size * (3 * n * start.itemsize + 200),
            device,
            f"A population of {size:,} in {n:,} dimensions",
            "Use a smaller popsize, or fewer parameters.",
        )

        inputs.require_choice(covariance, "covariance", ("auto", "full", "diagonal"))
        inputs.require_choice(decomposition, "decomposition", ("eigh", "cholesky"))
        diagonal = covariance == "diagonal" or (covariance == "auto" and n > LARGEST_AUTO_FULL)
        full = CholeskyCovariance if decomposition == "cholesky" else FullCovariance
        self._constants = make_constants(n, size, diagonal=diagonal, active=active)
        model = DiagonalCovariance if diagonal else full
        self._model = model(self._constants, device, start.dtype)

        # Points are mean + σ · scales · y. With the scales apart, C starts well conditioned.
        self._mean = start.to(precise_dtype(device), copy=True)
        sigmas = inputs.read_sigma(sigma, self._mean)
        self._sigma = float(sigmas.max())
        self._scales = sigmas / self._sigma
        self._sigma_limits = inputs.read_sigma_limits(sigma_limits, self._sigma)
        self._box = None if bounds is None else inputs.read_bounds(bounds, sigmas, start.dtype)
        self._path = torch.zeros_like(self._mean)
        self._alpha_s = 0.0
        self._memory = Memory()
        tolerances = tolerances or Tolerances()
        if not isinstance(tolerances, Tolerances):
            raise InputError(f"tolerances must be a torchtpa.Tolerances, not {tolerances!r}.")
        self._monitor = Monitor(tolerances, self._constants, self._sigma, start.dtype)

        self._generator = torch.Generator(device)
        if seed is None:
            self._generator.seed()
        else:
            self._generator.manual_seed(inputs.read_whole(seed, "seed", 0) % 2**64)

        self._z_mean: Tensor | None = None  # the last selected step, before and after A
        self._y_mean: Tensor | None = None
        self._probes: Tensor | None = None  # two points that wait for their values
        self._ranks: list[int] | None = None  # of the candidates, while their probes are out
        self._asked = False
        self._best_x: Tensor | None = None
        self._best_f = math.inf
        self._stop: str | None = None
        self.generation = 0
        self.evaluations = 0
        self.mean = start
        self._fit_scales_to_box()

        self._settings = {
            "dimension": n,
            "dtype": str(start.dtype),
            "popsize": size,
            "step_size": repr(self._rule),
            "covariance": "diagonal" if diagonal else f"full by {decomposition}",
            "active": bool(active),
            "maximize": bool(maximize),
            "bounds": self._box and self._box.fingerprint(),
        }

    def ask(self) -> Tensor:
        """The points to evaluate next, (k, n): candidates, probes, or candidates and then probes.

        The tensor is the caller's to change. Until `tell`, every call gives the same points.
        """
        if self._model.z is None:
            self._sample()
        self._asked = True
        if not self._candidate_count:
            return self._probe_points()
        candidates = self._candidate_points(slice(None))
        return candidates if self._probes is None else torch.cat([candidates, self._probe_points()])

    def tell(self, values: Any) -> None:
        """Give one value for each point of the last `ask`, in order. NaN counts as the worst."""
        if not self._asked:
            raise RuntimeError("tell() has no points to take values for. Call ask() first.")
        candidates = self._candidate_count
        told = inputs.read_values(values, candidates + (0 if self._probes is None else 2))
        costs = [math.inf if math.isnan(value) else self._sign * value for value in told]
        usable_probes = bool(self.probe_rows) and min(costs[-2:]) < math.inf
        probe_values = (costs[-2], costs[-1]) if usable_probes else None
        self._asked = False
        self.evaluations += len(costs)
        self._keep_best(costs)
        self._probes = None

        if candidates:
            if min(costs[:candidates]) == math.inf:
                self._y_mean = None
                return self._end_generation(self._monitor.saw_nothing())
            self._select(costs[:candidates])
            if self._rule.probes is Probes.AFTER:
                return None
        return self._end_generation(self._adapt(probe_values))

    def _sample(self) -> None:
        # float32 normals cost a fifth of float64's, and their 24 bits are ample for a search.
        shape, model = (self.popsize, len(self._mean)), self._model
        z = torch.randn(shape, generator=self._generator, dtype=torch.float32, device=self._device)
        z = z.to(model.sample_dtype)
        if self._has_ranked_probes:
            assert self._y_mean is not None
            direction = model.whiten(self._y_mean)
            z[-2] = direction * (z[-2].norm() / direction.norm())
            z[-1] = -z[-2]
        model.set_population(z)

    def _select(self, costs: list[float]) -> None:
        """Rank the candidates, move the mean, and place the probes around it."""
        order = sorted(range(len(costs)), key=costs.__getitem__)
        self._ranks = sorted(range(len(costs)), key=order.__getitem__)
        self._monitor.saw([costs[index] for index in order])
        z = self._model.z
        assert z is not None
        weights = z.new_tensor([max(self._constants.weights[rank], 0.0) for rank in self._ranks])
        self._z_mean = (weights @ z).to(self._mean)
        self._y_mean = self._model.color(self._z_mean)

        step = self._sigma * self._scales * self._y_mean
        moved = self._mean + step
        if isinstance(self._rule, TPA):
            self._probes = torch.addr(moved, step.new_tensor(self._rule.offsets), step)
        if not self._postpones_mean:
            self._mean = moved

    def _adapt(self, probe_values: tuple[float, float] | None) -> StopReason | None:
        """Update σ, the evolution path and C."""
        c, ranks, z_mean, y_mean = self._constants, self._ranks, self._z_mean, self._y_mean
        assert ranks is not None and z_mean is not None and y_mean is not None
        seen = Evidence(
            self.generation + 1,
            probe_values,
            (ranks[-2], ranks[-1]) if self._rule.probes is Probes.RANKED else None,
            lambda: self._model.isotropic(z_mean),
        )
        self._alpha_s, h_sigma = self._rule.adapt(self._memory, seen, c)

        self._path.mul_(1 - c.c_c)
        if h_sigma:
            self._path.add_(y_mean, alpha=math.sqrt(c.c_c * (2 - c.c_c) * c.mu_w))
        self._model.update(self._path, [c.weights[rank] for rank in ranks])

        deviations = self._model.deviations().mul_(self._scales)
        self._sigma = self._limited(self._sigma * math.exp(self._alpha_s), deviations)
        if self._postpones_mean:
            self._mean = self._mean + self._sigma * self._scales * y_mean
        self._fit_scales_to_box()
        largest = torch.finfo(self._dtype).max
        self._mean.clamp_(-largest / 2, largest / 2)
        deviations *= self._sigma
        return self._monitor.advice(self._mean, deviations, self._model.axis_ratio_bound)

    def _end_generation(self, advice: StopReason | None) -> None:
        self._model.set_population(None)
        self._ranks = self._z_mean = None
        self._stop = None if advice is None else advice.value
        self.generation += 1

    def _limited(self, sigma: float, deviations: Tensor) -> float:
        """σ within the user's limits, short of overflow, and no wider than the box can use."""
        low, high = self._sigma_limits
        info = torch.finfo(self._dtype)
        sigma = min(sigma, info.max / 100 / max(float(deviations.max()), 1e-2))
        if self._box is not None and sigma > self._sigma:
            sigma = max(self._sigma, min(sigma, float((self._box.width / deviations).max()) / 3))
        return min(max(sigma, low, torch.finfo(self._mean.dtype).tiny), high)

    def _fit_scales_to_box(self) -> None:
        """Steps much wider than the box would only sample its mirror images at random."""
        if self._box is not None:
            widest = self._box.width / (3 * self._sigma * self._model.deviations())
            self._scales = torch.minimum(self._scales, widest)

    def _keep_best(self, costs: list[float]) -> None:
        best = min(costs)
        if best < self._best_f:
            row, candidates = costs.index(best), self._candidate_count
            self._best_f = best
            if row < candidates:
                self._best_x = self._candidate_points(slice(row, row + 1))[0]
            else:
                self._best_x = self._probe_points()[row - candidates]

    def _candidate_points(self, rows: slice) -> Tensor:
        # Made anew for each call, which saves a λ × n copy. Separate multiplies and adds round
        # the same for one row as for all, where a fused operation might not.
        steps = self._model.scaled_steps(self._sigma * self._scales, rows)
        return self._handed_out(steps.add_(self._mean.to(steps)))

    def _probe_points(self) -> Tensor:
        assert self._probes is not None
        return self._handed_out(self._probes.clone())

    def _handed_out(self, points: Tensor) -> Tensor:
        return (points if self._box is None else self._box.inside(points)).to(self._dtype)

    @property
    def _candidate_count(self) -> int:
        return self.popsize if self._ranks is None else 0

    @property
    def _has_ranked_probes(self) -> bool:
        shift = self._y_mean
        return self._rule.probes is Probes.RANKED and shift is not None and bool(shift.any())

    @property
    def _postpones_mean(self) -> bool:
        return isinstance(self._rule, TPA) and self._rule.postpone_mean

    @property
    def probe_rows(self) -> tuple[int, ...]:
        """The rows of the current `ask` that are the plus and minus probes, or () for none."""
        if self._probes is not None:
            return self._candidate_count, self._candidate_count + 1
        return (self.popsize - 2, self.popsize - 1) if self._has_ranked_probes else ()

    @property
    def mean(self) -> Tensor:
        """A copy of the distribution's centre. Setting it drops a generation in progress."""
        return self._handed_out(self._mean[None].clone())[0]

    @mean.setter
    def mean(self, value: Any) -> None:
        point = inputs.read_start(value).to(self._device)
        if point.shape != self._mean.shape:
            raise InputError(f"The mean has {len(self._mean)} entries, not {len(point)}.")
        if self._box is None:
            self._mean = point.to(self._mean, copy=True)
        else:
            inputs.require_inside(point, self._box)
            self._mean = self._box.preimage(point.to(self._mean))
        self._model.set_population(None)
        self._asked = False
        self._probes = self._y_mean = self._ranks = None  # they belong to a step that led elsewhere

    @property
    def sigma(self) -> float:
        return self._sigma

    @property
    def covariance_matrix(self) -> Tensor:
        """C, so that candidates follow N(mean, σ² C). Always (n, n), and built on each call."""
        n, stored = len(self._mean), self._model.C
        require_memory(
            3 * n * n * stored.itemsize,
            self._device,
            f"The covariance matrix of {n:,} parameters",
            "Read `deviations` instead.",
        )
        matrix = stored.diag() if stored.ndim == 1 else (stored + stored.T) / 2
        return matrix.mul_(torch.outer(self._scales, self._scales))

    @property
    def deviations(self) -> Tensor:
        """The standard deviation of each coordinate, σ √Cᵢᵢ."""
        return self._sigma * self._scales * self._model.deviations()

    @property
    def popsize(self) -> int:
        return self._constants.popsize

    @property
    def best_x(self) -> Tensor | None:
        """The best point told so far, probes included. None before the first usable value."""
        return None if self._best_x is None else self._best_x.clone()

    @property
    def best_f(self) -> float:
        return self._sign * self._best_f

    @property
    def stop_reason(self) -> StopReason | None:
        """Advice as of the last whole generation. `ask` and `tell` go on working regardless."""
        return None if self._stop is None else StopReason(self._stop)

    def metrics(self) -> dict[str, float]:
        """σ, α_s (the change of ln σ that the rule last asked for) and C's axis ratio."""
        ratio = self._model.axis_ratio()
        return {"sigma": self._sigma, "alpha_s": self._alpha_s, "axis_ratio": ratio}

    def state_dict(self) -> dict[str, Any]:
        """A copy of the whole state, as tensors and plain values. It can be taken at any point."""
        return {
            "format": STATE_FORMAT,
            "settings": dict(self._settings),
            "device": self._device.type,
            "generator": self._generator.get_state(),
            "asked": self._asked,
            **export(self),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from `state`, which must come from an optimizer with the same settings."""
        before = self.state_dict()
        if not isinstance(state, Mapping) or "format" not in state:
            raise InputError("This is not a CMAES state. Pass what state_dict() returned.")
        if state["format"] != STATE_FORMAT:
            raise InputError(f"The state has format {state['format']!r}. Upgrade torchtpa.")
        try:
            self._load(state)
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            self._load(before)
            raise InputError(f"The CMAES state is incomplete or damaged: {error!r}.") from error

    def _load(self, state: Mapping[str, Any]) -> None:
        for name, value in self._settings.items():
            if state["settings"][name] != value:
                raise InputError(
                    f"The state was saved with {name} {state['settings'][name]}, but this "
                    f"optimizer has {value}. Build it with the same settings."
                )
        restore(self, state, self._device)
        self._asked = state["asked"]
        stream = state["generator"].cpu()
        if state["device"] == self._device.type:
            self._generator.set_state(stream)
        else:  # another kind of device has another kind of generator
            self._generator.manual_seed(zlib.crc32(bytes(stream.tolist())))
