"""Pause a search for a while, to see whether another configuration does better."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torchtpa.settings.defaults import (
    exploring_popsize,
    hidden_sigma,
    segment_popsize,
    segment_sigma,
    usual_popsize,
)
from torchtpa.settings.schema import nearest_sigma
from torchtpa.training.autotune.ties import Ties
from torchtpa.training.base import Config, Problem, Search
from torchtpa.training.subspace import Subspace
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

    waiting: list[Config]
    comparison_due: bool = False
    defeats: int = 0
    ties: Ties = field(default_factory=Ties)

    def due(self, search: Search) -> Config | None:
        """A σ far from the default is challenged early, returns that tie by exploring, and
        anything else by a stall.
        """
        explorer = next((c for c in self.waiting if c.explores), None)
        if explorer and self.ties.have_lasted:
            self.ties.steps = 0
            return self.waiting.pop(self.waiting.index(explorer))
        if (config := next((c for c in self.waiting if not c.explores), None)) is None:
            return None
        due = search.stalled and not search.is_noise_limited
        if _tries_sigma(config):
            due = search.generations >= GIVEN_SIGMA_GENERATIONS
        return self.waiting.pop(self.waiting.index(config)) if due else None

    def announcement(self, config: Config, paused: Config) -> str:
        if _tries_sigma(config):
            return f"Sigma began far from the default, so a search from {config.sigma:g} is tried."
        if config.explores:
            return "No candidate earns anything, so a search that varies every action is tried."
        way = "segments" if config.fitness == "segment" else "whole episodes"
        tried = [f"on {way}"] * (config.fitness != paused.fitness)
        tried += [f"with {config.hidden} hidden units"] * bool(config.hidden)
        return f"Progress has stalled, so a search {' '.join(tried) or 'from the start'} is tried."

    def watch(self, trial: Search, paused: Search) -> None:
        if _tries_sigma(trial.config):
            self.comparison_due = trial.generations % TRIAL_SIGMA_GENERATIONS == 0
        elif trial.config.explores:
            self.comparison_due = trial.generations % BETWEEN_COMPARISONS == 0
            self.comparison_due |= self.ties.have_lasted
        elif trial.config.fitness == paused.config.fitness == "episode":
            self.comparison_due = trial.generations % BETWEEN_COMPARISONS == 0
        # The two ways learn at such different rates that only the end of a trial tells.
        elif trial.config.fitness == "segment":
            self.comparison_due = trial.generations >= LONGEST_TRIAL
        else:
            self.comparison_due = trial.steps >= EPISODE_SHARE * paused.steps

    def verdict(self, trial: Search, paused: Search, new: float, old: float) -> bool | None:
        """From the two returns, whether the trial wins. None while it may still catch up."""
        self.comparison_due, config = False, trial.config
        if _tries_sigma(config):
            return bool(new >= old)
        if config.explores and not new > old:
            return self._after_exploring(config)
        if new > old or "segment" in (config.fitness, paused.config.fitness):
            return bool(new > old)
        if trial.generations < LONGEST_TRIAL:
            return None
        if self.defeats + 1 < MOST_TRIES:
            self.defeats += 1  # its first weights may have been to blame
            self.waiting.append(replace(config, number=config.number + 1))
        return False

    def call_off(self, config: Config) -> bool:
        """If a stall began this trial, it waits for the next one. Returns whether it does."""
        if config.explores or _tries_sigma(config):
            return False
        self.comparison_due = False
        self.waiting.insert(0, config)
        return True

    def _after_exploring(self, config: Config) -> bool | None:
        """It goes on while it finds rewards. If it does not, the two take ever longer turns."""
        if not self.ties.have_lasted:
            return None
        self.ties.steps, self.ties.patience = 0, 2 * self.ties.patience
        self.waiting.append(replace(config, number=config.number + 1))
        return False

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"waiting": [vars(config).copy() for config in self.waiting]}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        self.waiting = [Config(**config) for config in state["waiting"]]


def planned_searches(problem: Problem) -> list[Config]:
    """A run's first search, and then its trials."""
    s, n = problem.settings, len(Subspace(problem.policy, problem.inputs, keep_others=True).start)
    assert s.sigma and s.popsize
    if s.fitness == "segment":
        return [Config(s.sigma, s.popsize, s.segment_hidden or 0, 0, "segment")]
    configs = [Config(s.sigma, s.popsize)]
    if s.fitness == "auto":
        inputs, hidden = len(problem.policy.normalizer.shift), s.segment_hidden or 0
        popsize = segment_popsize(n, s.segment_length * inputs, problem.limit)
        segments = Config(segment_sigma(s), popsize, hidden, SEGMENT_NUMBER, "segment")
        if problem.segments != "never":
            configs.insert(0 if problem.segments == "first" else 1, segments)
        popsize = exploring_popsize(n, inputs)
        configs.append(replace(segments, popsize=popsize, number=EXPLORING_NUMBER, explores=True))
    if s.rival_sigma:
        sigma = nearest_sigma(s.rival_sigma, s.sigma_limits)
        configs.insert(1, Config(sigma, s.popsize, 0, SIGMA_NUMBER))
    if s.rival_hidden:
        if s.agent != "linear":
            raise InputError("--rival-hidden is for the linear agent. Leave one of them out.")
        space = Subspace(
            problem.policy.with_hidden(s.rival_hidden), problem.inputs, keep_others=False
        )
        popsize = max(s.popsize, min(usual_popsize(len(space.start)), s.max_popsize or s.popsize))
        sigma = nearest_sigma(hidden_sigma(space.inputs), s.sigma_limits)
        configs.append(Config(sigma, popsize, s.rival_hidden, HIDDEN_NUMBER))
    return configs


def _tries_sigma(config: Config) -> bool:
    return SIGMA_NUMBER <= config.number < HIDDEN_NUMBER
