"""From settings to the parts of a run, each with its own few values.

Whatever can be refused is refused here, before a file is written.
"""

import math
import warnings
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

import gymnasium as gym
import torch

from torchtpa.backends import open_backend
from torchtpa.backends.base import Backend, Job
from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.devices import require_device
from torchtpa.errors import InputError
from torchtpa.policies.agents import Agent
from torchtpa.policies.file import load_weights, read_policy_record
from torchtpa.policies.networks import DenseNetwork
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Shaping
from torchtpa.runs.opening import Opened
from torchtpa.settings.defaults import search_defaults
from torchtpa.settings.schema import Settings
from torchtpa.training.judge import Contender, Judge
from torchtpa.training.planning import plan_search
from torchtpa.training.search import PolicySearch
from torchtpa.training.subspace import Subspace
from torchtpa.training.tuning import survival
from torchtpa.training.tuning.inputs import useful_inputs
from torchtpa.training.tuning.survey import survey
from torchtpa.workers.crew import Crew


@dataclass(frozen=True)
class Surveyed:
    """What the settings, or else a survey of the task, made of its rewards and inputs."""

    alive_bonus: float
    inputs: list[int] | None  # None for all
    largest_fine: float | None = None  # only in stored runs, which go on as they began


@dataclass(frozen=True)
class Setup:
    settings: Settings  # with every default resolved
    opened: Opened
    surveyed: Surveyed
    policy: Policy
    search: PolicySearch
    backend: Backend
    judge: Judge
    lazy_workers: bool

    def unchanging_state(self) -> dict[str, Any]:
        return {"surveyed": asdict(self.surveyed), "lazy_workers": self.lazy_workers}


def set_up(
    s: Settings, opened: Opened, stack: ExitStack, checkpoint: dict[str, Any] | None = None
) -> Setup:
    require_device(s.device)
    facts, findings = opened.facts, opened.findings
    s = replace(s, reuse_envs=opened.reuse_envs, copies=1 if findings.alone else s.copies)
    s, policy = _first_policy(s, opened, checkpoint)
    stored = checkpoint and checkpoint.get("surveyed")
    surveyed = Surveyed(**stored) if stored else _survey(s, opened, policy)
    space = Subspace(policy, surveyed.inputs, keep_others=s.init is not None)
    s = _whole_budget(s, opened, space)
    search = PolicySearch(plan_search(s, policy, space, surveyed.inputs, facts.limit))

    assert s.popsize and s.episodes and s.target is not None
    lazy = bool(checkpoint and checkpoint["lazy_workers"])
    workers = 1 if s.workers == "auto" and s.copies == 1 else s.workers  # one may be all there is
    crew = Crew(workers, s.ray, s.worker_timeout, s.popsize * s.episodes, lazy)
    job = Job(
        name=opened.name,
        task=opened.task,
        facts=facts,
        policy=policy,
        shaping=Shaping(surveyed.alive_bonus, s.reward_clip, s.patience, surveyed.largest_fine),
        device=torch.device(s.device),
        reuse_envs=opened.reuse_envs,
        copies=s.copies,
        trace=findings.trace,
        tensor_env=s.tensor_env,
        vector=opened.vector,
    )
    backend = open_backend(s.backend, job, crew, stack)
    start = _start_as_given(s, space, policy.normalizer.moments)
    judge = Judge(backend.evaluation, backend.check_share, s.target, s.eval_episodes, s.seed, start)
    s = replace(s, workers=crew.workers)
    return Setup(s, opened, surveyed, policy, search, backend, judge, crew.lazy)


def _first_policy(
    s: Settings, opened: Opened, checkpoint: dict[str, Any] | None
) -> tuple[Settings, Policy]:
    agent = Agent(s.agent, s.hidden, s.activation, s.bias)
    policy = Policy(agent, opened.facts.observation_space, opened.facts.action_space, s.seed)
    policy.masked = s.action_masks and opened.findings.masked
    if checkpoint is not None:
        load_weights(policy, checkpoint["start"], "the checkpoint")
    elif s.init is not None:
        load_weights(policy, read_policy_record(s.init), s.init)

    moments = policy.normalizer.moments
    s = replace(s, normalize=s.normalize or ("off" if moments.is_raw else "running"))
    if s.normalize == "off":
        if moments.count:
            raise InputError(
                f"{s.init} was trained on normalised observations. Use --normalize frozen to keep "
                "its statistics as they are."
            )
        policy.normalizer.set_moments(moments.raw())
    return s, policy


def _survey(s: Settings, opened: Opened, policy: Policy) -> Surveyed:
    # A policy that works already has no need of help against standing still, and needs its inputs.
    for_bonus = s.alive_bonus == "auto" and s.init is None and s.reward_clip is None
    for_inputs = s.first_inputs == "auto" and s.init is None
    for_inputs &= isinstance(policy.network, DenseNetwork)
    episodes = (
        survey(opened.task, opened.vector, opened.reuse_envs) if for_bonus or for_inputs else []
    )
    inputs = useful_inputs(episodes) if for_inputs else None
    if isinstance(s.first_inputs, int):
        inputs = list(range(min(s.first_inputs, len(policy.normalizer.shift))))
    if for_bonus:
        return Surveyed(survival.alive_bonus(episodes), inputs)
    return Surveyed(0.0 if s.alive_bonus == "auto" else s.alive_bonus, inputs)


def _whole_budget(s: Settings, opened: Opened, space: Subspace) -> Settings:
    size, threshold = len(space.start), opened.facts.threshold
    if not space.origin.isfinite().all():
        raise InputError("The network's weights hold NaN or infinity. Initialise them first.")
    if s.covariance == "auto":
        # The low-rank model has been measured on exact values alone, and not on noisy returns.
        s = replace(s, covariance="full" if size <= LARGEST_AUTO_FULL else "diagonal")
        if s.covariance != "full":
            warnings.warn(
                f"The search has {size:,} parameters, more than {LARGEST_AUTO_FULL}, so the "
                f"covariance is {s.covariance}. --covariance full overrides that.",
                stacklevel=1,
            )
    if s.target is None:
        s = replace(s, target=math.inf if threshold is None else threshold)
    one_hot = isinstance(opened.facts.observation_space, gym.spaces.Discrete)
    return replace(s, **search_defaults(s, space.inputs, size, one_hot))


def _start_as_given(s: Settings, space: Subspace, moments: Moments) -> Contender | None:
    """A start that the user brought competes. Their own network expects raw observations."""
    if s.init is None and Agent(s.agent).is_preset:
        return None
    return Contender(space.origin, moments if moments.count else moments.raw(), generation=0)
