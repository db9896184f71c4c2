"""A policy's memory: decaying traces of what it saw and did, which its network gets as inputs."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtpa.policies.observations import Moments

# Each trace forgets with one of these time constants, in steps.
TIME_CONSTANTS = (1, 4, 16)
# Statistics that were taken without traces count as at most this many observations.
GUESSED_COUNT = 1000
Table = Any  # a tensor or an array, with a row for each episode


class Traces(nn.Module):
    """Running averages of the observations and actions: t ← t + ((o, a) − t) / τ after each step.

    The network gets the observation, each trace's difference from it, and the actions' traces.
    Their state is a row for each episode, which is all zeros at its start. It holds a flag that
    the episode has begun, and then the traces in that order. The tables are tensors, or
    NumPy's arrays, on which so small a step takes a fifth of the time.
    """

    seen_shares: Tensor  # the share of its difference that each trace of an observation keeps
    done_rates: Tensor

    def __init__(self, observed: int, acted: int) -> None:
        """Set up traces of flat observations and actions of these sizes."""
        super().__init__()
        self.observed, self.acted, count = observed, acted, len(TIME_CONSTANTS)
        self.sizes = [1, count * observed, count * acted]
        self.inputs = observed + count * (observed + acted)
        rates = 1 / torch.tensor(TIME_CONSTANTS, dtype=torch.float32, device="cpu")
        self.register_buffer("seen_shares", 1 - rates.repeat_interleave(observed), False)
        self.register_buffer("done_rates", rates.repeat_interleave(acted), False)

    def first_state(self, rows: int, like: Table) -> Table:
        shape = rows, sum(self.sizes)
        return like.new_zeros(shape) if isinstance(like, Tensor) else np.zeros(shape, like.dtype)

    def read(self, observations: Table, state: Table) -> Table:
        """Return the network's raw inputs. An episode's traces begin at its first observation."""
        actions_at = 1 + self.sizes[1]
        begun, seen, done = state[:, :1], state[:, 1:actions_at], state[:, actions_at:]
        observations = _like(state, observations)
        return _joined(observations, (seen - _for_each_trace(observations)) * begun, done)

    def after(self, inputs: Table, actions: Table) -> Table:
        """Return the state after a step, from what `read` gave and the flat actions."""
        actions_at = self.observed + self.sizes[1]
        observations, differences = (
            inputs[:, : self.observed],
            inputs[:, self.observed : actions_at],
        )
        done = inputs[:, actions_at:]
        seen = _for_each_trace(observations) + differences * _like(inputs, self.seen_shares)
        done = done + (_for_each_trace(_like(done, actions)) - done) * _like(done, self.done_rates)
        begun = (torch if isinstance(done, Tensor) else np).ones_like(done[:, :1])
        return _joined(begun, seen, done)

    def widened(self, moments: Moments) -> Moments:
        """Return the statistics of observations alone, with a first guess for the traces."""
        count, added = min(moments.count, GUESSED_COUNT), self.inputs - self.observed
        variances = moments.squares / max(1, moments.count)
        guesses = np.r_[np.tile(variances / 10, len(TIME_CONSTANTS)), np.ones(self.sizes[2])]
        mean, squares = np.r_[moments.mean, np.zeros(added)], count * np.r_[variances, guesses]
        return replace(moments, count=count, mean=mean, squares=squares)


def _for_each_trace(table: Table) -> Table:
    return _joined(*[table] * len(TIME_CONSTANTS))


def _joined(*tables: Table) -> Table:
    return torch.cat(tables, 1) if isinstance(tables[0], Tensor) else np.concatenate(tables, 1)


def _like(other: Table, values: Table) -> Table:
    """Return the values as the same kind of table as `other`, in its dtype."""
    if isinstance(other, Tensor):
        return values.to(other)
    return np.asarray(values.numpy() if isinstance(values, Tensor) else values, other.dtype)
