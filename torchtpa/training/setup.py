"""From settings to everything that a run needs. Whatever can be refused is refused here,
before a file is written.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

from torchtpa.cmaes.strategy import LARGEST_AUTO_FULL
from torchtpa.errors import InputError
from torchtpa.policies.agents import Agent
from torchtpa.policies.file import load_weights, read_policy_record
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.task import Task, TaskFacts, open_task
from torchtpa.training.machine import Machine, require_device
from torchtpa.training.search import PolicySearch, search_defaults
from torchtpa.training.settings import Settings, export_settings
from torchtpa.training.subspace import Subspace

TASK_SETTINGS = ("env", "env_kwargs", "wrappers", "max_episode_steps", "reuse_envs")


@dataclass(frozen=True)
class Setup:
    settings: Settings  # with every default resolved
    task: Task
    facts: TaskFacts
    policy: Policy
    search: PolicySearch
    machine: Machine

    def task_record(self) -> dict[str, Any]:
        """What policy.pt needs, so that it can be evaluated without its run folder."""
        return {k: v for k, v in export_settings(self.settings).items() if k in TASK_SETTINGS}


def set_up(s: Settings, machine: Machine, checkpoint: dict[str, Any] | None) -> Setup:
    require_device(s.device)
    task, facts = open_task(s.env, s.env_kwargs, s.wrappers, s.max_episode_steps)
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
        max_episode_steps=task.limit,
        reuse_envs=facts.forgetful if s.reuse_envs is None else s.reuse_envs,
        target=threshold if s.target is None else s.target,
        **search_defaults(s, space.inputs, size),
    )
    search = PolicySearch(s, space, policy.normalizer.moments)
    machine.open(s, task, facts, policy)
    return Setup(replace(s, workers=machine.workers), task, facts, policy, search, machine)
