"""From resolved settings to a `SearchPlan`."""

import math

import numpy as np

from torchtpa.cmaes.rules import TPA, Rule, find_rule
from torchtpa.cmaes.rules.base import Probes
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.devices import CPU, require_memory
from torchtpa.errors import InputError
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.settings.defaults import hidden_sigma, usual_popsize
from torchtpa.settings.schema import Settings, nearest_sigma
from torchtpa.tasks.task import ENDLESS
from torchtpa.training.attempt import Attempt, Start
from torchtpa.training.search import SearchPlan
from torchtpa.training.subspace import Subspace
from torchtpa.training.tuning.effort import Effort
from torchtpa.training.tuning.horizon import HALVINGS, Horizon
from torchtpa.training.tuning.stall import Stall

RIVAL_NUMBERS = 100, 200  # well clear of those that restarts count up to


def plan_search(
    s: Settings, policy: Policy, space: Subspace, inputs: list[int] | None, limit: int
) -> SearchPlan:
    assert s.sigma and s.popsize
    rule, rivals = _rule(s), []

    def space_of(start: Start) -> Subspace:
        if not start.hidden:
            return space
        grown = policy.with_hidden(start.hidden, _seed_of(s.seed, start))
        return Subspace(grown, inputs, keep_others=False)

    if s.rival_sigma:
        rivals.append(
            Start(nearest_sigma(s.rival_sigma, s.sigma_limits), s.popsize, 0, RIVAL_NUMBERS[0])
        )
    if s.rival_hidden:
        if s.agent != "linear":
            raise InputError("--rival-hidden is for the linear agent. Leave one of them out.")
        size = len(space_of(Start(s.sigma, s.popsize, s.rival_hidden)).start)
        popsize = min(usual_popsize(size), s.max_popsize or s.popsize)
        sigma = nearest_sigma(hidden_sigma(space.inputs), s.sigma_limits)
        rivals.append(Start(sigma, max(popsize, s.popsize), s.rival_hidden, RIVAL_NUMBERS[1]))

    horizon = s.horizon if isinstance(s.horizon, int) else None
    if s.horizon == "auto" and s.horizon_doubling:
        horizon = max(1, limit >> HALVINGS)
    automatic = s.horizon == "auto" and horizon is None and not s.patience
    length = (0 if limit == ENDLESS else limit) if automatic else None
    counts = {"running": math.inf, "frozen": 1, "off": 0}[s.normalize or "running"]
    return SearchPlan(
        new_attempt=lambda start, moments: _attempt(
            s, rule, start, space_of(start), moments, length
        ),
        first=Start(s.sigma, s.popsize),
        rivals=tuple(rivals),
        moments=policy.normalizer.moments,
        enough_observations=counts,
        horizon=horizon,
        horizon_doubling=s.horizon_doubling,
        replays_for_probes=rule.probes is Probes.LAGGED,
        averages=rule.probes is Probes.FRESH,
        restarts=s.restarts,
        seed=s.seed,
    )


def _seed_of(seed: int, start: Start) -> int:
    return int(np.random.SeedSequence([seed, start.number]).generate_state(2)[1])


def _rule(s: Settings) -> Rule:
    if s.step_size not in ("tpa", "tpa-lagged"):
        return find_rule(s.step_size)
    lagged = s.step_size == "tpa-lagged"
    return TPA(s.alpha, s.probe_width, s.beta, s.smoothing, lagged, s.postpone_mean)


def _attempt(
    s: Settings, rule: Rule, start: Start, space: Subspace, moments: Moments, length: int | None
) -> Attempt:
    assert s.episodes and s.max_episodes and s.max_popsize and s.stall_generations
    assert s.sigma_limits
    limits, episodes = (s.sigma_limits[0], s.sigma_limits[1]), start.popsize * s.max_episodes
    require_memory(
        episodes * (1000 + (0 if s.backend == "gymnasium" else 8 * len(space.origin))),
        CPU,
        f"A generation of {episodes:,} episodes",
        "Use a smaller --popsize or fewer --episodes.",
    )

    def new_optimizer(popsize: int) -> CMAES:
        return CMAES(
            space.start.to(s.device),
            start.sigma,
            popsize=popsize,
            step_size=rule,
            covariance=s.covariance,
            decomposition=s.decomposition,
            sigma_limits=limits,
            maximize=True,
            seed=_seed_of(s.seed, start),
            tolerances=Tolerances(stagnation=100),
        )

    effort = Effort(start.popsize, s.max_popsize, s.episodes, s.max_episodes)
    horizon = None if length is None else Horizon(length)
    return Attempt(
        start, space, new_optimizer, moments, effort, Stall(s.stall_generations), horizon
    )
