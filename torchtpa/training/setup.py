"""From settings to the parts of a run, each with its own few values.

Whatever can be refused is refused here, before a file is written.
"""

import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtpa.backends import open_backend
from torchtpa.backends.base import Backend, Job
from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.cmaes.rules import TPA, Rule
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.devices import require_device
from torchtpa.errors import InputError
from torchtpa.policies.agents import Agent
from torchtpa.policies.file import load_weights, read_policy_record
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Shaping
from torchtpa.runs.opening import open_named
from torchtpa.settings.defaults import search_defaults
from torchtpa.settings.schema import Settings
from torchtpa.tasks.opening import TaskFacts
from torchtpa.tasks.task import Task
from torchtpa.training.episodes import EpisodeCount
from torchtpa.training.judge import Judge
from torchtpa.training.search import PolicySearch, SearchPlan
from torchtpa.training.subspace import Subspace
from torchtpa.workers.crew import Crew


@dataclass(frozen=True)
class Setup:
    settings: Settings  # with every default resolved
    name: str
    task: Task | None
    facts: TaskFacts
    policy: Policy
    search: PolicySearch
    backend: Backend
    judge: Judge
    lazy_workers: bool


def set_up(
    s: Settings,
    stack: ExitStack,
    checkpoint: dict[str, Any] | None = None,
    lazy_workers: bool = False,
) -> Setup:
    require_device(s.device)
    opened = open_named(s, stack)
    name, task, facts = opened.name, opened.task, opened.facts
    agent = Agent(s.agent, s.hidden, s.activation, s.bias)
    policy = Policy(agent, facts.observation_space, facts.action_space, s.seed)
    if checkpoint is not None:
        load_weights(policy, checkpoint["start"], "the checkpoint")
    elif s.init is not None:
        load_weights(policy, read_policy_record(s.init), s.init)

    space = Subspace(policy, s.first_inputs, keep_others=s.init is not None)
    size = len(space.start)
    if not space.origin.isfinite().all():
        raise InputError("The network's weights hold NaN or infinity. Initialise them first.")
    if s.covariance == "auto" and size > LARGEST_AUTO_FULL:
        warnings.warn(
            f"The search has {size:,} parameters, more than {LARGEST_AUTO_FULL}, so the "
            "covariance is diagonal. --covariance full overrides that.",
            stacklevel=1,
        )
        s = replace(s, covariance="diagonal")
    threshold = math.inf if facts.threshold is None else facts.threshold
    s = replace(
        s,
        covariance="full" if s.covariance == "auto" else s.covariance,
        max_episode_steps=s.max_episode_steps if task is None else task.limit,
        reuse_envs=facts.forgetful if s.reuse_envs is None else s.reuse_envs,
        target=threshold if s.target is None else s.target,
        **search_defaults(s, space.inputs, size),
    )
    assert s.popsize and s.episodes and s.target is not None
    crew = Crew(s.workers, s.ray, s.worker_timeout, s.popsize * s.episodes, lazy_workers)
    shaping = Shaping(s.alive_bonus, s.reward_clip, s.patience)
    job = Job(
        name,
        task,
        facts,
        policy,
        shaping,
        torch.device(s.device),
        bool(s.reuse_envs),
        s.tensor_env,
        opened.vector,
    )
    search = PolicySearch(_search_plan(s, len(space.origin)), space, policy.normalizer.moments)
    backend = open_backend(s.backend, job, crew, stack)
    judge = Judge(backend.evaluation, backend.check_share, s.target, s.eval_episodes, s.seed)
    s = replace(s, workers=crew.workers)
    return Setup(s, name, task, facts, policy, search, backend, judge, crew.lazy)


def _search_plan(s: Settings, weights: int) -> SearchPlan:
    assert s.popsize and s.episodes and s.max_episodes and s.stall_generations and s.sigma_limits
    limits = s.sigma_limits[0], s.sigma_limits[1]
    rule: str | Rule = s.step_size
    if s.step_size in ("tpa", "tpa-lagged"):
        lagged = s.step_size == "tpa-lagged"
        rule = TPA(s.alpha, s.probe_width, s.beta, s.smoothing, lagged, s.postpone_mean)

    def new_optimizer(start: Tensor, popsize: int, seed: int) -> CMAES:
        return CMAES(
            start.to(s.device),
            s.sigma,
            popsize=popsize,
            step_size=rule,
            covariance=s.covariance,
            decomposition=s.decomposition,
            sigma_limits=limits,
            maximize=True,
            seed=seed,
            tolerances=Tolerances(stagnation=100),
        )

    return SearchPlan(
        new_optimizer,
        s.popsize,
        EpisodeCount(s.episodes, s.max_episodes, s.stall_generations),
        s.horizon,
        s.horizon_doubling,
        s.restarts,
        s.seed,
        episode_bytes=1000 + (8 * weights if s.backend != "gymnasium" else 0),
    )
