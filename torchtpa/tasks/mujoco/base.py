"""What the batched MuJoCo tasks share. Each episode starts where the real `reset` puts it."""

import functools
import operator
from types import SimpleNamespace
from typing import Any

import mujoco
import numpy as np

from torchtpa.tasks.batched_env import BatchedEnv
from torchtpa.tasks.mujoco.engines import STATE, ContactEngine, Engine

Columns = dict[str, np.ndarray]  # entries of `info`, each with a value for every row


class BatchedMujoco(BatchedEnv):
    """A MuJoCo task as a `BatchedEnv`. `d` has MuJoCo's data, with a leading axis for the rows."""

    costly_rows = True
    derived: tuple[str, ...] = ()  # the fields that it reads, beyond qpos, qvel and ctrl
    d: Any
    alive: Any
    infos: Columns

    def __init__(self, env: Any, threads: int) -> None:
        self.env, self.threads, self.dt = env, threads, env.dt
        self.engine: Engine | None = None

    def observe(self, d: Any) -> np.ndarray:
        raise NotImplementedError

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        """Return the terms that add up to the reward, under their names in `info`."""
        raise NotImplementedError

    def position(self, d: Any) -> np.ndarray | None:
        """Return the positions (rows, axes) that give `velocity`, or None if no reward needs it."""
        return None

    def healthy(self, d: Any) -> np.ndarray | None:
        """Return which rows are healthy, or None if the task cannot end early.

        It is kept as `alive`.
        """
        return None

    def more_info(self, d: Any) -> Columns:
        return {}

    def reset(self, seeds: np.ndarray) -> np.ndarray:
        self._engine_for(len(seeds))
        self._use_rows(len(seeds))
        self.place = self.position(self.d)
        self.sums: Columns = {}  # each reward term's sum over each row's episode
        return self.reset_rows(np.arange(len(seeds)), seeds)

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        env, engine = self.env, self.engine
        assert engine is not None
        distinct, of_row = np.unique(seeds, return_inverse=True)
        starts, observations = np.empty((len(distinct), engine.state.shape[1])), []
        fields: dict[str, list[np.ndarray]] = {name: [] for name in engine.fields}
        for seed, start in zip(distinct.tolist(), starts, strict=True):
            observations.append(env.reset(seed=seed)[0])
            mujoco.mj_getState(env.model, env.data, start, STATE)
            for name, values in fields.items():
                values.append(getattr(env.data, name).copy())
        engine.state[rows] = starts[of_row]
        for column in self.sums.values():
            column[rows] = 0
        first = SimpleNamespace(**{name: np.array(v)[of_row] for name, v in fields.items()})
        if self.place is not None:
            self.place[rows] = self.position(first)
        return np.array(observations)[of_row]

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d = self.d
        assert self.engine is not None
        d.ctrl[...] = actions
        self.engine.step(len(actions), self.env.frame_skip)
        if self.place is not None:
            before, self.place = self.place, self.position(d)
            self.velocity: Any = (self.place - before) / self.dt
        self.alive = self.healthy(d)
        terms, self.infos = self.reward_terms(d, actions), {}
        self.sums = {name: self.sums.get(name, self.zeros) + term for name, term in terms.items()}
        goes_on = self.alive is None or not getattr(self.env, "_terminate_when_unhealthy", True)
        rewards = functools.reduce(operator.add, terms.values())
        return self.observe(d), rewards, self.never if goes_on else ~self.alive

    def keep(self, rows: np.ndarray) -> None:
        assert self.engine is not None
        self.engine.state[: len(rows)] = self.engine.state[rows]
        self.place = None if self.place is None else self.place[rows]
        self.sums = {name: column[rows] for name, column in self.sums.items()}
        self._use_rows(len(rows))

    def info(self, row: int) -> dict[str, Any]:
        self.infos = self.infos or self.sums | self.more_info(self.d)
        return {name: column[row] for name, column in self.infos.items()}

    def close(self) -> None:
        if self.engine is not None:
            self.engine.close()
        self.env.close()

    def _engine_for(self, rows: int) -> Engine:
        if self.engine is None or len(self.engine.state) < rows:
            if self.engine is not None:
                self.engine.close()
            kind = ContactEngine if "cfrc_ext" in self.derived else Engine
            self.engine = kind(self.env.model, rows, self.threads, self.derived)
        return self.engine

    def _use_rows(self, rows: int) -> None:
        assert self.engine is not None
        self.d = SimpleNamespace(**{n: table[:rows] for n, table in self.engine.fields.items()})
        self.never, self.zeros = np.zeros(rows, bool), np.zeros(rows)


def squares(values: np.ndarray) -> np.ndarray:
    """Return each row's sum of squares."""
    flat = values.reshape(len(values), -1)
    return np.vecdot(flat, flat)


def clip(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Clip the values, at a third of the cost of `np.clip`."""
    return np.minimum(np.maximum(values, low), high)


def between(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return (ends[0] < values) & (values < ends[1])
