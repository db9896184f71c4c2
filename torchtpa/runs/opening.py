"""Open the task that a run's settings name, to train on it or to score a policy."""

from contextlib import ExitStack
from dataclasses import dataclass

from torchtpa.settings.defaults import SMALLEST_DEFAULT_POPSIZE
from torchtpa.settings.schema import Settings
from torchtpa.tasks.checks import Findings, check_task
from torchtpa.tasks.opening import TaskFacts, open_task, vector_facts
from torchtpa.tasks.task import Task
from torchtpa.tasks.vector import VectorSims, VectorTask


@dataclass(frozen=True)
class Opened:
    name: str
    task: Task | None  # None where a vector environment is all there is
    facts: TaskFacts
    findings: Findings
    vector: VectorSims | None
    reuse_envs: bool


def open_named(s: Settings, stack: ExitStack) -> Opened:
    vector = None
    if s.vector_env is not None and (s.env is None or s.backend in ("auto", "vector")):
        rows = ((s.popsize or SMALLEST_DEFAULT_POPSIZE) + 2) * (s.episodes or 1)  # with the probes
        recipe = VectorTask.named(s.vector_env, s.env_kwargs)
        vector = VectorSims(recipe, s.copies or rows, may_grow=s.copies is None)
        stack.callback(vector.close)
        if s.env is None:
            facts = vector_facts(vector, s.max_episode_steps)
            return Opened(recipe.name, None, facts, Findings(vector.mask is not None), vector, True)
    task, facts = open_task(s.env, s.env_kwargs, s.wrappers, s.max_episode_steps)
    reuse_envs = facts.forgetful if s.reuse_envs is None else s.reuse_envs
    return Opened(
        task.name, task, facts, check_task(task, reuse_envs, s.copies), vector, reuse_envs
    )
