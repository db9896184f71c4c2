"""Play a batch on simulators that step all its episodes together."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.policies.observations import Moments, as_seen
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.actor import Actor, Actors
from torchtpa.rollouts.interface import Batch, EpisodeError, Outcome, SegmentBatch, Transitions
from torchtpa.rollouts.segments import STRETCH_ON_DEVICE, SegmentRunner
from torchtpa.rollouts.statistics import EpisodeStatistics
from torchtpa.tasks.batched_env import Array, BatchedEnv
from torchtpa.tasks.infos import numbers_in
from torchtpa.tasks.task import ENDLESS
from torchtpa.utils.errors import InputError, OutOfTime

# The statistics take a stretch of steps at a time. Only then must the host wait for a device.
STRETCH_ON_HOST = 128
# The observations that one stretch keeps on the host hold at most this many numbers.
STRETCH_NUMBERS = 1 << 20


class LockstepRunner:
    """A rollout runner on a batched environment. Each episode has a row."""

    def __init__(
        self,
        envs: BatchedEnv,
        limit: int,
        policy: Policy,
        device: torch.device,
        imposed: bool = False,
    ) -> None:
        """Prepare to play on a batched environment.

        Episodes that an `imposed` limit ends count as cut off.
        """
        self.envs, self.limit, self.policy = envs, limit, policy
        self.device, self.imposed = device, imposed
        self.actors: Actors | None = None
        self.segments = SegmentRunner(
            envs,
            limit if imposed or not envs.resets_itself else ENDLESS,
            policy.masked,
            self._actors_for,
        )

    def run(self, batch: Batch) -> Outcome:
        self.segments.is_intact = False
        count = len(batch.seeds)
        size = self.envs.room(count, batch.training)
        if size < count:
            return Outcome.join(
                [self.run(batch.part(slice(at, at + size))) for at in range(0, count, size)]
            )
        try:
            with np.errstate(all="ignore"):  # Rows that have ended may overflow harmlessly.
                return self._run(batch)
        except (InputError, OutOfTime):
            raise
        except Exception as error:
            raise EpisodeError(f"{type(error).__name__}: {error}", int(batch.seeds[0])) from error

    def slots(self, wanted: int) -> int:
        return self.envs.rows or wanted

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        return self.segments.run(batch)

    def close(self) -> None:
        self.envs.close()

    def _run(self, batch: Batch) -> Outcome:
        envs, count = self.envs, len(batch.seeds)
        observations = envs.reset(batch.seeds)
        actor = self._actors_for(observations).loaded_with(batch)
        episodes = np.arange(len(observations))
        policies = np.resize(batch.rows, len(episodes))
        actor.assign(policies, np.full(len(episodes), -1))
        statistics = EpisodeStatistics(len(episodes), batch.shaping)
        alive = episodes < count
        cut = np.zeros(count, bool)
        moments, infos = Moments.empty(observations.shape[1]), []

        left = min(self.limit, batch.horizon or self.limit)
        while (before := alive[episodes]).any():
            batch.check_time()
            patience = statistics.patience_left(episodes[before]).min()
            steps = int(min(left, _longest_stretch(observations), patience))
            seen, rewards, ended = self._stretch(actor, observations, steps, ~before, batch)
            observations, left = seen[-1], left - len(rewards)
            counted, broken, going = _counted(before, _finite(seen), ended)
            statistics.add(episodes, np.where(counted, rewards, 0.0), counted.sum(0))
            statistics.returns[episodes[broken]] = math.nan
            going &= np.isfinite(statistics.returns[episodes])
            alive[episodes] = going & (statistics.patience_left(episodes) > 0)
            if not left:
                cut, alive = alive[:count] & self.imposed, np.zeros_like(alive)
            going = alive[episodes]
            if batch.training:
                moments += _moments(seen[:-1], counted)
            if (batch.training or batch.reported) and actor.on_host and envs.costly_rows:
                infos += [numbers_in(envs.info(int(r))) for r in np.flatnonzero(before & ~going)]
            if envs.drops_rows and actor.on_host and going.any() and not going.all():
                kept = np.flatnonzero(going)
                episodes, observations = episodes[kept], observations[kept]
                envs.keep(kept)
                actor.assign(policies[episodes], kept)

        return statistics.outcome(cut & (statistics.lengths[:count] == self.limit), moments, infos)

    def _stretch(
        self, actor: Actor, observations: Array, steps: int, over: np.ndarray, batch: Batch
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """Play some steps.

        Return the observations around them, and rewards and endings (steps, rows).
        """
        envs, act, on_host, masked = self.envs, actor.together, actor.on_host, self.policy.masked
        enough = int(over.sum()) + 1 if self.envs.costly_rows else len(over)
        seen, rewards, endings = [observations], [], []
        for _ in range(steps):
            observations, reward, ended = envs.step(
                act(actor.outputs(observations), envs.mask if masked else None)
            )
            seen.append(observations)
            rewards.append(reward)
            endings.append(ended)
            if batch.tally:
                batch.tally(len(over), 0)
            if on_host and 1 in ended.tobytes():  # This costs a tenth of .any().
                over = over | ended
                if over.tobytes().count(1) >= enough:
                    break
        if on_host:
            return np.array(seen), np.array(rewards, np.float64), np.array(endings)
        table = torch.stack(rewards).cpu().double().numpy()
        return torch.stack(seen), table, torch.stack(endings).cpu().numpy() != 0

    def _actors_for(self, observations: Array) -> Actors:
        """Return the actors for these observations, on whichever device those are."""
        if self.actors is None:
            on_host = not isinstance(observations, Tensor)
            self.actors = Actors(
                self.policy, self.device if on_host else observations.device, on_host
            )
        return self.actors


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
