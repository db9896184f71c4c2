"""Learn from replayed mutations how a policy's outputs respond to each of its hidden units."""

import torch
from torch import Tensor

from torchtpa.training.methods.segments.replay import Replay
from torchtpa.utils.stateful import Stateful

# Each unit's input is moved up or down by this much.
MUTATION = 0.05
# A unit's value is below -1, up to 0, up to 1, or above that.
BINS = 4
LARGEST_RATE = 0.3
# The table of observations by units and bins is built in parts of at most this many numbers.
MOST_NUMBERS = 1 << 23


class Response(Stateful):
    """A linear model of the change of the outputs, fitted to mutations of the hidden units.

    A unit's effect depends mostly on its own value, as where a tanh saturates or a ReLU is off, so
    each unit has one row of effects for each range of values. Pooling the mutations of all
    observations in this way has far less noise than crediting each mutation on its own.
    """

    saved = ("effects",)

    def __init__(self, replay: Replay, outputs: int, generator: torch.Generator) -> None:
        self.replay, self.generator = replay, generator
        self.hidden = replay.last.units.start if replay.last else replay.units
        shape = self.hidden * BINS, outputs
        self.effects = torch.zeros(shape, dtype=torch.float32, device=generator.device)

    def credit(self, x: Tensor, outputs: Tensor, units: Tensor, wanted: Tensor) -> Tensor:
        """Return how each hidden unit should change, for each row's outputs to move as `wanted`."""
        size = max(1, MOST_NUMBERS // max(1, len(self.effects)))
        parts = zip(*(table.split(size) for table in (x, outputs, units, wanted)), strict=True)
        return torch.cat([self._credit(*part) for part in parts])

    def _credit(self, x: Tensor, outputs: Tensor, units: Tensor, wanted: Tensor) -> Tensor:
        count, values = len(x), units[:, : self.hidden]
        if not self.hidden:
            return values
        bins = values.nan_to_num(0).clamp_(-2, 1).floor_().add_(2).long()[..., None]
        changes = torch.zeros_like(units)
        signs = changes[:, : self.hidden].bernoulli_(generator=self.generator).mul_(2).sub_(1)
        features = x.new_zeros(count, self.hidden, BINS).scatter_(2, bins, signs[..., None])
        features = features.flatten(1)
        seen = (self.replay.mutated(x, MUTATION * changes) - outputs) / MUTATION
        errors = seen.nan_to_num_(0, 0, 0) - features @ self.effects
        # With fewer observations than effects, a larger rate would make the fit diverge.
        rate = min(LARGEST_RATE, count / (count + len(self.effects)))
        counts = torch.linalg.vector_norm(features, 1, dim=0)[:, None] + count / 20
        self.effects = self.effects + rate * (errors.T @ features).T / counts
        return (wanted @ self.effects.T).view(count, self.hidden, BINS).gather(2, bins)[..., 0]
