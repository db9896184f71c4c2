"""From raw observations to a network's inputs: flattening, running statistics, normalising."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchtpa.policies.spaces import Leaf, leaves, take_apart
from torchtpa.utils.devices import precise_dtype

# Inputs are clipped at this many deviations, or one that seldom changes would swamp the others.
CLIP = 10.0
# Farther from 0 than this, float32 may leave too few digits for a feature's changes.
FAR = 1e3


def flatten_batch(space: spaces.Space, observations: Any) -> Tensor:
    """Flatten a batch of tensors as `gymnasium.spaces.flatten` would, in an exportable way."""
    parts = zip(leaves(space, "observation"), take_apart(space, observations), strict=True)
    return torch.cat([_flatten_leaf(leaf, batch) for (_, leaf), batch in parts], dim=1)


def _flatten_leaf(space: Leaf, batch: Tensor) -> Tensor:
    if batch.ndim == 0 or tuple(batch.shape[1:]) != space.shape:
        wanted = ", ".join(map(str, ("batch", *(space.shape or ()))))
        raise ValueError(f"Expected observations of shape ({wanted}), not {tuple(batch.shape)}.")
    flat = batch.reshape(batch.shape[0], -1)
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return flat.double() if flat.dtype in (torch.float64, torch.int64) else flat.float()
    sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
    one_hots = [
        flat[:, i : i + 1].long() == torch.arange(start, start + size, device=flat.device)
        for i, (start, size) in enumerate(zip(np.ravel(space.start).tolist(), sizes, strict=True))
    ]
    return torch.cat(one_hots, dim=1).float()


@dataclass(frozen=True)
class Moments:
    """Observation statistics: the count, mean and summed squared deviations, in float64."""

    count: int
    mean: np.ndarray
    squares: np.ndarray
    clip: float = CLIP

    def raw(self) -> "Moments":
        """Return moments that leave observations exactly as they are."""
        return replace(Moments.empty(len(self.mean)), clip=math.inf)

    @property
    def is_raw(self) -> bool:
        return self.clip == math.inf

    @classmethod
    def empty(cls, size: int) -> "Moments":
        return cls(0, np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, rows: np.ndarray) -> "Moments":
        centred = rows.astype(np.float64)
        mean = np.einsum("ij->j", centred) / len(rows)
        centred -= mean
        return cls(len(rows), mean, np.einsum("ij,ij->j", centred, centred))

    @classmethod
    def of_tensor(cls, observations: Tensor, counted: Tensor | None = None) -> "Moments":
        """Return the moments of the `counted` observations (..., inputs), on their device."""
        counted = torch.ones_like(observations[..., 0]) if counted is None else counted
        count, dtype = int(counted.sum()), precise_dtype(observations.device)
        if not count:
            return cls.empty(observations.shape[-1])
        weights = counted.flatten().to(dtype)
        rows = observations.flatten(0, -2).nan_to_num(0, 0, 0).to(dtype)
        mean = weights @ rows / count
        squares = weights @ rows.sub_(mean).square_()
        return cls(count, *torch.stack([mean, squares]).cpu().double().numpy())

    def __add__(self, other: "Moments") -> "Moments":
        """Merge two sets of moments by Chan's update, which is accurate even for a huge mean."""
        if not self.count or not other.count:
            return other if other.count else self
        count, shift = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + shift**2 * (self.count * other.count / count)
        return Moments(count, self.mean + shift * (other.count / count), squares, self.clip)

    def shift_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shift and scale for `normalize`. A constant feature keeps its own units.

        The shift is float64 only where observations must be centred before they are narrowed.
        """
        deviation = np.sqrt(self.squares / max(self.count, 1))
        far = np.abs(self.mean) >= FAR
        constant = deviation <= np.maximum(np.where(far, 1e-14, 1e-7) * np.abs(self.mean), 1e-12)
        scale = 1 / np.where(constant, 1, deviation)
        blurred = (far & (np.abs(self.mean) * scale > FAR)).any()
        return self.mean.astype(np.float64 if blurred else np.float32), scale.astype(np.float32)

    def normalization(self) -> dict[str, Any]:
        shift, scale = self.shift_and_scale()
        return {"shift": shift, "scale": scale, "clip": self.clip}

    def state_dict(self) -> dict[str, Any]:
        mean, squares = (torch.tensor(a, device="cpu") for a in (self.mean, self.squares))
        return {"count": self.count, "mean": mean, "squares": squares, "clip": self.clip}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Moments":
        mean, squares = state["mean"].numpy(), state["squares"].numpy()
        return cls(state["count"], mean, squares, state["clip"])


def as_seen(rows: np.ndarray) -> np.ndarray:
    """Return observations as a network gets them: in float32, unless they must be centred first."""
    return rows.astype(np.float32, copy=False) if np.abs(rows[0]).max() < FAR else rows


def normalize(observations: Tensor, shift: Tensor, scale: Tensor, clip: float) -> Tensor:
    centred = observations.to(shift.device, shift.dtype).sub(shift).float().mul_(scale)
    return centred if clip == math.inf else centred.clamp_(-clip, clip)


class Normalizer(nn.Module):
    """Observation normalisation, by the statistics that it is given."""

    shift: Tensor
    scale: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.moments = Moments.empty(size)
        self.register_buffer("shift", torch.zeros(size, dtype=torch.float32, device="cpu"))
        self.register_buffer("scale", torch.ones(size, dtype=torch.float32, device="cpu"))

    def set_moments(self, moments: Moments) -> None:
        self.moments = moments
        shift, scale = map(torch.from_numpy, moments.shift_and_scale())
        self.shift, self.scale = shift.to(self.shift.device), scale.to(self.scale.device)

    def forward(self, observations: Tensor) -> Tensor:
        return normalize(observations, self.shift, self.scale, self.moments.clip)
