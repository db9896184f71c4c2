"""Build the `CMAES` of a search: its first, and each one that follows a restart."""

import math
from typing import Any

from torch import Tensor

from torchtpa.cmaes.arguments import read_seed
from torchtpa.cmaes.covariances.whitened import Block
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.mixed import MixedCMAES
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.noise import against_noise, has_noise_defaults
from torchtpa.optimize.options import integer_popsize
from torchtpa.optimize.spaces.named import Space

# Restarts' seeds lie this far apart, so that none replays the next seed's numbers.
RESTART_STRIDE = 1_000_003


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
