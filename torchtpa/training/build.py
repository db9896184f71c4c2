"""From what the user said to the parts of a run, for a new one or a resumed one.

Whatever can be refused is refused here, before a file is written.
"""

import math
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.parallel.spawner import Spawner
from torchtpa.policies.agents import Agent
from torchtpa.policies.file import load_weights, read_policy_record
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.runs.named_task import NamedTask, open_named, open_scored
from torchtpa.settings.layers import given_by_user, merge, new_run_settings, require_task
from torchtpa.settings.schema import OPENING_SETTINGS, Settings, export_settings
from torchtpa.tasks.info import EnvInfo
from torchtpa.training.backends import Backend, open_backend
from torchtpa.training.config import PolicyInfo, RunConfig
from torchtpa.training.evaluator import Evaluator
from torchtpa.training.gains import is_controller
from torchtpa.training.heuristics.random_rollouts import STEPS, random_rollouts, with_findings
from torchtpa.training.methods.base import Problem, Snapshot
from torchtpa.training.methods.ranges import Ranges
from torchtpa.training.methods.subspace import Subspace
from torchtpa.training.portfolio import Portfolio
from torchtpa.training.resolve import resolve
from torchtpa.training.unused import unused_options
from torchtpa.utils import text, user_code
from torchtpa.utils.devices import require_device
from torchtpa.utils.errors import InputError, warn

# What policy.pt needs, so that it can be evaluated without its run folder.
TASK_SETTINGS = set(OPENING_SETTINGS) - {"agent", "config"}
# The user is told if checking the task may take more seconds than this.
SLOW_SURVEY = 3.0


@dataclass(frozen=True)
class Setup:
    """The parts of a run, which the trainer and its callbacks work with."""

    config: RunConfig
    named: NamedTask  # the task that is trained on
    scored: NamedTask  # the task on which policies are scored
    curriculum: Callable[..., Any] | None
    policy: Policy  # the policy with which the run begins
    portfolio: Portfolio
    backend: Backend
    evaluator: Evaluator
    workers: Spawner
    may_change: bool  # whether the scored task is the user's own object, which they could change


def new_setup(layers: list[dict[str, Any]], stack: ExitStack) -> Setup:
    said = merge(*layers)
    require_task(said)
    start = read_policy_record(said["init"]) if "init" in said else None
    # The task is opened first, to know whose preset applies.
    named = open_named(Settings(**said), stack, start)
    options = new_run_settings(layers, named.info.registered)
    setup = _setup(options, given_by_user(layers), named, stack, None)
    for message in unused_options(setup.config, layers, options):
        warn(message)
    return setup


def resumed_setup(s: Settings, checkpoint: dict[str, Any], stack: ExitStack) -> Setup:
    """Set a run up as it was when it began. The trainer loads the rest."""
    return _setup(s, (), open_named(s, stack, checkpoint["start"]), stack, checkpoint)


def _setup(
    s: Settings,
    given: Collection[str],
    named: NamedTask,
    stack: ExitStack,
    checkpoint: dict[str, Any] | None,
) -> Setup:
    require_device(s.device)
    s = replace(s, reuse_envs=named.reuse_envs, copies=named.copies)
    s, policy = _first_policy(s, named, checkpoint)
    curriculum = _curriculum(s)
    scoring, scored = open_scored(s, named, stack)
    for task in (named, scored):
        task.require_fit(policy)
    env = replace(_surveyed(s, named, checkpoint), threshold=scored.info.threshold)
    inputs = tuple(range(len(policy.normalizer.shift)))
    inputs = inputs[: s.first_inputs] if isinstance(s.first_inputs, int) else inputs
    inputs = tuple(checkpoint["surveyed"]["inputs"] or inputs) if checkpoint else inputs
    space = Subspace(policy, inputs, keep_others=s.init is not None)
    if not space.origin.isfinite().all():
        raise InputError("The network's weights hold NaN or infinity. Initialise them first.")
    about = PolicyInfo(len(space.start), inputs, bool(policy.initial_state(1)))
    config = resolve(s, env, about, given)
    _warn_of_diagonal(s, config, about)
    policy.task = _task_record(scoring, scored)
    portfolio = Portfolio(Problem(config, policy, env))
    lazy = bool(checkpoint and checkpoint["lazy_workers"])
    # The simulator may allow only one copy in all.
    workers = 1 if s.workers == "auto" and s.copies == 1 else s.workers
    useful = config.segments.rows if "segment" in config.methods else 1
    if "episode" in config.methods:
        useful = max(useful, config.episodes.popsize * config.episodes.episodes)
    spawner = Spawner(workers, s.ray, s.worker_timeout, useful, lazy)
    backend = open_backend(s, named, policy, spawner, stack)
    s = replace(s, workers=spawner.workers)
    if s.workers is not None:
        config = replace(config, stored={**config.stored, "workers": s.workers})
    start = _start_as_given(s, space, policy.normalizer.moments)
    evaluation = backend.evaluation
    # It is played on this machine, and in this process until workers are worth starting.
    if scored is not named:
        local = Spawner(1 if s.ray else s.workers, None, s.worker_timeout, s.eval_episodes, True)
        evaluation = open_backend(
            replace(scoring, ray=None), scored, policy, local, stack
        ).evaluation
    evaluator = Evaluator(config, evaluation, backend.check_share, start)
    if backend.name == "vector" and named.vector is not None and not named.vector.may_grow:
        evaluator.rows = named.vector.rows if scored is named else 0
        _warn_of_idle_rows(config, named.vector.rows)
    return Setup(
        config=config,
        named=named,
        scored=scored,
        curriculum=curriculum,
        policy=policy,
        portfolio=portfolio,
        backend=backend,
        evaluator=evaluator,
        workers=spawner,
        may_change=callable(s.eval_env) if s.eval_env else bool(callable(s.env) or s.wrappers),
    )


