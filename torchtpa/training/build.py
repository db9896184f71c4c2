"""From what the user said to the parts of a run, for a new one or a resumed one.

Whatever can be refused is refused here, before a file is written.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from torchtpa.parallel.spread import Workers
from torchtpa.policies.agents import Agent
from torchtpa.policies.file import keep_actions, load_weights, read_policy_record
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Scorer, reported_as_rollout_error
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.controller import Controller
from torchtpa.runs.named_task import NamedTask, open_named, open_scored
from torchtpa.settings.conflicts import refuse_contradictions, refuse_unused
from torchtpa.settings.layers import (
    deciding_setting,
    given_by_user,
    implied_settings,
    merge,
    new_run_settings,
    require_task,
)
from torchtpa.settings.schema import OPENING_SETTINGS, Settings, export_settings, flag
from torchtpa.training.backends import Backend, InTurn, open_backend
from torchtpa.training.config import complete
from torchtpa.training.evaluator import Evaluator
from torchtpa.training.gains import is_controller
from torchtpa.training.imitation import imitate
from torchtpa.training.methods.base import Problem, Snapshot
from torchtpa.training.methods.segments.search import wanted_rows
from torchtpa.training.methods.subspace import Ranges, Subspace
from torchtpa.training.portfolio import Portfolio
from torchtpa.utils import user_code
from torchtpa.utils.devices import one_thread, require_device
from torchtpa.utils.errors import InputError, warn

# A policy knows these settings of its task, so that it can be scored without naming them again.
TASK_SETTINGS = set(OPENING_SETTINGS) - {"agent", "config"}


@dataclass(frozen=True)
class Setup:
    """The parts of a run, which the trainer and its callbacks work with."""

    settings: Settings  # complete, as `config.complete` returns them
    chosen_by: str | None  # why the run has only one search, unless --fitness said so
    named: NamedTask  # the task that is trained on
    scored: NamedTask  # the task on which policies are scored
    curriculum: Callable[..., Any] | None
    policy: Policy  # the policy with which the run begins
    portfolio: Portfolio
    backend: Backend
    evaluator: Evaluator
    workers: Workers
    controller_returns: list[float] | None  # on the final episodes, if the run began from one


def new_setup(layers: list[dict[str, Any]], stack: ExitStack) -> Setup:
    said = merge(*layers)
    require_task(said)
    is_saved = "init" in said and not user_code.names_controller(said["init"])
    start = read_policy_record(said["init"]) if is_saved else None
    # The task is opened first, to know whose preset applies.
    named = open_named(Settings(**said | implied_settings(layers)), stack, start)
    s = new_run_settings(layers, named.info.registered)
    refuse_contradictions(s)
    return _setup(s, given_by_user(layers), named, stack, None)


def resumed_setup(s: Settings, checkpoint: dict[str, Any], stack: ExitStack) -> Setup:
    """Set a run up as it was when it began. The trainer loads the rest."""
    return _setup(s, {}, open_named(s, stack, checkpoint["start"]), stack, checkpoint)


def _setup(
    s: Settings,
    given: dict[str, Any],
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
    policy.task = _task_record(scoring, scored)
    steps, to_beat = 0, checkpoint["controller_returns"] if checkpoint else None
    if checkpoint is None and user_code.names_controller(s.init):
        steps, to_beat = _learn_from_controller(s, policy, named, scored)

    env = replace(named.info, threshold=scored.info.threshold)
    inputs = tuple(range(len(policy.normalizer.shift)))[: s.first_inputs]
    inputs = tuple(checkpoint["inputs"]) if checkpoint else inputs
    space = Subspace(policy, inputs, keep_others=s.init is not None)
    if not space.origin.isfinite().all():
        raise InputError("The network's weights hold NaN or infinity. Initialise them first.")
    s = complete(s, env, space)
    refuse_unused(s, given)
    portfolio = Portfolio(Problem(s, policy, env, inputs))
    portfolio.run.env_steps = steps

    useful = (s.popsize or 1) * (s.episodes or 1) if s.fitness == "episode" else wanted_rows(s)
    count = 1 if s.workers == "auto" and s.copies == 1 else s.workers  # It may allow only one copy.
    lazy = bool(checkpoint and checkpoint["lazy_workers"])
    workers = Workers(count, s.ray, s.worker_timeout, useful, lazy)
    backend = open_backend(s, named, policy, workers, stack)
    s = replace(s, workers=workers.count)
    scorer: Scorer = backend.evaluation
    if scored is not named:
        # The scored task is played on this machine, in this process until workers are worth it.
        local = Workers(1 if s.ray else s.workers, None, s.worker_timeout, s.eval_episodes, True)
        scorer = open_backend(replace(scoring, ray=None), scored, policy, local, stack).evaluation
        if s.copies == s.workers == 1 and named.vector is None:
            scorer = InTurn(scorer, backend.training)
    start = _start_as_given(s, space, policy.normalizer.moments)
    evaluator = Evaluator(s, scorer, backend.check_share, start)
    if backend.name == "vector" and named.vector is not None and not named.vector.may_grow:
        evaluator.rows = named.vector.rows if scored is named else 0
        _warn_of_idle_rows(s, named.vector.rows)
    chosen_by = None if checkpoint else _why_chosen(given, policy)
    return Setup(
        s,
        chosen_by,
        named,
        scored,
        curriculum,
        policy,
        portfolio,
        backend,
        evaluator,
        workers,
        to_beat,
    )


def _learn_from_controller(
    s: Settings, policy: Policy, named: NamedTask, scored: NamedTask
) -> tuple[int, list[float]]:
    """Score the user's controller, and imitate it. Return the steps of that, and the returns."""
    if policy.is_recurrent:
        raise InputError("A recurrent network cannot imitate a controller. Use --memory instead.")
    seeds = episode_seeds(s.seed, Purpose.REPORTING, 0, s.eval_episodes)
    with reported_as_rollout_error(named.name), one_thread():
        returns = Controller(s.init, scored).play(seeds).returns.tolist()
        return imitate(policy, Controller(s.init, named), s), returns


