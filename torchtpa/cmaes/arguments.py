"""Turn what callers pass to the optimizer into checked tensors and plain numbers."""

import math
import reprlib
import secrets
from collections import defaultdict
from collections.abc import Mapping, Set
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.bounds import Box
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.values import read_value, whole


def read_start(mean: Any, name: str = "The start") -> Tensor:
    """Return a finite floating-point vector.

    Anything but a floating-point tensor becomes float64.
    """
    if not (isinstance(mean, Tensor) and mean.is_floating_point()):
        device = mean.device if isinstance(mean, Tensor) else torch.device("cpu")
        mean = as_tensor(mean, name, torch.float64, device)
    if mean.ndim != 1 or len(mean) == 0:
        raise InputError(
            f"{name} must be a vector of at least one number, not of shape {tuple(mean.shape)}."
        )
    if not mean.isfinite().all():
        index = int((~mean.isfinite()).nonzero()[0])
        raise InputError(f"{name} must be finite, but entry {index} is NaN or infinite.")
    return mean.detach()


def read_sigma(sigma: Any, like: Tensor) -> Tensor:
    vector = for_each_coordinate(sigma, "sigma", like)
    bad = ~((vector > 0) & vector.isfinite())
    if bad.any():
        raise InputError(
            f"sigma must be positive and finite, not {float(vector[bad][0]):g}. "
            "A quarter of the distance that you expect to search is a good start."
        )
    return vector


def warn_of_coarse_dtype(start: Tensor, sigmas: Tensor) -> None:
    lost = sigmas < start.abs().to(sigmas) * torch.finfo(start.dtype).eps / 2
    if lost.any():
        i = int(lost.nonzero()[0])
        warn(
            f"sigma {float(sigmas[i]):g} is below the spacing of {start.dtype} at entry {i} "
            f"({float(start[i]):g}), so rounding undoes its steps. Use a larger sigma, or a wider "
            "dtype."
        )


def read_sigma_limits(limits: Any, sigma: float) -> tuple[float, float]:
    low, high = (None, None) if limits is None else read_pair(limits, "sigma_limits")
    low, high = 0.0 if low is None else float(low), math.inf if high is None else float(high)
    if not 0 <= low <= sigma <= high:
        raise InputError(
            f"sigma_limits must be (low, high) with 0 <= low <= sigma <= high, but they are "
            f"({low:g}, {high:g}) and sigma is {sigma:g}."
        )
    return low, high


def read_mean(value: Any, like: Tensor, box: Box | None, name: str = "The start") -> Tensor:
    """Return the point of the search space that stands for the caller's."""
    point = read_start(value, name)
    # A list becomes float64, which must be narrowed first for a device that lacks it.
    point = point.to(like.device, min(point.dtype, like.dtype, key=lambda dtype: dtype.itemsize))
    if point.shape != like.shape:
        raise InputError(f"{name} must have {len(like)} entries, not {len(point)}.")
    if box is None:
        return point.to(like, copy=True)
    _require_inside(point, box, name)
    return box.preimage(point.to(like))


def _require_inside(point: Tensor, box: Box, name: str) -> None:
    # The bounds were rounded inward, so allow a start that was rounded outward.
    slack = point.abs() * torch.finfo(point.dtype).eps
    low, high = box.bounds()
    outside = (point + slack < low) | (point - slack > high)
    if outside.any():
        i = int(outside.nonzero()[0])
        raise InputError(
            f"{name} must lie inside the bounds, but entry {i} is {float(point[i]):g}, outside "
            f"[{float(low[i]):g}, {float(high[i]):g}]. Move it, or widen the bounds."
        )


def read_whole(value: Any, name: str, least: int) -> int:
    return read_value(whole(least, math.inf), value, name)


def read_values(values: Any, count: int) -> list[float]:
    """Return one float for each of `count` points."""
    if isinstance(values, Mapping) and values.keys() == set(range(count)):
        values = [values[row] for row in range(count)]
    elif isinstance(values, Mapping | Set | str | bytes):
        raise InputError(
            f"Expected {count} values in the order of the points, not a {type(values).__name__}. "
            "Pass a list."
        )
    shape = tuple(getattr(values, "shape", ()))
    if shape == (count,) and hasattr(values, "tolist"):
        values = values.tolist()
    elif shape == (count, 1) and hasattr(values, "reshape"):
        values = values.reshape(count).tolist()
    elif shape:
        raise InputError(f"Expected {count} values, one for each point, but got shape {shape}.")
    try:
        floats = [value if type(value) is float else as_number(value) for value in values]
    except TypeError:
        raise InputError(f"Expected {count} values, one for each point, not {values!r}.") from None
    if len(floats) != count:
        raise InputError(f"Expected {count} values, one for each point, but got {len(floats)}.")
    return floats


