"""Play segments: each candidate takes a few steps of an episode that goes on after it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.errors import InputError
from torchtpa.rollouts.actor import Actors
from torchtpa.rollouts.episode import numbers_in
from torchtpa.rollouts.interface import EpisodeError, OutOfTime, Population
from torchtpa.tasks.batched_env import Array, BatchedEnv


@dataclass(frozen=True, kw_only=True)
class SegmentBatch(Population):
    """Segments to play. Each slot has a running episode, and its own consecutive policies."""

    seeds: np.ndarray  # (slots, steps + 1): for an episode that begins after so many steps
    length: int  # of a segment
    serial: int  # episodes go on only from the batch with the number before
    first_slot: int = 0

    def part(self, slots: slice) -> "SegmentBatch":
        turns = len(self.parameters) // len(self.seeds)
        used = self._as_array(slice(slots.start * turns, slots.stop * turns))
        return replace(self, parameters=used, seeds=self.seeds[slots], first_slot=slots.start)

    def most_steps(self, longest_episode: int) -> int:
        return len(self.parameters) * self.length


@dataclass(frozen=True)
class Transitions:
    """What a `SegmentBatch` played, as tables (slots, steps), and the episodes that it finished."""

    before: Array  # raw observations, with a third axis
    after: Array
    rewards: np.ndarray  # NaN for a step that met NaN or infinity
    terminated: np.ndarray
    ended: np.ndarray  # by a termination or in any other way
    valid: np.ndarray  # False where a vector environment's own reset hides the step
    uninterrupted: np.ndarray  # the steps since all episodes last began together, (slots,)
    episodes: list[tuple[float, int, dict[str, float]]]  # return, length and last info

    @property
    def steps(self) -> int:
        return self.rewards.size

    @classmethod
    def join(cls, parts: Sequence["Transitions"]) -> "Transitions":
        names = [field.name for field in fields(cls) if field.name != "episodes"]
        tables = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**tables, episodes=[episode for part in parts for episode in part.episodes])


class SegmentRunner:
    """A rollout runner that keeps a batched environment's episodes running from batch to batch."""

    seeds: np.ndarray  # of the running episodes

    def __init__(
        self, envs: BatchedEnv, limit: int, masked: bool, actors_for: Callable[[Array], Actors]
    ) -> None:
        """`actors_for` gives the `Actors` for some observations."""
        self.envs, self.limit, self.masked, self.actors_for = envs, limit, masked, actors_for
        self.expected: tuple[int, int, int] | None = None

    def interrupt(self) -> None:
        """The next batch begins new episodes."""
        self.expected = None

    def run(self, batch: SegmentBatch) -> Transitions:
        goes_on = self.expected == (batch.serial, batch.first_slot, len(batch.seeds))
        self.expected, self.seeds = None, self.seeds if goes_on else batch.seeds[:, 0].copy()
        try:
            with np.errstate(all="ignore"):
                if not goes_on:
                    self._begin(self.seeds)
                transitions = self._run(batch)
        except (InputError, OutOfTime):
            raise
        except Exception as error:
            seed = int(self.seeds[self.envs.row_at_fault])
            raise EpisodeError(f"{type(error).__name__}: {error}", seed) from error
        self.expected = batch.serial + 1, batch.first_slot, len(batch.seeds)
        return transitions

    def _begin(self, seeds: np.ndarray) -> None:
        self.observations, self.clock = self.envs.reset(seeds), 0
        self.returns, self.lengths = np.zeros(len(seeds)), np.zeros(len(seeds), np.int64)

    def _run(self, batch: SegmentBatch) -> Transitions:
        envs, (slots, steps) = self.envs, batch.seeds[:, 1:].shape
        actor = self.actors_for(self.observations).loaded_with(batch)
        firsts = np.arange(slots) * (steps // batch.length)  # each slot's first policy
        act = actor.each if envs.takes_single_actions else actor.together
        before, after, rewards = [], [], np.empty((steps, slots))
        terminated, ended = np.zeros((2, steps, slots), bool)
        valid = np.ones((steps + 1, slots), bool)
        valid[0] = self.lengths >= 0
        self.finished: list[list[Any]] = [[] for _ in range(slots)]
        for t in range(steps):
            if t % batch.length == 0:
                batch.check_time()
                actor.assign(firsts + t // batch.length, ())
            before.append(self.observations)
            actions = act(self.observations, envs.mask if self.masked else None)
            self.observations, reward, done = envs.step(actions)
            after.append(self.observations)
            # Any NaN or infinity, in the observation too, makes the reward NaN.
            rewards[t] = _on_host(reward) + _on_host(self.observations.sum(1)) * 0
            self.returns += rewards[t]
            self.lengths += 1
            self.clock += 1
            done = _on_host(done) != 0
            over = done | (self.lengths >= self.limit) | ~np.isfinite(self.returns)
            if over.any():
                truncated = done & _on_host(envs.truncated)
                terminated[t] = done & ~truncated
                valid[t] &= ~(truncated & envs.hides_last_observation)
                ended[t] = self._restart(over, done, batch.seeds[:, t + 1])
                valid[t + 1] = self.lengths >= 0
        stack: Any = torch.stack if isinstance(self.observations, Tensor) else np.stack
        return Transitions(
            before=stack(before, 1),
            after=stack(after, 1),
            rewards=rewards.T,
            terminated=terminated.T,
            ended=ended.T,
            valid=valid[:-1].T,
            uninterrupted=np.full(slots, self.clock),
            episodes=[episode for of_slot in self.finished for episode in of_slot],
        )

    def _restart(self, over: np.ndarray, done: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Begin new episodes in the slots that are `over`. Returns the slots that did."""
        envs, rows = self.envs, np.flatnonzero(over)
        for row in rows.tolist():
            info = {} if isinstance(self.observations, Tensor) else numbers_in(envs.info(row))
            self.finished[row].append((float(self.returns[row]), int(self.lengths[row]), info))
        if envs.resets_itself and (over & ~done).any():  # so no single row can be made to
            self.seeds, clock = seeds.copy(), self.clock
            self._begin(seeds)
            self.clock = clock
            return np.ones_like(over)
        self.seeds[rows] = seeds[rows]
        self.returns[rows], self.lengths[rows] = 0, -envs.spends_a_step_on_reset
        if not envs.resets_itself:
            fresh, kept = envs.reset_rows(rows, seeds[rows]), self.observations
            self.observations = kept.clone() if isinstance(kept, Tensor) else kept.copy()
            self.observations[rows.tolist()] = fresh
        return over


def _on_host(values: Any) -> Any:
    return values.cpu().numpy() if isinstance(values, Tensor) else values
