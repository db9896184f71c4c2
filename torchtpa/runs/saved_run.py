"""A trained policy with its task, as `eval`, `play` and `export` open it."""

from typing import Any

import numpy as np

from torchtpa.devices import CPU, one_thread
from torchtpa.errors import RolloutError
from torchtpa.policies.file import (
    policy_file,
    read_policy_record,
    require_same_shapes,
    restore_policy,
)
from torchtpa.rollouts.interface import Batch, EpisodeError, Shaping
from torchtpa.rollouts.player import Player
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.settings.layers import explicit_layers, merge
from torchtpa.settings.resume import require_code_named, without_markers
from torchtpa.settings.schema import Settings, read_settings
from torchtpa.storage import reading
from torchtpa.tasks.opening import TaskFacts, open_task
from torchtpa.tasks.task import Task
from torchtpa.vector import Layout


class SavedRun:
    def __init__(self, path: str, flags: dict[str, Any], *, with_task: bool = True) -> None:
        self.file = policy_file(path)
        self.record = read_policy_record(self.file)
        self.said = without_markers(merge(*explicit_layers(flags)))
        with reading(self.file):
            self.stored = read_settings(self.record["task"], str(self.file))
            needed = (self.stored if with_task else {}) | {"agent": self.record["agent"]["source"]}
        require_code_named(needed, self.said)
        self.policy = restore_policy(self.record, self.said.get("agent"), str(self.file))

    def open_task(self) -> tuple[Task, TaskFacts]:
        s = Settings(**(self.stored | self.said))
        task, facts = open_task(s.env, s.env_kwargs, s.wrappers, s.max_episode_steps)
        require_same_shapes(
            self.record, facts.observation_space, facts.action_space, str(self.file)
        )
        return task, facts

    def evaluate(self, episodes: int, seed: int) -> tuple[str, np.ndarray]:
        """The task's name, and the returns of episodes that no run plays."""
        task, facts = self.open_task()
        weights = Layout.of(self.policy.network).flatten()
        seeds = episode_seeds(seed, Purpose.LATER, 0, episodes)
        batch = Batch.of(weights[None], seeds[None], self.policy.normalizer.moments)
        player = Player(task, self.policy, Shaping(), CPU, facts.forgetful)
        try:
            with one_thread():
                return task.name, player.run(batch).returns
        except EpisodeError as error:
            summary, at = error.args
            raise RolloutError(
                f"{task.name} failed on episode seed {at}: {summary}"
            ) from error.__cause__
        finally:
            player.close()
