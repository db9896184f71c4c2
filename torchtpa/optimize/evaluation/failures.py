"""Trials that raised, killed their worker or ran out of time."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Failure:
    """A trial that failed, under `on_error="worst"`.

    Attributes:
        x: its point.
        error: the exception's type and message.
    """

    x: Any
    error: str


class Failed(float):
    """The value of such a trial: NaN, which ranks last, together with its cause."""

    error: str
    exception: Exception | None = None  # which a checkpoint cannot hold

    @classmethod
    def by(cls, cause: Exception | str) -> "Failed":
        value = cls(math.nan)
        if isinstance(cause, str):
            value.error = cause
        else:
            value.error = f"{type(cause).__name__}: {cause}"
            value.exception = cause
        return value
