"""A trained policy with its task, as `eval`, `play` and `export` open it."""

from contextlib import ExitStack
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
from torchtpa.rollouts.interface import Batch, EpisodeError, Rollouts, Shaping
from torchtpa.rollouts.lockstep import LockstepPlayer
from torchtpa.rollouts.player import Player
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.opening import Opened, open_named
from torchtpa.settings.layers import explicit_layers, merge
from torchtpa.settings.resume import require_code_named, without_markers
from torchtpa.settings.schema import Settings, read_settings
from torchtpa.storage import reading
from torchtpa.vector import Layout


class SavedRun:
    def __init__(self, path: str, flags: dict[str, Any], *, with_task: bool = True) -> None:
        self.file = policy_file(path)
        self.record = read_policy_record(self.file)
        self.said = without_markers(merge(*explicit_layers(flags)))
        with reading(self.file):
            self.stored = read_settings(self.record["task"], str(self.file))
            needed = (self.stored if with_task else {}) | {"agent": self.record["agent"]["source"]}
        if "env" in self.stored | self.said:  # which then does the scoring
            needed.pop("vector_env", None)
        require_code_named(needed, self.said)
        self.policy = restore_policy(self.record, self.said.get("agent"), str(self.file))

    def open(self, stack: ExitStack) -> Opened:
        opened = open_named(Settings(**(self.stored | self.said)), stack)
        spaces = opened.facts.observation_space, opened.facts.action_space
        require_same_shapes(self.record, *spaces, str(self.file))
        return opened

    def evaluate(self, episodes: int, seed: int) -> tuple[str, np.ndarray]:
        """The task's name, and the returns of episodes that no run plays."""
        weights = Layout.of(self.policy.network).flatten()
        seeds = episode_seeds(seed, Purpose.LATER, 0, episodes)
        batch = Batch.of(weights[None], seeds[None], self.policy.normalizer.moments)
        with ExitStack() as stack, one_thread():
            opened = self.open(stack)
            player: Rollouts
            if opened.task is not None:
                player = Player(opened.task, self.policy, Shaping(), CPU, opened.facts.forgetful)
                stack.callback(player.close)
            elif opened.vector is not None:
                player = LockstepPlayer(
                    opened.vector, opened.facts.limit, self.policy, Shaping(), CPU
                )
            try:
                return opened.name, player.run(batch).returns
            except EpisodeError as error:
                summary, at = error.args
                raise RolloutError(
                    f"{opened.name} failed on episode seed {at}: {summary}"
                ) from error.__cause__
