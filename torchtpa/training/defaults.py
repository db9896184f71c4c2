"""The defaults that depend on the task and the network, and so cannot stand in the schema."""

import math
from typing import Any

from gymnasium.spaces import Box, flatdim

from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.settings.layers import preset
from torchtpa.settings.schema import SMALLEST_DEFAULT_POPSIZE, Settings, nearest_sigma
from torchtpa.tasks.info import EnvInfo
from torchtpa.training.config import PolicyInfo
from torchtpa.utils.errors import InputError

# An argmax policy ignores the scale of its weights, so nothing else would limit σ.
SIGMA_RANGE = 1000
# The first candidates lie this far from the mean, whatever the number of weights.
FIRST_DISTANCE = 0.8
LARGEST_DEFAULT_POPSIZE = 128
# Up to 32 weights there is a candidate for each weight, and beyond that one for every three.
ONE_FOR_EACH_WEIGHT, WEIGHTS_FOR_A_CANDIDATE = 32, 3
STALL_WINDOW = 10
# For parameters with ranges, the first σ is this share of each range.
RANGE_SIGMA = 0.25
# Under `cvar`, a candidate plays enough episodes for its worst share to hold this many.
TAIL_EPISODES = 2
# A σ is far from the default if it is off by more than this factor.
FAR_FROM_DEFAULT = 4
RIVAL_HIDDEN = 12
# A linear policy of more weights stalls because of noise, long before it has learnt all it can.
LARGEST_EXHAUSTED = 24
# These are the first σ on segments: in general, where noise is costly, and for a trained policy.
SEGMENT_SIGMA, COSTLY_SIGMA, POLISHING_SIGMA = 0.5, 0.3, 0.2
# Hidden layers are narrow for up to 64 inputs, and wide for more.
NARROW, WIDE, FEW_INPUTS = 64, 128, 64
# On segments, σ stays above the smallest of those, or a smaller given σ, divided by this.
SEGMENT_SHRINKING = 20
SEGMENT_STEPS, SHORT_EPISODE = 2048, 100
SEGMENT_ROWS, DEVICE_ROWS = 16, 256
# The observations of a generation on segments hold at most this many numbers.
GENERATION_NUMBERS = 1 << 23


def episode_defaults(s: Settings, env: EnvInfo, policy: PolicyInfo) -> dict[str, Any]:
    """Return the settings of the search on whole episodes, with each default filled in."""
    inputs, n = len(policy.inputs), policy.weights
    # The low-rank model has been measured on exact values alone, and not on noisy returns.
    covariance = "full" if n <= LARGEST_AUTO_FULL else "diagonal"
    usual = preset("agents", s.agent).get("sigma") or _usual_sigma(s.agent, inputs, n)
    sigma = s.sigma or nearest_sigma(RANGE_SIGMA if s.ranges else usual, s.sigma_limits)
    popsize, episodes = s.popsize or usual_popsize(n), _first_episodes(s)
    most_popsize = s.max_popsize or popsize
    if not s.popsize:
        popsize = min(popsize, most_popsize)
    most = s.max_episodes or episodes
    for name, low, high in (("popsize", popsize, most_popsize), ("episodes", episodes, most)):
        if high < low:
            raise InputError(f"--max-{name} ({high}) must be at least --{name} ({low}).")

    from_nothing = s.init is None and s.agent in ("linear", "mlp", "recurrent", "conv")
    far = (
        from_nothing
        and not s.sigma_limits
        and abs(math.log(sigma / usual)) > math.log(FAR_FROM_DEFAULT)
    )
    may_run_out = (
        from_nothing and s.agent == "linear" and n <= LARGEST_EXHAUSTED and not env.is_tabular
    )
    rival_sigma = (usual if far else 0.0) if s.rival_sigma is None else s.rival_sigma
    ends = sorted({sigma, rival_sigma or sigma})
    return {
        "sigma": sigma,
        "sigma_limits": s.sigma_limits or (ends[0] / SIGMA_RANGE, ends[-1] * SIGMA_RANGE),
        "covariance": covariance if s.covariance == "auto" else s.covariance,
        "popsize": popsize,
        "episodes": episodes,
        "max_episodes": most,
        "stall_generations": s.stall_generations or STALL_WINDOW,
        "rival_sigma": rival_sigma,
        "rival_hidden": RIVAL_HIDDEN * may_run_out if s.rival_hidden is None else s.rival_hidden,
    }


