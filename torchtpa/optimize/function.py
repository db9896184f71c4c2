"""`minimize`, for a function of a vector or of named variables."""

import contextlib
import os
import random
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.arguments import read_start
from torchtpa.cmaes.strategy import CMAES
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.optimize.callbacks import open_callbacks
from torchtpa.optimize.cma_search import CMASearch
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.evaluation.executors import open_executor
from torchtpa.optimize.evaluation.objective import Objective
from torchtpa.optimize.named import Space
from torchtpa.optimize.options import read_options, refuse_together
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits, run
from torchtpa.optimize.steppers.asynchronous import AsynchronousStepper
from torchtpa.optimize.steppers.constrained import ConstrainedStepper, read_constraint_values
from torchtpa.optimize.steppers.surrogate import LARGEST_FULL, SurrogateStepper
from torchtpa.optimize.strategies import StrategyFactory
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import choice, read_value

NAMED_RESTARTS = 9
# A budget is small if it has at most this many evaluations for each variable.
SMALL_BUDGET = 200
# These rules use candidates as their probes.
ASYNCHRONOUS_RULES = ("tpa-robust", "tpa-rank", "fixed")


@spelt_out(SearchOptions)
def minimize(
    f: Callable[[Any], Any],
    x0: Any,
    sigma: Any = None,
    *,
    vectorized: bool = False,
    noisy: bool = False,
    max_evals: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    restarts: int | None = None,
    restart_strategy: str = "auto",
    constraints: Callable[[Any], Any] | None = None,
    surrogate: bool | None = None,
    on_error: str = "raise",
    trial_seconds: float | None = None,
    workers: int | Executor | None = None,
    asynchronous: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[CMAES], Any] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **cmaes_options: Unpack[SearchOptions],
) -> Result:
    """Minimise `f` from `x0`, until a stop rule, the budget or the target ends the search.

    `f` receives, and the result holds, a dict if `x0` is one, tensors if it is one, and else
    float64 NumPy arrays. Ctrl-C returns what has been found, with the stop reason `interrupted`.
    An exception from `f` carries it as `result`.

    Args:
        f: from a point (n,) to a number, or if `vectorized` from (k, n) to k numbers.
        x0: where to start, or a dict of named variables, each a `Real`, `Integer` or `Choice`. The
            start is evaluated too, so the result is never worse.
        sigma: the first step size: a number, or one for each coordinate. For named variables it is
            a share of each range, by default a quarter.
        noisy: give a generation's points common random numbers from torch, and return the search's
            mean, scored afresh, since noise flatters the best value.
        max_evals: never evaluate more points than this, probes and restarts included.
        max_seconds: stop after this long. A trial under way in this process is finished first.
        target: stop at a value this good.
        restarts: how often to start again with twice the population when a stop rule fires. By
            default never, but named variables with a budget use all of it.
        restart_strategy: "ipop" only doubles. "auto" also gives hopeless searches up early, and
            tries one variable at a time. "bipop" spends as much again on small, local searches.
        constraints: from a point to one or more numbers. It is feasible where all are at most 0.
        surrogate: rank candidates by a quadratic model, and evaluate only as many as it takes to
            trust that. By default, on for named variables with a small `max_evals` and no workers.
        on_error: "raise", or "worst" to rank a trial last if it raises or kills its worker.
        trial_seconds: end a trial after this long, as an error. It then runs in a worker process.
        workers: how many processes evaluate `f`, or any `concurrent.futures` executor.
        asynchronous: never wait for a slow trial. The result then depends on timing.
        checkpoint: a file from which the same call carries on after any kill.
        callback: called with the `CMAES` after each generation. Returning True stops the search.
        logdir: write σ and the objective here, for TensorBoard.
        progress: show a progress bar.
        **cmaes_options: passed to `CMAES`, such as `bounds`, `popsize`, `maximize` or `seed`.

    Returns:
        A `Result`, with the best point as `x` and its value as `f`.

    Raises:
        InputError: if an argument cannot be used.

    Example:
        >>> import torchtpa
        >>> f = lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2
        >>> result = torchtpa.minimize(f, [0, 0], sigma=1, seed=0)
        >>> result.x.round(3).tolist()
        [3.0, -1.0]
    """
    limits = Limits.read(max_evals, max_seconds, target)
    options = read_options(cmaes_options, minimize)
    space = Space(x0) if isinstance(x0, Mapping) else None
    tolerant = read_value(choice("raise", "worst"), on_error, "on_error") == "worst"
    used = {name: cmaes_options.get(name) is not None for name in ("bounds", "integers")} | {
        "vectorized": vectorized,
        "noisy": noisy,
        "constraints": constraints is not None,
        "surrogate": surrogate,
        "asynchronous": asynchronous,
        "workers": workers not in (None, 1),
        "trial_seconds": trial_seconds,
        'on_error="worst"': tolerant,
        "named variables": space,
        "step_size": options["step_size"] not in ASYNCHRONOUS_RULES,
    }
    refuse_together(used)
    if constraints is not None and not callable(constraints):
        raise InputError(
            "constraints must be one function, whose values are at most 0 if feasible."
        )
    start, sigma = (space.start, space.sigmas(sigma)) if space else _read_vector(x0, sigma)
    if restarts is None:
        restarts = NAMED_RESTARTS if space and limits.has_budget else 0

    def shown(points: Tensor) -> Any:
        if space is not None:
            return space.values(points)
        # A copy, because rows of one tensor cannot be saved, or made to need gradients, apart.
        points = points.clone() if points.ndim == 1 else points
        return points if isinstance(x0, Tensor) else points.numpy()

    def g(points: Tensor) -> np.ndarray:
        assert constraints is not None
        found = constraints(shown(points)) if vectorized else map(constraints, map(shown, points))
        return read_constraint_values(found, len(points))

    def returned(result: Result) -> Result:
        errors = [replace(failure, x=shown(failure.x)) for failure in result.errors]
        return replace(result, x=shown(result.x), mean=shown(result.mean), errors=errors)

    with contextlib.ExitStack() as stack:
        file = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint))
        if surrogate is None:
            surrogate = _has_surrogate_by_default(used, len(start), limits.evaluations, file)
        factory = StrategyFactory(start, sigma, options, noisy, space, limits.evaluations)
        start, rule = factory.start, None if constraints is None else g
        search = CMASearch(factory, limits, noisy, (restarts, restart_strategy), rule)
        executor = stack.enter_context(open_executor(workers, trial_seconds, tolerant))
        evaluator, seeds = search.evaluator, random.Random(factory.seed)
        evaluator.evaluate = objective = Objective(
            f, shown, vectorized, noisy, tolerant, start, executor, lambda: search.deadline, seeds
        )
        if constraints is not None:
            search.stepper = ConstrainedStepper(evaluator)
        elif surrogate:
            search.stepper = SurrogateStepper(evaluator, space.choices if space else {})
        elif asynchronous:
            search.stepper = AsynchronousStepper(evaluator, objective)
        if file is not None and search.resume(file) and not torch.equal(factory.start, start):
            raise InputError(
                f"{checkpoint} holds a search that began at another x0. Name a new file."
            )
        try:
            result = run(search, open_callbacks(stack, search, callback, logdir, progress))
        except Exception as error:
            if isinstance(found := getattr(error, "result", None), Result):
                error.result = returned(found)  # type: ignore[attr-defined]
            raise
    return returned(result)


def _read_vector(x0: Any, sigma: Any) -> tuple[Tensor, Any]:
    start = read_start(x0)
    if sigma is None:
        raise InputError(
            "minimize needs sigma, the first step size, such as a quarter of the range to search. "
            "Only named variables can do without."
        )
    return start, sigma


def _has_surrogate_by_default(
    used: Mapping[str, Any], n: int, budget: float, file: Checkpoint | None
) -> bool:
    """Tell whether a search gets a surrogate when the caller has not said.

    It would leave workers idle, and a vector's function may be cheaper than the model. A search
    that is resumed goes on as it began.
    """
    if used["noisy"] or used["constraints"] or used["asynchronous"]:
        return False
    if file is not None and file.stored is not None:
        return file.stored.get("surrogate") is not None
    is_small = n <= LARGEST_FULL and budget <= SMALL_BUDGET * n
    return bool(used["named variables"] and is_small and not used["workers"])