def _why_chosen(given: dict[str, Any], policy: Policy) -> str | None:
    if (name := deciding_setting(given)) is None:
        return "the policy is recurrent" if policy.is_recurrent else None
    return None if name == "fitness" else f"{flag(name)} was given without --fitness"


def _curriculum(s: Settings) -> Callable[..., Any] | None:
    function = user_code.load(s.curriculum) if isinstance(s.curriculum, str) else s.curriculum
    if function is not None:
        user_code.require_arguments(function, "The curriculum", ("progress",), {})
    return function


def _first_policy(
    s: Settings, named: NamedTask, checkpoint: dict[str, Any] | None
) -> tuple[Settings, Policy]:
    agent = Agent(s.agent, s.hidden, s.activation, s.bias, s.squash, s.memory)
    policy = Policy(agent, named.info.observation_space, named.info.action_space, s.seed)
    policy.ignores_masks = not s.action_masks
    if checkpoint is not None:
        load_weights(policy, checkpoint["start"], "the checkpoint")
        policy.masked = checkpoint["start"]["masked"]
    elif s.init is not None and not user_code.names_controller(s.init):
        record = read_policy_record(s.init)
        load_weights(policy, record, user_code.name_of(s.init))
        keep_actions(policy, record, user_code.name_of(s.init))
        policy.masked = record["masked"] and s.action_masks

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


def _warn_of_idle_rows(s: Settings, rows: int) -> None:
    used = ((s.popsize or 0) + 2) * (s.episodes or 1)
    if s.fitness == "episode" and 2 * used < rows:
        warn(
            f"Whole episodes use {used:,} of the simulator's {rows:,} rows, and the others idle. "
            "Raise --popsize or --episodes, lower --copies, or use --fitness segment."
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
