"""Play a batch in this process: many live environments, one forward pass for each step."""

import math
import sys
import time
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchtpa.policies.observations import Moments, as_seen
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import leaves
from torchtpa.rollouts.actor import Actors
from torchtpa.rollouts.copies import Copies
from torchtpa.rollouts.episode import Episode
from torchtpa.rollouts.interface import Batch, EpisodeError, Outcome, SegmentBatch, Transitions
from torchtpa.rollouts.segments import SegmentRunner
from torchtpa.rollouts.statistics import EpisodeStatistics
from torchtpa.tasks.exploring import one_reward
from torchtpa.tasks.infos import numbers_in
from torchtpa.tasks.single_envs import SingleEnvs
from torchtpa.tasks.task import ENDLESS, Task, was_cut
from torchtpa.utils.errors import InputError

# More live environments than this would save little overhead, and cost cache and memory.
SLOTS = 32
BULKY_SLOTS = 6  # HalfCheetah steps a fifth slower with 16 live than with 4 to 8
# Observations join the statistics in blocks of about this many numbers.
HISTORY_NUMBERS = 1 << 14
# Finished episodes are recorded in groups of this many.
RECORDED_TOGETHER = 64
# The share of time spent on building means little before this many seconds of play.
TELLING_SECONDS = 0.5
NUMBERS = frozenset((float, int, np.float64, np.float32))
UNLIMITED = np.array([math.inf])
STEP_CONTRACT = (
    "reset must return (observation, info) and step (observation, reward, terminated, truncated, "
    "info), with observations that fit observation_space."
)


