"""Trials: pause a search for a while, to see whether a second one does better."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torchtpa.settings.schema import nearest_sigma
from torchtpa.training.defaults import hidden_sigma, usual_popsize
from torchtpa.training.heuristics.ties import Ties
from torchtpa.training.methods.base import Method, Problem, SearchSpec
from torchtpa.training.methods.subspace import Subspace
from torchtpa.utils.errors import InputError
from torchtpa.utils.stateful import Stateful

# The means of the two searches each play this many episodes, on the same seeds.
COMPARED_EPISODES = 8
GIVEN_SIGMA_GENERATIONS, TRIAL_SIGMA_GENERATIONS = 3, 5
# After five generations, a good σ may still be behind a policy that does nothing.
LONGEST_SIGMA_TRIAL = 15
BETWEEN_COMPARISONS, LONGEST_TRIAL = 16, 64  # generations
# A trial of whole episodes gets this share of the steps that the stalled segments have had.
EPISODE_SHARE = 0.5
# A hidden layer is tried on whole episodes at most this often.
MOST_TRIES = 3
# A search's number decides its random numbers, so these lie far from the numbers of restarts.
SIGMA_NUMBER, HIDDEN_NUMBER, SEGMENT_NUMBER = 100, 200, 300


@dataclass
class Trials(Stateful):
    """The queue of searches to try, and the rules for when a trial begins and ends."""

    waiting: list[SearchSpec]
    comparison_due: bool = False
    defeats: int = 0
    ties: Ties = field(default_factory=Ties)

    def due(self, search: Method, problem: Problem, steps_left: float) -> SearchSpec | None:
        """Return the search to try now, if any.

        A σ far from the default is challenged early. Any other search waits until progress has
        stalled with enough steps left for it to win, or until all returns have long been equal.
        """
        for spec in self.waiting:
            if _tries_sigma(spec):
                is_due = search.generations >= GIVEN_SIGMA_GENERATIONS
            else:
                is_due = search.stalled
                if spec.fitness == "segment":  # A trial must not win just by having more steps.
                    is_due &= search.steps >= LONGEST_TRIAL * problem.config.segments.steps
                    # On a small table of states, segments lead at first and then level off lower.
                    is_due &= not problem.env.is_tabular
                is_due &= steps_left >= _steps_to_win(spec, search, problem)
                is_due |= self.ties.have_lasted and spec.fitness != search.spec.fitness
            if is_due:
                self.waiting.remove(spec)
                return spec
        return None

    def announcement(self, spec: SearchSpec, paused: SearchSpec) -> str:
        if _tries_sigma(spec):
            return f"Sigma began far from the default, so a search from {spec.sigma:g} is tried."
        if spec.fitness != paused.fitness:
            how = "on segments" if spec.fitness == "segment" else "on whole episodes"
        else:
            how = f"with {sum(spec.hidden)} hidden units" if spec.hidden else "from the start"
        return f"Progress has stalled, so a search {how} is tried."

    def watch(self, trial: Method, paused: Method) -> None:
        """Decide after each generation of a trial whether the two searches are compared."""
        if _tries_sigma(trial.spec):
            self.comparison_due = trial.generations % TRIAL_SIGMA_GENERATIONS == 0
        elif trial.spec.fitness == paused.spec.fitness == "episode":
            self.comparison_due = trial.generations % BETWEEN_COMPARISONS == 0
        # The two methods learn at such different rates that only the end of a trial tells.
        elif trial.spec.fitness == "segment":
            self.comparison_due = trial.generations >= LONGEST_TRIAL
        else:
            self.comparison_due = trial.steps >= EPISODE_SHARE * paused.steps

    def verdict(self, trial: Method, paused: Method, new: float, old: float) -> bool | None:
        """Tell from the two returns whether the trial wins, or None while it may catch up."""
        self.comparison_due, spec = False, trial.spec
        if _tries_sigma(spec):
            is_over = new >= old or trial.generations >= LONGEST_SIGMA_TRIAL
            return bool(new >= old) if is_over else None
        if new > old or "segment" in (spec.fitness, paused.spec.fitness):
            return bool(new > old)
        if trial.generations < LONGEST_TRIAL:
            return None
        if self.defeats + 1 < MOST_TRIES:
            self.defeats += 1  # Its first weights may have been to blame.
            self.waiting.append(replace(spec, number=spec.number + 1))
        return False

    def call_off(self, spec: SearchSpec) -> bool:
        """Let a trial that a stall began wait for the next stall. Return whether it was one."""
        if _tries_sigma(spec):
            return False
        self.comparison_due = False
        self.waiting.insert(0, spec)
        return True

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        self.waiting = list(map(SearchSpec.from_state_dict, state["waiting"]))


def planned_searches(problem: Problem) -> list[SearchSpec]:
    """Return a run's first search, and then those that it may try."""
    config, s, own = problem.config, problem.config.episodes, problem.config.segments
    number = SEGMENT_NUMBER if "episode" in config.methods else 0
    first_of = {
        "episode": SearchSpec(s.sigma, s.popsize),
        "segment": SearchSpec(own.sigma, own.popsize, own.hidden, number, "segment"),
    }
    specs = [first_of[method] for method in config.methods]
    if "episode" in config.methods and s.rival_sigma:
        sigma = nearest_sigma(s.rival_sigma, s.sigma_limits)
        specs.insert(1, SearchSpec(sigma, s.popsize, (), SIGMA_NUMBER))
    if "episode" in config.methods and s.rival_hidden:
        if not config.is_linear:
            raise InputError("--rival-hidden is for the linear agent. Leave one of them out.")
        policy = problem.policy.with_hidden(s.rival_hidden)
        space = Subspace(policy, config.inputs, keep_others=False)
        popsize = max(s.popsize, min(usual_popsize(len(space.start)), s.max_popsize or s.popsize))
        sigma = nearest_sigma(hidden_sigma(space.inputs), s.sigma_limits)
        # It goes before segments, which would take far more steps to show what they can do.
        place = len(specs) - (specs[-1].fitness == "segment")
        specs.insert(place, SearchSpec(sigma, popsize, (s.rival_hidden,), HIDDEN_NUMBER))
    return specs


def _tries_sigma(spec: SearchSpec) -> bool:
    return SIGMA_NUMBER <= spec.number < HIDDEN_NUMBER


def _steps_to_win(spec: SearchSpec, paused: Method, problem: Problem) -> float:
    """Estimate the steps that a second search needs to overtake the first, and gain from that."""
    config = problem.config
    if spec.fitness == "segment":
        return 2 * LONGEST_TRIAL * config.segments.steps
    limit = min(problem.env.limit, 1000)
    if paused.spec.fitness == "episode":
        return BETWEEN_COMPARISONS * spec.popsize * limit
    # CMA-ES needs about as many episodes as its covariance matrix has entries.
    return max(paused.steps, 2 * config.weights**2 * limit)
