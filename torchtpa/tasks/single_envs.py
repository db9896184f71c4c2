"""Ordinary Gymnasium environments as the rows of a batched one."""

import math
import pickle
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import leaves, same_shapes
from torchtpa.tasks.batched_env import BatchedEnv
from torchtpa.tasks.episode_info import EpisodeInfo
from torchtpa.tasks.task import EnvInfo, Task, try_make, was_cut
from torchtpa.tasks.team import agent_in_turn
from torchtpa.utils.errors import InputError

# More live environments than this would save little overhead, and cost cache and memory.
SLOTS = 32
BULKY_SLOTS = 6  # HalfCheetah steps a fifth slower with 16 live than with 4 to 8
NUMBERS = frozenset((float, int, np.float64, np.float32))
STEP_CONTRACT = (
    "reset must return (observation, info) and step (observation, reward, terminated, truncated, "
    "info), with observations that fit observation_space."
)


@dataclass(slots=True)
class _Episode:
    """The episode that is running in one row."""

    env: gym.Env
    stage: bytes  # the curriculum's keywords with which the environment was built
    info: EpisodeInfo = field(default_factory=EpisodeInfo)
    is_usable: bool = True  # An environment that has met NaN is not used again.


class SingleEnvs(BatchedEnv):
    """A `BatchedEnv` that steps one environment for each row, and can reset any row alone."""

    costly_rows, takes_single_actions, keeps_time = True, True, True

    def __init__(
        self, task: Task, info: EnvInfo, policy: Policy, reuse: bool, copies: int | None
    ) -> None:
        """Prepare to build environments when they are needed, and to keep them if `reuse`."""
        self.task, self.facts, self.policy, self.reuse = task, info, policy, reuse
        self.most_rows = copies or math.inf
        self.slots = copies or (BULKY_SLOTS if task.bulky else SLOTS)
        self.episodes: list[_Episode] = []
        self.idle: list[gym.Env] = []
        self.stage, self.reports = b"", False

        space = policy.observation_space
        boxes = [leaf for _, leaf in leaves(space, "") if isinstance(leaf, gym.spaces.Box)]
        self.dtype = np.result_type(np.float32, *(np.dtype(box.dtype) for box in boxes))
        is_box = isinstance(space, gym.spaces.Box)
        self.flatten: Any = None if is_box else partial(gym.spaces.flatten, space)
        self.shape = (space.shape if is_box else None) or (gym.spaces.flatdim(space),)

    def prepare(self, stage: bytes, reported: bool) -> None:
        # What is reported gets new environments, in case their factory has changed meanwhile.
        if reported and not self.reports:
            self.close()
        elif stage != self.stage:  # Those in use finish their episodes, and are then closed.
            self._close_idle()
        self.stage, self.reports = stage, reported

    def room(self, wanted: int, may_grow: bool) -> int:
        # Where an episode depends on earlier ones, a score is that of one copy in a plain loop.
        return 1 if self.reports and self.facts.remembers else min(wanted, self.slots)

    def reset(self, seeds: np.ndarray) -> np.ndarray:
        self._end_episodes()
        self.mask = None
        self.latest = np.zeros((len(seeds), *self.shape), self.dtype)
        for row, seed in enumerate(seeds.tolist()):
            self.row_at_fault = row
            self.episodes.append(_Episode(self._borrow(), self.stage))
            self._begin(row, seed)
        return self.latest.reshape(len(seeds), -1).copy()

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        self.latest = self.latest.copy()  # The caller has kept the last step's observations.
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            self.row_at_fault = row
            self._give_back(self.episodes.pop(row))
            self.episodes.insert(row, _Episode(self._borrow(), self.stage))
            self._begin(row, seed)
        return self.latest[rows].reshape(len(rows), -1)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step each environment, except those whose action is None. NaN ends an episode."""
        count, flatten = len(self.episodes), self.flatten
        table = self.latest = self.latest.copy()
        rewards, ended = np.zeros(count), np.zeros(count, bool)
        self.truncated = np.zeros(count, bool)
        try:
            for row, episode in enumerate(self.episodes):
                if (action := actions[row]) is None:
                    continue
                observation, reward, terminated, truncated, info = episode.env.step(action)
                table[row] = observation if flatten is None else flatten(observation)
                rewards[row] = reward if type(reward) in NUMBERS else one_reward(reward)
                if info:
                    episode.info.add(info)
                if self.mask is not None or (info and "action_mask" in info):
                    self._read_mask(row, info)
                if terminated or truncated:
                    ended[row], self.truncated[row] = True, not terminated
        except Exception as error:
            self.row_at_fault, episode.is_usable = row, False
            if error.__traceback__ is not None and error.__traceback__.tb_next is None:
                error.add_note(STEP_CONTRACT)  # It came from reading what the environment returned.
            raise
        flat = table.reshape(count, -1)
        if not math.isfinite(np.add.reduce(flat, None) + np.add.reduce(rewards)):
            for row in np.flatnonzero(~(np.isfinite(flat).all(1) & np.isfinite(rewards))).tolist():
                ended[row], self.episodes[row].is_usable = True, False
        return flat, rewards, ended

    def keep(self, rows: np.ndarray) -> None:
        kept = rows.tolist()
        for row in set(range(len(self.episodes))).difference(kept):
            self._give_back(self.episodes[row])
        self.episodes, self.latest = [self.episodes[row] for row in kept], self.latest[rows]
        self.mask = None if self.mask is None else self.mask[rows]

    def info(self, row: int) -> dict[str, Any]:
        return self.episodes[row].info.summary()

    def agents_in_turn(self) -> list[Any]:
        return [agent_in_turn(episode.env) for episode in self.episodes]

    def was_cut(self, row: int) -> bool:
        return self.facts.imposed and bool(self.truncated[row]) and was_cut(self.episodes[row].env)

    def close(self) -> None:
        self._end_episodes()
        self._close_idle()

    def _begin(self, row: int, seed: int) -> None:
        episode = self.episodes[row]
        observation, info = episode.env.reset(seed=seed)
        self.latest[row] = observation if self.flatten is None else self.flatten(observation)
        episode.info.last.update(info or {})
        self._read_mask(row, info)

    def _read_mask(self, row: int, info: Any) -> None:
        """Note which actions are legal. Without a mask in `info`, all are."""
        mask = None if self.policy.ignores_masks else self.policy.decoder.mask_in(info)
        env = self.episodes[row].env
        if mask is None and self.policy.masked and env.has_wrapper_attr("action_masks"):
            # This is where sb3-contrib's MaskablePPO finds them.
            mask = self.policy.decoder.read_mask(env.get_wrapper_attr("action_masks")())
        if self.mask is None and mask is not None:
            self.mask, self.has_given_mask = np.ones((len(self.latest), len(mask)), bool), True
        if self.mask is not None:
            self.mask[row] = True if mask is None else mask

    def _borrow(self) -> gym.Env:
        if self.idle:
            return self.idle.pop()
        began = time.perf_counter()
        env = self._built_for_stage() if self.stage else self.task.make()
        self.building_seconds += time.perf_counter() - began
        return env

    def _give_back(self, episode: _Episode) -> None:
        if self.reuse and episode.is_usable and episode.stage == self.stage:
            self.idle.append(episode.env)
        else:
            episode.env.close()

    def _end_episodes(self) -> None:
        while self.episodes:
            self._give_back(self.episodes.pop())

    def _close_idle(self) -> None:
        while self.idle:
            self.idle.pop().close()

    def _built_for_stage(self) -> gym.Env:
        keywords = pickle.loads(self.stage)
        try:
            env = try_make(self.task, **keywords)
        except InputError as error:
            raise InputError(f"The curriculum gave {', '.join(keywords)}. {error}") from error
        for role in ("observation_space", "action_space"):
            if not same_shapes(getattr(env, role), getattr(self.policy, role)):
                env.close()
                raise InputError(
                    f"The curriculum changes the {role} from {getattr(self.policy, role)} to "
                    f"{getattr(env, role)}, but one policy must fit all stages. Pad it to one size."
                )
        return env


def one_reward(reward: Any) -> float:
    """Return a step's reward as a number, whatever array or tensor holds it."""
    numbers = np.asarray(reward.detach().cpu() if isinstance(reward, torch.Tensor) else reward)
    if numbers.size != 1:
        raise InputError(
            f"The environment's reward has {numbers.size} numbers, and a search ranks by one. "
            "Combine them with a wrapper, such as gymnasium.wrappers.TransformReward."
        )
    return float(numbers.item())
