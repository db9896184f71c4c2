"""Play segments: each candidate takes a few steps of an episode that goes on after it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.rollouts.actor import Actor, Actors
from torchtpa.rollouts.interface import EpisodeError, Running, SegmentBatch, Transitions
from torchtpa.tasks.batched_env import Array, BatchedEnv
from torchtpa.tasks.infos import numbers_in
from torchtpa.utils.errors import InputError, OutOfTime

# A simulator on a device takes this many steps before the host fetches the results.
STRETCH_ON_DEVICE = 25


class SegmentRunner:
    """A rollout runner that keeps a batched environment's episodes running from batch to batch.

    One that has not got the episodes which a batch goes on from, as after a crash, replays them.
    """

    def __init__(
        self, envs: BatchedEnv, limit: int, masked: bool, actors_for: Callable[[Array], Actors]
    ) -> None:
        """Start with no running episodes. `actors_for` gives the `Actors` for some observations."""
        self.envs, self.limit, self.masked, self.actors_for = envs, limit, masked, actors_for
        self.is_intact = False  # whether the environments are where the last batch left them

    def run(self, batch: SegmentBatch) -> Transitions:
        running, goes_on = batch.running, self._holds(batch.running)
        self.is_intact = False
        try:
            with np.errstate(all="ignore"):
                if not goes_on and not (running and self._replay(batch, running)):
                    self._begin(batch.seeds[:, 0])
                transitions = self._run(batch)
        except (InputError, OutOfTime):
            raise
        except Exception as error:
            seed = int(self.seeds[self.envs.row_at_fault])
            raise EpisodeError(f"{type(error).__name__}: {error}", seed) from error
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
        actor = self.actors_for(self.observations).loaded_with(batch)
        for behind in range(running.lengths.max(), 0, -1):
            batch.check_time()
            begun = running.lengths >= behind
            actions = self._actions(actor, actor.array(running.outputs[:, -behind]))
            if self.envs.takes_single_actions:
                actions = [a if own else None for a, own in zip(actions, begun, strict=True)]
            self.observations, _, done = self.envs.step(actions)
            # The seed does not determine the episode, so it cannot be replayed.
            if _on_host(done)[begun].any():
                return False
            self._reset_rows(np.flatnonzero(running.lengths == behind - 1))
        self.returns, self.lengths = running.returns.copy(), running.lengths.copy()
        return True

    def _actions(self, actor: Actor, outputs: Array) -> Any:
        decode = actor.each if self.envs.takes_single_actions else actor.together
        return decode(outputs, self.envs.mask if self.masked else None)

    def _run(self, batch: SegmentBatch) -> Transitions:
        envs, (slots, steps) = self.envs, batch.seeds[:, 1:].shape
        actor = self.actors_for(self.observations).loaded_with(batch)
        actor.assign(np.zeros(slots, np.int64), ())
        mutations = actor.array(batch.mutations)
        before, outputs, after, rewards = [], [], [], np.empty((steps, slots))
        terminated, ended = np.zeros((2, steps, slots), bool)
        valid = np.ones((steps + 1, slots), bool)
        valid[0] = self.lengths >= 0
        self.finished: list[list[Any]] = [[] for _ in range(slots)]
        # Where the simulator resets its own rows, the host need not look at every step.
        may_wait = envs.resets_itself and isinstance(self.observations, Tensor)
        t = 0
        while t < steps:
            batch.check_time()
            count = min(STRETCH_ON_DEVICE, self.limit - int(self.lengths.max())) if may_wait else 1
            stretch, seen = range(t, min(t + max(1, count), steps)), []
            for t in stretch:
                before.append(self.observations)
                outputs.append(actor.outputs(self.observations) + mutations[:, t // batch.length])
                self.observations, reward, done = envs.step(self._actions(actor, outputs[-1]))
                after.append(self.observations)
                # Any NaN or infinity, in the observation too, makes the reward NaN.
                seen.append((reward + (self.observations * 0).sum(1), done, envs.truncated))
            if batch.tally:
                batch.tally(slots * len(stretch), 0)
            for t, (reward, done, truncated) in zip(stretch, _all_on_host(seen), strict=True):
                rewards[t] = reward
                self.returns += reward
                self.lengths += 1
                over = done = done != 0
                if t == stretch[-1]:  # Only here can the host itself end an episode.
                    over = done | (self.lengths >= self.limit) | ~np.isfinite(self.returns)
                if over.any():
                    truncated = done & (truncated != 0)
                    terminated[t] = done & ~truncated
                    valid[t] &= ~(truncated & envs.hides_last_observation)
                    ended[t] = self._restart(over, done, batch.seeds[:, t + 1])
                    valid[t + 1] = self.lengths >= 0
            t += 1
        return Transitions(
            obs=_stacked(before),
            next_obs=_stacked(after),
            rewards=rewards.T,
            terminated=terminated.T,
            ended=ended.T,
            valid=valid[:-1].T,
            outputs=_on_host(_stacked(outputs)[:, : 0 if envs.resets_itself else None]),
            last_seeds=self.seeds.copy(),
            last_lengths=self.lengths.copy(),
            last_returns=self.returns.copy(),
            episodes=[episode for of_slot in self.finished for episode in of_slot],
        )

    def _restart(self, over: np.ndarray, done: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Begin new episodes in the slots that are `over`. Returns the slots that did."""
        envs, rows = self.envs, np.flatnonzero(over)
        for row in rows.tolist():
            info = {} if isinstance(self.observations, Tensor) else numbers_in(envs.info(row))
            self.finished[row].append((float(self.returns[row]), int(self.lengths[row]), info))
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
    return _on_host(torch.stack(columns)).reshape(len(steps), -1, len(like))


def _on_host(values: Any) -> Any:
    return values.cpu().numpy() if isinstance(values, Tensor) else values
