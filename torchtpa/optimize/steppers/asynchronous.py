"""Keep every worker busy: a generation is the next λ values to arrive, however late."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.evaluation.executors import size_of
from torchtpa.optimize.evaluation.objective import Objective
from torchtpa.optimize.steppers.base import Stepper

# A late candidate's step counts from halfway between the mean that it was drawn around and today's.
# From today's, it would pull the mean back; from the old one, it would repeat what has been done.
CATCHING_UP = 0.5
# For each worker, this many candidates may wait for a point that is being evaluated already.
MOST_SHARED = 4


class Candidate(NamedTuple):
    point: Tensor  # as the function gets it
    position: Tensor  # in the search space
    origin: Tensor  # the mean that it was drawn around
    side: int  # +1 and -1 for the probes, and else 0
    cost: float = math.nan


class Trial(NamedTuple):
    """An evaluation that is under way, with the candidates that wait for its value."""

    point: Tensor
    waiting: list[Candidate]
    since: float


class AsynchronousStepper(Stepper):
    """A stepper that keeps three sets of candidates: drawn, under way, and arrived."""

    name, tells_true_values, allows_growth = "stream", False, False

    def __init__(self, evaluator: Evaluator, objective: Objective) -> None:
        super().__init__(evaluator)
        self.objective, self.workers = objective, size_of(objective.executor)
        self.running: dict[Future[Any], Trial] = {}
        self.drawn: list[Candidate] = []
        self.arrived: list[Candidate] = []
        self.probe: Candidate | None = None  # the probe whose opposite has not arrived yet

    def score_start(self, start: Tensor) -> None:
        self._submit(start.clone(), [])

    def step(self, es: CMAES) -> list[float] | None:
        """Wait for the next values, and return a generation's costs once there are enough."""
        self.must_save = False
        self._start(es)
        if len(self.arrived) < es.popsize:
            self._collect()
        if len(self.arrived) < es.popsize:
            return None
        cohort, self.arrived = self.arrived[: es.popsize], self.arrived[es.popsize :]
        self._update(es, cohort)
        return [candidate.cost for candidate in cohort]

    def drain(self) -> None:
        while self.running:
            self._collect()
        self.drawn, self.arrived, self.probe = [], [], None

    def close(self, save: Callable[[], None]) -> None:
        for future, trial in list(self.running.items()):
            if (value := self.objective.value_if_done(future, trial.point)) is not None:
                self._record(future, value)
        self.running.clear()
        save()

    def state_dict(self) -> dict[str, Any]:
        return {"arrived": [list(candidate) for candidate in self.arrived]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.evaluator.best.x.device
        self.arrived = [Candidate(*(t.to(device) for t in c[:3]), *c[3:]) for c in state["arrived"]]

    def _start(self, es: CMAES) -> None:
        evaluator, memory = self.evaluator, self.evaluator.memory
        room = min(self.workers, evaluator.room())
        while len(self.running) < room and len(self.arrived) < es.popsize:
            if sum(len(t.waiting) for t in self.running.values()) > MOST_SHARED * self.workers:
                return
            self.drawn = self.drawn or _draw(es)
            candidate = self.drawn.pop()
            key = evaluator.key_of(candidate.point)
            twins = [t for t in self.running.values() if torch.equal(t.point, candidate.point)]
            if memory is not None and key in memory:
                self.arrived.append(candidate._replace(cost=evaluator.cost(memory[key])))
            elif memory is not None and twins:
                twins[0].waiting.append(candidate)
            else:
                self._submit(candidate.point, [candidate])

    def _submit(self, point: Tensor, waiting: list[Candidate]) -> None:
        self.running[self.objective.submit(point)] = Trial(point, waiting, time.monotonic())

    def _collect(self) -> None:
        for future in self.objective.wait(self.running):
            self._record(future, self.objective.value(future, self.running[future].point))

    def _record(self, future: Future[Any], value: float) -> None:
        trial, evaluator = self.running.pop(future), self.evaluator
        evaluator.record({0: value}, trial.point[None].clone)
        self.arrived += [c._replace(cost=evaluator.cost(value)) for c in trial.waiting]
        # No journal could replay the order in which values came, so the state itself is saved,
        # unless the point is about as quick to evaluate again. Its time may include a save.
        file = evaluator.checkpoint
        self.must_save |= (
            file is not None and time.monotonic() - trial.since > 3 * file.store.seconds
        )

    def _update(self, es: CMAES, cohort: list[Candidate]) -> None:
        probes = None
        for candidate in (c for c in cohort if c.side):
            other, self.probe = self.probe, candidate
            if other and other.side != candidate.side and other.origin.equal(candidate.origin):
                probes = (other, candidate) if other.side > 0 else (candidate, other)
        cohort = [c for c in cohort if not probes or all(c is not p for p in probes)]
        cohort = [*cohort[len(cohort) + 2 - es.popsize :], *probes] if probes else cohort
        points, positions, origins = map(torch.stack, zip(*(c[:3] for c in cohort), strict=True))
        steps = positions - origins.lerp(Internals(es).position, CATCHING_UP)
        verdict = (probes[0].cost, probes[1].cost) if probes else None
        Internals(es).tell_late(steps, points, [c.cost for c in cohort], verdict)
        self.drawn = []


def _draw(es: CMAES) -> list[Candidate]:
    """Sample a population, with its probes last, so that they are started first."""
    origin = Internals(es).position.clone()
    points, positions, probe_rows = Internals(es).draw()
    sides = dict(zip(probe_rows, (1, -1), strict=False))
    pairs = enumerate(zip(points, positions, strict=True))
    return [Candidate(x.clone(), p.clone(), origin, sides.get(row, 0)) for row, (x, p) in pairs]
