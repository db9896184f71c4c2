"""Readers that validate one setting or argument, as text from a flag or as an object.

Each returns the value in its one canonical form, or raises `Invalid` with what it expected.
"""

import json
import math
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.user_code import UNNAMED

Reader = Callable[[Any], Any]
PLAIN_TYPES: dict[type, Reader] = {bool: bool, Integral: int, Real: float, str: str}
# Tables and lists may be nested this many levels deep.
DEEPEST = 16


class Invalid(Exception):
    """A value was refused. The arguments complete "X must be ...", and may add a hint."""


def read_value(read: Reader, value: Any, label: str) -> Any:
    try:
        return read(value)
    except Invalid as error:
        expected, *hint = error.args
        problem = f"{label} must be {expected}, not {reprlib.repr(value)}."
        raise InputError(problem + "".join(hint)) from None


def limits_of(read: Reader) -> str:
    """Return the limits that a reader of numbers enforces, in words, or else nothing."""
    return getattr(read, "limits", "")


def _with_limits(read: Reader, limits: str) -> Reader:
    read.limits = limits  # type: ignore[attr-defined]
    return read


def whole(least: int, most: float = 10**15) -> Reader:
    limits = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"

    def read(value: Any) -> int:
        try:
            exact = Decimal(int(value) if isinstance(value, Integral) else str(value).strip())
            if least <= exact <= most and exact == int(exact) and not isinstance(value, bool):
                return int(exact)
        except ArithmeticError:
            pass
        raise Invalid(f"a whole number {limits}")

    return _with_limits(read, limits)


def number(least: float = -math.inf, most: float = math.inf, *, above: bool = False) -> Reader:
    limits = f" {'above' if above else 'from'} {least:g}" if least > -math.inf else ""
    limits += f" up to {most:g}" if most < math.inf else ""

    def read(value: Any) -> float:
        try:
            if isinstance(value, str | Real) and not isinstance(value, bool):
                x = float(value)
                if least <= x <= most and not (above and x == least):
                    return x
        except (ValueError, OverflowError):
            pass
        raise Invalid(f"a number{limits}")

    return _with_limits(read, limits.strip())


def choice(*names: str) -> Reader:
    def read(value: Any) -> str:
        if isinstance(value, str) and value.strip().lower() in names:
            return value.strip().lower()
        raise Invalid(f"one of {', '.join(names)}", suggest(str(value), names))

    return read


def switch(value: Any) -> bool:
    if str(value).strip().lower() not in ("true", "false"):
        raise Invalid("true or false")
    return str(value).strip().lower() == "true"


def text(value: Any) -> str:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or not value.strip() or re.search("[\0\ud800-\udfff]", value):
        raise Invalid("text that is not empty, in UTF-8")
    return value


def several(read_one: Reader, count: int | None = None) -> Reader:
    def read(value: Any) -> tuple[Any, ...]:
        items = value if isinstance(value, list | tuple) else [value]
        if len(items) != (count or len(items)) or len(items) > 64:
            raise Invalid(f"a list of {count or 'at most 64'} values")
        return tuple(read_one(item) for item in items)

    each = limits_of(read_one) and f", each {limits_of(read_one)}"
    return _with_limits(read, f"{count or 'up to 64'} values{each}")


def layer_sizes(most: int) -> Reader:
    """Read the sizes of some layers, where a single 0 stands for no layer."""
    read = several(whole(0, most))
    return _with_limits(lambda value: tuple(filter(None, read(value))), limits_of(read))


def saved_policy(value: Any) -> Any:
    """Read a path or a controller's name; or from Python a `Policy`, a result or a controller."""
    value = getattr(value, "policy", value)
    return value if callable(value) or hasattr(value, "act") else text(value)


def code(value: Any) -> Any:
    """Read the name of some code, or from Python the thing itself."""
    if hasattr(value, "observation_space") and not isinstance(value, type):
        raise Invalid("a name or a function", " Pass a function that makes a new one on each call.")
    return value if callable(value) else text(value).strip()


def agent(value: Any) -> Any:
    """Read an agent as `code` does. The name of a built-in one may be in any case."""
    value = code(value)
    return value.lower() if isinstance(value, str) and value.isalpha() else value


def table(value: Any) -> dict[str, Any]:
    expected = "a JSON object, such as '{\"g\": 9.81}'"
    try:
        value = json.loads(value) if isinstance(value, str) else value
        if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
            raise Invalid(expected)
        if depth(value) > DEEPEST:
            raise RecursionError
        # This raises if config.toml could not hold the value.
        json.dumps(storable(value), ensure_ascii=False).encode()
    except RecursionError:
        raise Invalid(f"nested at most {DEEPEST} levels deep") from None
    except ValueError as error:
        raise Invalid(expected, f" ({error})") from None
    return dict(value)


def wrapper(value: Any) -> Any:
    """Read `module:Class`, or a table of that under `class` with the wrapper's arguments."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = table(value)
    if not isinstance(value, Mapping):
        return code(value)
    if "class" not in value:
        raise Invalid('"module:Class", or a table with that under the key "class"')
    return {
        "class": code(value["class"]),
        **table({k: v for k, v in value.items() if k != "class"}),
    }


def either(read: Reader, *words: str) -> Reader:
    """Return a reader of one of the words, or of what `read` takes.

    The word inf stands for the number.
    """

    def read_either(value: Any) -> Any:
        if (word := str(value).strip().lower()) in words:
            return math.inf if word == "inf" else word
        try:
            return read(value)
        except Invalid as error:
            raise Invalid(f"{' or '.join(words)} or {error.args[0]}") from None

    return _with_limits(read_either, limits_of(read))


def seeds(value: Any) -> int | list[int]:
    """Read a number of seeds, or a list of them."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return whole(1, 10_000)(value)
    listed = [whole(0, 2**63 - 1)(seed) for seed in value]
    if not 0 < len(listed) == len(set(listed)):
        raise Invalid("a number, or a list of seeds with none twice")
    return listed


def device(value: Any) -> str:
    if not re.fullmatch(r"cpu|(cuda|mps|xpu)(:\d{1,3})?", str(value)):
        raise Invalid("cpu, cuda, cuda:N, mps or xpu", suggest(str(value), ["cpu", "cuda", "mps"]))
    return str(value)


def is_true(answer: Any) -> bool:
    """Tell whether a callback returned True.

    One that only logs may return a count, which is not True.
    """
    return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and bool(answer))


def depth(value: Any) -> int:
    inner = list(value.values()) if isinstance(value, Mapping) else value
    return 1 + max(map(depth, inner), default=0) if isinstance(inner, list | tuple) else 0


def storable(value: Any) -> Any:
    """Return the value as plain data, with a marker for each object that a file cannot hold."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [storable(item) for item in value]
    if type(value).__module__ == "numpy" and getattr(value, "shape", None) == ():
        value = value.item()
    for kind, plain in PLAIN_TYPES.items():
        if isinstance(value, kind):
            return plain(value)
    return None if value is None else UNNAMED
