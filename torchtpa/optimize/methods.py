"""Choose between the two searches for a module: CMA-ES and the layerwise search."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchtpa.cmaes.arguments import read_whole
from torchtpa.layerwise.strategy import LayerwiseES
from torchtpa.utils.errors import InputError
from torchtpa.utils.text import say
from torchtpa.utils.values import choice, number, read_value

# The most weights for which "auto" takes CMA-ES: with one loss, and with one for each example.
MOST_WITH_ONE_LOSS, MOST_WITH_MANY = 50_000, 512
CMA_SIGMA = 0.1
COMMON_OPTIONS = ("maximize", "seed")


def fixed_method(method: Any, settings: Mapping[str, Any]) -> str | None:
    """Return the method that the caller's arguments decide on, or None if they leave it open.

    `settings` holds the arguments of CMA-ES that were given. None stands for one that was not.
    """
    method = read_value(choice("auto", "cma", "layerwise"), method, "method")
    named = [n for n, value in settings.items() if value is not None and n not in COMMON_OPTIONS]
    if method == "auto":
        return "cma" if named else None
    if method == "layerwise" and (refused := [name for name in named if name != "popsize"]):
        raise InputError(
            f"The layerwise search does not support {' or '.join(refused)}. Leave that out, or use "
            'method="cma".'
        )
    return str(method)


def suits_layerwise(weights: int, losses: int) -> bool:
    """Tell whether "auto" takes the layerwise search, if the loss returns so many values."""
    return weights > (MOST_WITH_MANY if losses > 1 else MOST_WITH_ONE_LOSS)


def announce_layerwise(weights: int) -> None:
    why = "" if suits_layerwise(weights, 1) else " with a loss for each example"
    say(f'torchtpa: {weights:,} weights{why} get method="layerwise".', sys.stderr)


def new_layerwise(
    parameters: Sequence[Tensor],
    sigmas: Sequence[Any],
    options: Mapping[str, Any],
    budget: float = math.inf,
) -> LayerwiseES:
    """Check the arguments that the layerwise search shares with CMA-ES, and build it."""
    positive, popsize, seed = (
        number(0, 1e30, above=True),
        options.get("popsize"),
        options.get("seed"),
    )
    return LayerwiseES(
        parameters,
        [None if sigma is None else read_value(positive, sigma, "sigma") for sigma in sigmas],
        None if popsize is None else read_whole(popsize, "popsize", 2),
        bool(options.get("maximize")),
        None if seed is None else read_whole(seed, "seed", 0),
        budget,
    )
