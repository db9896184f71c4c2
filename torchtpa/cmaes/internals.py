"""The interface through which the rest of torchtpa reaches into a `CMAES`."""

from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.covariances.whitened import Block, WhitenedCovariance
from torchtpa.cmaes.generation import candidates
from torchtpa.cmaes.injection import as_sample
from torchtpa.cmaes.state import Phase
from torchtpa.cmaes.strategy import CMAES


class Internals:
    """A view of a `CMAES` with the operations that our own searches need and users do not.

    Attributes:
        limits: the bounds, the integer variables and the limits on σ.
        monitor: the stop rules, with the recent values that they have seen.
    """

    def __init__(self, es: CMAES) -> None:
        self.es, self.limits, self.monitor = es, es._limits, es._state.monitor

    @property
    def position(self) -> Tensor:
        """The mean in the search space, before it is mapped into the bounds or rounded."""
        return self.es._d.mean

    def draw(self) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """Sample a population whose values may arrive after the distribution has moved on.

        Returns its points, their positions in the search space, and the rows of its probes.
        """
        es = self.es
        drawn = es.ask(), candidates(es._d, slice(None)), es.probe_rows
        es._state.injections.playing = None
        es._drop_population()
        return drawn

    def tell_late(self, steps: Tensor, points: Tensor, costs: list[float], probes: Any) -> None:
        """Update from points that earlier distributions gave. Any probes are the last two."""
        es, d = self.es, self.es._d
        z = torch.stack([as_sample(d, step) for step in steps])
        d.model.set_population(z.to(d.model.sample_dtype))
        es._adopt_points(points)
        es._state.phase = Phase.CANDIDATES
        es._state.evaluations += len(costs)
        es._update(costs, probes if probes and min(probes) < float("inf") else None)

    def replace_best(self, x: Tensor, cost: float) -> None:
        """Set the best point, for a caller that tells other values than the objective's own."""
        self.es._state.best_x, self.es._state.best_f = x.clone(), cost

    def forget_values(self) -> None:
        """Clear the stop rules' history, so that none compares values of different functions."""
        self.monitor.forget()
        self.es._state.stop = None

    def whiten(self, blocks: list[Block]) -> None:
        """Shorten the steps along the main axes of layers' inputs, before the first generation."""
        es = self.es
        if blocks:
            es._drop_population()
            es._state.adopt_model("whitened")
        if blocks and isinstance(es._d.model, WhitenedCovariance):
            es._d.model.blocks = blocks
