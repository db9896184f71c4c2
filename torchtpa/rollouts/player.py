"""Play a batch in this process: many live environments, one forward pass for each step."""

import math
import sys
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchtpa.policies.observations import Moments, as_seen
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import leaves
from torchtpa.rollouts.actor import Actors
from torchtpa.rollouts.episode import Episode, ImpatientEpisode, numbers_in
from torchtpa.rollouts.interface import Batch, EpisodeError, Outcome, Shaping
from torchtpa.tasks.exploring import one_reward
from torchtpa.tasks.task import Task

SEATS = 32  # live environments; more would save little overhead, and cost cache and memory
BULKY_SEATS = 6  # HalfCheetah steps a fifth slower with 16 live than with 4 to 8
HISTORY_NUMBERS = 1 << 14  # observations join the statistics in blocks of about this size
NUMBERS = frozenset((float, int, np.float64, np.float32))
STEP_CONTRACT = (
    "reset must return (observation, info) and step (observation, reward, terminated, truncated, "
    "info), with observations that fit observation_space."
)


class Player:
    def __init__(
        self,
        task: Task,
        policy: Policy,
        shaping: Shaping,
        device: torch.device,
        reuse_envs: bool,
        copies: int | None = None,
        imposed: bool = False,
    ) -> None:
        """Episodes that an `imposed` limit ends count as cut off."""
        self.task, self.shaping, self.reuse_envs, self.imposed = task, shaping, reuse_envs, imposed
        self.actors = Actors(policy, device)
        self.actor, self.decoder, self.masked = self.actors.made[0], policy.decoder, policy.masked
        self.seats = copies or (BULKY_SEATS if self.actor.in_numpy and task.bulky else SEATS)
        self.idle: list[gym.Env] = []
        self.live: list[Episode] = []

        # One buffer for all live observations; each episode writes into a view of its row.
        space, self.inputs = policy.observation_space, len(policy.normalizer.shift)
        boxes = [leaf for _, leaf in leaves(space, "") if isinstance(leaf, gym.spaces.Box)]
        dtype = np.result_type(np.float32, *(np.dtype(box.dtype) for box in boxes))
        self.buffer = np.zeros((self.seats, self.inputs), dtype)
        is_box = isinstance(space, gym.spaces.Box)
        self.flatten: Any = None if is_box else partial(gym.spaces.flatten, space)
        self.views = [row.reshape(space.shape or -1) if is_box else row for row in self.buffer]

    def run(self, batch: Batch) -> Outcome:
        count = len(batch.seeds)
        self.batch, self.rows, self.seeds = batch, batch.rows.tolist(), batch.seeds.tolist()
        self.returns = np.full(count, math.nan)
        self.shaped = np.full((count, len(batch.marks) + 1), math.nan)  # at the marks and the end
        self.lengths, self.cut = np.empty(count, np.int64), np.zeros(count, bool)
        self.infos: list[dict[str, float]] = []
        self.moments = Moments.empty(self.inputs)
        self.history = bytearray()
        self.started = self.clock = 0
        if self.live:  # the last batch raised
            self.close()
        self.actor = self.actors.loaded_with(batch)
        self._reseat([])
        while self.live:
            self._reseat(self._play_until_one_ends())
        self._absorb_history()
        shaped, early = self.shaped[:, -1], self.shaped[:, :-1]
        return Outcome(
            self.returns, shaped, early, self.lengths, self.cut, self.moments, self.infos
        )

    def close(self) -> None:
        envs = [*self.idle, *(episode.env for episode in self.live)]
        self.idle, self.live = [], []
        for env in envs:
            env.close()

    def _play_until_one_ends(self) -> list[Episode]:
        """The hot loop. Whatever can wait until an episode ends is left out of it."""
        live, flatten, act, masked = self.live, self.flatten, self.actor.each, self.masked
        observations, history = self.buffer[: len(live)], self.history
        training, horizon = self.batch.training, self.batch.horizon or sys.maxsize
        first_cut = min(episode.began for episode in live) + horizon
        ended: list[Episode] = []
        while True:
            if 0 in np.isfinite(observations).tobytes():  # a third of the cost of .all()
                for episode in live:
                    episode.broken = not np.isfinite(episode.view).all()
                return [e for e in live if e.broken or e in ended]
            if ended:
                return ended
            if training:
                history += observations.tobytes()
                if len(history) > HISTORY_NUMBERS * self.buffer.itemsize:
                    self._absorb_history()
            self.batch.check_time()
            actions = act(observations, self._masks() if masked else None)
            self.clock += 1
            try:
                for episode, action in zip(live, actions):  # noqa: B905
                    observation, reward, terminated, truncated, info = episode.step(action)
                    episode.view[...] = observation if flatten is None else flatten(observation)
                    episode.rewards.append(
                        reward if type(reward) in NUMBERS else one_reward(reward)
                    )
                    if info:
                        episode.info.update(info)
                    if masked:
                        episode.mask = self.decoder.mask_in(info)
                    if terminated or truncated:
                        episode.terminated = terminated
                        ended.append(episode)
            except Exception as error:
                raise self._blame(episode.index, error) from error
            if self.clock == first_cut:
                ended = [e for e in live if e.began + horizon == first_cut or e in ended]

    def _masks(self) -> np.ndarray:
        free = np.ones(sum(self.decoder.widths), bool)
        return np.array([free if episode.mask is None else episode.mask for episode in self.live])

    def _reseat(self, ended: list[Episode]) -> None:
        """Give each ended episode's seat to the next job, or else to the last seat's episode."""
        live = self.live
        for episode in reversed(ended):
            self._finish(episode)
            last = live.pop()
            if last is not episode:
                live[episode.seat] = last
                self.views[episode.seat][...] = last.view
                last.view = self.views[episode.seat]
        while len(live) < self.seats and self.started < len(self.seeds):
            self._start(self.started)
            self.started += 1
        if live:
            self.actor.seat([self.rows[e.index] for e in live], [e.seat for e in live])
            for seat, episode in enumerate(live):
                episode.seat = seat

    def _start(self, index: int) -> None:
        shaping = self.shaping
        try:
            env = self.idle.pop() if self.idle else self.task.make()
            if self.batch.training and shaping.patience:
                episode: Episode = ImpatientEpisode(index, env, self.clock, shaping)
            else:
                episode = Episode(index, env, self.clock)
            episode.view = self.views[len(self.live)]
            self.live.append(episode)
            observation, info = env.reset(seed=self.seeds[index])
            episode.view[...] = observation if self.flatten is None else self.flatten(observation)
            episode.info.update(info or {})
            episode.mask = self.decoder.mask_in(info) if self.masked else None
        except Exception as error:
            raise self._blame(index, error) from error

    def _finish(self, episode: Episode) -> None:
        index, rewards = episode.index, np.array(episode.rewards, float)
        self.lengths[index] = length = len(rewards)
        self.cut[index] = self.imposed and length == self.task.limit and not episode.terminated
        usable = not episode.broken and np.isfinite(rewards).all()
        if usable:
            steps = np.minimum([*self.batch.marks, length], length)
            curve = rewards.clip(*self.shaping.reward_limits).cumsum()
            self.returns[index] = rewards.cumsum()[-1]
            self.shaped[index] = curve[steps - 1] - self.shaping.alive_bonus * steps
        if episode.info and self.batch.training:
            self.infos.append(numbers_in(episode.info))
        if self.reuse_envs and usable:
            self.idle.append(episode.env)
        else:
            episode.env.close()

    def _absorb_history(self) -> None:
        if self.history:
            self.moments += Moments.of(
                as_seen(np.frombuffer(self.history, self.buffer.dtype).reshape(-1, self.inputs))
            )
            self.history.clear()

    def _blame(self, index: int, error: Exception) -> EpisodeError:
        summary = f"{type(error).__name__}: {error}"
        if error.__traceback__ is not None and error.__traceback__.tb_next is None:
            summary += f". {STEP_CONTRACT}"  # it came from reading what the environment returned
        return EpisodeError(summary, self.seeds[index])
