"""`minimize`, for a plain or batched function of a vector."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.inputs import as_number, read_start
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.search import Result, Search


def minimize(
    f: Callable[[Any], Any],
    x0: Any,
    sigma: Any,
    *,
    vectorized: bool = False,
    max_evals: int | None = None,
    target: float | None = None,
    restarts: int = 0,
    callback: Callable[[CMAES], Any] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **cmaes_options: Any,
) -> Result:
    """Minimise `f` from `x0`, until a stop rule, the budget or the target ends the search.

    `f` receives, and the result holds, tensors if `x0` is one, and else float64 NumPy arrays.
    Ctrl-C returns what has been found, with the stop reason `interrupted`.

    Args:
        f: from a point (n,) to a number, or if `vectorized` from (k, n) to k numbers.
        x0: where to start.
        sigma: the first step size: a number, or one for each coordinate.
        max_evals: never evaluate more points than this, probes and restarts included.
        target: stop at a value this good.
        restarts: how often to start again with twice the population when a stop rule fires.
        callback: called with the `CMAES` after each generation. Returning True stops the search.
        logdir: write σ and the objective here, for TensorBoard.
        progress: show a progress bar.
        **cmaes_options: passed to `CMAES`, such as `bounds`, `popsize`, `maximize` or `seed`.
    """

    def like_x0(points: Tensor) -> Any:
        return points if isinstance(x0, Tensor) else points.numpy()

    def evaluate(points: Tensor) -> Any:
        if vectorized:
            return f(like_x0(points))
        # Copies, because rows of one tensor cannot be saved, or made to need gradients, apart.
        rows = map(torch.clone, points) if isinstance(x0, Tensor) else points.numpy()
        return [as_number(f(row)) for row in rows]

    search = Search(read_start(x0), sigma, max_evals, target, restarts, cmaes_options)
    result = search.run(evaluate, callback, logdir, progress)
    return replace(result, x=like_x0(result.x), mean=like_x0(result.mean))
