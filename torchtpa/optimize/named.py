"""A dict of named variables, as the vector that a search moves."""

import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchtpa.utils.errors import InputError
from torchtpa.utils.values import number, read_value, storable
from torchtpa.utils.variables import Choice, Integer, Real, Variable

# The first step size is this share of each variable's range.
SIGMA = 0.25


class Space:
    """A search space of named variables, with a coordinate for each."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        if not variables:
            raise InputError('There is no variable to search. Give some, as in {"x": Real(0, 1)}.')
        for name, variable in variables.items():
            if not isinstance(name, str) or not isinstance(variable, Variable):
                raise InputError(
                    f"Each variable needs a name and a torchtpa.Real, Integer or Choice, but "
                    f"{name!r} is {reprlib.repr(variable)}. Keep constants inside the function."
                )
        self.names, self.variables = list(variables), list(variables.values())
        self.start = _vector([variable.start for variable in self.variables])
        self.low, self.high = _vector([variable.bounds for variable in self.variables]).T
        listed = list(enumerate(self.variables))
        self.choices = {i: len(v.options) for i, v in listed if isinstance(v, Choice)}
        self.logarithms = [i for i, v in listed if isinstance(v, Integer) and v.log]
        self.whole = [i for i, v in listed if not (isinstance(v, Real) or i in self.logarithms)]

    def sigmas(self, share: Any) -> Tensor:
        label = "With named variables, sigma is a share of each range, and so"
        share = SIGMA if share is None else read_value(number(0, 1, above=True), share, label)
        widths = self.high - self.low
        widths[self.whole] += 1
        return share * widths

    def values(self, point: Tensor) -> dict[str, Any]:
        pairs = zip(self.names, self.variables, point.tolist(), strict=True)
        return {name: variable.value(x) for name, variable, x in pairs}

    def numbers(self, point: Tensor) -> dict[str, float]:
        """Return the variables as numbers for a curve, with each choice as its option's index."""
        return self.values(point) | {self.names[i]: float(point[i]) for i in self.choices}

    def key(self, point: Tensor) -> Iterable[float]:
        """Return what identifies a point. Different coordinates may stand for the same values."""
        return self.numbers(point).values()

    def labels(self) -> dict[str, list[str]]:
        """Return the options of each choice in words, by the tag of its curve."""
        return {
            f"variables/{name}": [str(getattr(o, "__name__", o)) for o in variable.options]
            for name, variable in zip(self.names, self.variables, strict=True)
            if isinstance(variable, Choice)
        }

    @property
    def size(self) -> float:
        """How many points there are."""
        counts = (
            len(v.options) if isinstance(v, Choice) else v.high - v.low + 1 for v in self.variables
        )
        return math.inf if any(isinstance(v, Real) for v in self.variables) else math.prod(counts)

    def fingerprint(self) -> str:
        """Return what a checkpoint must share.

        An option that is an object counts by its name, if any.
        """

        def plain(variable: Variable) -> Any:
            if not isinstance(variable, Choice):
                return variable
            return [getattr(o, "__name__", None) or storable(o) for o in variable.options]

        return repr(list(zip(self.names, map(plain, self.variables), strict=True)))


def _vector(numbers: list[Any]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
