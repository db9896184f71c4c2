"""Play segments: each candidate takes a few steps of an episode that goes on after it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.rollouts.actor import Actors
from torchtpa.rollouts.interface import Running, SegmentBatch, Transitions, blaming_episode
from torchtpa.tasks.batched_env import Array, BatchedEnv
from torchtpa.tasks.episode_info import numbers_in

# A simulator on a device takes this many steps before the host fetches the results.
STRETCH_ON_DEVICE = 25


class _Log:
    """What a batch has played so far, with the steps along the first axis."""

    def __init__(self, slots: int, steps: int) -> None:
        self.before: list[Array] = []  # the observations that were acted on
        self.outputs: list[Array] = []
        self.after: list[Array] = []
        self.rewards = np.empty((steps, slots))
        self.terminated, self.ended = np.zeros((2, steps, slots), bool)
        self.valid = np.ones((steps + 1, slots), bool)
        self.episodes: list[list[Any]] = [[] for _ in range(slots)]  # those that each slot finished


class SegmentRunner:
    """A rollout runner that keeps a batched environment's episodes running from batch to batch.

    One that has not got the episodes which a batch goes on from, as after a crash, replays them.
    """

    def __init__(self, envs: BatchedEnv, limit: int, actors: Actors) -> None:
        self.envs, self.limit, self.actors = envs, limit, actors
        self.is_intact = False  # whether the environments are where the last batch left them

    def run(self, batch: SegmentBatch) -> Transitions:
        running, goes_on = batch.running, self._holds(batch.running)
        self.is_intact = False
        with blaming_episode(lambda: self.seeds[self.envs.row_at_fault]), np.errstate(all="ignore"):
            if not goes_on and not (running and self._replay(batch, running)):
                self._begin(batch.seeds[:, 0])
            transitions = self._play(batch)
        self.is_intact = True
        return transitions

    def _holds(self, running: Running | None) -> bool:
        if running is None or not self.is_intact:
            return False
        return np.array_equal([running.seeds, running.lengths], [self.seeds, self.lengths])

    def _begin(self, seeds: np.ndarray) -> None:
        self.seeds: np.ndarray = seeds.copy()
        self.returns, self.lengths = np.zeros(len(seeds)), np.zeros(len(seeds), np.int64)
        self.observations = self.envs.reset(seeds)

    def _replay(self, batch: SegmentBatch, running: Running) -> bool:
        """Replay the running episodes, and return whether that was possible.

        Each begins late enough for all to catch up together.
        """
        if self.envs.resets_itself:
            return False
        self._begin(running.seeds)
        actor = self.actors.loaded_with(batch, self.observations)
        for behind in range(running.lengths.max(), 0, -1):
            batch.check_time()
            begun = running.lengths >= behind
            actions = actor.actions(actor.array(running.outputs[:, -behind]), self.envs)
            if self.envs.takes_single_actions:
                actions = [a if own else None for a, own in zip(actions, begun, strict=True)]
            self.observations, _, done = self.envs.step(actions)
            # The seed does not determine the episode, so it cannot be replayed.
            if _on_host(done)[begun].any():
                return False
            self._reset_rows(np.flatnonzero(running.lengths == behind - 1))
        self.returns, self.lengths = running.returns.copy(), running.lengths.copy()
        return True

    def _play(self, batch: SegmentBatch) -> Transitions:
        envs, (slots, steps) = self.envs, batch.seeds[:, 1:].shape
        actor = self.actors.loaded_with(batch, self.observations)
        actor.assign(np.zeros(slots, np.int64), ())
        mutations, log = actor.array(batch.mutations), _Log(slots, steps)
        log.valid[0] = self.lengths >= 0
        unread = []  # the steps whose rewards and endings the host has yet to look at
        for t in range(steps):
            log.before.append(self.observations)
            log.outputs.append(actor.outputs(self.observations) + mutations[:, t // batch.length])
            self.observations, reward, done = envs.step(actor.actions(log.outputs[-1], envs))
            log.after.append(self.observations)
            unread.append((reward + self._nan_if_broken(), done, envs.truncated))
            if t == steps - 1 or len(unread) >= self._stretch():
                batch.check_time()
                if batch.tally:
                    batch.tally(slots * len(unread), 0)
                for at, step in enumerate(_all_on_host(unread), t + 1 - len(unread)):
                    self._read(log, at, *step, seeds=batch.seeds[:, at + 1], is_latest=at == t)
                unread = []
        return Transitions(
            obs=_stacked(log.before),
            next_obs=_stacked(log.after),
            rewards=log.rewards.T,
            terminated=log.terminated.T,
            ended=log.ended.T,
            valid=log.valid[:-1].T,
            outputs=_on_host(_stacked(log.outputs)[:, : 0 if envs.resets_itself else None]),
            last_seeds=self.seeds.copy(),
            last_lengths=self.lengths.copy(),
            last_returns=self.returns.copy(),
            episodes=[episode for of_slot in log.episodes for episode in of_slot],
        )

    def _nan_if_broken(self) -> Array:
        """Return 0 for each slot, or NaN if its observation holds NaN or infinity."""
        return (self.observations * 0).sum(1)

    def _stretch(self) -> int:
        """Return how many steps may be taken before the host looks at them."""
        if self.envs.resets_itself and isinstance(self.observations, Tensor):
            return min(STRETCH_ON_DEVICE, self.limit - int(self.lengths.max()))
        return 1

    def _read(
        self,
        log: _Log,
        t: int,
        reward: np.ndarray,
        done: np.ndarray,
        truncated: np.ndarray,
        *,
        seeds: np.ndarray,
        is_latest: bool,
    ) -> None:
        """Log step t's rewards and endings, and begin new episodes where that is due."""
        log.rewards[t] = reward
        self.returns += reward
        self.lengths += 1
        over = done
        if is_latest:  # Only here can the host itself end an episode.
            over = done | (self.lengths >= self.limit) | ~np.isfinite(self.returns)
        if not np.count_nonzero(over):
            return
        timed_out = done & truncated
        log.terminated[t] = done & ~timed_out
        log.valid[t] &= ~(timed_out & self.envs.hides_last_observation)
        for row in np.flatnonzero(over).tolist():
            info = {} if isinstance(self.observations, Tensor) else numbers_in(self.envs.info(row))
            log.episodes[row].append((float(self.returns[row]), int(self.lengths[row]), info))
        log.ended[t] = self._restart(over, done, seeds)
        log.valid[t + 1] = self.lengths >= 0

    def _restart(self, over: np.ndarray, done: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Begin new episodes in the slots that are `over`. Return the slots that did."""
        envs, rows = self.envs, np.flatnonzero(over)
        # A single row of such an environment cannot be reset.
        if envs.resets_itself and (over & ~done).any():
            self._begin(seeds)
            return np.ones_like(over)
        self.seeds[rows] = seeds[rows]
        self.returns[rows], self.lengths[rows] = 0, -envs.spends_a_step_on_reset
        if not envs.resets_itself:
            self._reset_rows(rows)
        return over

    def _reset_rows(self, rows: np.ndarray) -> None:
        if len(rows):
            fresh, kept = self.envs.reset_rows(rows, self.seeds[rows]), self.observations
            self.observations = kept.clone() if isinstance(kept, Tensor) else kept.copy()
            self.observations[rows.tolist()] = fresh


def _stacked(steps: list[Array]) -> Array:
    return torch.stack(steps, 1) if isinstance(steps[0], Tensor) else np.stack(steps, 1)


def _all_on_host(steps: list[tuple[Array, ...]]) -> Any:
    """Fetch some steps' columns from their device, with one wait."""
    like = steps[0][0]
    if not isinstance(like, Tensor):
        return steps
    columns = [
        torch.as_tensor(c, device=like.device).to(like).expand_as(like) for s in steps for c in s
    ]
    table = _on_host(torch.stack(columns)).reshape(len(steps), -1, len(like))
    return [(reward, done != 0, truncated != 0) for reward, done, truncated in table]


def _on_host(values: Any) -> Any:
    return values.cpu().numpy() if isinstance(values, Tensor) else values
