"""`minimize`, for a plain or batched function of a vector."""

import contextlib
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.arguments import as_number, read_start, read_values
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.optimize.checkpoint import Checkpoint
from torchtpa.optimize.common_random_numbers import with_common_random_numbers
from torchtpa.optimize.constraints import read_constraint_values
from torchtpa.optimize.options import read_options
from torchtpa.optimize.parallel import open_executor, score_on, warn_of_copied_generator
from torchtpa.optimize.result import Result
from torchtpa.optimize.scoring import Report
from torchtpa.optimize.search import Plan, Search
from torchtpa.optimize.unmoved_variable import warn_of_unmoved_variable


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
    restart_strategy: str = "auto",
    constraints: Callable[[Any], Any] | None = None,
    workers: int | Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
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
        noisy: give a generation's points common random numbers from torch, and return the search's
            mean, scored afresh, since noise flatters the best value.
        max_evals: never evaluate more points than this, probes and restarts included.
        target: stop at a value this good.
        restarts: how often to start again with twice the population when a stop rule fires.
        restart_strategy: "ipop" only doubles. "auto" also gives hopeless searches up early, and
            tries one variable at a time. "bipop" spends as much again on small, local searches.
        constraints: from a point to one or more numbers. It is feasible where all are at most 0.
        workers: how many processes evaluate `f`, or any `concurrent.futures` executor.
        checkpoint: a file from which the same call carries on after any kill.
        callback: called with the `CMAES` after each generation. Returning True stops the search.
        logdir: write σ and the objective here, for TensorBoard.
        progress: show a progress bar.
        **cmaes_options: passed to `CMAES`, such as `bounds`, `popsize`, `maximize` or `seed`.
    """

    def like_x0(points: Tensor) -> Any:
        return points if isinstance(x0, Tensor) else points.numpy()

    def rows_of(points: Tensor) -> Any:
        # Copies, because rows of one tensor cannot be saved, or made to need gradients, apart.
        return map(torch.clone, points) if isinstance(x0, Tensor) else points.numpy()

    def evaluate(points: Tensor, report: Report) -> None:
        if vectorized:
            for row, value in enumerate(read_values(f(like_x0(points)), len(points))):
                report(row, value)
        elif executor is not None:
            score_on(executor, f, rows_of(points), report)
        else:
            rows = (
                with_common_random_numbers(rows_of(points), points.device)
                if noisy
                else rows_of(points)
            )
            for row, point in enumerate(rows):
                report(row, as_number(f(point)))

    def g(points: Tensor) -> np.ndarray:
        assert constraints is not None
        found = constraints(like_x0(points)) if vectorized else map(constraints, rows_of(points))
        return read_constraint_values(found, len(points))

    def returned(result: Result) -> Result:
        return replace(result, x=like_x0(result.x), mean=like_x0(result.mean))

    _refuse_together(workers not in (None, 1), vectorized, noisy, constraints)
    start = read_start(x0)
    plan = Plan(
        max_evals, target, restarts, restart_strategy, noisy, None if constraints is None else g
    )
    search = Search(start, sigma, plan, read_options(cmaes_options, minimize))
    with contextlib.ExitStack() as stack:
        start = search.start
        if checkpoint is not None:
            search.resume(stack.enter_context(Checkpoint(checkpoint)))
            if not torch.equal(search.start, start):
                raise InputError(f"{checkpoint} is of a search from another x0. Name a new file.")
        executor = stack.enter_context(open_executor(workers))
        warn_of_copied_generator(f, executor)
        try:
            result = search.run(evaluate, callback, logdir, progress)
        except Exception as error:
            if isinstance(found := getattr(error, "result", None), Result):
                error.result = returned(found)  # type: ignore[attr-defined]
            raise
    if result.feasible is False:
        warnings.warn("No point met the constraints. The result is the nearest miss.", stacklevel=2)
    elif search.has_feasibility_gap(result.stop_reason):
        warnings.warn(
            "The search ended at an infeasible point, and the best feasible one that it saw is far "
            "worse, so that may be no minimum. Try restarts, or bounds for simple limits.",
            stacklevel=2,
        )
        result = replace(result, stop_reason=StopReason.STAGNATED)
    elif result.stop_reason is search.es.stop_reason:
        warn_of_unmoved_variable(start, search.first_deviations, search.es)
    return returned(result)


def _refuse_together(workers: bool, vectorized: bool, noisy: bool, constraints: Any) -> None:
    if constraints is not None and not callable(constraints):
        raise InputError(
            "constraints must be one function, whose values are at most 0 if feasible."
        )
    if workers and (vectorized or noisy):
        other = "vectorized" if vectorized else "noisy"
        raise InputError(f"workers and {other} do not work together. Leave one of them out.")
    if noisy and constraints is not None:
        raise InputError("noisy and constraints do not work together. Leave one of them out.")
