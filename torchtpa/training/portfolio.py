"""Which of a run's searches plays the next generation: the first, a restart, or a trial."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.restarts import IPOP
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Rollouts
from torchtpa.rollouts.seeds import RANGE, Purpose, episode_seeds
from torchtpa.runs.score import maximised
from torchtpa.training.autotune.trials import COMPARED_EPISODES, Trials, planned_searches
from torchtpa.training.base import Config, Counters, Generation, Problem, Search, Snapshot
from torchtpa.training.episodes import EpisodeSearch
from torchtpa.training.segments.exploring import ExploringSearch
from torchtpa.training.segments.search import SegmentSearch
from torchtpa.utils.errors import warn


class Portfolio:
    """An algorithm portfolio: the search in progress, and one that is paused during a trial."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.run = problem, Counters(alive_bonus=problem.alive_bonus)
        first, *trials = planned_searches(problem)
        self.search = self._new_search(first)
        self.paused: Search | None = None
        self.restarts, self.trials = IPOP(problem.settings.restarts), Trials(trials)
        self.has_met_nan = False  # in this process, so that a run resumes once its task is mended

    def step(self, rollouts: Rollouts, deadline: float = math.inf) -> Generation:
        began, run = time.perf_counter(), self.run
        self.notes: list[str | None] = []
        self._restart_if_due()
        compared = self._compare(rollouts, deadline) if self.trials.comparison_due else 0
        generation = self.search.step(rollouts, run, deadline)
        generation.figures["tuning/trial"] = int(self.paused is not None)
        run.generation = run.generation + 1
        run.env_steps = run.env_steps + compared + generation.steps
        self.search.steps += generation.steps
        self._warn_of_nan(generation)
        self.notes += generation.notes
        self.trials.ties.update(generation.returns, generation.steps)
        self._start_trial_if_due()
        notes = [note for note in self.notes if note]
        return replace(generation, notes=notes, seconds=time.perf_counter() - began)

    def begin_stage(self) -> list[str]:
        """The task has changed, so a stall on the old one says nothing. Returns what to tell."""
        notes = []
        if self.paused is not None and self.trials.call_off(self.search.config):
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
        def search_in(part: Mapping[str, Any]) -> Search:
            search = self._new_search(Config(**part["config"]))
            search.load_state_dict(part)
            return search

        self.run = Counters(**{name: state[name] for name in vars(self.run)})
        self.search, self.paused = search_in(state), state["paused"] and search_in(state["paused"])
        self.restarts.load_state_dict(state["restarts"])
        self.trials.load_state_dict(state["trials"])

    def _new_search(self, config: Config, moments: Moments | None = None) -> Search:
        on_segments = ExploringSearch if config.explores else SegmentSearch
        kind = on_segments if config.fitness == "segment" else EpisodeSearch
        return kind(self.problem, config, moments or self.problem.policy.normalizer.moments)

    def _restart_if_due(self) -> None:
        search, most = self.search, self.problem.settings.max_popsize or math.inf
        if search.stop_reason and (following := self.restarts.next(search.popsize)):
            popsize = int(min(following[0], most))
            config = replace(search.config, popsize=popsize, number=search.config.number + 1)
            self.search = self._new_search(config, self.search.moments)
            self.notes.append(f"The search starts again, with a population of {config.popsize}.")

    def _start_trial_if_due(self) -> None:
        search = self.search
        if self.paused is not None:
            self.trials.watch(search, self.paused)
        elif config := self.trials.due(search):
            moments = (
                search.moments if config.hidden or config.fitness != search.config.fitness else None
            )
            self.paused, self.search = search, self._new_search(config, moments)
            self.notes.append(self.trials.announcement(config, search.config))
        elif search.stalled:
            self.notes.append(search.after_stall())

    def _compare(self, rollouts: Rollouts, deadline: float) -> int:
        """The trial's mean against the paused one's, on the same episodes. Returns their steps."""
        trial, paused, generation = self.search, self.paused, self.run.generation
        assert paused is not None
        s = self.problem.settings
        count = COMPARED_EPISODES * (round(1 / s.cvar) if s.cvar else 1)
        first = RANGE // 2 + generation * count  # far from the candidates' seeds
        seeds = episode_seeds(s.seed, Purpose.TRAINING, first, count)
        batches = (x.snapshot(generation).batch(seeds, deadline=deadline) for x in (trial, paused))
        outcomes = [rollouts.run(batch) for batch in batches]
        trial.interrupt()
        paused.interrupt()
        new, old = (np.nan_to_num(maximised(o.returns, s.cvar), nan=-math.inf) for o in outcomes)
        if (wins := self.trials.verdict(trial, paused, new, old)) is not None:
            self.search, self.paused = trial if wins else paused, None
            self.notes.append(
                f"The {'new' if wins else 'first'} search goes on, with a return of "
                f"{max(new, old):.4g} to {min(new, old):.4g}."
            )
            if not wins and trial.config.hidden and not trial.config.explores:
                self.notes.append(paused.after_stall())
        return sum(outcome.steps for outcome in outcomes)

    def _warn_of_nan(self, generation: Generation) -> None:
        if generation.met_nan and not self.has_met_nan:
            self.has_met_nan = True
            warn(
                f"The environment gave a NaN or infinite reward or observation in generation "
                f"{self.run.generation}. Candidates that meet one rank last. This is said once."
            )
