"""Keep every worker busy: a generation is the next λ values to arrive, however late."""

import math
from concurrent.futures import Future
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtpa.cmaes.generation import candidates
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.objective import Objective
from torchtpa.optimize.scoring import Scorer

# A late candidate's step counts from halfway between the mean that it was drawn around and today's.
# From today's, it would pull the mean back; from the old one, it would repeat what has been done.
CATCHING_UP = 0.5
MOST_SHARED = 4  # for each worker: candidates that wait for a point which is under way already


class Candidate(NamedTuple):
    point: Tensor  # as the function gets it
    position: Tensor  # in the search space
    origin: Tensor  # the mean that it was drawn around
    side: int  # +1 and -1 for the probes, and else 0
    cost: float = math.nan


class Stream:
    """The candidates of an asynchronous search: drawn, under way, and arrived."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.running: dict[Future[Any], list[Candidate]] = {}
        self.drawn: list[Candidate] = []
        self.arrived: list[Candidate] = []
        self.probe: Candidate | None = None  # whose opposite has not arrived yet

    def advance(self, es: CMAES, objective: Objective, budget: float) -> list[float] | None:
        """Wait for the next values. Returns a generation's costs, once there are enough."""
        self._start(es, objective, budget)
        if len(self.arrived) < es.popsize:
            self._collect(objective)
        if len(self.arrived) < es.popsize:
            return None
        cohort, self.arrived = self.arrived[: es.popsize], self.arrived[es.popsize :]
        self._update(es, cohort)
        return [candidate.cost for candidate in cohort]

    def finish(self, objective: Objective) -> None:
        """Take in what is under way, for the best value alone."""
        while self.running:
            self._collect(objective)
        self.drawn, self.arrived, self.probe = [], [], None

    def abandon(self, objective: Objective) -> None:
        """Keep what has been paid for, and wait for nothing."""
        for future in list(self.running):
            if (value := objective.value_if_done(future)) is not None:
                self._record(future, value)
        self.running.clear()

    def state_dict(self) -> dict[str, Any]:
        return {"arrived": [list(candidate) for candidate in self.arrived]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.scorer.best.x.device
        self.arrived = [Candidate(*(t.to(device) for t in c[:3]), *c[3:]) for c in state["arrived"]]

    def _start(self, es: CMAES, objective: Objective, budget: float) -> None:
        memory, room = self.scorer.memory, min(objective.workers, budget - self.scorer.evaluations)
        while len(self.running) < room and len(self.arrived) < es.popsize:
            if sum(map(len, self.running.values())) > MOST_SHARED * objective.workers:
                return
            self.drawn = self.drawn or _draw(es)
            candidate = self.drawn.pop()
            key = self.scorer.key_of(candidate.point)
            twins = [c for c in self.running.values() if torch.equal(c[0].point, candidate.point)]
            if memory is not None and key in memory:
                self.arrived.append(candidate._replace(cost=self.scorer.cost(memory[key])))
            elif memory is not None and twins:
                twins[0].append(candidate)
            else:
                self.running[objective.submit(candidate.point)] = [candidate]

    def _collect(self, objective: Objective) -> None:
        for future in objective.wait(self.running):
            self._record(future, objective.value(future))

    def _record(self, future: Future[Any], value: float) -> None:
        waiting = self.running.pop(future)
        self.scorer.record({0: value}, waiting[0].point[None].clone)
        self.arrived += [c._replace(cost=self.scorer.cost(value)) for c in waiting]

    def _update(self, es: CMAES, cohort: list[Candidate]) -> None:
        probes = None
        for candidate in (c for c in cohort if c.side):
            other, self.probe = self.probe, candidate
            if other and other.side != candidate.side and other.origin.equal(candidate.origin):
                probes = (other, candidate) if other.side > 0 else (candidate, other)
        cohort = [c for c in cohort if not probes or all(c is not p for p in probes)]
        cohort = [*cohort[len(cohort) + 2 - es.popsize :], *probes] if probes else cohort
        points, positions, origins = map(torch.stack, zip(*(c[:3] for c in cohort), strict=True))
        steps = positions - origins.lerp(es._d.mean, CATCHING_UP)
        verdict = (probes[0].cost, probes[1].cost) if probes else None
        es._tell_late(steps, points, [c.cost for c in cohort], verdict)
        self.drawn = []


def _draw(es: CMAES) -> list[Candidate]:
    """A population from the present distribution, with its probes last, to be started first."""
    points, origin = es.ask(), es._d.mean.clone()
    sides = dict(zip(es.probe_rows, (1, -1), strict=False))
    pairs = enumerate(zip(points, candidates(es._d, slice(None)), strict=True))
    drawn = [Candidate(x.clone(), p.clone(), origin, sides.get(row, 0)) for row, (x, p) in pairs]
    es._state.injections.playing = None
    es._drop_population()
    return drawn
