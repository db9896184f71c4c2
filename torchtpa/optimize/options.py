"""The options that `minimize`, `optimize_module` and `Optimizer` pass on to `CMAES`."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.mean_rate import FEW
from torchtpa.cmaes.rules import RULES
from torchtpa.keywords import SearchOptions
from torchtpa.utils.errors import InputError, suggest

NAMES = tuple(SearchOptions.__annotations__)
DEFAULT_RULE = "tpa-robust"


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
    """Rounding hides much of what a candidate's step did, so it takes more of them."""
    return 6 + int(3 * math.log(n * integers))


def has_noise_defaults(options: Mapping[str, Any], n: int) -> bool:
    """Whether `against_noise` is ours to apply, and needed."""
    chosen = options.keys() & {"mirrored", "mean_rate"} or options["step_size"] != DEFAULT_RULE
    return n > FEW and not chosen


def against_noise(options: Mapping[str, Any], n: int) -> dict[str, Any]:
    """In many dimensions, a full step on a small and noisy population is mostly a random walk."""
    popsize = max(default_popsize(n), 2 * min(50, round(0.65 * math.sqrt(n))))
    popsize = options.get("popsize") or popsize
    return {**options, "popsize": popsize, "mirrored": True, "mean_rate": "auto"}


def as_begun(options: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """For a stored search with these settings, whose full model cannot change its form midway."""
    return options | {"diagonal_decoding": settings["diagonal_decoding"]}
