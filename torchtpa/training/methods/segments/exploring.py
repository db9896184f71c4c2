"""Segments for a sparse reward, where a policy without noise repeats one useless action."""

import torch
from torch import Tensor

from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Transitions
from torchtpa.training.methods.base import Problem, SearchSpec
from torchtpa.training.methods.segments.fitness import CLIP
from torchtpa.training.methods.segments.search import Segments

FORGETTING = 0.2  # of the mean's way back to its start, in a generation that has earned nothing
NORMAL_MEAN_SIZE = 0.8  # of a standard normal number


class ExploringSearch(Segments):
    """A new candidate for each step, so that actions are in effect sampled. Few steps are rewarded,
    so those count in full, and the noise that finds them is kept up.
    """

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        super().__init__(problem, spec, moments)
        for block in self.layers.kroneckers:
            block.learns = False

    @property
    def length(self) -> int:
        return 1

    def _scores(self, played: Transitions, fitness: Tensor, broken: Tensor) -> Tensor:
        rewards = played.rewards[played.valid]
        if rewards.min() == rewards.max() and not played.terminated.any():
            # Whatever fitness there is, is the baseline's error, and a random walk of the mean
            # would soon drown the noise.
            self.mean = self.mean.lerp(self.space.origin.to(self.mean), FORGETTING)
            return torch.zeros_like(fitness)
        usable = fitness[~broken]
        scores = (fitness - usable.mean()) / usable.std()
        return scores.nan_to_num(0, 0, 0).masked_fill(broken, -CLIP)

    def _total(self, weights: Tensor) -> float:
        """The sum of sizes would make a step of a few outliers many times as long as usual."""
        return NORMAL_MEAN_SIZE * float(weights.norm()) * len(weights) ** 0.5
