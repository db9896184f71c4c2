"""`minimize_many`: many small, independent searches as one batch of tensors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.arguments import read_start, read_whole
from torchtpa.cmaes.batch import BatchedCMAES
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.optimize.result import attach
from torchtpa.utils.devices import without_autocast
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import number, read_value


@dataclass(frozen=True)
class Results:
    """The outcomes of `minimize_many`, with a row for each search.

    Attributes:
        x: the best points evaluated, the starts included, (B, n).
        f: their values, (B,). Infinite, where none was usable.
        mean: the searches' last means, (B, n).
        evaluations: how many points each search had evaluated when it stopped.
        stop_reason: why each search ended.

    Example:
        >>> import torchtpa
        >>> results = torchtpa.minimize_many(lambda x: (x**2).sum(-1), [[1.0, 1.0]] * 3, 0.5)
        >>> results.x.shape, len(results.stop_reason)
        ((3, 2), 3)
    """

    x: Any
    f: Any
    mean: Any
    evaluations: Any
    stop_reason: list[StopReason]


def minimize_many(
    f: Callable[[Any], Any],
    x0: Any,
    sigma: Any,
    *,
    max_evals: int | None = None,
    target: float | None = None,
    popsize: int | None = None,
    bounds: Any = None,
    maximize: bool = False,
    seed: int | None = None,
    tolerances: Tolerances | None = None,
) -> Results:
    """Run B independent searches, each with its own TPA, σ, covariance and stop.

    `f` receives, and the result holds, tensors on the device of `x0` if that is one, and else
    float64 NumPy arrays. Ctrl-C returns what has been found, and an exception from `f` carries it
    as its `result`. The arguments that are not listed here are those of `minimize`.

    Args:
        f: from points (B, k, n) to values (B, k). A search that has stopped gets its best point.
        x0: the starts, (B, n).
        sigma: the first step sizes: a number, or anything that broadcasts to (B, n).
        max_evals: the most evaluations of each search.
        bounds: (low, high), each None or anything that broadcasts to (B, n).

    Returns:
        A `Results`, with a row for each search.

    Raises:
        InputError: if an argument cannot be used.

    Example:
        >>> import torchtpa
        >>> f = lambda x: ((x - [[[1.0]], [[2.0]]]) ** 2).sum(-1)  # two searches of one variable
        >>> results = torchtpa.minimize_many(f, [[0.0], [0.0]], 0.5, seed=0)
        >>> results.x.round(3).tolist()
        [[1.0], [2.0]]
    """
    is_tensor = isinstance(x0, Tensor)
    es = BatchedCMAES(_read_starts(x0), sigma, popsize, bounds, seed, tolerances)
    budget = math.inf if max_evals is None else read_whole(max_evals, "max_evals", 1)
    sign = -1.0 if maximize else 1.0
    goal = -math.inf if target is None else sign * read_value(number(), target, "target")
    best_x, best = es.start.clone(), torch.full_like(es.sigma, math.inf)
    evaluations, spent = torch.zeros_like(es.stop), 0
    rows = torch.arange(len(best), device=best.device)

    def score(points: Tensor) -> Tensor:
        nonlocal best_x, best, spent
        going = es.stop == 0
        points = points.where(going[:, None, None], best_x[:, None])
        values = f(points.clone() if is_tensor else points.numpy().copy())
        costs = sign * _read_values(values, points.shape[:2], best)
        costs = costs.where(~costs.isnan(), math.inf)
        lowest, at = costs.min(1)
        better = going & (lowest < best)
        best_x, best = points[rows, at].where(better[:, None], best_x), lowest.where(better, best)
        spent += points.shape[1]
        evaluations.masked_fill_(going, spent)
        if target is not None:
            es.end(best <= goal, StopReason.TARGET)
        return costs

    def results(reason: StopReason) -> Results:
        columns = best_x, sign * best, es.handed_out(es.mean[:, None])[:, 0], evaluations
        x, values, mean, counts = (column if is_tensor else column.numpy() for column in columns)
        return Results(x, values, mean, counts, [own or reason for own in es.stop_reasons()])

    try:
        score(es.start[:, None])
        while spent < budget and not es.stop.all():
            with without_autocast(best.device):
                points = es.ask()
            costs = score(points[:, : int(min(points.shape[1], budget - spent))])
            if costs.shape == points.shape[:2]:
                with without_autocast(best.device):
                    es.tell(costs)
    except KeyboardInterrupt:
        return results(StopReason.INTERRUPTED)
    except Exception as error:
        attach(error, results(StopReason.INTERRUPTED))
        raise
    return results(StopReason.BUDGET)


def _read_starts(x0: Any) -> Tensor:
    table = _as_tensor(x0, "x0")
    if table.ndim != 2 or not table.numel():
        raise InputError(
            f"x0 must have a row for each search, (B, n), not the shape {tuple(table.shape)}."
        )
    if not (finite := table.isfinite().all(1)).all():
        raise InputError(f"x0 must be finite, but row {int(finite.int().argmin())} is not.")
    return read_start(table.flatten(), "x0").view(table.shape)


def _as_tensor(table: Any, name: str) -> Tensor:
    if isinstance(table, Tensor) and not table.is_complex():
        return table.detach()
    try:
        return torch.from_numpy(np.asarray(table).astype(np.float64, casting="same_kind"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table of real numbers: {error}.") from None


def _read_values(values: Any, shape: torch.Size, like: Tensor) -> Tensor:
    table = _as_tensor(values, "The values of f")
    if table.shape != shape:
        raise InputError(
            f"f must give values of the shape {tuple(shape)}, not {tuple(table.shape)}."
        )
    return table.to(like)
