"""Open the task that a run's settings name, to train on it or to score a policy."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.recipe import Recipe
from torchtpa.settings.defaults import SMALLEST_DEFAULT_POPSIZE
from torchtpa.settings.schema import Settings
from torchtpa.tasks.checks import Findings, check_task, check_vector
from torchtpa.tasks.opening import TaskFacts, open_task, vector_facts
from torchtpa.tasks.task import Task
from torchtpa.tasks.vector import PRIVILEGED, VectorAdapter, VectorTask


@dataclass(frozen=True)
class NamedTask:
    """The task that the settings name, opened and checked."""

    name: str
    task: Task | None  # None where a vector environment is all there is
    facts: TaskFacts
    findings: Findings
    vector: VectorAdapter | None
    reuse_envs: bool
    copies: int | None

    def recipe(self, policy: Policy) -> Recipe | None:
        episodes, copies = (self.facts.limit, self.facts.imposed), (self.reuse_envs, self.copies)
        if self.task is None:
            return None
        return Recipe(self.task, policy, *episodes, *copies, self.findings.trace)


def open_named(s: Settings, stack: ExitStack, record: dict[str, Any] | None = None) -> NamedTask:
    """`record` is that of a stored policy, which must get the observations that it knows."""
    vector = None
    if s.vector_env is not None and (s.env is None or s.backend in ("auto", "vector")):
        rows = ((s.popsize or SMALLEST_DEFAULT_POPSIZE) + 2) * (s.episodes or 1)  # with the probes
        rows = s.copies or (SMALLEST_DEFAULT_POPSIZE if s.fitness == "segment" else rows)
        recipe = VectorTask.named(s.vector_env, s.env_kwargs)
        known = record["observation_space"].get("keys", ()) if record else ()
        vector = VectorAdapter(
            recipe, rows, s.copies is None, s.env is not None or PRIVILEGED in known
        )
        stack.callback(vector.close)
        findings = check_vector(vector)
        if s.env is None:
            facts = vector_facts(vector, s.max_episode_steps)
            return NamedTask(recipe.name, None, facts, findings, vector, True, s.copies)
    task, facts = open_task(s.env, s.env_kwargs, s.wrappers, s.max_episode_steps)
    reuse_envs = facts.forgetful if s.reuse_envs is None else s.reuse_envs
    findings = check_task(task, reuse_envs, s.copies)
    copies = 1 if findings.alone else s.copies
    return NamedTask(task.name, task, facts, findings, vector, reuse_envs, copies)
