"""The one loop over whole episodes: all rows of a batched environment step together."""

import math
import time
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchtpa.policies.observations import Moments, as_seen
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.actor import Actor, Actors
from torchtpa.rollouts.interface import (
    Batch,
    Outcome,
    SegmentBatch,
    Shaping,
    Transitions,
    blaming_episode,
)
from torchtpa.rollouts.remembering import Remembering
from torchtpa.rollouts.segments import STRETCH_ON_DEVICE, SegmentRunner
from torchtpa.tasks.batched_env import Array, BatchedEnv
from torchtpa.tasks.episode_info import numbers_in
from torchtpa.tasks.task import ENDLESS, EnvInfo

# The totals take a stretch of steps at a time. Only then must the host wait for a device.
STRETCH_ON_HOST = 128
# The observations that one stretch keeps on the host hold at most this many numbers.
STRETCH_NUMBERS = 1 << 20
# The share of time spent on building means little before this many seconds of play.
TELLING_SECONDS = 0.5


class Runner:
    """A rollout runner in this process. Each episode has a row of a batched environment."""

    def __init__(
        self, envs: BatchedEnv, info: EnvInfo, policy: Policy, device: torch.device
    ) -> None:
        if policy.traces is not None:
            envs = cast(BatchedEnv, Remembering(envs, policy, is_team=bool(info.team)))
        self.envs, self.actors = envs, Actors(policy, device)
        self.limit = ENDLESS if envs.keeps_time else info.limit
        self.imposed = info.imposed  # whether episodes that reach the limit count as cut off
        ends_by_itself = envs.resets_itself and not info.imposed
        self.segments = SegmentRunner(envs, ENDLESS if ends_by_itself else self.limit, self.actors)
        self.seeded = policy.convention.seeded
        self.seconds = 0.0  # the time spent on playing

    def run(self, batch: Batch) -> Outcome:
        began, count = time.perf_counter(), len(batch.seeds)
        self.segments.is_intact = False
        self.envs.prepare(batch.stage, batch.reported)
        size = self.envs.room(count, batch.training)
        starts = range(0, count, size)
        parts = [batch] if size >= count else [batch.part(slice(at, at + size)) for at in starts]
        with self.seeded(int(batch.seeds[0])):
            outcome = Outcome.join([self._play(part) for part in parts])
        return self._with_remarks(outcome, began)

    def slots(self, wanted: int) -> int:
        return int(self.envs.rows or min(wanted, self.envs.most_rows))

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        began = time.perf_counter()
        self.envs.prepare(batch.stage, reported=False)
        with self.seeded(int(batch.seeds[0, 0])):
            transitions = self.segments.run(batch)
        return self._with_remarks(transitions, began)

    def close(self) -> None:
        self.segments.is_intact = False
        self.envs.close()

    def _with_remarks(self, result: Any, began: float) -> Any:
        self.seconds += time.perf_counter() - began
        is_telling = self.seconds > TELLING_SECONDS
        building = self.envs.building_seconds / self.seconds if is_telling else 0.0
        return replace(result, building=building, masked=self.envs.has_given_mask)

    def _play(self, batch: Batch) -> Outcome:
        """Play episodes that all have room at once."""
        envs, count = self.envs, len(batch.seeds)
        episodes = np.arange(count)  # the episode in each row
        # Rows that have ended may overflow harmlessly.
        with (
            blaming_episode(lambda: batch.seeds[episodes[envs.row_at_fault]]),
            np.errstate(all="ignore"),
        ):
            observations = envs.reset(batch.seeds)
            episodes = np.arange(len(observations))  # A simulator may have more rows than are used.
            policies = np.resize(batch.rows, len(episodes))
            actor = self.actors.loaded_with(batch, observations)
            actor.assign(policies, np.full(len(episodes), -1))
            totals = _Totals(len(episodes), batch.shaping)
            alive, cut = episodes < count, np.zeros(len(episodes), bool)
            moments, infos = Moments.empty(observations.shape[1]), []
            looks_at_endings = actor.on_host and envs.costly_rows

            left = min(self.limit, batch.horizon or self.limit)
            while alive.any():
                patience = totals.patience_left(episodes[alive]).min()
                steps = int(min(left, _longest_stretch(observations), patience))
                seen, rewards, ended = self._stretch(actor, observations, steps, ~alive, batch)
                observations, left = seen[-1], left - len(rewards)
                counted, broken, going = _counted(alive, _finite(seen), ended)
                totals.add(episodes, np.where(counted, rewards, 0.0), counted.sum(0))
                totals.returns[episodes[broken]] = math.nan
                going &= np.isfinite(totals.returns[episodes])
                going &= totals.patience_left(episodes) > 0
                if not left:
                    cut[episodes] = going & self.imposed & (totals.lengths[episodes] == self.limit)
                    going[:] = False
                if batch.training:
                    moments += _moments(seen[:-1], counted)
                if looks_at_endings and (batch.training or batch.reported):
                    for row in np.flatnonzero(alive & ~going).tolist():
                        infos.append(numbers_in(envs.info(row)))
                        cut[episodes[row]] |= envs.was_cut(row)
                alive = going
                if envs.drops_rows and actor.on_host and alive.any() and not alive.all():
                    kept = np.flatnonzero(alive)
                    episodes, observations, alive = episodes[kept], observations[kept], alive[kept]
                    envs.keep(kept)
                    actor.assign(policies[episodes], kept)
        return totals.outcome(cut[:count], moments, infos)

    def _stretch(
        self, actor: Actor, observations: Array, steps: int, over: np.ndarray, batch: Batch
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """Play some steps. Return the observations around them, their rewards and their endings.

        `over` marks the rows that have ended before. The tables are (steps, rows).
        """
        envs, on_host = self.envs, actor.on_host
        enough = int(over.sum()) + 1 if envs.costly_rows else len(over)
        seen, rewards, endings = [observations], [], []
        for _ in range(steps):
            batch.check_time()
            actions = actor.actions(actor.outputs(observations), envs)
            observations, reward, ended = envs.step(actions)
            seen.append(observations)
            rewards.append(reward)
            endings.append(ended)
            if batch.tally:
                batch.tally(len(over), 0)
            if on_host and np.count_nonzero(ended):
                over = over | ended
                if np.count_nonzero(over) >= enough:
                    break
        if on_host:
            return np.array(seen), np.array(rewards, np.float64), np.array(endings)
        table = torch.stack(rewards).cpu().double().numpy()
        return torch.stack(seen), table, torch.stack(endings).cpu().numpy() != 0


class _Totals:
    """Each episode's return and length: the one place where shaping and patience apply."""

    def __init__(self, episodes: int, shaping: Shaping) -> None:
        self.shaping = shaping
        self.returns, self.clipped, self.high = np.zeros((3, episodes))
        # A peak is the step after which the shaped return was highest.
        self.lengths, self.peaks = np.zeros((2, episodes), np.int64)

    def add(self, episodes: np.ndarray, rewards: np.ndarray, steps: np.ndarray) -> None:
        """Add some steps. Each episode has a column of `rewards`, with zeros after its `steps`."""
        before = self.lengths[episodes]
        # Rewards are added in order, so that no return depends on where the stretches began.
        self.returns[episodes] = np.vstack([self.returns[episodes], rewards]).cumsum(0)[-1]
        self.lengths[episodes] += steps
        curve = np.vstack([self.clipped[episodes], self.shaping.clipped(rewards)]).cumsum(0)
        self.clipped[episodes] = curve[-1]
        if self.shaping.patience:
            taken = before + np.minimum(np.arange(len(curve))[:, None], steps)
            fitness = curve - self.shaping.alive_bonus * taken
            rose = fitness.max(0) > self.high[episodes]
            self.peaks[episodes] = np.where(rose, before + fitness.argmax(0), self.peaks[episodes])
            self.high[episodes] = np.maximum(self.high[episodes], fitness.max(0))

    def patience_left(self, episodes: np.ndarray) -> np.ndarray:
        """Return the steps that each may still take without a new high in its fitness."""
        return (self.shaping.patience or math.inf) - (self.lengths - self.peaks)[episodes]

    def outcome(self, cut: np.ndarray, moments: Moments, infos: list[dict[str, float]]) -> Outcome:
        """Return the outcome of the first `len(cut)` episodes."""
        table = np.vstack([self.returns, self.clipped - self.shaping.alive_bonus * self.lengths])
        table[:, ~np.isfinite(self.returns)] = math.nan
        returns, fitness = table[:, : len(cut)]
        return Outcome(returns, fitness, self.lengths[: len(cut)], cut, moments, infos)


def _counted(alive: np.ndarray, finite: np.ndarray, ended: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return which steps of a stretch count, which rows met NaN, and which have not ended.

    Tables are (steps, rows). `finite` is of the observations, from before the first step on.
    """
    going = np.logical_and.accumulate(np.vstack([alive, ~ended]))
    counted = (going & np.logical_and.accumulate(finite))[:-1]
    return counted, (np.vstack([alive, counted]) & ~finite).any(0), going[-1]


def _longest_stretch(observations: Array) -> int:
    if isinstance(observations, Tensor):
        return STRETCH_ON_DEVICE
    rows, inputs = observations.shape
    return max(4, min(STRETCH_ON_HOST, STRETCH_NUMBERS // (rows * inputs)))


def _finite(seen: Array) -> np.ndarray:
    if isinstance(seen, Tensor):
        return ((seen * 0).sum(2) == 0).cpu().numpy()
    finite: Any = np.isfinite(seen)
    # The first form is faster.
    return np.ones(seen.shape[:2], bool) if finite.all() else finite.all(2)


def _moments(seen: Array, counted: np.ndarray) -> Moments:
    if isinstance(seen, Tensor):
        return Moments.of_tensor(seen, torch.tensor(counted, device=seen.device))
    if not counted.any():
        return Moments.empty(seen.shape[2])
    return Moments.of(as_seen(seen.reshape(counted.size, -1) if counted.all() else seen[counted]))
