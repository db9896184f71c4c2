"""From the arguments of `CMAES` to its first distribution, refusing what cannot be used."""

from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes import arguments
from torchtpa.cmaes.bounds import Box
from torchtpa.cmaes.constants import default_popsize, make_constants
from torchtpa.cmaes.covariances import DECOMPOSITIONS, MODELS, automatic_model, find_model
from torchtpa.cmaes.covariances.full import DecodedCovariance, FullCovariance
from torchtpa.cmaes.generation import Distribution
from torchtpa.cmaes.limits import Integers, Limits
from torchtpa.cmaes.mean_rate import MeanRate
from torchtpa.cmaes.rules import Rule, find_rule
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.utils.devices import precise_dtype, require_memory
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import choice, either, number, read_value


def first_distribution(
    start: Tensor,
    sigma: Any,
    popsize: int | None,
    step_size: str | Rule,
    covariance: str,
    decomposition: str,
    active: bool,
    diagonal_decoding: bool,
) -> tuple[Distribution, dict[str, Any]]:
    """Return the first distribution, and the settings that a saved state must share with it."""
    n, device, rule = len(start), start.device, find_rule(step_size)
    size = default_popsize(n) if popsize is None else popsize
    size = arguments.read_whole(size, "popsize", rule.least_popsize)
    require_memory(
        size * (3 * n * start.itemsize + 200),
        device,
        f"A population of {size:,} in {n:,} dimensions",
        "Use a smaller popsize, or fewer parameters.",
    )

    covariance = read_value(choice("auto", *MODELS), covariance, "covariance")
    decomposition = read_value(choice(*DECOMPOSITIONS), decomposition, "decomposition")
    kind = automatic_model(n) if covariance == "auto" else covariance
    model_name, model_class = find_model(kind, decomposition)
    constants = make_constants(n, size, diagonal=model_class.fast_rates, active=active)
    model = model_class(constants, device, start.dtype)
    # The other models learn each variable's scale anyway.
    if diagonal_decoding and isinstance(model, FullCovariance):
        model = DecodedCovariance(model)

    mean = start.to(precise_dtype(device), copy=True)
    sigmas = arguments.read_sigma(sigma, mean)
    arguments.warn_of_coarse_dtype(start, sigmas)
    widest = float(sigmas.max())
    first = Distribution(
        constants, rule, model, mean, widest, sigmas / widest, torch.zeros_like(mean)
    )
    return first, {
        "dimension": n,
        "dtype": str(start.dtype),
        "popsize": size,
        "step_size": repr(rule),
        "covariance": model_name,
        "active": bool(active),
        "diagonal_decoding": isinstance(model, DecodedCovariance),
    }


def set_sampling(d: Distribution, mirrored: bool, mean_rate: Any) -> dict[str, Any]:
    """Set up mirroring and the mean's rate. Return the settings that a saved state must share."""
    rate = read_value(either(number(0, 1, above=True), "auto"), mean_rate, "mean_rate")
    d.mirrored = bool(mirrored)
    d.mean_rate = MeanRate(1.0, 0.0) if rate == "auto" else MeanRate(rate)
    return {"mirrored": d.mirrored, "mean_rate": rate}


def read_limits(
    d: Distribution, bounds: Any, sigma_limits: Any, integers: Any, dtype: torch.dtype
) -> Limits:
    sigma_range = arguments.read_sigma_limits(sigma_limits, d.sigma)
    whole = None if integers is None else Integers(integers, d)
    whole = whole if whole and whole.indices else None
    if bounds is None:
        return Limits(sigma_range, None, dtype, whole)
    sides = arguments.read_bounds(bounds, d.mean)
    return Limits(
        sigma_range, Box(*(whole.widened(*sides) if whole else sides), dtype), dtype, whole
    )


def read_tolerances(tolerances: Any) -> Tolerances:
    if tolerances and not isinstance(tolerances, Tolerances):
        raise InputError(f"tolerances must be a torchtpa.Tolerances, not {tolerances!r}.")
    return tolerances or Tolerances()


def make_generator(seed: int | None, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(arguments.read_seed(seed) % 2**64)