class Runner:
    """A rollout runner on Gymnasium environments. Each running episode has a slot."""

    reports_on_new_envs = False

    def __init__(
        self,
        task: Task,
        policy: Policy,
        device: torch.device,
        reuse_envs: bool,
        copies: int | None = None,
        imposed: bool = False,
    ) -> None:
        """Prepare to play on single environments.

        Episodes that an `imposed` limit ends count as cut off.
        """
        self.task, self.imposed, self.envs = task, imposed, Copies(task, policy, reuse_envs)
        self.actors = Actors(policy, device)
        self.actor, self.decoder, self.masked = self.actors.made[()], policy.decoder, policy.masked
        self.room = copies or (BULKY_SLOTS if self.actor.in_numpy and task.bulky else SLOTS)
        self.seconds = 0.0  # the time spent on playing
        self.live: list[Episode] = []
        self.was_reported = False
        self.copies, rows = copies, SingleEnvs(self.envs.borrow, self.envs.give_back, policy)
        self.segments = SegmentRunner(rows, ENDLESS, policy.masked, lambda _: self.actors)

        # One buffer for all live observations; each episode writes into a view of its row.
        space, self.inputs = policy.observation_space, len(policy.normalizer.shift)
        boxes = [leaf for _, leaf in leaves(space, "") if isinstance(leaf, gym.spaces.Box)]
        dtype = np.result_type(np.float32, *(np.dtype(box.dtype) for box in boxes))
        self.buffer = np.zeros((self.room, self.inputs), dtype)
        is_box = isinstance(space, gym.spaces.Box)
        self.flatten: Any = None if is_box else partial(gym.spaces.flatten, space)
        self.views = [row.reshape(space.shape or -1) if is_box else row for row in self.buffer]

    def run(self, batch: Batch) -> Outcome:
        began, count = time.perf_counter(), len(batch.seeds)
        self._end_segments()
        self.envs.enter(batch.stage)
        self.batch, self.rows, self.seeds = batch, batch.rows.tolist(), batch.seeds.tolist()
        self.statistics = EpisodeStatistics(count, batch.shaping)
        self.cut = np.zeros(count, bool)
        self.finished: list[Episode] = []
        self.infos: list[dict[str, float]] = []
        self.moments = Moments.empty(self.inputs)
        self.history = bytearray()
        self.started = self.clock = 0
        # What is reported gets new environments, in case their factory has changed meanwhile.
        # Episodes are still live if the last batch raised.
        if self.live or (batch.reported and not self.was_reported):
            self.close()
        self.was_reported = batch.reported
        self.actor = self.actors.loaded_with(batch)
        self._refill([])
        while self.live:
            self._refill(self._play_until_one_ends())
        self._absorb_history()
        self._record([])
        outcome = self.statistics.outcome(self.cut, self.moments, self.infos)
        return replace(outcome, building=self._building_share(began))

    def slots(self, wanted: int) -> int:
        return min(wanted, self.copies or wanted)

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        began = time.perf_counter()
        self.envs.enter(batch.stage)
        transitions = self.segments.run(batch)
        return replace(transitions, building=self._building_share(began))

    def close(self) -> None:
        self._end_segments()
        while self.live:
            self.envs.give_back(self.live.pop().env, usable=False)
        self.envs.close()

    def _end_segments(self) -> None:
        self.segments.is_intact = False
        self.segments.envs.close()

    def _building_share(self, began: float) -> float:
        self.seconds += time.perf_counter() - began
        return self.envs.seconds / self.seconds if self.seconds > TELLING_SECONDS else 0.0

    def _play_until_one_ends(self) -> list[Episode]:
        """Step all live episodes until one ends.

        This is the hot loop, so all else is left for later.
        """
        live, flatten, act, masked = self.live, self.flatten, self.actor.each, self.masked
        outputs = self.actor.outputs
        observations, history = self.buffer[: len(live)], self.history
        training, horizon = self.batch.training, self.batch.horizon or sys.maxsize
        first_cut = min(episode.began for episode in live) + horizon
        next_look = self.clock + self._patience_left(live).min()
        ended: list[Episode] = []
        tally = self.batch.tally
        while True:
            if 0 in np.isfinite(observations).tobytes():  # This costs a third of .all().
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
            actions = act(outputs(observations), self._masks() if masked else None)
            self.clock += 1
            try:
                for episode, action in zip(live, actions):  # noqa: B905
                    observation, reward, terminated, truncated, info = episode.step(action)
                    episode.view[...] = observation if flatten is None else flatten(observation)
                    episode.rewards.append(
                        reward if type(reward) in NUMBERS else one_reward(reward)
                    )
                    if info:
                        episode.info.add(info)
                    if masked:
                        episode.mask = self.decoder.mask_in(info)
                    if terminated or truncated:
                        episode.terminated = terminated
                        ended.append(episode)
            except Exception as error:
                raise self._blame(episode.index, error) from error
            if tally:
                tally(len(live), len(ended))
            if self.clock == first_cut:
                ended = [e for e in live if e.began + horizon == first_cut or e in ended]
            if self.clock == next_look:
                left = self._patience_left(live)
                ended = [e for e, steps in zip(live, left, strict=True) if not steps or e in ended]
                next_look = self.clock + left.min()

    def _patience_left(self, live: list[Episode]) -> np.ndarray:
        if not self.statistics.shaping.patience:
            return UNLIMITED
        self._record(live)
        return self.statistics.patience_left(np.array([episode.index for episode in live]))

    def _masks(self) -> np.ndarray:
        free = np.ones(sum(self.decoder.widths), bool)
        return np.array([free if episode.mask is None else episode.mask for episode in self.live])

    def _refill(self, ended: list[Episode]) -> None:
        """Fill the slots of ended episodes: from the last slot, and then with new ones."""
        live = self.live
        for episode in reversed(ended):
            self._finish(episode)
            last = live.pop()
            if last is not episode:
                live[episode.slot] = last
                self.views[episode.slot][...] = last.view
                last.view = self.views[episode.slot]
        while len(live) < self.room and self.started < len(self.seeds):
            self._start(self.started)
            self.started += 1
        if live:
            self.actor.assign([self.rows[e.index] for e in live], [e.slot for e in live])
            for slot, episode in enumerate(live):
                episode.slot = slot

    def _start(self, index: int) -> None:
        try:
            env = self.envs.borrow()
            episode = Episode(index, env, self.clock)
            episode.view = self.views[len(self.live)]
            self.live.append(episode)
            observation, info = env.reset(seed=self.seeds[index])
            episode.view[...] = observation if self.flatten is None else self.flatten(observation)
            episode.info.last.update(info or {})
            episode.mask = self.decoder.mask_in(info) if self.masked else None
        except InputError:
            raise
        except Exception as error:
            raise self._blame(index, error) from error

    def _finish(self, episode: Episode) -> None:
        self.cut[episode.index] = self.imposed and not episode.terminated and was_cut(episode.env)
        total = self.statistics.returns[episode.index] + sum(episode.rewards)
        usable = not episode.broken and math.isfinite(total)
        if not usable:
            self.statistics.returns[episode.index] = math.nan
        self.finished.append(episode)
        if len(self.finished) == RECORDED_TOGETHER:
            self._record([])
        if episode.info.last and (self.batch.training or self.batch.reported):
            self.infos.append(numbers_in(episode.info.summary()))
        is_spent = self.batch.reported and self.reports_on_new_envs
        self.envs.give_back(episode.env, usable and not is_spent)

    def _record(self, live: list[Episode]) -> None:
        """Hand the statistics the new rewards of these episodes and of the finished ones."""
        episodes, self.finished = [*self.finished, *live], []
        steps = np.array([len(episode.rewards) for episode in episodes], np.int64)
        rewards = np.zeros((steps.max(initial=0), len(episodes)))
        for column, episode in zip(rewards.T, episodes, strict=True):
            column[: len(episode.rewards)], episode.rewards = episode.rewards, []
        with np.errstate(invalid="ignore"):  # Infinite rewards of both signs add up to NaN.
            self.statistics.add(np.array([e.index for e in episodes], np.int64), rewards, steps)

    def _absorb_history(self) -> None:
        if self.history:
            self.moments += Moments.of(
                as_seen(np.frombuffer(self.history, self.buffer.dtype).reshape(-1, self.inputs))
            )
            self.history.clear()

    def _blame(self, index: int, error: Exception) -> EpisodeError:
        summary = f"{type(error).__name__}: {error}"
        if error.__traceback__ is not None and error.__traceback__.tb_next is None:
            # The error came from reading what the environment returned.
            summary += f". {STEP_CONTRACT}"
        return EpisodeError(summary, self.seeds[index])
