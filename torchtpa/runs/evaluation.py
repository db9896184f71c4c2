"""`evaluate` and `play`, which the commands call too."""

import math
import os
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch, Outcome, reported_as_rollout_error
from torchtpa.rollouts.runner import Runner
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.controller import Controller
from torchtpa.runs.named_task import NamedTask
from torchtpa.runs.saved_run import open_policy
from torchtpa.runs.score import Score
from torchtpa.runs.viewing import Film, make_viewable, show_episode
from torchtpa.tasks.opening import warn_of_cap
from torchtpa.utils.devices import CPU, one_thread, without_autocast
from torchtpa.utils.display import prepare_rendering
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.parameters import Layout
from torchtpa.utils.values import read_value, whole


@dataclass(frozen=True)
class Evaluation:
    """A policy's returns on fresh episodes.

    Attributes:
        env: the name of the task.
        mean: the mean return.
        std: the standard deviation of the returns.
        interval: a 95 % confidence interval for the mean.
        returns: each episode's return, or NaN if it met NaN or infinity.
        broken_episodes: how many did so. They are left out of the other figures.
        cut_episodes: how many were ended by a time limit that is not the task's own.
        worst_tenth: the mean of the worst tenth of the returns.
        success_rate: the share of episodes whose `info` last had a true `is_success` or `success`;
            None if it has neither.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", max_steps=2000, quiet=True)
        >>> score = torchtpa.evaluate(result, episodes=5)
        >>> score.worst_tenth <= score.mean
        True
    """

    env: str
    mean: float
    std: float
    interval: tuple[float, float]
    returns: list[float] = field(repr=False)
    broken_episodes: int
    cut_episodes: int
    worst_tenth: float = math.nan
    success_rate: float | None = None


def evaluate(
    policy_or_run: Any, env: Any = None, episodes: int = 100, seed: int = 0, **task: Any
) -> Evaluation:
    """Score a policy on episodes that no training run plays.

    Args:
        policy_or_run: a `Policy`, the result of `train`, a run folder or a policy file. Or a
            plain module, as for `agent` in `train`, which gets the observations as they are. Or a
            controller: a function from an observation to an action, or "file.py:function". An
            object with `__call__` or `act` may have a `reset()`, which begins each episode.
        env: an id or a function that makes the environment. By default, that of its training.
        episodes: how many episodes to play.
        seed: picks the episodes.
        **task: `env_kwargs`, `wrappers`, `max_episode_steps`, `vector_env`, `copies`, `agent` or
            `config`, as for `train`.

    Returns:
        An `Evaluation`.

    Raises:
        InputError: if the policy cannot be opened, or does not fit the task.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", max_steps=2000, quiet=True)
        >>> len(torchtpa.evaluate(result.run_dir, episodes=5).returns)
        5
    """
    seeds = _seeds(seed, episodes)
    with ExitStack() as stack, one_thread(), without_autocast(CPU):
        policy, named = open_policy(policy_or_run, {"env": env, **task}, stack)
        with reported_as_rollout_error(named.name):
            outcome = _played(policy, named, seeds, stack)
    if named.info.capped and outcome.cut.any():
        warn_of_cap(named.name)
    if seed and named.task is None and named.vector and named.vector.seeding == "none":
        warn(f"{named.name} takes no seed in reset, so seed has no effect. Seed it in its factory.")
    score = Score.reported(outcome)
    figures = score.mean, score.deviation, score.interval(), outcome.returns.tolist()
    return Evaluation(
        named.name, *figures, score.broken, score.cut, score.worst_tenth, score.success_rate
    )


def play(
    policy_or_run: Any,
    env: Any = None,
    episodes: int = 1,
    seed: int = 0,
    *,
    video: str | os.PathLike[str] | None = None,
    **task: Any,
) -> list[tuple[float, int]]:
    """Show a policy in a window, or film it.

    The arguments that are not listed here are those of `evaluate`.

    Args:
        video: a .gif or .mp4 file to write. Without one, a window opens.

    Returns:
        Each episode's return and length.

    Raises:
        InputError: if the environment cannot be rendered.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", max_steps=2000, quiet=True)
        >>> len(torchtpa.play(result, video="cartpole.gif"))
        1
    """
    prepare_rendering(filming=video is not None)
    seeds = _seeds(seed, episodes)
    with ExitStack() as stack:
        policy, named = open_policy(policy_or_run, {"env": env, **task}, stack)
        if (recipe := named.task) is None:
            raise InputError(
                "A vector environment cannot be watched. Name a single one with --env."
            )
        film = None if video is None else stack.enter_context(Film(Path(video).expanduser()))
        played = []
        for episode_seed in seeds.tolist():
            shown = make_viewable(recipe, "human" if film is None else "rgb_array")
            with shown, reported_as_rollout_error(named.name):
                played.append(show_episode(policy, shown, episode_seed, film))
    return played


def _seeds(seed: int, episodes: int) -> Any:
    count = read_value(whole(1, 10**6), episodes, "episodes")
    return episode_seeds(read_value(whole(0), seed, "seed"), Purpose.LATER, 0, count)


def _played(policy: Policy | Controller, named: NamedTask, seeds: Any, stack: ExitStack) -> Outcome:
    if isinstance(policy, Controller):
        return policy.play(seeds)
    weights = Layout.of(policy.network).flatten()
    batch = Batch.of(weights[None], seeds[None], policy.normalizer.moments, reported=True)
    if recipe := named.recipe(policy):
        return stack.enter_context(closing(recipe.real(CPU))).run(batch)
    assert named.vector is not None
    return Runner(named.vector, named.info, policy, CPU).run(batch)
