"""CMA-ES with a leading axis, for many small searches at once.

The equations are those of generation.py with the rank form of TPA and a Cholesky factor, and a
test holds the two to each other. That file branches on plain numbers, which suits one search.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes import arguments, setup
from torchtpa.cmaes.bounds import Box
from torchtpa.cmaes.constants import default_popsize, make_constants
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.rules import PLATEAU_GENERATIONS, PLATEAU_GROWTH
from torchtpa.cmaes.stopping import Monitor, Tolerances
from torchtpa.utils.devices import precise_dtype, require_memory
from torchtpa.utils.errors import InputError

REASONS = [None, *StopReason]  # A search's code in `stop` is an index into this list.


class BatchedCMAES:
    """B searches in lockstep. Each has a row of every tensor, and no row ever affects another."""

    def __init__(
        self,
        start: Tensor,
        sigma: Any,
        popsize: int | None,
        bounds: Any,
        seed: int | None,
        tolerances: Tolerances | None,
    ) -> None:
        (count, n), device, self.start = start.shape, start.device, start
        size = (
            default_popsize(n) if popsize is None else arguments.read_whole(popsize, "popsize", 4)
        )
        self.generator, self.generation = setup.make_generator(seed, device), 0
        self.mean = start.to(precise_dtype(device), copy=True)
        what, remedy = f"{count:,} searches in {n:,} dimensions", "Run fewer at a time."
        require_memory(count * n * (4 * n + 8 * size) * self.mean.itemsize, device, what, remedy)

        self.c = make_constants(n, size, diagonal=False, active=True)
        deviations = arguments.read_sigma(self._for_each(sigma, "sigma"), self.mean.flatten())
        self.sigma = self.first_sigma = deviations.view(count, n).amax(1)
        self.scales, self.box = deviations.view(count, n) / self.sigma[:, None], None
        if bounds is not None:  # All searches together are treated as one point of B n coordinates.
            # In two dimensions, SciPy's list of pairs would be mistaken for (low, high).
            if not isinstance(bounds, tuple):
                raise InputError("bounds must be a tuple (lows, highs), and not a list of pairs.")
            low, high = arguments.read_pair(bounds, "bounds")
            low = self._for_each(-math.inf if low is None else low, "The low bound")
            high = self._for_each(math.inf if high is None else high, "The high bound")
            self.box = Box(low, high, start.dtype)
            self.mean = arguments.read_mean(start.flatten(), low, self.box).view(count, n)

        self.C = torch.eye(n, dtype=self.mean.dtype, device=device).repeat(count, 1, 1)
        self.A, self.weights = self.C.clone(), self.mean.new_tensor(self.c.weights)
        self.path, self.y_mean = torch.zeros_like(self.mean), torch.zeros_like(self.mean)
        self.signal = torch.zeros_like(self.sigma)
        self._fit_scales()

        self.stop = torch.zeros(count, dtype=torch.int64, device=device)
        self.limits = Monitor(setup.read_tolerances(tolerances), self.c, 1.0, start.dtype)
        self.flat_for, self.unusable_for, self.agreed_for, self.record_age = (
            self.stop.clone() for _ in range(4)
        )
        self.record, self.first_spread = (torch.full_like(self.sigma, math.inf) for _ in range(2))
        self.block: list[Tensor] = []
        self.last_block = self.record[:, None]

    def ask(self) -> Tensor:
        """Return points (B, λ, n). Once a search has taken a step, its last two are the probes."""
        shape, device = (len(self.mean), self.c.popsize, self.c.n), self.mean.device
        z = torch.randn(shape, generator=self.generator, dtype=torch.float32, device=device)
        z = z.to(self.mean)
        along = torch.linalg.solve_triangular(self.A, self.y_mean[..., None], upper=False)[..., 0]
        length = along.norm(dim=1, keepdim=True)
        self.has_probes = length[:, 0] > 0
        plus = along * (z[:, -2].norm(dim=1, keepdim=True) / length)
        z[:, -2:] = torch.stack([plus, -plus], 1).where(self.has_probes[:, None, None], z[:, -2:])
        self.z, self.y = z, z @ self.A.mT
        steps = (self.sigma[:, None] * self.scales)[:, None] * self.y
        return self.handed_out(self.mean[:, None] + steps)

    def tell(self, costs: Tensor) -> None:
        """Update the searches from their costs (B, λ), which have infinity in place of NaN."""
        c, (ordered, order) = self.c, costs.sort(dim=1, stable=True)
        weights, positive = self._shared_among_ties(costs, ordered)
        is_flat = ordered[:, 0] == ordered[:, -1]
        moves = (self.stop == 0) & (ordered[:, 0] < math.inf)
        y_mean = (positive[:, None] @ self.y)[:, 0]
        mean = self.mean + self.sigma[:, None] * self.scales * y_mean

        plus, minus = order.argsort(1)[:, -2:].T
        lead = (minus - plus).to(costs) * (costs[:, -2] != costs[:, -1]) / (c.popsize - 1)
        has_verdict = self.has_probes & (costs[:, -2:].amin(1) < math.inf)
        is_plateau = is_flat & (self.signal == 0) & (self.generation < PLATEAU_GENERATIONS)
        signal = (0.7 * self.signal + 0.3 * lead).where(has_verdict, self.signal)
        change = (signal * has_verdict / math.sqrt(c.n)).masked_fill(is_plateau, PLATEAU_GROWTH)
        takes_step = (signal < 0.5) | ~has_verdict

        gain = math.sqrt(c.c_c * (2 - c.c_c) * c.mu_w)
        path = (1 - c.c_c) * self.path + gain * y_mean * takes_step[:, None]
        lengths = self.z.square().sum(2).clamp(min=1e-20)
        weights = weights.where(weights >= 0, weights * c.n / lengths)
        C = (1 - c.c_1 - c.c_mu * sum(c.weights)) * self.C
        C += c.c_1 * path[:, :, None] * path[:, None]
        C += c.c_mu * (self.y.mT * weights[:, None]) @ self.y
        A, failed = torch.linalg.cholesky_ex(C)
        self.end(moves & (failed != 0), StopReason.ILL_CONDITIONED)

        moves &= failed == 0
        self.y_mean = y_mean * moves[:, None]
        for name, new in (("mean", mean), ("path", path), ("C", C), ("A", A), ("signal", signal)):
            rows = moves.view(-1, *[1] * (new.ndim - 1))
            setattr(self, name, new.where(rows, getattr(self, name)))
        self.sigma = self.sigma * (change * moves).exp()
        self._fit_scales()
        self.generation += 1
        self._apply_stop_rules(ordered, is_flat)

    def end(self, rows: Tensor, reason: StopReason) -> None:
        self.stop.masked_fill_(rows & (self.stop == 0), REASONS.index(reason))

    def stop_reasons(self) -> list[StopReason | None]:
        return [REASONS[code] for code in self.stop.tolist()]

    def handed_out(self, points: Tensor) -> Tensor:
        """Map points (B, k, n) of the search spaces into the caller's bounds and dtype."""
        if self.box is not None:
            rows = self.box.inside(points.transpose(0, 1).flatten(1).clone())
            points = rows.unflatten(1, self.mean.shape).transpose(0, 1)
        return points.to(self.start.dtype)

    def _deviations(self) -> Tensor:
        return self.sigma[:, None] * self.scales * self.C.diagonal(dim1=1, dim2=2).sqrt()

    def _fit_scales(self) -> None:
        """Shrink the scales to fit the box.

        Steps much wider than the box would only sample its mirror images at random.
        """
        if self.box is not None:
            room = self.box.width.view_as(self.mean) / (3 * self._deviations())
            self.scales = self.scales * room.clamp(max=1)

    def _shared_among_ties(self, costs: Tensor, ordered: Tensor) -> tuple[Tensor, Tensor]:
        """Return each candidate's weight for C and for the mean.

        Equal costs share their weights.
        """
        first, last = (
            torch.searchsorted(ordered, costs.contiguous(), side=s) for s in ("left", "right")
        )
        both = torch.stack([self.weights, self.weights.clamp(min=0)])
        sums = torch.nn.functional.pad(both.cumsum(1), (1, 0))
        weights, positive = (sums[:, last] - sums[:, first]) / (last - first)
        return weights, positive

    def _apply_stop_rules(self, ordered: Tensor, is_flat: Tensor) -> None:
        """Apply the rules of `Monitor` to every row at once. A test holds the two together."""
        limits, tolerances, best = self.limits, self.limits.tolerances, ordered[:, 0]
        spread, usable = ordered[:, -1] - best, best < math.inf
        self.first_spread = self.first_spread.where(is_flat | self.first_spread.isfinite(), spread)
        rounding = 4 * limits.resolution * best.abs()
        enough = (tolerances.f * self.first_spread.clamp(max=1)).maximum(rounding)
        agrees = spread.maximum((best - self.record).abs()) <= enough
        agrees &= self.first_spread.isfinite()
        self.agreed_for = (self.agreed_for + 1) * (agrees & bool(tolerances.f))
        self.flat_for = (self.flat_for + 1) * is_flat
        self.unusable_for = (self.unusable_for + 1) * ~usable
        self.record_age = (self.record_age + 1) * (best >= self.record)
        self.record = best.minimum(self.record)

        deviations, lengths = self._deviations(), self.A.diagonal(dim1=1, dim2=2)
        unresolved = (deviations - limits.resolution * self.mean.abs()).amax(1)
        widest = (tolerances.growth * self.first_sigma).clamp(max=limits.overflow)
        is_tiny = (unresolved < tolerances.x * self.first_sigma.clamp(max=1)) & bool(tolerances.x)
        is_thin = lengths.amax(1) > tolerances.condition**0.5 * lengths.amin(1)
        for rows, reason in (
            (self.unusable_for >= tolerances.unusable, StopReason.NO_FINITE_VALUE),
            (~(deviations.amax(1) <= widest), StopReason.DIVERGED),
            (self.agreed_for >= limits.window, StopReason.CONVERGED_F),
            ((self.flat_for >= tolerances.flat) & ~agrees, StopReason.FLAT),
            (is_tiny, StopReason.CONVERGED_X),
            (is_thin, StopReason.ILL_CONDITIONED),
            (self._has_stagnated(ordered), StopReason.STAGNATED),
        ):
            self.end(rows, reason)

    def _has_stagnated(self, ordered: Tensor) -> Tensor:
        """Compare blocks of generations by the medians of their best and their median costs."""
        half = self.limits.patience / 2
        if half < math.inf:
            self.block.append(ordered[:, [0, self.c.popsize // 2]])
        if len(self.block) < half:
            return torch.zeros_like(self.stop, dtype=torch.bool)
        medians, self.block = torch.stack(self.block).median(0).values, []
        no_better, self.last_block = (medians >= self.last_block).all(1), medians
        return no_better & (self.record_age >= half)

    def _for_each(self, value: Any, name: str) -> Tensor:
        """Return one number for each coordinate of each search, flat."""
        table = arguments.as_tensor(value, name, self.mean.dtype, self.mean.device)
        try:
            return table.expand_as(self.mean).flatten()
        except RuntimeError:
            raise InputError(
                f"{name} must broadcast to {tuple(self.mean.shape)}, and has the shape "
                f"{tuple(table.shape)}. For one number for each search, give a column."
            ) from None
