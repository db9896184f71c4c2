"""Which of a run's searches plays the next generation: the first, a restart, or a trial."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.restarts import IPOP
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Outcome, Request
from torchtpa.rollouts.seeds import RANGE, Purpose, episode_seeds
from torchtpa.runs.score import maximised
from torchtpa.training.heuristics.trials import COMPARED_EPISODES, Trials, planned_searches
from torchtpa.training.methods.base import (
    Counters,
    GenerationStats,
    Method,
    Problem,
    SearchSpec,
    Snapshot,
)
from torchtpa.training.methods.episodes import Episodes
from torchtpa.training.methods.segments.search import Segments
from torchtpa.utils.errors import warn


class Portfolio:
    """An algorithm portfolio: the search in progress, and one that is paused during a trial."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.run = problem, Counters(alive_bonus=problem.config.alive_bonus)
        first, *trials = planned_searches(problem)
        self.search = self._new_search(first)
        self.paused: Method | None = None
        self.restarts, self.trials = IPOP(problem.config.episodes.restarts), Trials(trials)
        # This is not saved, so that a run can resume once its task is repaired.
        self.has_met_nan = False
        self.steps_left = math.inf  # the trainer's last estimate of what the budget has left
        self.notes: list[str | None] = []  # what was decided in the present generation
        self.compared: list[Outcome] = []  # the results of the trial, and then of the paused search

    def ask(self, slots: Callable[[int], int]) -> Request:
        """Return the rollouts to play next: those of a comparison that is due, or the search's."""
        self._restart_if_due()
        if not self.trials.comparison_due:
            return self.search.ask(self.run, slots)
        config, generation = self.problem.config, self.run.generation
        count = COMPARED_EPISODES * config.episodes_per_tail
        first = RANGE // 2 + generation * count  # These seeds are far from the candidates'.
        search = self.paused if self.compared and self.paused else self.search
        seeds = episode_seeds(config.seed, Purpose.TRAINING, first, count)
        return search.snapshot(generation).batch(seeds)

    def tell(self, result: Any) -> GenerationStats | None:
        """Take the result of those rollouts. Return None if the generation needs more of them."""
        if self.trials.comparison_due:
            self.compared.append(result)
            if len(self.compared) == 2:
                self._compare()
            return None
        if (stats := self.search.tell(result, self.run)) is None:
            return None
        stats.on_trial = self.paused is not None
        self.run.generation += 1
        self.run.env_steps += stats.steps + sum(outcome.steps for outcome in self.compared)
        self.search.steps += stats.steps
        self._warn_of_nan(stats)
        self.notes += stats.notes
        self.trials.ties.update(stats.returns, stats.steps)
        self._start_trial_if_due()
        stats.notes, self.notes, self.compared = list(filter(None, self.notes)), [], []
        return stats

    def begin_stage(self) -> list[str]:
        """Forget any stall, because the curriculum has changed the task.

        Return notes for the user.
        """
        notes = []
        if self.paused is not None and self.trials.call_off(self.search.spec):
            self.search, self.paused = self.paused, None
            self.search.interrupt()
            notes.append("The task has changed, so the search that had stalled goes on.")
        for search in filter(None, (self.search, self.paused)):
            search.forget_returns()
        return notes

    @property
    def snapshot(self) -> Snapshot:
        return self.search.snapshot(self.run.generation)

    @property
    def finalists(self) -> list[Snapshot]:
        searches = filter(None, (self.search, self.paused))
        return [one for search in searches for one in search.finalists(self.run.generation)]

    @property
    def has_no_usable_return(self) -> bool:
        hopeless = self.search.stop_reason is StopReason.NO_FINITE_VALUE
        return hopeless and self.has_met_nan and not self.restarts.left

    def state_dict(self) -> dict[str, Any]:
        return self.search.state_dict() | {
            **vars(self.run),
            "paused": self.paused and self.paused.state_dict(),
            "restarts": self.restarts.state_dict(),
            "trials": self.trials.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        def search_in(part: Mapping[str, Any]) -> Method:
            search = self._new_search(SearchSpec.from_state_dict(part["config"]))
            search.load_state_dict(part)
            return search

        self.run = Counters(**{name: state[name] for name in vars(self.run)})
        self.search, self.paused = search_in(state), state["paused"] and search_in(state["paused"])
        self.notes, self.compared = [], []
        self.restarts.load_state_dict(state["restarts"])
        self.trials.load_state_dict(state["trials"])

    def _new_search(self, spec: SearchSpec, moments: Moments | None = None) -> Method:
        kind = Segments if spec.fitness == "segment" else Episodes
        return kind(self.problem, spec, moments or self.problem.policy.normalizer.moments)

    def _restart_if_due(self) -> None:
        search, most = self.search, self.problem.config.episodes.max_popsize or math.inf
        if search.stop_reason and (following := self.restarts.next(search.popsize)):
            popsize = int(min(following[0], most))
            spec = replace(search.spec, popsize=popsize, number=search.spec.number + 1)
            self.search = self._new_search(spec, self.search.moments)
            self.notes.append(f"The search starts again, with a population of {spec.popsize}.")

    def _start_trial_if_due(self) -> None:
        search = self.search
        if self.paused is not None:
            self.trials.watch(search, self.paused)
        elif spec := self.trials.due(search, self.problem, self.steps_left):
            moments = search.moments if spec.hidden or spec.fitness != search.spec.fitness else None
            self.paused, self.search = search, self._new_search(spec, moments)
            self.notes.append(self.trials.announcement(spec, search.spec))
        elif search.stalled:
            self.notes.append(search.after_stall())

    def _compare(self) -> None:
        """Judge the trial by how its mean and the paused one's did on the same episodes."""
        trial, paused, s, outcomes = self.search, self.paused, self.problem.config, self.compared
        assert paused is not None
        trial.interrupt()
        paused.interrupt()
        new, old = (np.nan_to_num(maximised(o.returns, s.cvar), nan=-math.inf) for o in outcomes)
        if (wins := self.trials.verdict(trial, paused, new, old)) is not None:
            self.search, self.paused = trial if wins else paused, None
            self.notes.append(
                f"The {'new' if wins else 'first'} search goes on, with a return of "
                f"{max(new, old):.4g} to {min(new, old):.4g}."
            )
            if not wins and trial.spec.hidden:
                self.notes.append(paused.after_stall())

    def _warn_of_nan(self, generation: GenerationStats) -> None:
        if generation.met_nan and not self.has_met_nan:
            self.has_met_nan = True
            warn(
                f"The environment gave a NaN or infinite reward or observation in generation "
                f"{self.run.generation}. Candidates that meet one rank last. "
                "This warning is not repeated."
            )
