"""Build each `CMAES` of a search, with the defaults that suit its noise and its variables."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtpa.cmaes.arguments import read_seed
from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.covariances.whitened import Block
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.mean_rate import FEW
from torchtpa.cmaes.mixed import MixedCMAES
from torchtpa.cmaes.strategy import CMAES
from torchtpa.layerwise.discovery import Discovery, Samples
from torchtpa.layerwise.whitening import Whitening
from torchtpa.modules.loss import Loss
from torchtpa.optimize.named import Space
from torchtpa.optimize.options import DEFAULT_RULE
from torchtpa.utils.devices import precise_dtype, without_autocast

# Restarts' seeds lie this far apart, so that none replays the next seed's numbers.
RESTART_STRIDE = 1_000_003
# Even a small budget should allow this many generations.
GENERATIONS = 2
# A layer is whitened from this many rows of inputs. Fewer would say too little about later ones.
FEWEST_ROWS, MOST_ROWS = 32, 512
# It keeps this many axes, and has a ridge of this many times the inputs' mean square.
AXES, RIDGE = 16, 3.0


class StrategyFactory:
    """The options of `CMAES` for one search, with the defaults that suit its problem.

    Attributes:
        first: the `CMAES` with which the search begins.
        start: its start, with any integer variables rounded.
        has_own_scales: whether a variable may turn out to need a far larger step than its first.
        blocks: the whitening of layers' inputs, if the points are a network's weights.
    """

    def __init__(
        self,
        start: Tensor,
        sigma: Any,
        options: dict[str, Any],
        noisy: bool,
        space: Space | None = None,
        budget: float = math.inf,
    ) -> None:
        self.sigma, self.options, self.space, self.budget = sigma, options, space, budget
        self.resists_noise = noisy and has_noise_defaults(options, len(start))
        self.blocks: list[Block] = []
        self.has_own_scales = options.get("sigma_limits") is None
        es = self._build(start, sigma, options)
        limits = Internals(es).limits
        integers = limits.integers.indices if limits.integers else []
        # Named variables are usually costly, and in a few hundred trials the default population
        # does better.
        if integers and not space and options.get("popsize") is None:
            larger = max(es.popsize, integer_popsize(len(start), len(integers)))
            es = self._build(start, sigma, options | {"popsize": larger})
        is_fixed = None if limits.box is None else limits.box.fixed
        fixed = [] if is_fixed is None else is_fixed.nonzero()[:, 0].tolist()
        self.is_one_point = len(fixed) == len(start)
        self.is_discrete = len({*fixed, *integers}) == len(start)
        self.first, self.start = es, es.mean if integers else start
        self.first_deviations, self.first_popsize = es.deviations, es.popsize
        self.seed = read_seed(options.get("seed"))

    def make(self, number: int, popsize: int, factor: float | Tensor, start: Tensor) -> CMAES:
        """Build the strategy of this restart, with the first step size times `factor`."""
        options = self.options | {"popsize": popsize, "seed": self.seed + RESTART_STRIDE * number}
        # A restart's σ₀ must not be below the user's lower limit.
        lowest = (self.options.get("sigma_limits") or (0,))[0]
        is_same = not isinstance(factor, Tensor) and (factor == 1 or lowest)
        sigma = self.sigma if is_same else self.first_deviations * factor
        return self._build(start, sigma, options)

    def _build(self, start: Tensor, sigma: Any, options: dict[str, Any]) -> CMAES:
        if self.resists_noise:
            options = against_noise(options, len(start), self.budget)
        if self.space is None:
            es = CMAES(start, sigma, **options)
        else:
            es = MixedCMAES(self.space, start, sigma, **options)
        Internals(es).whiten(self.blocks)
        return es


def integer_popsize(n: int, integers: int) -> int:
    """Return a larger population, since rounding hides much of what a candidate's step did."""
    return 6 + int(3 * math.log(n * integers))


def has_noise_defaults(options: Mapping[str, Any], n: int) -> bool:
    """Tell whether `against_noise` is needed, and the caller has left those options to us."""
    chosen = options.keys() & {"mirrored", "mean_rate"} or options["step_size"] != DEFAULT_RULE
    return n > FEW and not chosen


def against_noise(options: Mapping[str, Any], n: int, budget: float = math.inf) -> dict[str, Any]:
    """Return the options with a larger, mirrored population and a shrinking step of the mean.

    In many dimensions, a full step on a small and noisy population is mostly a random walk.
    """
    popsize = max(default_popsize(n), 2 * min(50, round(0.65 * math.sqrt(n))))
    popsize = min(popsize, max(6, 2 * int(min(budget, 1e9) / GENERATIONS / 2)))
    popsize = options.get("popsize") or popsize
    return {**options, "popsize": popsize, "mirrored": True, "mean_rate": "auto"}


def whitening_blocks(loss: Loss) -> list[Block]:
    """Call the loss once, to shorten the steps along the main axes of each layer's inputs."""
    discovery = Discovery(loss.parameters, AXES, Samples(MOST_ROWS, "rows"))
    loss.fresh_costs(discovery)
    ends = itertools.accumulate((p.numel() for p in loss.parameters), initial=0)
    starts, blocks = dict(zip(map(id, loss.parameters), ends, strict=False)), list[Block]()
    for layer in discovery.layers.values():
        rows, form = discovery.samples.take(layer), layer.form
        if form.has_rows and not form.is_transposed and len(rows) >= FEWEST_ROWS and rows.any():
            whitening = Whitening(rows.shape[1], AXES, rows.device)
            with without_autocast(rows.device):
                whitening.observe(rows, 1.0)
            factors = (1 + whitening.variances * rows.shape[1] / (RIDGE * whitening.trace)).rsqrt()
            kept = (part.to(precise_dtype(rows.device)) for part in (whitening.axes.T, factors))
            blocks.append((starts[id(form.weight)], layer.outputs, *kept))
    return blocks
