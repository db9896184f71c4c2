"""Check the options of `minimize`, `optimize_module` and `Optimizer`, and choose the search."""

import inspect
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from torchtpa.cmaes.arguments import read_seed
from torchtpa.cmaes.rules import RULES
from torchtpa.keywords import SearchOptions
from torchtpa.layerwise.strategy import LayerwiseES
from torchtpa.modules.loss import Loss
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.text import say
from torchtpa.utils.values import choice, number, read_value, whole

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
# The most weights for which "auto" takes CMA-ES: with one loss, and with one for each example.
MOST_WITH_ONE_LOSS, MOST_WITH_MANY = 50_000, 512
CMA_SIGMA = 0.1
# The layerwise search refuses a larger sigma or popsize than these.
LARGEST_SIGMA, LARGEST_POPSIZE = 1e6, 10_000
COMMON_OPTIONS = ("maximize", "seed")


def read_options(given: Mapping[str, Any], caller: Callable[..., Any]) -> dict[str, Any]:
    for name in given.keys() - NAMES:
        known = dict.fromkeys([*inspect.signature(caller).parameters, *NAMES])
        hint = suggest(name, known) or f" It takes {', '.join(known)}."
        raise InputError(f"{caller.__name__} has no option {name!r}.{hint}")
    popsize = given.get("popsize")
    too_few = isinstance(popsize, Real) and float(popsize) < RULES[DEFAULT_RULE].least_popsize
    rule = "tpa" if too_few else DEFAULT_RULE
    return {"step_size": rule, "diagonal_decoding": given.get("active", True), **given}


def refuse_together(used: Mapping[str, Any]) -> None:
    """Raise if two features that `used` marks as in use cannot be combined."""
    for name, others in NOT_WITH.items():
        for other in others:
            if used.get(name) and used.get(other):
                raise InputError(f"{other} and {name} do not work together. Leave one of them out.")


def fixed_method(method: Any, settings: Mapping[str, Any], process_group: Any) -> str | None:
    """Return the method that the caller's arguments decide on, or None if they leave it open.

    `settings` holds the arguments of CMA-ES that were given. None stands for one that was not.
    """
    method = read_value(choice("auto", "cma", "layerwise"), method, "method")
    named = [n for n, value in settings.items() if value is not None and n not in COMMON_OPTIONS]
    if process_group is not None:
        if method == "cma":
            raise InputError('process_group is for the layerwise search. Leave method="cma" out.')
        method = "layerwise"
    if method == "auto":
        return "cma" if named else None
    if method == "layerwise" and (refused := [name for name in named if name != "popsize"]):
        raise InputError(
            f"The layerwise search does not support {' or '.join(refused)}. Leave that out, or use "
            'method="cma".'
        )
    return str(method)


def automatic_method(weights: int, losses: int) -> str:
    """Return the method that "auto" takes, if the loss returns so many values."""
    if weights <= (MOST_WITH_MANY if losses > 1 else MOST_WITH_ONE_LOSS):
        return "cma"
    why = "" if weights > MOST_WITH_ONE_LOSS else " with a loss for each example"
    say(f'torchtpa: {weights:,} weights{why} get method="layerwise".', sys.stderr)
    return "layerwise"


def new_layerwise(
    loss: Loss, sigmas: Sequence[Any], options: Mapping[str, Any], budget: float = math.inf
) -> LayerwiseES:
    """Check the arguments that the layerwise search shares with CMA-ES, and build it."""
    positive, popsize = number(0, LARGEST_SIGMA, above=True), options.get("popsize")
    return LayerwiseES(
        loss,
        [None if sigma is None else read_value(positive, sigma, "sigma") for sigma in sigmas],
        None if popsize is None else read_value(whole(2, LARGEST_POPSIZE), popsize, "popsize"),
        read_seed(options.get("seed")),
        budget,
    )
