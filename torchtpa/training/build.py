"""From what the user said to the parts of a run, for a new one or a resumed one.

Whatever can be refused is refused here, before a file is written.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym

from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.parallel.spawner import Spawner
from torchtpa.policies.agents import Agent
from torchtpa.policies.file import load_weights, read_policy_record
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.runs.named_task import NamedTask, open_named, open_scored
from torchtpa.settings.defaults import episode_defaults, segment_defaults, usual_discount
from torchtpa.settings.layers import merge, new_run_settings, require_task
from torchtpa.settings.schema import OPENING_SETTINGS, Settings, export_settings
from torchtpa.tasks.exploring import Step
from torchtpa.training.autotune.alive_bonus import alive_bonus
from torchtpa.training.autotune.fitness import choose_fitness
from torchtpa.training.autotune.survey import STEPS, survey
from torchtpa.training.backends import Backend, open_backend
from torchtpa.training.base import Problem, Snapshot
from torchtpa.training.evaluator import Evaluator
from torchtpa.training.gains import is_controller
from torchtpa.training.portfolio import Portfolio
from torchtpa.training.ranges import Ranges
from torchtpa.training.subspace import Subspace
from torchtpa.utils import text, user_code
from torchtpa.utils.devices import require_device
from torchtpa.utils.errors import InputError, warn

# What policy.pt needs, so that it can be evaluated without its run folder.
TASK_SETTINGS = set(OPENING_SETTINGS) - {"agent", "config"}
SLOW_SURVEY = 3.0  # seconds


@dataclass(frozen=True)
class Surveyed:
    """What the settings, or else a survey of the task, made of its rewards and inputs."""

    alive_bonus: float
    inputs: list[int] | None  # None for all


@dataclass(frozen=True)
class Setup:
    """The parts of a run, which the trainer and its callbacks work with."""

    settings: Settings  # with every default resolved
    named: NamedTask  # that is trained on
    scored: NamedTask  # the same, or `eval_env`
    curriculum: Callable[..., Any] | None
    surveyed: Surveyed
    policy: Policy  # as the run begins
    portfolio: Portfolio
    backend: Backend
    evaluator: Evaluator
    lazy_workers: bool
    choice: str | None  # of the fitness, in words, if `auto` has just made it


def new_setup(layers: list[dict[str, Any]], stack: ExitStack) -> Setup:
    said = merge(*layers)
    require_task(said)
    start = read_policy_record(said["init"]) if "init" in said else None
    named = open_named(Settings(**said), stack, start)  # first, to know whose preset applies
    return _setup(new_run_settings(layers, named.facts.registered), named, stack, None)


def resumed_setup(s: Settings, checkpoint: dict[str, Any], stack: ExitStack) -> Setup:
    """As it was when the run began. The trainer loads the rest."""
    return _setup(s, open_named(s, stack, checkpoint["start"]), stack, checkpoint)


def _setup(
    s: Settings, named: NamedTask, stack: ExitStack, checkpoint: dict[str, Any] | None
) -> Setup:
    require_device(s.device)
    s = replace(s, reuse_envs=named.reuse_envs, copies=named.copies)
    s, policy = _first_policy(s, named, checkpoint)
    curriculum = _curriculum(s)
    scoring, scored = open_scored(s, named, stack)
    for task in (named, scored):
        task.require_fit(policy)
    episodes = [] if checkpoint else _survey(s, named)
    surveyed = Surveyed(**checkpoint["surveyed"]) if checkpoint else _surveyed(s, policy, episodes)
    space = Subspace(policy, surveyed.inputs, keep_others=s.init is not None)
    segments, choice = "later", None
    if not checkpoint and s.fitness != "episode":
        s, segments, choice = choose_fitness(s, policy, len(space.start), episodes)
    if s.discount is None and s.fitness != "episode":
        terminates = any(steps[-1].terminated for steps in episodes)
        s = replace(s, discount=usual_discount(named.facts.limit, terminates))
    if s.target is None:
        s = replace(
            s, target=math.inf if scored.facts.threshold is None else scored.facts.threshold
        )
    s = _with_defaults(s, named, space, segments)
    policy.task = _task_record(scoring, scored)
    portfolio = Portfolio(
        Problem(s, policy, surveyed.inputs, named.facts.limit, surveyed.alive_bonus, segments)
    )

    assert s.popsize
    lazy = bool(checkpoint and checkpoint["lazy_workers"])
    workers = 1 if s.workers == "auto" and s.copies == 1 else s.workers  # one may be all there is
    spawner = Spawner(workers, s.ray, s.worker_timeout, s.popsize * (s.episodes or 1), lazy)
    backend = open_backend(s, named, policy, spawner, stack)
    s = replace(s, workers=spawner.workers)
    start = _start_as_given(s, space, policy.normalizer.moments)
    evaluation = backend.evaluation
    if scored is not named:  # on this machine, and in this process until workers are worth it
        local = Spawner(1 if s.ray else s.workers, None, s.worker_timeout, s.eval_episodes, True)
        evaluation = open_backend(
            replace(scoring, ray=None), scored, policy, local, stack
        ).evaluation
    evaluator = Evaluator(s, evaluation, backend.check_share, start)
    tasks = named, scored, curriculum, surveyed
    return Setup(s, *tasks, policy, portfolio, backend, evaluator, spawner.lazy, choice)


def _curriculum(s: Settings) -> Callable[..., Any] | None:
    function = user_code.load(s.curriculum) if isinstance(s.curriculum, str) else s.curriculum
    if function is not None:
        user_code.require_arguments(function, "The curriculum", ("progress",), {})
    return function


def _first_policy(
    s: Settings, named: NamedTask, checkpoint: dict[str, Any] | None
) -> tuple[Settings, Policy]:
    agent = Agent(s.agent, s.hidden, s.activation, s.bias)
    policy = Policy(agent, named.facts.observation_space, named.facts.action_space, s.seed)
    policy.masked = s.action_masks and named.findings.masked
    if checkpoint is not None:
        load_weights(policy, checkpoint["start"], "the checkpoint")
    elif s.init is not None:
        load_weights(policy, read_policy_record(s.init), s.init)

    moments = policy.normalizer.moments
    if s.ranges and checkpoint is None:
        Ranges(policy.network, s.ranges).move_start_inside(to_first=s.init is None)
    in_own_units = not moments.count and bool(s.ranges or is_controller(policy))
    s = replace(
        s, normalize=s.normalize or ("off" if moments.is_raw or in_own_units else "running")
    )
    if s.normalize == "off":
        if moments.count:
            raise InputError(
                f"{s.init} was trained on normalised observations. Use --normalize frozen to keep "
                "its statistics as they are."
            )
        policy.normalizer.set_moments(moments.raw())
    return s, policy


def _survey(s: Settings, named: NamedTask) -> list[list[Step]]:
    wanted = s.fitness != "episode" or _looks_for_bonus(s)
    seconds = (s.max_seconds or math.inf) / 10
    step = named.findings.step_seconds
    if wanted and not s.quiet and min(STEPS * step, seconds) > SLOW_SURVEY:
        text.say(
            f"A step takes {text.duration(step)}, so a first look at the task takes up to "
            f"{text.duration(min(STEPS * step, seconds))}."
        )
    return survey(named.task, named.vector, named.reuse_envs, seconds) if wanted else []


def _looks_for_bonus(s: Settings) -> bool:
    # A policy that works already has no need of help against standing still.
    return s.alive_bonus == "auto" and s.init is None and s.reward_clip is None


def _surveyed(s: Settings, policy: Policy, episodes: list[list[Step]]) -> Surveyed:
    bonus = alive_bonus(episodes) if episodes and _looks_for_bonus(s) else 0.0
    inputs = None
    if isinstance(s.first_inputs, int):
        inputs = list(range(min(s.first_inputs, len(policy.normalizer.shift))))
    return Surveyed(bonus if s.alive_bonus == "auto" else s.alive_bonus, inputs)


def _with_defaults(s: Settings, named: NamedTask, space: Subspace, segments: str) -> Settings:
    size = len(space.start)
    if not space.origin.isfinite().all():
        raise InputError("The network's weights hold NaN or infinity. Initialise them first.")
    one_hot = isinstance(named.facts.observation_space, gym.spaces.Discrete)
    if s.fitness != "episode":
        inputs = gym.spaces.flatdim(named.facts.observation_space)
        s = replace(s, **segment_defaults(s, inputs, size, one_hot, named.facts.limit))
    if s.fitness == "segment":
        return s
    if s.covariance == "auto":
        # The low-rank model has been measured on exact values alone, and not on noisy returns.
        s = replace(s, covariance="full" if size <= LARGEST_AUTO_FULL else "diagonal")
        if s.covariance != "full" and (s.fitness == "episode" or segments == "never"):
            warn(
                f"The search has {size:,} parameters, more than {LARGEST_AUTO_FULL}, so the "
                f"covariance is {s.covariance}. --covariance full overrides that."
            )
    return replace(s, **episode_defaults(s, space.inputs, size, one_hot))


def _start_as_given(s: Settings, space: Subspace, moments: Moments) -> Snapshot | None:
    """A start that the user brought competes. Their own network expects raw observations."""
    if s.init is None and Agent(s.agent).is_preset:
        return None
    return Snapshot(space.origin, moments if moments.count else moments.raw(), generation=0)


def _task_record(s: Settings, named: NamedTask) -> dict[str, Any]:
    spec = named.facts.registered
    if callable(s.env) and spec is not None and str(spec.entry_point).startswith("gymnasium."):
        s = replace(s, env=spec.id, env_kwargs={})  # a function that only calls `gym.make`
    return {name: value for name, value in export_settings(s).items() if name in TASK_SETTINGS}
