"""`scipy.optimize.minimize(f, x0, method=torchtpa.scipy_method)`."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchtpa.cmaes.arguments import read_start
from torchtpa.cmaes.reading_bounds import read_scipy_bounds
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.optimize.function import minimize

SUCCESSES = (StopReason.CONVERGED_F, StopReason.CONVERGED_X, StopReason.TARGET)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    sigma: Any = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    tol: float | None = None,
    disp: bool = False,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> Any:
    """A `method` for SciPy. Its `options` are `minimize`'s, and derivatives are not used.

    `sigma` is by default a quarter of each variable's bounds, or else of its size or of 1.
    """
    from scipy.optimize import OptimizeResult

    sides = read_scipy_bounds([(None, None)] if bounds is None else bounds, read_start(x0))
    low, high = (side.numpy() for side in sides)
    x0, width = np.clip(x0, low, high), high - low
    usual = np.where(np.isfinite(width) & (width > 0), width, np.maximum(abs(x0), 1)) / 4
    by_result = callback and list(inspect.signature(callback).parameters) == ["intermediate_result"]

    generations = itertools.count(1)

    def after_generation(es: CMAES) -> bool:
        if callback is not None and es.best_x is not None:
            x = es.best_x.numpy()
            try:
                callback(OptimizeResult(x=x, fun=es.best_f) if by_result else x)
            except StopIteration:
                return True
        return next(generations) >= (maxiter or math.inf)

    given: dict[str, Any] = {"max_evals": maxfev, "progress": disp}
    given |= {} if tol is None else {"tolerances": Tolerances(x=tol, f=tol)}
    result = minimize(
        lambda x: fun(x, *args),
        x0,
        usual if sigma is None else sigma,
        bounds=None if bounds is None else SimpleNamespace(lb=low, ub=high),
        constraints=_at_most_zero(constraints),
        callback=after_generation,
        **given | options,
    )
    success = result.stop_reason in SUCCESSES and result.feasible is not False
    message = result.stop_reason.value + ", with no feasible point" * (result.feasible is False)
    counts = {"nfev": result.evaluations, "nit": result.generations}
    return OptimizeResult(
        x=result.x,
        fun=result.f,
        success=success,
        status=int(not success),
        message=message,
        **counts,
    )


def _at_most_zero(constraints: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed if constraint is not None]

    def g(x: np.ndarray) -> np.ndarray:
        parts = []
        for function, low, high in ranges:
            values = np.atleast_1d(function(x))
            low, high = (np.broadcast_to(end, values.shape) for end in (low, high))
            parts += [(low - values)[np.isfinite(low)], (values - high)[np.isfinite(high)]]
        return np.concatenate(parts)

    if any(np.any(np.equal(low, high)) for _, low, high in ranges):
        raise InputError(
            "No sample meets an equality exactly. Give it a range, or solve for a variable."
        )
    return g if ranges else None


def _as_range(constraint: Any) -> tuple[Callable[..., Any], Any, Any]:
    if isinstance(constraint, Mapping):
        high = 0 if constraint["type"].lower() == "eq" else math.inf
        return (lambda x: constraint["fun"](x, *constraint.get("args", ()))), 0, high
    return getattr(constraint, "fun", None) or constraint.A.dot, constraint.lb, constraint.ub
