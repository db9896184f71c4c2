"""The defaults that depend on the task and the network, and so cannot stand in the schema."""

from typing import Any

from torchtpa.cmaes.constants import default_popsize
from torchtpa.errors import InputError
from torchtpa.settings.schema import Settings, nearest_sigma

SIGMA_RANGE = 1000  # on noisy returns ln σ wanders, and an argmax policy never pushes back
SMALLEST_DEFAULT_POPSIZE = 16
MOST_DEFAULT_EPISODES = 16
WINDOW = 15  # generations, for a user who expects noise and has said how many episodes it may take
DEFAULT_WINDOW = 30  # doubling by mistake halves the generations left, and is never undone


def search_defaults(settings: Settings, inputs: int, n: int) -> dict[str, Any]:
    # On normalised inputs, this spreads a linear policy's first actions over half their range.
    sigma = settings.sigma or nearest_sigma(round(0.5 / inputs**0.5, 4), settings.sigma_limits)
    limits = sigma / SIGMA_RANGE, sigma * SIGMA_RANGE
    popsize = settings.popsize or max(default_popsize(n), SMALLEST_DEFAULT_POPSIZE)
    episodes = settings.episodes or 1
    most = settings.max_episodes or settings.episodes or MOST_DEFAULT_EPISODES
    if most < episodes:
        raise InputError(f"--max-episodes ({most}) must be at least --episodes ({episodes}).")
    stall = settings.stall_generations or (WINDOW if settings.max_episodes else DEFAULT_WINDOW)
    return {
        "sigma": sigma,
        "sigma_limits": settings.sigma_limits or limits,
        "popsize": popsize,
        "episodes": episodes,
        "max_episodes": most,
        "stall_generations": stall,
    }
