"""`scipy.optimize.minimize(f, x0, method=torchtpa.scipy_method)`."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchtpa.cmaes.arguments import read_scipy_bounds, read_start, read_whole
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.function import minimize
from torchtpa.utils.errors import InputError, TorchTPAWarning, suggest, warn

SUCCESSES = (StopReason.CONVERGED_F, StopReason.CONVERGED_X, StopReason.TARGET)
Range = tuple[Callable[[np.ndarray], Any], Any, Any]  # a function, and the ends for its values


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
    """Act as a `method` of `scipy.optimize.minimize`. Derivatives are not used.

    The arguments that are listed here go into SciPy's `options`.

    Args:
        sigma: the first step size. By default it is a quarter of each variable's bounds, or else of
            its size or of 1.
        maxiter: the most generations.
        maxfev: the most evaluations.
        **options: any option of `minimize`.

    Returns:
        An `OptimizeResult` of SciPy's.

    Example:
        >>> import scipy.optimize, torchtpa
        >>> f = lambda x: abs(x[0] - 2)
        >>> scipy.optimize.minimize(f, [0.0], method=torchtpa.scipy_method).x.round(3).tolist()
        [2.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    known = inspect.signature(minimize).parameters
    for name in sorted(options.keys() - known):
        del options[name]
        # SciPy's users filter by its category, and ours by ours.
        both = type("OptimizeWarning", (TorchTPAWarning, OptimizeWarning), {})
        warn(f"The option {name!r} is ignored.{suggest(name, known)}", both)
    sides = read_scipy_bounds([(None, None)] if bounds is None else bounds, read_start(x0))
    low, high = (side.numpy() for side in sides)
    x0, width = np.clip(x0, low, high), high - low
    usual = np.where(np.isfinite(width) & (width > 0), width, np.maximum(abs(x0), 1)) / 4

    most = math.inf if maxiter in (None, math.inf) else read_whole(maxiter, "maxiter", 0)
    iterations = _Iterations(callback, most, OptimizeResult)
    given: dict[str, Any] = {"max_evals": maxfev, "progress": disp}
    given |= {} if tol is None else {"tolerances": Tolerances(x=tol, f=tol)}
    given |= options
    given |= {} if most else {"max_evals": 1}
    # Any process pool can pickle a partial, but not a lambda.
    f, vectorized = partial(_with_arguments, fun, args), options.get("vectorized", False)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if kept := [_as_range(one) for one in listed if np.any(getattr(one, "keep_feasible", False))]:
        f = partial(_where_feasible, f, kept, vectorized)
    result = minimize(
        f,
        x0,
        usual if sigma is None else sigma,
        bounds=None if bounds is None else SimpleNamespace(lb=low, ub=high),
        constraints=_at_most_zero(listed, vectorized),
        callback=iterations,
        **given,
    )
    success = result.stop_reason in SUCCESSES and result.feasible is not False
    message = "maxiter" if iterations.count >= most and not success else result.stop_reason.value
    return OptimizeResult(
        x=result.x,
        fun=result.f,
        success=success,
        status=int(not success),
        message=message + ", with no feasible point" * (result.feasible is False),
        nfev=result.evaluations,
        nit=result.generations,
    )


@dataclass
class _Iterations:
    """A callback for `minimize` that calls SciPy's, and stops at `maxiter`."""

    callback: Callable[..., Any] | None
    most: float
    result_class: type
    count: int = 0

    def __call__(self, es: CMAES) -> bool:
        self.count += 1
        if self.callback is not None and es.best_x is not None:
            x = es.best_x.numpy()
            try:
                if set(inspect.signature(self.callback).parameters) == {"intermediate_result"}:
                    self.callback(intermediate_result=self.result_class(x=x, fun=es.best_f))
                else:
                    self.callback(x)
            except StopIteration:
                return True
        return self.count >= self.most


def _with_arguments(function: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return function(x, *args)


def _where_feasible(f: Callable[..., Any], ranges: list[Range], vectorized: bool, x: Any) -> Any:
    """Call `f` only where the ranges are met. Any other point gets NaN, which ranks last."""
    if not vectorized:
        return f(x) if (_excesses(ranges, x) <= 0).all() else math.nan
    inside = np.array([(_excesses(ranges, point) <= 0).all() for point in x])
    values = np.full(len(x), math.nan)
    if inside.any():
        values[inside] = f(x[inside])
    return values


def _excesses(ranges: list[Range], x: np.ndarray) -> np.ndarray:
    parts = []
    for function, low, high in ranges:
        # The function gets a copy, since it may change its argument.
        values = np.asarray(function(x.copy())).ravel()
        low, high = (np.broadcast_to(end, values.shape) for end in (low, high))
        parts += [(low - values)[np.isfinite(low)], (values - high)[np.isfinite(high)]]
    return np.concatenate(parts)


def _at_most_zero(constraints: Sequence[Any], vectorized: bool) -> Callable[[Any], Any] | None:
    ranges = [_as_range(constraint) for constraint in constraints if constraint is not None]
    if any(np.any(np.equal(low, high)) for _, low, high in ranges):
        raise InputError(
            "No sample meets an equality exactly. Give it a range, or solve for a variable."
        )
    if not any(np.isfinite(low).any() or np.isfinite(high).any() for _, low, high in ranges):
        return None
    g = partial(_excesses, ranges)
    return (lambda points: [g(x) for x in points]) if vectorized else g


def _as_range(constraint: Any) -> Range:
    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise InputError(f'A constraint needs a "fun", and the "type" "ineq", not {kind!r}.')
        function = partial(_with_arguments, constraint["fun"], tuple(constraint.get("args", ())))
        return function, 0, 0 if kind == "eq" else math.inf
    return getattr(constraint, "fun", None) or constraint.A.dot, constraint.lb, constraint.ub
