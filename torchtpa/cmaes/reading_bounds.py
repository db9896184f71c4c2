"""Read bounds as (lows, highs), or in SciPy's forms: a `Bounds`, or a pair for each variable."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.arguments import for_each_coordinate, read_pair
from torchtpa.utils.errors import InputError


def read_bounds(bounds: Any, start: Tensor) -> tuple[Tensor, Tensor]:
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
