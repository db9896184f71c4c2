"""From a network's raw outputs to members of the action space."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchtpa.policies.spaces import Leaf, leaves, put_together
from torchtpa.utils.errors import InputError

UNBOUNDED = 1e15  # Environments also write "no bound" as their dtype's largest value.


class BoxHead(nn.Module):
    """Continuous actions: -1 to 1 spans the bounds, or 0 is at the only one. It clips."""

    offset: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, space: spaces.Box) -> None:
        super().__init__()
        self.shape, self.width = space.shape, math.prod(space.shape)
        kind: Any = space.dtype
        self.whole = not np.issubdtype(kind, np.floating)
        largest = 2.0**53 if self.whole else float(np.finfo(kind).max)
        low, high = (end.reshape(-1).astype(np.float64) for end in (space.low, space.high))
        has_low, has_high = low > -UNBOUNDED, high < UNBOUNDED
        near_low, near_high = np.where(has_low, low, 0), np.where(has_high, high, 0)
        terms = {
            "offset": (near_low + near_high) / np.where(has_low & has_high, 2, 1),
            "scale": np.where(has_low & has_high, (near_high - near_low) / 2, 1),
            "low": low.clip(-largest, largest),
            "high": high.clip(-largest, largest),
        }
        self.is_bounded = torch.tensor(has_low & has_high, device="cpu")
        self.plain = not terms["offset"].any() and bool((terms["scale"] == 1).all())
        dtype = torch.float32 if space.dtype in (np.float16, np.float32) else torch.float64
        for name, values in terms.items():
            self.register_buffer(name, torch.tensor(values, dtype=dtype, device="cpu"), False)

    def forward(self, outputs: Tensor) -> Tensor:
        actions = outputs.nan_to_num()
        if not self.plain:
            actions = torch.addcmul(self.offset, actions, self.scale)
        actions = actions.clamp(self.low, self.high)
        if self.whole:
            actions = actions.round().long()
        return actions if len(self.shape) == 1 else actions.reshape(-1, *self.shape)


class DiscreteHead(nn.Module):
    """A discrete action: the argmax of the outputs."""

    def __init__(self, choices: int, start: int) -> None:
        super().__init__()
        self.width, self.start = choices, start

    def forward(self, outputs: Tensor) -> Tensor:
        return outputs.argmax(1) + self.start if self.start else outputs.argmax(1)


class MultiDiscreteHead(nn.Module):
    """Several discrete actions: an argmax for each."""

    def __init__(self, space: spaces.MultiDiscrete) -> None:
        super().__init__()
        self.shape = space.shape
        self.sizes, self.starts = space.nvec.ravel().tolist(), space.start.ravel().tolist()
        self.width = sum(self.sizes)

    def forward(self, outputs: Tensor) -> Tensor:
        parts = zip(outputs.split(self.sizes, dim=1), self.starts, strict=True)
        chosen = torch.stack([part.argmax(1) + start for part, start in parts], dim=1)
        return chosen.reshape(-1, *self.shape)


class BinaryHead(nn.Module):
    """Binary actions: a positive output is 1."""

    def __init__(self, space: spaces.MultiBinary) -> None:
        super().__init__()
        self.shape, self.width = space.shape, math.prod(space.shape)

    def forward(self, outputs: Tensor) -> Tensor:
        return (outputs > 0).to(torch.int8).reshape(-1, *self.shape)


class ActionDecoder(nn.Module):
    """A policy's action heads: each leaf of the action space has its own slice of the outputs."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space = space
        self.leaves = [leaf for _, leaf in leaves(space, "action")]
        self.heads = [_head(leaf) for leaf in self.leaves]
        # This registers the heads. The plain list is kept because it is faster to iterate.
        self.registered = nn.ModuleList(self.heads)
        self.widths = [head.width for head in self.heads]
        self.has_choices = any(isinstance(h, DiscreteHead | MultiDiscreteHead) for h in self.heads)
        self.nested = not isinstance(space, Leaf)

    def forward(self, outputs: Tensor, mask: Any = None) -> list[Tensor]:
        """Turn outputs (batch, width) into a batch of actions for each leaf.

        `mask` has their shape.
        """
        outputs = outputs if mask is None else _legal(outputs, mask)
        parts = outputs.split(self.widths, dim=1) if self.nested else (outputs,)
        return [head.forward(part) for head, part in zip(self.heads, parts, strict=True)]

    def for_env(self, outputs: Tensor, mask: Any = None) -> Any:
        """Turn outputs (batch, width) into a sequence of actions for `env.step`."""
        if not self.nested:
            return _rows(self.space, self.forward(outputs, mask)[0])
        columns = map(_rows, self.leaves, self.forward(outputs, mask))
        return [put_together(self.space, iter(row)) for row in zip(*columns, strict=True)]

    def for_each_output(self, name: str, otherwise: float) -> Tensor:
        """Return this attribute of the continuous heads, and `otherwise` for any other output."""
        return torch.cat(
            [
                getattr(head, name)
                if isinstance(head, BoxHead)
                else torch.full((head.width,), otherwise, device="cpu")
                for head in self.heads
            ]
        )

    def mask_in(self, info: Any) -> np.ndarray | None:
        """Return the action mask in `info`, or None if it has none."""
        mask = info.get("action_mask") if isinstance(info, Mapping) else None
        return None if mask is None or not self.has_choices else self.read_mask(mask)

    def read_mask(self, mask: Any, batch: tuple[int, ...] = ()) -> np.ndarray:
        """Return one flag for each output, from one array or from one for each discrete part."""
        if not self.has_choices:
            raise InputError(f"A mask chooses among discrete actions, and these are {self.space}.")
        width = sum(self.widths)
        is_choice = [isinstance(head, DiscreteHead | MultiDiscreteHead) for head in self.heads]
        if all(is_choice):
            flags = _joined(mask, batch, self.space)
        else:
            flags = self._mixed_mask(mask, batch, is_choice)
        if flags.shape != (*batch, width):
            raise InputError(
                f"The action mask has {flags.shape[-1]} entries, but {self.space} has {width} "
                "choices. Give a flag for each, or train with --no-action-masks to ignore it."
            )
        return flags

    def _mixed_mask(self, mask: Any, batch: tuple[int, ...], is_choice: list[bool]) -> np.ndarray:
        """Read the mask of an action with other parts too, whose outputs are all allowed."""
        choices = np.repeat(is_choice, self.widths)
        flags = np.ones((*batch, len(choices)), bool)
        is_list = isinstance(mask, list | tuple)
        if hasattr(mask, "shape") or (is_list and np.isscalar(mask[0])):
            given = _joined(mask, batch)
            if given.shape[-1] != choices.sum():
                return given | ~choices if given.shape == flags.shape else given
            flags[..., choices] = given
            return flags
        parts = zip(_parts_of_mask(self.space, mask), self.heads, is_choice, strict=True)
        found = []
        for part, head, chooses in parts:
            if isinstance(head, BinaryHead) and part is not None and np.any(np.not_equal(part, 2)):
                raise InputError(
                    "The action mask fixes a MultiBinary part, which a policy cannot follow. Make "
                    "that part MultiDiscrete, or train with --no-action-masks."
                )
            is_masked = chooses and part is not None
            found.append(_joined(part, batch) if is_masked else np.ones((*batch, head.width), bool))
        return np.concatenate(found, -1)


