"""Trials that raised, killed their worker or ran out of time."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Failure:
    """A trial that failed, under `on_error="worst"`.

    Attributes:
        x: the point at which it failed.
        error: the exception's type and message.

    Example:
        >>> import torchtpa
        >>> f = lambda x: 1 / int(x[0])
        >>> result = torchtpa.minimize(f, [0.0], 3.0, on_error="worst", max_evals=20, seed=0)
        >>> result.errors[0].error
        'ZeroDivisionError: division by zero'
    """

    x: Any
    error: str


class Failed(float):
    """The value of such a trial: NaN, which ranks last, together with its cause."""

    error: str
    exception: Exception | None = None  # A checkpoint cannot hold this.

    @classmethod
    def by(cls, cause: Exception | str) -> "Failed":
        value = cls(math.nan)
        if isinstance(cause, str):
            value.error = cause
        else:
            value.error = f"{type(cause).__name__}: {cause}"
            value.exception = cause
        return value
