"""Evaluate points for a search: count them, skip those on file, and keep the best."""

import hashlib
import math
import struct
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.evaluation.failures import Failed

# A point of more numbers than this is remembered by its digest.
LONGEST_KEY = 16

Constraints = Callable[[Tensor], np.ndarray]  # from points (k, n) to a table (k, constraints)
# A key is equal for points that the function cannot tell apart.
Key = Callable[[Tensor], Iterable[float]]
Report = Callable[[int, float], None]
# Reports the row and value of each of the points (k, n) as it comes, so that none can be lost.
Evaluate = Callable[[Tensor, Report], None]


class Best(NamedTuple):
    violation: float  # the sum of the constraints' violations
    cost: float
    x: Tensor


class Scored(NamedTuple):
    costs: list[float]  # lower is better, and NaN has become infinity
    table: np.ndarray | None  # the constraints' values


class Evaluator:
    """The objective as a search sees it: counted, cached in a checkpoint, with the best so far."""

    # The search sets these four, since they depend on its limits.
    evaluate: Evaluate
    must_stop: Callable[[], Any]
    room: Callable[[], float]  # how many evaluations the budget has left
    checkpoint: Checkpoint | None = None

    def __init__(
        self, start: Tensor, sign: float, noisy: bool, g: Constraints | None, key: Key | None
    ) -> None:
        """Start with no evaluations.

        With a `key`, a point that comes again is evaluated only once.
        """
        self.sign, self.noisy, self.g, self.key = sign, noisy, g, key
        self.best = Best(0.0 if g is None else math.inf, math.inf, start.clone())
        self.evaluations = 0
        self.failures: list[tuple[Tensor, Failed]] = []
        self.memory: dict[tuple[float, ...], float] | None = {} if key and not noisy else None

    def score(self, make_points: Callable[[], Tensor], within_budget: bool = True) -> Scored:
        """Evaluate the points. If the budget ends before the last, no costs are returned.

        The points are made anew for each use, because an objective may change them in place.
        """
        most = self.room() if within_budget else math.inf
        points, fresh = make_points(), dict[int, float]()
        needed = list(range(len(points)))
        if self.memory is not None:
            keys = list(map(self.key_of, points))
            rows = {key: row for row, key in enumerate(keys) if key not in self.memory}
            needed = sorted(rows.values())
        new = needed[: int(max(0, min(most, len(needed))))]
        table = None if self.g is None else self.g(make_points())
        try:
            self._evaluate(points if len(new) == len(points) else points[new], fresh)
        finally:
            values = {new[at]: value for at, value in fresh.items()}
            self.record(values, make_points, table)
        if len(new) < len(needed):
            return Scored([], table)
        if self.memory is not None:
            values = {row: self.memory[key] for row, key in enumerate(keys)}
        return Scored([self.cost(values[row]) for row in range(len(values))], table)

    def recheck(self, point: Tensor) -> float:
        """Return a point's cost from a call that is neither counted nor looked up."""
        values: dict[int, float] = {}
        self.evaluate(point[None].clone(), values.__setitem__)
        return self.cost(values[0])

    def try_points(self, es: CMAES, points: Tensor) -> bool:
        """Evaluate the allowed points nearest to these. Return whether the search may go on."""
        nearest = Internals(es).limits.nearest(points)
        # MPS has no `unique` along a dimension.
        for batch in nearest.cpu().unique(dim=0).to(nearest.device).split(es.popsize):
            if self.must_stop():
                return False
            self.score(batch.clone)
        return True

    def record(
        self, values: dict[int, float], make_points: Callable[[], Tensor], table: Any = None
    ) -> None:
        self.evaluations += len(values)
        if self.memory is not None:
            points = make_points()
            self.memory |= {self.key_of(points[row]): float(value) for row, value in values.items()}
        for row in sorted(values):
            if isinstance(value := values[row], Failed):
                # A traceback holds all that the trial had allocated, so only the first is kept.
                kept = Failed.by(value.error) if self.failures else value
                self.failures.append((make_points()[row].clone(), kept))
        usable = {
            row: cost for row, value in values.items() if (cost := self.cost(value)) < math.inf
        }
        violations = (
            None if table is None else np.nan_to_num(table.clip(min=0), nan=math.inf).sum(1)
        )
        ranked = (
            (0.0 if violations is None else float(violations[row]), cost, row)
            for row, cost in usable.items()
        )
        violation, cost, row = min(ranked, default=(math.inf, math.inf, 0))
        if (violation, cost) < self.best[:2]:
            self.best = Best(violation, cost, make_points()[row].clone())

    def require_a_success(self) -> None:
        """Raise the first trial's error if every trial has failed."""
        if self.failures and self.best.cost == math.inf:
            # Failed values must leave the journal, or a repaired function would be given them
            # again.
            if self.checkpoint is not None:
                self.checkpoint.discard()
            first = self.failures[0][1]
            error = first.exception or RuntimeError(first.error)
            error.add_note(
                f"None of {self.evaluations:,} trials gave a value. This is the first one's error."
            )
            raise error

    def key_of(self, point: Tensor) -> tuple[float, ...]:
        return _shortened(tuple(self.key(point))) if self.key else ()

    def cost(self, value: float) -> float:
        return math.inf if math.isnan(value) else self.sign * value

    def state_dict(self) -> dict[str, Any]:
        return {
            "memory": [[*point, value] for point, value in (self.memory or {}).items()],
            "best": list(self.best),
            "failures": [[x, value.error] for x, value in self.failures],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        device, (violation, cost, x) = self.best.x.device, state["best"]
        if self.memory is not None:
            self.memory = {_shortened(tuple(entry[:-1])): entry[-1] for entry in state["memory"]}
        self.best = Best(violation, cost, x.to(device))
        self.failures = [(x.to(device), Failed.by(error)) for x, error in state["failures"]]

    def _evaluate(self, points: Tensor, values: dict[int, float]) -> None:
        if not len(points):
            return None
        if (file := self.checkpoint) is None:
            return self.evaluate(points, values.__setitem__)
        keys = file.keys(points, self.evaluations)
        # Under noise the last is always evaluated, since that moves torch's generator on.
        on_file = keys[: len(keys) - self.noisy]
        values |= {row: file.known[key] for row, key in enumerate(on_file) if key in file.known}
        rows = [row for row in range(len(points)) if row not in values]

        def report(at: int, value: float) -> None:
            file.note(keys[rows[at]], value)
            values[rows[at]] = value

        return self.evaluate(points[rows], report) if rows else None


def _shortened(key: tuple[float, ...]) -> tuple[float, ...]:
    if len(key) <= LONGEST_KEY:
        return key
    # Adding 0 turns -0 into 0, which is the same point.
    return struct.unpack(
        "<2q", hashlib.blake2b(np.add(key, 0.0).tobytes(), digest_size=16).digest()
    )