def segment_defaults(s: Settings, env: EnvInfo, policy: PolicyInfo) -> dict[str, Any]:
    """Return the settings of the search on segments, with each default filled in."""
    width = WIDE if len(policy.inputs) > FEW_INPUTS else NARROW
    needs_layers = s.init is None and s.agent == "linear" and not env.is_tabular
    hidden = (width, width) if needs_layers else ()
    sigma = s.sigma or nearest_sigma(segment_sigma(s, env), s.sigma_limits)
    limits = s.sigma_limits or segment_sigma_limits(sigma)
    if not limits[0] <= sigma <= limits[1]:
        raise InputError(f"--sigma-limits must have low <= sigma <= high, and sigma is {sigma:g}.")
    discount = usual_discount(env.limit, env.terminates)
    return {
        "sigma": sigma,
        "sigma_limits": limits,
        "discount": discount if s.discount is None else s.discount,
        "segment_hidden": hidden if s.segment_hidden is None else s.segment_hidden,
    }


def usual_discount(limit: int, terminates: bool) -> float:
    """Return the default γ.

    A lower one has less noise, but a fall must be seen coming from afar.
    """
    return min(max(1 - 5 / limit, 0.95), 0.995 if terminates else 0.99)


def segment_sigma(s: Settings, env: EnvInfo) -> float:
    """Return the first σ on segments.

    Where rewards are sparse, it takes much noise to find any. But where random actions are already
    punished, that much noise is costly. It may also flip a robot, which then learns to move on its
    back, unless a fall ends the episode.
    """
    if s.init or hasattr(s.agent, "state_dict"):
        return POLISHING_SIGMA
    is_costly = isinstance(env.action_space, Box) and env.has_costs and not env.counts_steps
    return COSTLY_SIGMA if is_costly and not env.fails_quickly else SEGMENT_SIGMA


def segment_sigma_limits(sigma: float) -> tuple[float, float]:
    return min(sigma, POLISHING_SIGMA) / SEGMENT_SHRINKING, max(sigma, SEGMENT_SIGMA)


def segment_steps(env: EnvInfo) -> int:
    """Return the steps of a generation, which are fewer if episodes are short or images large."""
    usual = SEGMENT_STEPS // 2 if env.limit <= SHORT_EPISODE else SEGMENT_STEPS
    affordable = GENERATION_NUMBERS // flatdim(env.observation_space) // 256 * 256
    return max(256, min(usual, affordable))


def segment_rows(s: Settings) -> int:
    """Return how many episodes run side by side. In torch, many cost little more than a few."""
    if s.copies:
        return s.copies
    popsize = (s.popsize if s.fitness == "segment" else None) or 0
    if s.backend == "tensor":
        return max(SEGMENT_ROWS if s.device == "cpu" else DEVICE_ROWS, popsize // SEGMENT_ROWS)
    return min(SEGMENT_ROWS, popsize or SEGMENT_ROWS)


def usual_popsize(n: int) -> int:
    by_size = min(n // WEIGHTS_FOR_A_CANDIDATE, LARGEST_DEFAULT_POPSIZE)
    return max(default_popsize(n), SMALLEST_DEFAULT_POPSIZE, min(n, ONE_FOR_EACH_WEIGHT), by_size)


def hidden_sigma(inputs: int) -> float:
    """Return a σ that is large enough to bend hidden units whose inputs are normalised."""
    return round(min(1.0, 3 / inputs), 4)


def _first_episodes(s: Settings) -> int:
    if s.cvar is None:
        return s.episodes or 1
    episodes = s.episodes or min(round(TAIL_EPISODES / s.cvar), s.max_episodes or 10**6)
    if episodes < round(1 / s.cvar):
        raise InputError(
            f"The worst {s.cvar:g} of {episodes} episodes is less than one. With --cvar "
            f"{s.cvar:g}, give at least {round(1 / s.cvar)} --episodes, or leave those out."
        )
    return episodes


def _usual_sigma(agent: Any, inputs: int, n: int) -> float:
    return round(FIRST_DISTANCE / n**0.5 if agent == "linear" else 0.5 / inputs**0.5, 4)
