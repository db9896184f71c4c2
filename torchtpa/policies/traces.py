"""A policy's memory: decaying traces of what it saw and did, which its network gets as inputs."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchtpa.policies.observations import Moments

# Each trace forgets with one of these time constants, in steps.
TIME_CONSTANTS = (1, 4, 16)
# Statistics that were taken without traces count as at most this many observations.
GUESSED_COUNT = 1000


class Traces(nn.Module):
    """Running averages of the observations and actions: t ← t + ((o, a) − t) / τ after each step.

    The network gets the observation, each trace's difference from it, and the actions' traces.
    Their state is a row for each episode, which is all zeros at its start. It holds a flag that
    the episode has begun, and then the traces in that order.
    """

    seen_rates: Tensor
    done_rates: Tensor

    def __init__(self, observed: int, acted: int) -> None:
        """Set up traces of flat observations and actions of these sizes."""
        super().__init__()
        self.observed, self.acted, count = observed, acted, len(TIME_CONSTANTS)
        self.sizes = [1, count * observed, count * acted]
        self.inputs = observed + count * (observed + acted)
        rates = 1 / torch.tensor(TIME_CONSTANTS, dtype=torch.float32, device="cpu")
        self.register_buffer("seen_rates", rates.repeat_interleave(observed), False)
        self.register_buffer("done_rates", rates.repeat_interleave(acted), False)

    def first_state(self, rows: int, like: Tensor) -> Tensor:
        return like.new_zeros(rows, sum(self.sizes))

    def read(self, observations: Tensor, state: Tensor) -> Tensor:
        """Return the network's raw inputs. An episode's traces begin at its first observation."""
        begun, seen, done = state.split(self.sizes, 1)
        observations = observations.to(state)
        differences = (seen - observations.repeat(1, len(TIME_CONSTANTS))) * begun
        return torch.cat([observations, differences, done], 1)

    def after(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """Return the state after a step, from what `read` gave and the flat actions."""
        count = len(TIME_CONSTANTS)
        observations, differences, done = inputs.split([self.observed, *self.sizes[1:]], 1)
        seen = observations.repeat(1, count) + differences * (1 - self.seen_rates)
        done = done + (actions.to(done).repeat(1, count) - done) * self.done_rates
        return torch.cat([torch.ones_like(done[:, :1]), seen, done], 1)

    def widened(self, moments: Moments) -> Moments:
        """Return the statistics of observations alone, with a first guess for the traces."""
        count, added = min(moments.count, GUESSED_COUNT), self.inputs - self.observed
        variances = moments.squares / max(1, moments.count)
        guesses = np.r_[np.tile(variances / 10, len(TIME_CONSTANTS)), np.ones(self.sizes[2])]
        mean, squares = np.r_[moments.mean, np.zeros(added)], count * np.r_[variances, guesses]
        return replace(moments, count=count, mean=mean, squares=squares)
