"""Pause a search for a while, to see whether another configuration does better."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchtpa.errors import InputError
from torchtpa.settings.defaults import hidden_sigma, usual_popsize
from torchtpa.settings.schema import nearest_sigma
from torchtpa.stateful import Stateful
from torchtpa.training.base import Config, Problem, Search
from torchtpa.training.subspace import Subspace

COMPARED_EPISODES = 8  # which the two means play, on the same seeds
GIVEN_SIGMA_GENERATIONS, TRIAL_SIGMA_GENERATIONS = 3, 5
BETWEEN_COMPARISONS, MOST_COMPARISONS = 16, 4  # for a trial with a hidden layer
MOST_TRIES = 3
SIGMA_NUMBER, HIDDEN_NUMBER = 100, 200  # well clear of those that restarts count up to


@dataclass
class Trials(Stateful):
    """The queue of configurations to try, and the rules for when a trial begins and ends."""

    waiting: list[Config]
    comparison_due: bool = False
    defeats: int = 0

    def due(self, search: Search) -> Config | None:
        """A σ far from the default is challenged early, and a linear policy once it stalls."""
        if not self.waiting:
            return None
        stalled = search.stalled and not search.is_noise_limited
        due = stalled if self.waiting[0].hidden else search.generations >= GIVEN_SIGMA_GENERATIONS
        return self.waiting.pop(0) if due else None

    def announcement(self, config: Config) -> str:
        if config.hidden:
            return (
                f"The linear policy has stalled, so one with {config.hidden} hidden units is tried."
            )
        return f"Sigma began far from the default, so a search from {config.sigma:g} is tried."

    def watch(self, trial: Search) -> None:
        between = BETWEEN_COMPARISONS if trial.config.hidden else TRIAL_SIGMA_GENERATIONS
        self.comparison_due = trial.generations % between == 0

    def verdict(self, trial: Search, new: float, old: float) -> bool | None:
        """From the two returns, whether the trial wins. None while it may still catch up."""
        self.comparison_due, config = False, trial.config
        if not config.hidden or new > old:
            return bool(new >= old)
        if trial.generations < BETWEEN_COMPARISONS * MOST_COMPARISONS:
            return None
        if self.defeats + 1 < MOST_TRIES:
            self.defeats += 1  # its first weights may have been to blame
            self.waiting.append(replace(config, number=config.number + 1))
        return False

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"waiting": [vars(config).copy() for config in self.waiting]}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        self.waiting = [Config(**config) for config in state["waiting"]]


def planned_trials(problem: Problem, first: Search) -> list[Config]:
    s, popsize, configs = problem.settings, first.config.popsize, []
    if s.rival_sigma:
        configs.append(
            Config(nearest_sigma(s.rival_sigma, s.sigma_limits), popsize, 0, SIGMA_NUMBER)
        )
    if s.rival_hidden:
        if s.agent != "linear":
            raise InputError("--rival-hidden is for the linear agent. Leave one of them out.")
        space = Subspace(
            problem.policy.with_hidden(s.rival_hidden), problem.inputs, keep_others=False
        )
        popsize = max(popsize, min(usual_popsize(len(space.start)), s.max_popsize or popsize))
        sigma = nearest_sigma(hidden_sigma(space.inputs), s.sigma_limits)
        configs.append(Config(sigma, popsize, s.rival_hidden, HIDDEN_NUMBER))
    return configs
