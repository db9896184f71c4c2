"""Play a batch in this process: many live environments, one forward pass for each step."""

import math
import sys
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.actor import Actor
from torchtpa.rollouts.episode import Episode, ShapedEpisode, numbers_in
from torchtpa.rollouts.interface import Batch, EpisodeError, Outcome, Shaping
from torchtpa.tasks.task import Task

SEATS = 32  # live environments; more would save little overhead, and cost cache and memory
BULKY_SEATS = 6  # HalfCheetah steps a fifth slower with 16 live than with 4 to 8
HISTORY_BYTES = 1 << 16  # observations join the statistics in blocks of about this size
STEP_CONTRACT = (
    "reset must return (observation, info) and step (observation, reward, terminated, truncated, "
    "info), with observations that fit observation_space."
)


class Player:
    def __init__(
        self, task: Task, policy: Policy, shaping: Shaping, device: torch.device, reuse_envs: bool
    ) -> None:
        self.task, self.shaping, self.reuse_envs = task, shaping, reuse_envs
        self.actor = Actor(policy, device)
        self.seats = BULKY_SEATS if self.actor.in_numpy and task.bulky else SEATS
        self.idle: list[gym.Env] = []
        self.live: list[Episode] = []

        # One buffer for all live observations; each episode writes into a view of its row.
        space, self.inputs = policy.observation_space, len(policy.normalizer.shift)
        self.buffer = np.zeros((self.seats, self.inputs), np.float32)
        is_box = isinstance(space, gym.spaces.Box)
        self.flatten: Any = None if is_box else partial(gym.spaces.flatten, space)
        self.views = [row.reshape(space.shape or -1) if is_box else row for row in self.buffer]

    def run(self, batch: Batch) -> Outcome:
        count = len(batch.seeds)
        self.batch, self.rows, self.seeds = batch, batch.rows.tolist(), batch.seeds.tolist()
        self.returns, self.shaped = np.empty(count), np.empty(count)
        self.lengths = np.empty(count, np.int64)
        self.infos: list[dict[str, float]] = []
        self.moments = Moments.empty(self.inputs)
        self.history = bytearray()
        self.started = self.clock = 0
        if self.live:  # the last batch raised
            self.close()
        self.actor.load(batch)
        self._reseat([])
        while self.live:
            self._reseat(self._play_until_one_ends())
        self._absorb_history()
        return Outcome(self.returns, self.shaped, self.lengths, self.moments, self.infos)

    def close(self) -> None:
        envs = [*self.idle, *(episode.env for episode in self.live)]
        self.idle, self.live = [], []
        for env in envs:
            env.close()

    def _play_until_one_ends(self) -> list[Episode]:
        """The hot loop. Whatever can wait until an episode ends is left out of it."""
        live, flatten, act = self.live, self.flatten, self.actor.each
        observations, history, training = (
            self.buffer[: len(live)],
            self.history,
            self.batch.training,
        )
        horizon = self.batch.horizon or sys.maxsize
        deadline = min(episode.began for episode in live) + horizon
        ended: list[Episode] = []
        while True:
            if 0 in np.isfinite(observations).tobytes():  # a third of the cost of .all()
                broken = [e for e in live if not np.isfinite(e.view).all()]
                for episode in broken:
                    episode.total = math.nan
                return [e for e in live if e in broken or e in ended]
            if ended:
                return ended
            if training:
                history += observations.tobytes()
                if len(history) > HISTORY_BYTES:
                    self._absorb_history()
            actions = act(observations)
            self.clock += 1
            try:
                for episode, action in zip(live, actions):  # noqa: B905
                    observation, reward, terminated, truncated, info = episode.step(action)
                    episode.view[...] = observation if flatten is None else flatten(observation)
                    episode.total += float(reward)
                    if info:
                        episode.info.update(info)
                    if terminated or truncated:
                        ended.append(episode)
            except Exception as error:
                raise self._blame(episode.index, error) from error
            if self.clock == deadline:
                ended = [e for e in live if e.began + horizon == deadline or e in ended]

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
            if self.batch.training and (shaping.reward_clip or shaping.patience):
                episode: Episode = ShapedEpisode(index, env, self.clock, shaping)
            else:
                episode = Episode(index, env, self.clock)
            episode.view = self.views[len(self.live)]
            self.live.append(episode)
            observation, info = env.reset(seed=self.seeds[index])
            episode.view[...] = observation if self.flatten is None else self.flatten(observation)
            episode.info.update(info or {})
        except Exception as error:
            raise self._blame(index, error) from error

    def _finish(self, episode: Episode) -> None:
        index, length = episode.index, self.clock - episode.began
        self.lengths[index] = length
        if math.isfinite(episode.total):
            self.returns[index] = episode.total
            self.shaped[index] = episode.shaped_total() - self.shaping.alive_bonus * length
        else:
            self.returns[index] = self.shaped[index] = math.nan
        if episode.info and self.batch.training:
            self.infos.append(numbers_in(episode.info))
        if self.reuse_envs and math.isfinite(episode.total):
            self.idle.append(episode.env)
        else:
            episode.env.close()

    def _absorb_history(self) -> None:
        if self.history:
            self.moments += Moments.of(
                np.frombuffer(self.history, np.float32).reshape(-1, self.inputs)
            )
            self.history.clear()

    def _blame(self, index: int, error: Exception) -> EpisodeError:
        summary = f"{type(error).__name__}: {error}"
        if error.__traceback__ is not None and error.__traceback__.tb_next is None:
            summary += f". {STEP_CONTRACT}"  # it came from reading what the environment returned
        return EpisodeError(summary, self.seeds[index])
