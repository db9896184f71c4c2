"""The kinds of named variable, and the coordinate by which a search moves each."""

import copy
import enum
import math
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchtpa.utils.errors import InputError
from torchtpa.utils.values import Invalid, Reader, number, read_value, switch, table, whole

# A float64 holds every whole number up to this one exactly.
LARGEST_WHOLE = 10**15


class _Default(enum.Enum):
    FIRST_OPTION = enum.auto()

    def __repr__(self) -> str:
        return "<the first option>"


FIRST_OPTION = _Default.FIRST_OPTION  # None would not do, since it may be an option itself.


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    log: bool = False
    first: float | None = None

    def _check(self, read: Reader) -> None:
        kind = type(self).__name__
        readers = {"low": read, "high": read, "log": switch}
        for name, reader in (readers | ({} if self.first is None else {"first": read})).items():
            object.__setattr__(
                self, name, read_value(reader, getattr(self, name), f"{kind}'s {name}")
            )
        if self.low > self.high or (self.low == self.high and kind == "Real"):
            raise InputError(f"{self} must have its low below its high.")
        if self.log and self.low <= 0:
            raise InputError(f"{self} has a log scale, so its low must be above 0.")
        if self.first is not None and not self.low <= self.first <= self.high:
            raise InputError(f"{self} must have its first value between its low and its high.")

    def _scaled(self, value: float) -> float:
        return math.log(value) if self.log else value

    @property
    def ends(self) -> tuple[float, float]:
        """The low and high ends, as logarithms if `log` is set."""
        return self._scaled(self.low), self._scaled(self.high)


@dataclass(frozen=True)
class Real(_Range):
    """A named variable that takes any real number from `low` to `high`, both included.

    Args:
        low: the smallest value.
        high: the largest value.
        log: search by factors, so that each factor of ten gets as much attention.
        first: the value to try first, by default the middle of the range.

    Example:
        >>> import torchtpa
        >>> space = {"rate": torchtpa.Real(1e-5, 1, log=True)}
        >>> f = lambda v: abs(v["rate"] - 0.01)
        >>> best = torchtpa.minimize(f, space, max_evals=200, seed=0).x
        >>> round(best["rate"], 3)
        0.01
    """

    def __post_init__(self) -> None:
        self._check(number(-1e300, 1e300))

    @property
    def bounds(self) -> tuple[float, float]:
        """The bounds of the variable's coordinate in the search."""
        return 0.0, 1.0

    @property
    def start(self) -> float:
        """The coordinate of its first value."""
        return 0.5 if self.first is None else self.coordinate(self.first)

    def coordinate(self, value: float) -> float:
        low, high = self.ends
        return (self._scaled(value) - low) / (high - low)

    def value(self, coordinate: float) -> float:
        if self.first is not None and abs(coordinate - self.start) < 1e-15:
            return self.first
        low, high = self.ends
        scaled = low + coordinate * (high - low)
        return min(max(math.exp(scaled) if self.log else scaled, self.low), self.high)


@dataclass(frozen=True)
class Integer(_Range):
    """A named variable that takes any integer from `low` to `high`, both included.

    The arguments are those of `Real`.

    Example:
        >>> import torchtpa
        >>> space = {"depth": torchtpa.Integer(1, 8)}
        >>> torchtpa.minimize(lambda v: abs(v["depth"] - 3), space, max_evals=20, seed=0).x
        {'depth': 3}
    """

    def __post_init__(self) -> None:
        self._check(whole(-LARGEST_WHOLE, LARGEST_WHOLE))

    @property
    def bounds(self) -> tuple[float, float]:
        """The bounds of the variable's coordinate.

        `CMAES` itself widens those of a plain integer.
        """
        spare = 0.499 * self.log
        return self._scaled(self.low - spare), self._scaled(self.high + spare)

    @property
    def start(self) -> float:
        return self._scaled(self.value(sum(self.ends) / 2) if self.first is None else self.first)

    def value(self, coordinate: float) -> int:
        nearest = round(math.exp(coordinate) if self.log else coordinate)
        return int(min(max(nearest, self.low), self.high))


@dataclass(frozen=True)
class Choice:
    """A named variable that takes one of several options.

    Args:
        options: a list of values of any kind. Their order means nothing to the search.
        first: the option to try first, by default the first of the list.

    Example:
        >>> import torchtpa
        >>> space = {"name": torchtpa.Choice(["long", "short", "a"]), "x": torchtpa.Real(0, 1)}
        >>> f = lambda v: len(v["name"]) + v["x"]
        >>> torchtpa.minimize(f, space, max_evals=60, seed=0).x["name"]
        'a'
    """

    options: Sequence[Any]
    first: Any = FIRST_OPTION

    def __post_init__(self) -> None:
        options = self.options.tolist() if hasattr(self.options, "tolist") else self.options
        if not isinstance(options, Sequence) or isinstance(options, str | bytes) or not options:
            raise InputError(f"Choice takes a list of options, not {reprlib.repr(options)}.")
        object.__setattr__(self, "options", tuple(options))
        if any(isinstance(part, _Range | Choice) for part in _contents(self.options)):
            raise InputError(
                "A Choice's option cannot hold a Real, Integer or Choice, which f would get as it "
                "is. Give that variable a name of its own, and let f ignore it where it has no use."
            )
        if self.first is None and not self._places():  # Here None can only mean the default.
            object.__setattr__(self, "first", FIRST_OPTION)
        if self.first is not FIRST_OPTION and not self._places():
            raise InputError(f"Choice's first value, {self.first!r}, is not among its options.")

    @property
    def bounds(self) -> tuple[float, float]:
        return 0, len(self.options) - 1

    @property
    def start(self) -> float:
        return 0 if self.first is FIRST_OPTION else self._places()[0]

    def value(self, coordinate: float) -> Any:
        """Return the option. A list, dict, set or array is copied, so that `f` cannot alter it."""
        return _copied(self.options[round(coordinate)])

    def _places(self) -> list[int]:
        same = [at for at, option in enumerate(self.options) if option is self.first]
        return same or [at for at, option in enumerate(self.options) if _equal(option, self.first)]


Variable = Real | Integer | Choice


def _contents(value: Any) -> Iterator[Any]:
    """Yield a value, and all that it holds in lists, tuples, sets and dicts."""
    yield value
    if isinstance(value, list | tuple | set | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _contents(part)


def _copied(option: Any) -> Any:
    if type(option) in (list, tuple):
        return type(option)(map(_copied, option))
    if type(option) is dict:
        return {key: _copied(value) for key, value in option.items()}
    is_data = isinstance(option, list | dict | set | bytearray) or hasattr(option, "__array__")
    return copy.deepcopy(option) if is_data else option


def _equal(first: Any, second: Any) -> bool:
    same = first == second
    return bool(same.all() if hasattr(same, "all") else same)


def read_ranges(value: Any) -> dict[str, dict[str, Any]]:
    """Read a `Real` for each name, or its arguments as a table. Return each as such a table."""
    ranges = {}
    for name, given in table(value).items():
        if (
            isinstance(given, Mapping)
            and {"low", "high"} <= given.keys() <= vars(Real(0, 1)).keys()
        ):
            given = Real(**given)
        if not isinstance(given, Real):
            raise Invalid(
                'a torchtpa.Real for each name, or a table such as {"kp": {"low": 0.01, '
                '"high": 100, "log": true}}'
            )
        ranges[name] = {key: item for key, item in vars(given).items() if item is not None}
    return ranges
