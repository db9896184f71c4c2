"""What `minimize` and `optimize_module` return."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchtpa.cmaes.reasons import StopReason
from torchtpa.modules.stash import Stash
from torchtpa.optimize.evaluation.failures import Failure
from torchtpa.optimize.plot import draw
from torchtpa.utils import figures


class _Weights:
    """A field that may be given as a `Stash`, and is then made when it is first asked for."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:
            return self
        if isinstance(value := vars(result)[self.name], Stash):
            vars(result)[self.name] = value.flat()
        return vars(result)[self.name]

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self.name] = value


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize` or `optimize_module`.

    Attributes:
        x: the best point evaluated, the start and all restarts included. With `noisy`, `mean`.
        f: its value, or with `noisy` the average of some fresh ones. Infinite, if none was usable.
        mean: the mean of the search that ended best, which is the better answer under noise.
        evaluations: how many points were evaluated.
        generations: how many generations were completed.
        stop_reason: why the search ended.
        feasible: None without constraints. If False, no point met them, and `x` came nearest.
        gaining: after a stop for the budget, whether the value still improved in the last fifth of
            the evaluations, so that more of them may help. None after any other stop.
        errors: a `Failure` for each trial that failed, under `on_error="worst"`.
        history: the curves, as a dict of equally long lists that `pandas.DataFrame` takes.
        method: the search that ran, "cma" or "layerwise".

    Example:
        >>> import torchtpa
        >>> result = torchtpa.minimize(lambda x: sum(x**2), [1.0, 1.0], 0.5, target=1e-6, seed=0)
        >>> result.f <= 1e-6, result.x.shape
        (True, (2,))
    """

    x: Any
    f: float
    mean: Any
    evaluations: int
    generations: int
    stop_reason: StopReason
    feasible: bool | None = None
    gaining: bool | None = None
    errors: Sequence[Failure] = ()
    history: dict[str, list[float]] = field(default_factory=dict, repr=False, compare=False)
    _options: dict[str, list[str]] = field(default_factory=dict, repr=False, compare=False)
    method: str = "cma"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the value, σ, the axis ratio and each variable against evaluations.

        The picture goes to `path`, or else to the notebook or a window. Returns the figure.
        """
        curves = figures.curves_in(self.history, "evaluations", self.history)
        return figures.present(draw(curves, self._options), path, Path())

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}


Result.x, Result.mean = _Weights("x"), _Weights("mean")


def attach(error: Exception, found: object) -> None:
    with contextlib.suppress(AttributeError):  # The exception's class may not allow new attributes.
        error.result = found  # type: ignore[attr-defined]
        error.add_note("What the search had found is in this exception's `result`.")
