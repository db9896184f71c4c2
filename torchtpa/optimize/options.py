"""Check the options that `minimize`, `optimize_module` and `Optimizer` pass on to `CMAES`."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from torchtpa.cmaes.rules import RULES
from torchtpa.keywords import SearchOptions
from torchtpa.utils.errors import InputError, suggest

NAMES = tuple(SearchOptions.__annotations__)
DEFAULT_RULE = "tpa-robust"
NOT_WITH = {
    "vectorized": ("workers", "trial_seconds", 'on_error="worst"', "named variables"),
    "noisy": ("constraints", "surrogate"),
    "surrogate": ("constraints", "asynchronous"),
    "asynchronous": ("constraints", "step_size"),
    "named variables": ("bounds", "integers"),
    "bounds": ("subspace",),
    "integers": ("subspace",),
}


def read_options(given: Mapping[str, Any], caller: Callable[..., Any]) -> dict[str, Any]:
    for name in given.keys() - NAMES:
        known = dict.fromkeys([*inspect.signature(caller).parameters, *NAMES])
        hint = suggest(name, known) or f" It takes {', '.join(known)}."
        raise InputError(f"{caller.__name__} has no option {name!r}.{hint}")
    popsize = given.get("popsize")
    too_few = isinstance(popsize, Real) and float(popsize) < RULES[DEFAULT_RULE].least_popsize
    rule = "tpa" if too_few else DEFAULT_RULE
    return {"step_size": rule, "diagonal_decoding": given.get("active", True), **given}


def integer_popsize(n: int, integers: int) -> int:
    """Return a larger population, since rounding hides much of what a candidate's step did."""
    return 6 + int(3 * math.log(n * integers))


def refuse_together(used: Mapping[str, Any]) -> None:
    """Raise if two features that `used` marks as in use cannot be combined."""
    for name, others in NOT_WITH.items():
        for other in others:
            if used.get(name) and used.get(other):
                raise InputError(f"{other} and {name} do not work together. Leave one of them out.")