def _parts_of_mask(space: spaces.Space, mask: Any) -> list[Any]:
    """Return the mask of each leaf of the space, or None where it has none."""
    if isinstance(space, spaces.Dict):
        pairs = [(part, mask and mask.get(key)) for key, part in space.spaces.items()]
    elif isinstance(space, spaces.Tuple):
        pairs = list(itertools.zip_longest(space.spaces, mask or ()))
    else:
        return [mask]
    return [leaf for part, own in pairs for leaf in _parts_of_mask(part, own)]


def _legal(outputs: Tensor, mask: Any) -> Tensor:
    allowed = torch.as_tensor(mask, device=outputs.device).reshape(outputs.shape).bool()
    return outputs.nan_to_num().masked_fill(~allowed, -math.inf)


def _joined(mask: Any, batch: tuple[int, ...], space: spaces.Space | None = None) -> np.ndarray:
    if isinstance(mask, Mapping):
        mask = [mask[key] for key in (space.spaces if isinstance(space, spaces.Dict) else mask)]
    if isinstance(mask, tuple | list) and not batch and not np.isscalar(mask[0]):
        return np.concatenate([_joined(part, batch) for part in mask])
    return np.asarray(mask.cpu() if isinstance(mask, Tensor) else mask).reshape(*batch, -1) != 0


def _head(space: Leaf) -> BoxHead | DiscreteHead | MultiDiscreteHead | BinaryHead:
    if isinstance(space, spaces.Box):
        return BoxHead(space)
    if isinstance(space, spaces.Discrete):
        return DiscreteHead(int(space.n), int(space.start))
    if isinstance(space, spaces.MultiDiscrete):
        return MultiDiscreteHead(space)
    return BinaryHead(space)


def _rows(space: spaces.Space, actions: Tensor) -> Any:
    if isinstance(space, spaces.Discrete):
        return actions.tolist()
    array = (actions if actions.is_cpu else actions.cpu()).numpy().astype(space.dtype, copy=False)
    return array if array.ndim > 1 else [np.asarray(action) for action in array]
