"""Turn what callers pass to the optimizer into checked tensors and plain numbers."""

import math
import reprlib
from collections.abc import Collection
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.bounds import Box
from torchtpa.errors import InputError


def read_start(mean: Any) -> Tensor:
    """A finite floating-point vector. Anything but a floating-point tensor becomes float64."""
    if not (isinstance(mean, Tensor) and mean.is_floating_point()):
        device = mean.device if isinstance(mean, Tensor) else torch.device("cpu")
        mean = _tensor(mean, "The start", torch.float64, device)
    if mean.ndim != 1 or len(mean) == 0:
        raise InputError(
            f"The start must be a vector of at least one number, not of shape {tuple(mean.shape)}."
        )
    if not mean.isfinite().all():
        index = int((~mean.isfinite()).nonzero()[0])
        raise InputError(f"The start must be finite, but entry {index} is NaN or infinite.")
    return mean.detach()


def read_sigma(sigma: Any, like: Tensor) -> Tensor:
    vector = _for_each_coordinate(sigma, "sigma", like)
    bad = ~((vector > 0) & vector.isfinite())
    if bad.any():
        raise InputError(
            f"sigma must be positive and finite, not {float(vector[bad][0]):g}. "
            "A quarter of the distance that you expect to search is a good start."
        )
    return vector


def read_sigma_limits(limits: Any, sigma: float) -> tuple[float, float]:
    low, high = (None, None) if limits is None else _pair(limits, "sigma_limits")
    low, high = 0.0 if low is None else float(low), math.inf if high is None else float(high)
    if not 0 <= low <= sigma <= high:
        raise InputError(
            f"sigma_limits must be (low, high) with 0 <= low <= sigma <= high, but they are "
            f"({low:g}, {high:g}) and sigma is {sigma:g}."
        )
    return low, high


def read_bounds(bounds: Any, like: Tensor, dtype: torch.dtype) -> Box:
    low, high = _pair(bounds, "bounds")
    low = _for_each_coordinate(-math.inf if low is None else low, "The low bound", like)
    high = _for_each_coordinate(math.inf if high is None else high, "The high bound", like)
    return Box(low, high, dtype)


def read_mean(value: Any, like: Tensor, box: Box | None) -> Tensor:
    """The point of the search space that stands for the caller's."""
    point = read_start(value).to(like.device)
    if point.shape != like.shape:
        raise InputError(f"The mean has {len(like)} entries, not {len(point)}.")
    if box is None:
        return point.to(like, copy=True)
    _require_inside(point, box)
    return box.preimage(point.to(like))


def _require_inside(point: Tensor, box: Box) -> None:
    # The walls were rounded inward, so allow a start that was rounded outward.
    slack = point.abs() * torch.finfo(point.dtype).eps
    outside = (point + slack < box.low) | (point - slack > box.high)
    if outside.any():
        i = int(outside.nonzero()[0])
        raise InputError(
            f"The start must lie inside the bounds, but entry {i} is {float(point[i]):g}, outside "
            f"[{float(box.low[i]):g}, {float(box.high[i]):g}]. Move it, or widen the bounds."
        )


def read_whole(value: Any, name: str, least: int) -> int:
    """A whole number, also when it is written as 1e4."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def read_values(values: Any, count: int) -> list[float]:
    """One float for each of `count` points."""
    shape = tuple(getattr(values, "shape", ()))
    if shape in ((count,), (count, 1)) and hasattr(values, "reshape"):
        values = (values if len(shape) == 1 else values.reshape(count)).tolist()
    elif shape:
        raise InputError(f"Expected {count} values, one for each point, but got shape {shape}.")
    try:
        floats = [value if type(value) is float else as_number(value) for value in values]
    except TypeError:
        raise InputError(f"Expected {count} values, one for each point, not {values!r}.") from None
    if len(floats) != count:
        raise InputError(f"Expected {count} values, one for each point, but got {len(floats)}.")
    return floats


def as_number(value: Any) -> float:
    """One point's value, from a number, or a tensor or array that holds just one."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else reprlib.repr(value)
        raise InputError(f"A point's value must be one number, but got {found}.") from None


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (low, high), not {value!r}.") from None
    return low, high


def _for_each_coordinate(value: Any, name: str, like: Tensor) -> Tensor:
    vector = _tensor(value, name, like.dtype, like.device)
    if vector.shape not in ((), like.shape):
        raise InputError(
            f"{name} must be one number or {len(like)}, one for each coordinate, "
            f"not of shape {tuple(vector.shape)}."
        )
    return vector.expand_as(like)


def _tensor(value: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} must be real. Search over torch.view_as_real of it.")
        return value.detach().to(device, dtype)
    try:
        # Through a list, because torch refuses NumPy arrays with negative strides.
        plain = value.tolist() if hasattr(value, "tolist") else value
        return torch.tensor(plain, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be made of real numbers: {error}.") from None
