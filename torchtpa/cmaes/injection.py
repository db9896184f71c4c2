"""The user's own points in a population (Hansen, "Injecting External Solutions", 2011)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes import arguments
from torchtpa.cmaes.generation import Distribution
from torchtpa.cmaes.limits import Limits
from torchtpa.utils.stateful import Stateful


def as_sample(d: Distribution, step: Tensor) -> Tensor:
    """Return the z that gives this step, but no longer than a sample could be."""
    n, z = d.constants.n, d.model.whiten(step / (d.sigma * d.scales))
    longest = math.sqrt(n) + 2 * n / (n + 2)
    return (z * (longest / z.norm().clamp(min=longest))).nan_to_num(0, 0, 0)


class Injections(Stateful):
    """Injected solutions: a queue of points, and those that are in the present population."""

    saved = ("waiting", "playing")

    def __init__(self) -> None:
        self.waiting: Tensor | None = None  # points of the search space, (k, n)
        self.playing: Tensor | None = None  # the points that lead the present population

    def add(self, points: Any, d: Distribution, limits: Limits) -> None:
        is_number = not hasattr(points, "__len__") or getattr(points, "ndim", 1) == 0
        several = not is_number and (len(points) == 0 or np.ndim(points[0]) > 0)
        rows = [
            arguments.read_mean(p, d.mean, limits.box, "An injected point")[None]
            for p in (points if several else [points])
        ]
        rows = rows if self.waiting is None else [self.waiting, *rows]
        self.waiting = torch.cat(rows) if rows else None

    def enter(self, d: Distribution) -> None:
        """Take the first rows of a population that has just been sampled.

        Each is evaluated where it is, but counts as no longer a step than a sample could be.
        """
        self.playing, z = None, d.model.z
        if self.waiting is None or z is None:
            return
        room = d.constants.popsize - 2 * d.has_ranked_probes
        self.playing = self.waiting[:room]
        self.waiting = self.waiting[room:] if len(self.waiting) > room else None
        for row, point in enumerate(self.playing):
            z[row] = as_sample(d, point - d.mean)
        d.model.set_population(z)

    def shown_in(self, points: Tensor, rows: slice) -> Tensor:
        if self.playing is not None:
            own = self.playing[rows]
            points[: len(own)] = own
        return points

    def put_back(self) -> None:
        """Queue the injected points again, because their population has been dropped."""
        kept = [part for part in (self.playing, self.waiting) if part is not None]
        self.waiting, self.playing = torch.cat(kept) if kept else None, None
