"""Step the first rows of a table of MuJoCo states, on threads, and keep some derived fields."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import mujoco
import numpy as np
from mujoco.batch import Batch

# With the solver's warm start, without which the last digits would differ from Gymnasium's.
STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)


class Engine:
    """The physics of many rows, by `mujoco.batch`."""

    def __init__(self, model: Any, rows: int, threads: int, derived: Sequence[str]) -> None:
        self.batch = Batch(model, rows, threads)
        self.state = self.batch.state
        self.fields = {name: self.batch.bind(name) for name in ("qpos", "qvel", "ctrl", *derived)}
        self.ids = np.arange(rows, dtype=np.int32)

    def step(self, rows: int, substeps: int) -> None:
        self.batch.step(None if rows == len(self.ids) else self.ids[:rows], substeps)

    def close(self) -> None:
        pass


class ContactEngine(Engine):
    """An engine that also gives the contact forces, `cfrc_ext`.

    Gymnasium computes those after the last substep, in a call that `mujoco.batch` cannot make.
    MuJoCo releases the GIL, so Python's own threads can step the rows in parallel.
    """

    def __init__(self, model: Any, rows: int, threads: int, derived: Sequence[str]) -> None:
        super().__init__(model, rows, 1, ())
        self.model = model
        self.datas = [mujoco.MjData(model) for _ in range(threads)]
        self.fields |= {n: np.zeros((rows, *getattr(self.datas[0], n).shape)) for n in derived}
        self.copies = [[(self.fields[n], getattr(d, n)) for n in derived] for d in self.datas]
        self.helpers = ThreadPoolExecutor(threads)

    def step(self, rows: int, substeps: int) -> None:
        # Threads can share this iterator, because it is written entirely in C.
        queue = itertools.takewhile(rows.__gt__, itertools.count())
        others = range(1, min(len(self.datas), rows))
        helping = [self.helpers.submit(self._work, thread, queue, substeps) for thread in others]
        self._work(0, queue, substeps)
        for future in helping:
            future.result()

    def close(self) -> None:
        self.helpers.shutdown()

    def _work(self, thread: int, queue: Iterator[int], substeps: int) -> None:
        model, data = self.model, self.datas[thread]
        for row in queue:
            state = self.state[row]
            mujoco.mj_setState(model, data, state, STATE)
            mujoco.mj_step(model, data, substeps)
            mujoco.mj_rnePostConstraint(model, data)
            mujoco.mj_getState(model, data, state, STATE)
            for table, field in self.copies[thread]:
                table[row] = field
