"""Open the task that a run's settings name, to train on it or to score a policy."""

from contextlib import ExitStack
from dataclasses import dataclass

from torchtpa.settings.defaults import SMALLEST_DEFAULT_POPSIZE
from torchtpa.settings.schema import Settings
from torchtpa.tasks.opening import TaskFacts, open_task, vector_facts
from torchtpa.tasks.task import Task
from torchtpa.tasks.vector import VectorSims, VectorTask


@dataclass(frozen=True)
class Opened:
    name: str
    task: Task | None
    facts: TaskFacts
    vector: VectorSims | None


def open_named(s: Settings, stack: ExitStack) -> Opened:
    vector = None
    if s.vector_env is not None and (s.env is None or s.backend == "vector"):
        rows = ((s.popsize or SMALLEST_DEFAULT_POPSIZE) + 2) * (s.episodes or 1)  # with the probes
        vector = VectorSims(VectorTask.named(s.vector_env, s.env_kwargs), rows, may_grow=True)
        stack.callback(vector.close)
        if s.env is None:
            return Opened(vector.task.name, None, vector_facts(vector, s.max_episode_steps), vector)
    task, facts = open_task(s.env, s.env_kwargs, s.wrappers, s.max_episode_steps)
    return Opened(task.name, task, facts, vector)