def in_asked_order(points: Any, values: Any, asked: Tensor) -> list[float]:
    """Return the values of the points that were asked for, which may come back in any order."""
    rows = [as_tensor(point, "A point", asked.dtype, asked.device).tolist() for point in points]
    found = defaultdict(list)
    for row, value in zip(rows, read_values(values, len(rows)), strict=True):
        found[repr(row)].append(value)
    try:
        if len(rows) == len(asked):
            return [found[repr(row)].pop(0) for row in asked.tolist()]
    except IndexError:
        pass
    raise InputError(
        f"tell(points, values) takes the {len(asked)} points of the last ask(), unchanged. If you "
        "have repaired them, call tell(values) with the repaired points' values."
    )


def as_number(value: Any) -> float:
    """Return one point's value, from a number, or a tensor or array that holds just one."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else reprlib.repr(value)
        raise InputError(f"A point's value must be one number, but got {found}.") from None


def read_pair(value: Any, name: str) -> tuple[Any, Any]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (low, high), not {value!r}.") from None
    return low, high


def for_each_coordinate(value: Any, name: str, like: Tensor) -> Tensor:
    vector = as_tensor(value, name, like.dtype, like.device)
    if vector.shape not in ((), like.shape):
        raise InputError(
            f"{name} must be one number or {len(like)}, one for each coordinate, "
            f"not of shape {tuple(vector.shape)}."
        )
    return vector.expand_as(like)


def as_tensor(value: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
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


def read_seed(seed: Any) -> int:
    """Return the caller's seed, or else one from the operating system."""
    return secrets.randbits(62) if seed is None else read_whole(seed, "seed", 0)


def read_bounds(bounds: Any, start: Tensor) -> tuple[Tensor, Tensor]:
    """Read (lows, highs), or one of SciPy's forms: a `Bounds`, or a pair for each variable."""
    if hasattr(bounds, "lb"):
        return read_scipy_bounds(bounds, start)
    if _is_pairs(bounds, len(start)):
        pairs = read_scipy_bounds(bounds, start)
        if len(start) != 2 or _means_pairs(bounds, pairs, start):
            return pairs
    return _sides(*read_pair(bounds, "bounds"), start)


def read_scipy_bounds(bounds: Any, start: Tensor) -> tuple[Tensor, Tensor]:
    """Read a SciPy `Bounds`, a pair for each variable, or a list of one pair for all."""
    if hasattr(bounds, "lb"):
        return _sides(bounds.lb.squeeze(), bounds.ub.squeeze(), start)
    pairs = list(bounds)
    pairs = pairs * len(start) if len(pairs) == 1 else pairs
    if not _is_pairs(pairs, len(start)):
        raise InputError(
            f"bounds must have a pair (low, high) for each of the {len(start)} variables."
        )
    return _sides([pair[0] for pair in pairs], [pair[1] for pair in pairs], start)


def _is_pairs(bounds: Any, n: int) -> bool:
    try:
        return len(bounds) == n and all(len(pair) == 2 for pair in bounds)
    except TypeError:
        return False


def _means_pairs(bounds: Any, as_pairs: tuple[Tensor, Tensor], start: Tensor) -> bool:
    """Tell whether bounds for two variables mean one pair for each.

    Both readings then have the same shape. If both hold the start, their spelling must decide.
    """
    low, high = _sides(bounds[0], bounds[1], start)
    if not ((as_pairs[0] <= start) & (start <= as_pairs[1])).all():
        return False
    # Writing None for an open side is SciPy's convention.
    open_sides = any(end is None for pair in bounds for end in pair)
    if open_sides or not ((low <= start) & (start <= high) & (low < high)).all():
        return True
    if isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds):
        return True
    is_two_vectors = isinstance(bounds, tuple) and not any(isinstance(v, tuple) for v in bounds)
    if is_two_vectors or torch.equal(low, as_pairs[0]):
        return False
    raise InputError(
        f"These bounds may mean from {low.tolist()} to {high.tolist()}, or a pair for each "
        "variable. Write the first as a tuple of two lists, ([lows], [highs]), and the second as a "
        "list of tuples, [(low, high), (low, high)]."
    )


def _sides(low: Any, high: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    def side(value: Any, name: str, open_end: float) -> Tensor:
        if isinstance(value, list | tuple):
            value = [open_end if entry is None else entry for entry in value]
        return for_each_coordinate(open_end if value is None else value, name, like)

    return side(low, "The low bound", -math.inf), side(high, "The high bound", math.inf)
