"""Complete a run's settings with the defaults that depend on its task and its network."""

import math
from dataclasses import replace

from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.settings.layers import preset
from torchtpa.settings.schema import SMALLEST_DEFAULT_POPSIZE, USUAL_HIDDEN, Settings
from torchtpa.tasks.task import EnvInfo
from torchtpa.training.methods.subspace import Subspace
from torchtpa.utils.errors import InputError

# On whole episodes, the first candidates lie this far from the mean, however many weights it has.
FIRST_DISTANCE = 0.8
# For parameters with ranges, the first σ is this share of each range.
RANGE_SIGMA = 0.25
# σ stays within this factor of its first value, since an argmax ignores the scale of its weights.
SIGMA_RANGE = 1000
# There is a candidate for every three weights, up to this many.
LARGEST_DEFAULT_POPSIZE = 128
STALL_GENERATIONS = 10
# Under `cvar`, a candidate plays enough episodes for its worst share to hold this many.
TAIL_EPISODES = 2

# On segments, these are the first σ of an untrained and of a trained policy, and σ's limits.
SEGMENT_SIGMA, POLISHING_SIGMA, SEGMENT_SIGMA_LIMITS = 0.3, 0.2, (0.01, 1.0)
# The discount looks a third of an episode ahead, within these numbers of steps.
SHORTEST_LOOK, LONGEST_LOOK = 20, 200
# With a given --popsize a segment has this many steps, so that a generation's steps are fixed.
GIVEN_POPSIZE_LENGTH = 4


def complete(s: Settings, env: EnvInfo, space: Subspace) -> Settings:
    """Return the settings with every default filled in. Completing them again changes nothing.

    `env.threshold` is that of the task on which the policy is scored. Under `fitness="auto"`, the
    settings that both searches have are those of segments, which come first.
    """
    if s.workers is None and s.ray is None:
        s = replace(s, workers=1)
    if s.target is None:
        s = replace(s, target=math.inf if env.threshold is None else env.threshold)
    if space.is_recurrent:
        if s.fitness == "segment":
            raise InputError(
                "Segments cannot train a recurrent policy, since each candidate would inherit "
                "another's state. Use --fitness episode, or a feed-forward agent with --memory."
            )
        s = replace(s, fitness="episode")
    return _for_episodes(s, space) if s.fitness == "episode" else _for_segments(s, env)


def for_turn_of_episodes(s: Settings, space: Subspace) -> Settings:
    """Return the settings of the whole episodes to which a run on segments may turn."""
    own = replace(s, fitness="episode", sigma=None, sigma_limits=None, popsize=None)
    return _for_episodes(own, space)


def _for_episodes(s: Settings, space: Subspace) -> Settings:
    n = len(space.start)
    if s.ranges:
        usual_sigma = RANGE_SIGMA
    elif s.agent == "linear":
        usual_sigma = FIRST_DISTANCE / n**0.5
    else:
        usual_sigma = preset("agents", s.agent).get("sigma", 0.5 / space.inputs**0.5)
    sigma = s.sigma or _within(round(usual_sigma, 4), s.sigma_limits)

    by_size = min(n // 3, LARGEST_DEFAULT_POPSIZE)
    usual_popsize = max(default_popsize(n), SMALLEST_DEFAULT_POPSIZE, by_size)
    popsize = s.popsize or min(usual_popsize, s.max_popsize or usual_popsize)
    usual_episodes = round(TAIL_EPISODES / s.cvar) if s.cvar else 1
    episodes = s.episodes or min(usual_episodes, s.max_episodes or usual_episodes)
    if s.cvar and episodes < round(1 / s.cvar):
        raise InputError(
            f"The worst {s.cvar:g} of {episodes} episodes is less than one. With --cvar "
            f"{s.cvar:g}, give at least {round(1 / s.cvar)} --episodes, or leave those out."
        )
    limits = ("popsize", popsize, s.max_popsize), ("episodes", episodes, s.max_episodes)
    for name, first, most in limits:
        if most is not None and most < first:
            raise InputError(f"--max-{name} ({most}) must be at least --{name} ({first}).")

    # The low-rank model has been measured on exact values alone, and not on noisy returns.
    usual_covariance = "full" if n <= LARGEST_AUTO_FULL else "diagonal"
    return replace(
        s,
        sigma=sigma,
        sigma_limits=s.sigma_limits or (sigma / SIGMA_RANGE, sigma * SIGMA_RANGE),
        popsize=popsize,
        episodes=episodes,
        max_episodes=s.max_episodes or episodes,
        stall_generations=s.stall_generations or STALL_GENERATIONS,
        covariance=usual_covariance if s.covariance == "auto" else s.covariance,
    )


def _for_segments(s: Settings, env: EnvInfo) -> Settings:
    is_trained = s.init is not None or hasattr(s.agent, "state_dict")
    sigma = s.sigma or _within(POLISHING_SIGMA if is_trained else SEGMENT_SIGMA, s.sigma_limits)
    low, high = SEGMENT_SIGMA_LIMITS
    limits = s.sigma_limits or (min(sigma, low), max(sigma, high))
    if not limits[0] <= sigma <= limits[1]:
        raise InputError(f"--sigma-limits must have low <= sigma <= high, and sigma is {sigma:g}.")

    look = min(max(env.limit / 3, SHORTEST_LOOK), LONGEST_LOOK)
    needs_layers = s.init is None and s.agent == "linear" and not env.is_tabular
    usual_hidden = USUAL_HIDDEN if needs_layers else ()
    return replace(
        s,
        sigma=sigma,
        sigma_limits=limits,
        discount=round(1 - 1 / look, 4) if s.discount is None else s.discount,
        segment_hidden=usual_hidden if s.segment_hidden is None else s.segment_hidden,
        segment_length=s.segment_length or (GIVEN_POPSIZE_LENGTH if s.popsize else None),
    )


def _within(sigma: float, limits: tuple[float, ...] | None) -> float:
    """Move a σ that the user did not choose into the limits that they did."""
    low, high = limits or (0, math.inf)
    nearest = min(max(sigma, low), high)
    # The search reports limits that are invalid.
    return nearest if 0 < nearest < math.inf else sigma
