"""Pause a search for a while, to see whether another configuration does better."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torchtpa.settings.schema import nearest_sigma
from torchtpa.training.defaults import (
    hidden_sigma,
    usual_popsize,
)
from torchtpa.training.heuristics.ties import Ties
from torchtpa.training.methods.base import Method, Problem, SearchSpec
from torchtpa.training.methods.subspace import Subspace
from torchtpa.utils.errors import InputError
from torchtpa.utils.stateful import Stateful

COMPARED_EPISODES = 8  # which the two means play, on the same seeds
GIVEN_SIGMA_GENERATIONS, TRIAL_SIGMA_GENERATIONS = 3, 5
BETWEEN_COMPARISONS, LONGEST_TRIAL = 16, 64  # generations
EPISODE_SHARE = 0.5  # of the steps that stalled segments have had, for a trial of whole episodes
MOST_TRIES = 3  # of a hidden layer on whole episodes
# Well clear of the numbers of restarts.
SIGMA_NUMBER, HIDDEN_NUMBER, SEGMENT_NUMBER, EXPLORING_NUMBER = 100, 200, 300, 400


@dataclass
class Trials(Stateful):
    """The queue of configurations to try, and the rules for when a trial begins and ends."""

    waiting: list[SearchSpec]
    comparison_due: bool = False
    defeats: int = 0
    ties: Ties = field(default_factory=Ties)

    def due(self, search: Method) -> SearchSpec | None:
        """A σ far from the default is challenged early, returns that tie by exploring, and
        anything else by a stall.
        """
        explorer = next((c for c in self.waiting if c.explores), None)
        if explorer and self.ties.have_lasted:
            self.ties.steps = 0
            return self.waiting.pop(self.waiting.index(explorer))
        if (spec := next((c for c in self.waiting if not c.explores), None)) is None:
            return None
        due = search.stalled and not search.is_noise_limited
        if _tries_sigma(spec):
            due = search.generations >= GIVEN_SIGMA_GENERATIONS
        return self.waiting.pop(self.waiting.index(spec)) if due else None

    def announcement(self, spec: SearchSpec, paused: SearchSpec) -> str:
        if _tries_sigma(spec):
            return f"Sigma began far from the default, so a search from {spec.sigma:g} is tried."
        if spec.explores:
            return "No candidate earns anything, so a search that varies every action is tried."
        way = "segments" if spec.fitness == "segment" else "whole episodes"
        tried = [f"on {way}"] * (spec.fitness != paused.fitness)
        tried += [f"with {spec.hidden} hidden units"] * bool(spec.hidden)
        return f"Progress has stalled, so a search {' '.join(tried) or 'from the start'} is tried."

    def watch(self, trial: Method, paused: Method) -> None:
        if _tries_sigma(trial.spec):
            self.comparison_due = trial.generations % TRIAL_SIGMA_GENERATIONS == 0
        elif trial.spec.explores:
            self.comparison_due = trial.generations % BETWEEN_COMPARISONS == 0
            self.comparison_due |= self.ties.have_lasted
        elif trial.spec.fitness == paused.spec.fitness == "episode":
            self.comparison_due = trial.generations % BETWEEN_COMPARISONS == 0
        # The two ways learn at such different rates that only the end of a trial tells.
        elif trial.spec.fitness == "segment":
            self.comparison_due = trial.generations >= LONGEST_TRIAL
        else:
            self.comparison_due = trial.steps >= EPISODE_SHARE * paused.steps

    def verdict(self, trial: Method, paused: Method, new: float, old: float) -> bool | None:
        """From the two returns, whether the trial wins. None while it may still catch up."""
        self.comparison_due, spec = False, trial.spec
        if _tries_sigma(spec):
            return bool(new >= old)
        if spec.explores and not new > old:
            return self._after_exploring(spec)
        if new > old or "segment" in (spec.fitness, paused.spec.fitness):
            return bool(new > old)
        if trial.generations < LONGEST_TRIAL:
            return None
        if self.defeats + 1 < MOST_TRIES:
            self.defeats += 1  # its first weights may have been to blame
            self.waiting.append(replace(spec, number=spec.number + 1))
        return False

    def call_off(self, spec: SearchSpec) -> bool:
        """If a stall began this trial, it waits for the next one. Returns whether it does."""
        if spec.explores or _tries_sigma(spec):
            return False
        self.comparison_due = False
        self.waiting.insert(0, spec)
        return True

    def _after_exploring(self, spec: SearchSpec) -> bool | None:
        """It goes on while it finds rewards. If it does not, the two take ever longer turns."""
        if not self.ties.have_lasted:
            return None
        self.ties.steps, self.ties.patience = 0, 2 * self.ties.patience
        self.waiting.append(replace(spec, number=spec.number + 1))
        return False

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"waiting": [vars(spec).copy() for spec in self.waiting]}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        self.waiting = [SearchSpec(**spec) for spec in state["waiting"]]


def planned_searches(problem: Problem) -> list[SearchSpec]:
    """A run's first search, and then its trials."""
    config, s, on_segments = problem.config, problem.config.episodes, problem.config.segments
    segments = SearchSpec(on_segments.sigma, on_segments.popsize, on_segments.hidden, 0, "segment")
    if "episode" not in config.methods:
        return [segments]
    specs = [SearchSpec(s.sigma, s.popsize)]
    if "segment" in config.methods:
        if problem.env.rewards_vary:
            specs.insert(config.methods.index("segment"), replace(segments, number=SEGMENT_NUMBER))
        specs.append(replace(segments, popsize=4096, number=EXPLORING_NUMBER, explores=True))
    if s.rival_sigma:
        sigma = nearest_sigma(s.rival_sigma, s.sigma_limits)
        specs.insert(1, SearchSpec(sigma, s.popsize, 0, SIGMA_NUMBER))
    if s.rival_hidden:
        if not config.is_linear:
            raise InputError("--rival-hidden is for the linear agent. Leave one of them out.")
        policy = problem.policy.with_hidden(s.rival_hidden)
        space = Subspace(policy, config.inputs, keep_others=False)
        popsize = max(s.popsize, min(usual_popsize(len(space.start)), s.max_popsize or s.popsize))
        sigma = nearest_sigma(hidden_sigma(space.inputs), s.sigma_limits)
        specs.append(SearchSpec(sigma, popsize, s.rival_hidden, HIDDEN_NUMBER))
    return specs


def _tries_sigma(spec: SearchSpec) -> bool:
    return SIGMA_NUMBER <= spec.number < HIDDEN_NUMBER
