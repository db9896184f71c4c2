"""`minimize`, for a plain or batched function of a vector."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from torchtpa.cmaes.inputs import as_number, read_start, read_values
from torchtpa.cmaes.strategy import CMAES
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.optimize.luck import with_same_luck
from torchtpa.optimize.options import read_options
from torchtpa.optimize.search import Result, Search
from torchtpa.optimize.stuck import warn_of_stuck_variable


@spelt_out(SearchOptions)
def minimize(
    f: Callable[[Any], Any],
    x0: Any,
    sigma: Any,
    *,
    vectorized: bool = False,
    noisy: bool = False,
    max_evals: int | None = None,
    target: float | None = None,
    restarts: int = 0,
    callback: Callable[[CMAES], Any] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **cmaes_options: Unpack[SearchOptions],
) -> Result:
    """Minimise `f` from `x0`, until a stop rule, the budget or the target ends the search.

    `f` receives, and the result holds, tensors if `x0` is one, and else float64 NumPy arrays.
    Ctrl-C returns what has been found, with the stop reason `interrupted`. An exception from `f`
    carries it as `result`.

    Args:
        f: from a point (n,) to a number, or if `vectorized` from (k, n) to k numbers.
        x0: where to start. It is evaluated too, so the result is never worse.
        sigma: the first step size: a number, or one for each coordinate.
        noisy: give a generation's points the same torch random numbers, and return the search's
            mean, scored afresh, since the best value was partly luck.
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

    def evaluate(points: Tensor, values: list[float]) -> None:
        if vectorized:
            return values.extend(read_values(f(like_x0(points)), len(points)))
        # Copies, because rows of one tensor cannot be saved, or made to need gradients, apart.
        rows = map(torch.clone, points) if isinstance(x0, Tensor) else points.numpy()
        for row in with_same_luck(rows, points.device) if noisy else rows:
            values.append(as_number(f(row)))

    def returned(result: Result) -> Result:
        return replace(result, x=like_x0(result.x), mean=like_x0(result.mean))

    options = read_options(cmaes_options, minimize)
    search = Search(read_start(x0), sigma, max_evals, target, restarts, noisy, options)
    first_deviations = search.es.deviations
    try:
        result = search.run(evaluate, callback, logdir, progress, score_start=not noisy)
    except Exception as error:
        if isinstance(found := getattr(error, "result", None), Result):
            error.result = returned(found)  # type: ignore[attr-defined]
        raise
    if result.stop_reason is search.es.stop_reason:
        warn_of_stuck_variable(search.start, first_deviations, search.es)
    return returned(result)
