"""The search over policies: it asks for episodes, and is told how they went."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome
from torchtpa.rollouts.seeds import RANGE, Purpose, episode_seeds
from torchtpa.training.attempt import Attempt, Start
from torchtpa.training.judge import Contender
from torchtpa.training.tuning.horizon import scheduled
from torchtpa.training.tuning.rivals import DUEL_EPISODES, Rivals

COUNTERS = ("generation", "env_steps", "restarts", "uneven")


@dataclass(frozen=True)
class Generation:
    returns: np.ndarray  # of the candidates that met no NaN, by the task's own reward, worst first
    probes: tuple[float, ...]  # plus and minus, as they were compared; empty without probes
    outcome: Outcome
    seconds: float
    horizon: int | None  # at which its episodes were cut short
    figures: dict[str, float]  # of the search, under their names in TensorBoard
    notes: list[str]  # what the trainer decided

    @property
    def mean_return(self) -> float:
        return float(self.returns.mean()) if len(self.returns) else math.nan

    @property
    def promise(self) -> float:
        """The return of the best quarter: a fair guess at how their mean will do."""
        best = self.returns[len(self.returns) * 3 // 4 :]
        return float(best.mean()) if len(best) else math.nan


@dataclass(frozen=True)
class SearchPlan:
    new_attempt: Callable[[Start, Moments], Attempt]
    first: Start
    rivals: tuple[Start, ...]
    moments: Moments  # that the first policy has
    enough_observations: float  # with this many, the statistics stay as they are
    horizon: int | None  # the user's own
    horizon_doubling: int | None
    replays_for_probes: bool  # lagged probes play the episodes that chose their step
    averages: bool  # whether the average of the recent means competes at the end
    restarts: int
    seed: int


class PolicySearch:
    def __init__(self, plan: SearchPlan) -> None:
        self.plan = plan
        self.attempt = plan.new_attempt(plan.first, plan.moments)
        self.rivals = Rivals(list(plan.rivals))
        self.generation = self.env_steps = self.restarts = 0
        self.uneven = True
        self.warned = False
        self._between_generations()

    def ask(self) -> Batch:
        """The episodes to play next: of the candidates, of the probes, of both, or of a duel."""
        if not self.in_generation:
            self.began = time.perf_counter()
            self._restart_if_due()
        if self.rivals.duel_due:
            return self._duel_batch()
        attempt = self.attempt
        points = attempt.space.weights(self.es.ask())
        return Batch.of(
            points,
            self._seeds(len(points)),
            attempt.moments,
            hidden=attempt.start.hidden,
            training=True,
            uneven=self.uneven,
            horizon=self.horizon,
            marks=attempt.horizon.marks if attempt.horizon else (),
        )

    def tell(self, outcome: Outcome) -> Generation | None:
        """None while the generation has more to play."""
        if self.rivals.duel_due:
            self._tell_duel(outcome)
            return None
        attempt, es, begun = self.attempt, self.es, self.es.generation
        values = attempt.values(outcome)
        self.outcomes.append(outcome)
        probes = tuple(float(values[row]) for row in es.probe_rows)
        es.tell(values)
        if es.generation == begun:
            return None

        outcome, horizon, notes = Outcome.join(self.outcomes), self.horizon, self.notes
        returns = outcome.returns.reshape(-1, attempt.effort.now).mean(1)[: es.popsize]
        figures = self._figures()
        if attempt.moments.count < self.plan.enough_observations:
            attempt.moments += outcome.moments  # only now: probes must see what candidates saw
        self.generation += 1
        self.env_steps += sum(int(played.lengths.sum()) for played in (outcome, *self.duel))
        self.uneven = bool(outcome.lengths.min() < outcome.lengths.max())
        self._warn_of_broken(outcome)
        self._tune(outcome)
        self._between_generations()
        usable, seconds = np.sort(returns[np.isfinite(returns)]), time.perf_counter() - self.began
        return Generation(usable, probes, outcome, seconds, horizon, figures, notes)

    @property
    def es(self) -> CMAES:
        return self.attempt.es

    @property
    def in_generation(self) -> bool:
        return bool(self.outcomes or self.duel)

    @property
    def contender(self) -> Contender:
        """The search mean, as a policy."""
        return self._mean_of(self.attempt)

    @property
    def finalists(self) -> list[Contender]:
        """Noise shakes the mean about, and its average less so."""
        last, attempt = self.contender, self.attempt
        average = replace(last, weights=attempt.space.weights(attempt.average))
        return [last, average] if self.plan.averages and attempt.es.generation > 1 else [last]

    @property
    def horizon(self) -> int | None:
        if self.plan.horizon is not None:
            return scheduled(self.plan.horizon, self.plan.horizon_doubling, self.env_steps)
        return self.attempt.horizon.steps if self.attempt.horizon else None

    @property
    def has_no_usable_return(self) -> bool:
        exhausted = self.restarts >= self.plan.restarts
        # Only by what this process has seen, so that a run resumes once its environment is mended.
        return exhausted and self.warned and self.es.stop_reason is StopReason.NO_FINITE_VALUE

    def export(self) -> dict[str, Any]:
        rivals = {
            "waiting": [asdict(start) for start in self.rivals.waiting],
            "parked": self.rivals.parked and self.rivals.parked.export(),
            "duel_due": self.rivals.duel_due,
            "defeats": self.rivals.defeats,
        }
        return self.attempt.export() | rivals | {name: getattr(self, name) for name in COUNTERS}

    def restore(self, stored: dict[str, Any]) -> None:
        def attempt_in(part: dict[str, Any]) -> Attempt:
            attempt = self.plan.new_attempt(Start(**part["start"]), self.plan.moments)
            attempt.restore(part)
            return attempt

        for name in COUNTERS:
            setattr(self, name, stored[name])
        self.attempt = attempt_in(stored)
        waiting = [Start(**start) for start in stored["waiting"]]
        parked = stored["parked"] and attempt_in(stored["parked"])
        self.rivals = Rivals(waiting, parked, stored["duel_due"], stored["defeats"])
        self._between_generations()

    def _between_generations(self) -> None:
        self.outcomes: list[Outcome] = []
        self.duel: list[Outcome] = []
        self.notes: list[str] = []

    def _tune(self, outcome: Outcome) -> None:
        attempt, rivals = self.attempt, self.rivals
        stalled, note = attempt.learn_from(outcome)
        self._note(note)
        rivals.watch(attempt)
        if start := rivals.challenger(attempt, stalled, outcome):
            moments = attempt.moments if start.hidden else self.plan.moments
            rivals.parked, self.attempt = attempt, self.plan.new_attempt(start, moments)
            self._note(
                f"The linear policy has stalled, so one with {start.hidden} hidden units is tried"
                if start.hidden
                else f"Sigma began far from the default, so a search from {start.sigma:g} is tried"
            )
        elif stalled and rivals.parked is None:
            self._note(attempt.try_harder())

    def _duel_batch(self) -> Batch:
        """First the rival's mean, and then the other's."""
        player = self.rivals.parked if self.duel else self.attempt
        assert player is not None
        first = RANGE // 2 + self.generation * DUEL_EPISODES  # far from the candidates' seeds
        seeds = episode_seeds(self.plan.seed, Purpose.TRAINING, first, DUEL_EPISODES)
        return self._mean_of(player).batch(seeds)

    def _tell_duel(self, outcome: Outcome) -> None:
        self.duel.append(outcome)
        if len(self.duel) < 2:
            return
        rival = self.attempt
        new, old = (np.nan_to_num(o.returns.mean(), nan=-math.inf) for o in self.duel)
        winner = self.rivals.settle(rival, bool(new > old if rival.start.hidden else new >= old))
        if winner is not None:
            self.attempt = winner
            which = "new search" if winner is rival else "first search"
            self._note(
                f"The {which} goes on, with a return of {max(new, old):.4g} to {min(new, old):.4g}"
            )
            if winner is not rival and rival.start.hidden:
                self._note(winner.try_harder())

    def _restart_if_due(self) -> None:
        """IPOP: from the start again, with twice the population."""
        if self.es.stop_reason is not None and self.restarts < self.plan.restarts:
            self.restarts += 1
            start = self.attempt.start
            start = replace(start, popsize=2 * start.popsize, number=start.number + 1)
            self.attempt = self.plan.new_attempt(start, self.attempt.moments)
            self._note(f"The search starts again, with a population of {start.popsize}")

    def _seeds(self, rows: int) -> np.ndarray:
        """Every candidate plays the same seeds."""
        seed, count = self.plan.seed, self.attempt.effort
        first = self.generation * count.most
        table = np.tile(episode_seeds(seed, Purpose.TRAINING, first, count.now), (rows, 1))
        if rows > self.es.popsize and self.plan.replays_for_probes:
            earlier = episode_seeds(seed, Purpose.TRAINING, first - count.most, count.before)
            table[-2:] = np.resize(earlier, count.now)
        return table

    def _mean_of(self, attempt: Attempt) -> Contender:
        weights = attempt.space.weights(attempt.es.mean).cpu()
        return Contender(weights, attempt.moments, self.generation, attempt.start.hidden)

    def _figures(self) -> dict[str, float]:
        effort, horizon = self.attempt.effort, self.attempt.horizon
        return {f"search/{name}": value for name, value in self.es.metrics().items()} | {
            "tuning/popsize": effort.popsize,
            "tuning/episodes": effort.now,
            "tuning/hidden": self.attempt.start.hidden,
            "tuning/horizon": self.horizon or (horizon and horizon.length) or math.nan,
        }

    def _note(self, decision: str | None) -> None:
        if decision:
            self.notes.append(f"{decision}.")

    def _warn_of_broken(self, outcome: Outcome) -> None:
        if not self.warned and np.isnan(outcome.returns).any():
            self.warned = True
            warnings.warn(
                f"The environment gave a NaN or infinite reward or observation in generation "
                f"{self.generation}. Candidates that meet one rank last; this is said only once.",
                stacklevel=1,
            )