def _curriculum(s: Settings) -> Callable[..., Any] | None:
    function = user_code.load(s.curriculum) if isinstance(s.curriculum, str) else s.curriculum
    if function is not None:
        user_code.require_arguments(function, "The curriculum", ("progress",), {})
    return function


def _first_policy(
    s: Settings, named: NamedTask, checkpoint: dict[str, Any] | None
) -> tuple[Settings, Policy]:
    agent = Agent(s.agent, s.hidden, s.activation, s.bias, s.squash)
    policy = Policy(agent, named.info.observation_space, named.info.action_space, s.seed)
    policy.masked = s.action_masks and named.info.masked
    if checkpoint is not None:
        load_weights(policy, checkpoint["start"], "the checkpoint")
    elif s.init is not None:
        load_weights(policy, read_policy_record(s.init), user_code.name_of(s.init))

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
                f"{user_code.name_of(s.init)} was trained on normalised observations. Use "
                "--normalize frozen to keep its statistics as they are."
            )
        policy.normalizer.set_moments(moments.raw())
    return s, policy


def _surveyed(s: Settings, named: NamedTask, checkpoint: dict[str, Any] | None) -> EnvInfo:
    """Return the task's record, with what random rollouts show if any default depends on that."""
    if checkpoint is not None:  # Its searches are on file, and the rest is in its options.
        return replace(named.info, alive_bonus=checkpoint["surveyed"]["alive_bonus"])
    # A policy that works already has no need of help against standing still.
    wants_bonus = s.alive_bonus == "auto" and s.init is None and s.reward_clip is None
    if s.fitness == "episode" and not wants_bonus:
        return named.info
    seconds = (s.max_seconds or math.inf) / 10
    step = named.info.step_seconds
    if not s.quiet and min(STEPS * step, seconds) > SLOW_SURVEY:
        text.say(
            f"A step takes {text.duration(step)}, so checking the task before training takes up to "
            f"{text.duration(min(STEPS * step, seconds))}."
        )
    episodes = random_rollouts(named.task, named.vector, named.reuse_envs, seconds)
    info = with_findings(named.info, episodes)
    return info if wants_bonus else replace(info, alive_bonus=0.0)


def _warn_of_idle_rows(config: RunConfig, rows: int) -> None:
    used = (config.episodes.popsize + 2) * config.episodes.episodes
    if config.methods[0] == "episode" and 2 * used < rows:
        warn(
            f"Whole episodes use {used:,} of the simulator's {rows:,} rows, and the others idle. "
            "Raise --popsize or --episodes, lower --copies, or use --fitness segment."
        )


def _warn_of_diagonal(s: Settings, config: RunConfig, policy: PolicyInfo) -> None:
    is_diagonal = s.covariance == "auto" and config.episodes.covariance != "full"
    if is_diagonal and config.methods[0] == "episode":
        warn(
            f"The search has {policy.weights:,} parameters, more than {LARGEST_AUTO_FULL}, so the "
            "covariance is diagonal. --covariance full overrides that."
        )


def _start_as_given(s: Settings, space: Subspace, moments: Moments) -> Snapshot | None:
    """Return the start that the user brought, if any, so that it can compete with the result."""
    if s.init is None and Agent(s.agent).is_preset:
        return None
    return Snapshot(space.origin, moments if moments.count else moments.raw(), generation=0)


def _task_record(s: Settings, named: NamedTask) -> dict[str, Any]:
    spec = named.info.registered
    if callable(s.env) and spec is not None and str(spec.entry_point).startswith("gymnasium."):
        # The user's function only calls `gym.make`, so the id can stand for it.
        s = replace(s, env=spec.id, env_kwargs={})
    return {name: value for name, value in export_settings(s).items() if name in TASK_SETTINGS}
