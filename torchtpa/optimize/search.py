"""The loop behind `minimize` and `optimize_module`: budget, target, restarts and callback."""

import contextlib
import math
import os
import random
import secrets
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.arguments import read_whole
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.restarts import BIPOP, IPOP
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.optimize.auto_restarts import POLISH, AutoRestarts
from torchtpa.optimize.callbacks import Callback, open_callbacks
from torchtpa.optimize.checkpoint import Checkpoint
from torchtpa.optimize.common_random_numbers import generator_states, set_generator_states
from torchtpa.optimize.constraints import Lagrangian
from torchtpa.optimize.options import as_begun
from torchtpa.optimize.scoring import Best, Evaluate, Scorer
from torchtpa.optimize.sweep import sweep
from torchtpa.storage import reading
from torchtpa.values import choice, number, read_value

RESTART_STRIDE = 1_000_003  # so that a restart does not replay the next seed's numbers
STRATEGIES = ("auto", "ipop", "bipop")
MOST_REPEATS = 10  # of a noisy score


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize` or `optimize_module`.

    Attributes:
        x: the best point evaluated, the start and all restarts included. With `noisy`, `mean`.
        f: its value, or with `noisy` the average of some fresh ones. Infinite, if none was usable.
        mean: that of the search which ended best: the better answer when values are noisy.
        feasible: None without constraints. If False, no point met them, and `x` came nearest.
    """

    x: Any
    f: float
    mean: Any
    evaluations: int
    generations: int
    stop_reason: StopReason
    feasible: bool | None = None


@dataclass(frozen=True)
class Plan:
    """The arguments that `minimize` and `optimize_module` share, beyond those of `CMAES`."""

    max_evals: int | None
    target: float | None
    restarts: int
    restart_strategy: str
    noisy: bool
    constraints: Callable[[Tensor], np.ndarray] | None = None


class Search:
    """The ask-and-tell loop around a `CMAES`, with its restarts."""

    def __init__(self, start: Tensor, sigma: Any, plan: Plan, options: dict[str, Any]) -> None:
        target, most = plan.target, plan.max_evals
        target = None if target is None else read_value(number(), target, "target")
        strategy = read_value(choice(*STRATEGIES), plan.restart_strategy, "restart_strategy")
        self.sigma, self.noisy, self.options = sigma, plan.noisy, options
        self.budget = math.inf if most is None else read_whole(most, "max_evals", 1)
        self.sign = -1.0 if options.get("maximize") else 1.0
        self.target = None if target is None else self.sign * target
        self.es = CMAES(start, sigma, **options)
        self.start = start if options.get("integers") is None else self.es.mean
        self.first_deviations = self.es.deviations
        size, seed = self.es.popsize, options.get("seed")
        self.first_popsize, self.seed = size, secrets.randbits(62) if seed is None else int(seed)
        self.restarts = IPOP(left := read_whole(plan.restarts, "restarts", 0))
        if strategy == "bipop":
            self.restarts = BIPOP(left, first_popsize=size, largest_popsize=size, seed=self.seed)
        # Under noise or constraints, a value alone does not say which search is ahead.
        plain = strategy != "auto" or plan.noisy or plan.constraints is not None
        self.auto = None if plain else AutoRestarts()
        self.lagrangian = (
            None if plan.constraints is None else Lagrangian(plan.constraints, len(start))
        )
        self.scorer = Scorer(self.start, self.sign, self.noisy, self.lagrangian)
        self.level = math.inf  # the median cost of this search's last generation
        self.earlier: tuple[float, Tensor] | None = None  # the best level before, and its mean
        self.generations = 0

        # With noise, the start and each search's mean play off, and the winner is scored afresh.
        scorings = (3 + bool(self.restarts.left)) * self.noisy
        self.repeats = int(min(MOST_REPEATS, max(1, self.budget / 200))) * (self.budget > scorings)
        self.budget -= scorings * self.repeats

    def resume(self, checkpoint: Checkpoint) -> bool:
        """Keep this checkpoint from now on. Returns whether there was anything in it."""
        self.scorer.checkpoint, stored = checkpoint, checkpoint.load()
        if stored is not None:
            with reading(checkpoint.path):
                self.load_state_dict(stored)
        return stored is not None

    def run(
        self,
        evaluate: Evaluate,
        callback: Callable[[CMAES], Any] | None,
        logdir: str | os.PathLike[str] | None,
        progress: bool,
    ) -> Result:
        """An exception from `evaluate` or `callback` gets what had been found, as its `result`."""
        reason, self.scorer.evaluate = StopReason.INTERRUPTED, evaluate
        try:
            with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
                callbacks = open_callbacks(
                    stack, logdir, progress, self.budget, self.scorer.evaluations
                )
                self._save(now=True)
                if not self.scorer.evaluations and not self.noisy:
                    self._score_start()
                reason = self._search(callback, callbacks)
            if self.noisy and self.repeats:
                with contextlib.suppress(KeyboardInterrupt):
                    return self._play_off(reason)
                reason = StopReason.INTERRUPTED
        except Exception as error:
            with contextlib.suppress(AttributeError):  # its class may not allow attributes
                error.result = self._result(StopReason.INTERRUPTED)  # type: ignore[attr-defined]
                error.add_note("What the search had found is in this exception's `result`.")
            raise
        return self._result(reason)

    def _score_start(self) -> None:
        try:
            self.scorer.score(self.start[None].clone)
        except InputError:
            raise
        except (ArithmeticError, ValueError):  # a start may be singular, as 0 is for 1/x
            self.scorer.evaluations = 1

    def _search(
        self, callback: Callable[[CMAES], Any] | None, callbacks: list[Callback]
    ) -> StopReason:
        scorer = self.scorer
        while (reason := self._outside_reason()) is None:
            ended = self.es.stop_reason
            if (ended or self._is_hopeless()) and not self._restart() and ended:
                return ended
            costs = self._generation()
            if costs is None:
                continue
            for watch in callbacks:
                values = [self.sign * cost for cost in costs]
                watch(self.es, values, self.sign * scorer.best.cost, scorer.evaluations)
            stop = callback is not None and callback(self.es)
            self._save(now=self.noisy or bool(stop))
            if stop:
                return StopReason.CALLBACK
        return reason

    def _generation(self) -> list[float] | None:
        """One generation's costs, or None if the budget or the target cuts it short."""
        es, begun, scorer = self.es, self.es.generation, self.scorer
        seen: list[float] = []
        while es.generation == begun:
            if self._outside_reason():
                return None
            rows = es.probe_rows
            asked = rows[-1] + 1 if rows else es.popsize
            count = int(min(asked, self.budget - scorer.evaluations))
            costs, table = scorer.score(lambda count=count: es.ask()[:count])  # type: ignore[misc]
            if count < asked:
                return None
            if self.lagrangian is not None and table is not None:
                costs = self.lagrangian.combined(np.array(costs), table).tolist()
            es.tell([self.sign * cost for cost in costs])
            seen += costs
        if self.lagrangian is not None and not self._outside_reason():
            (cost,), table = scorer.score(lambda: es.mean[None])
            assert table is not None
            self.lagrangian.adapt(cost, table[0])
        self.generations += 1
        self.level = statistics.median_low(seen)
        if self.auto and self.restarts.left and self.restarts.count:
            self.auto.note(min(seen), self.level, len(self.start), es.popsize)
        return seen

    def _outside_reason(self) -> StopReason | None:
        best, evaluations = self.scorer.best, self.scorer.evaluations
        reached = self.level if self.noisy else best.cost  # one noisy value proves nothing
        if (
            self.target is not None
            and evaluations
            and reached <= self.target
            and not best.violation
        ):
            return StopReason.TARGET
        return StopReason.BUDGET if evaluations >= self.budget else None

    def _is_hopeless(self) -> bool:
        return self.auto is not None and self.auto.is_hopeless(self.scorer.best.cost)

    def _restart(self) -> bool:
        if self.auto is not None:
            self.auto.forget()
        if self._sweep_gains():  # then a small search polishes its find, and costs no restart
            self.restarts.count += 1
            es = self.new_optimizer(self.es.popsize, POLISH, self.scorer.best.x)
        elif (following := self.restarts.next(self.es.popsize, self.es.evaluations)) is None:
            return False
        else:
            try:
                es = self.new_optimizer(*following, self.start)
            except InputError:  # the population has outgrown the memory; keep what was found
                return False
        self.earlier, self.level, self.es = self._best_end(), math.inf, es
        if self.lagrangian is not None:
            self.lagrangian.forget()
        return True

    def _sweep_gains(self) -> bool:
        auto, scorer = self.auto, self.scorer
        if not (auto and self.restarts.left and auto.is_sweep_due(scorer.best.cost)):
            return False
        auto.swept_at = scorer.best.cost
        generator = random.Random(self.seed + scorer.evaluations)
        gained = sweep(
            lambda: scorer.best, self._try, self.first_deviations, auto.has_gained, generator
        )
        auto.has_gained |= gained
        return gained

    def _try(self, points: Tensor) -> bool:
        """Score points that are no generation's. Returns whether the search may go on."""
        for batch in self.es._limits.nearest(points).unique(dim=0).split(self.es.popsize):
            if self._outside_reason():
                return False
            count = int(min(len(batch), self.budget - self.scorer.evaluations))
            self.scorer.score(batch[:count].clone)
        return True

    def new_optimizer(self, popsize: int, factor: float, start: Tensor) -> CMAES:
        seed = self.seed + RESTART_STRIDE * self.restarts.count
        options: dict[str, Any] = self.options | {"popsize": popsize, "seed": seed}
        lowest = (options.get("sigma_limits") or (0,))[0]  # which a smaller σ₀ would break
        sigma = self.sigma if factor == 1 or lowest else self.first_deviations * factor
        return CMAES(start, sigma, **options)

    def _best_end(self) -> tuple[float, Tensor]:
        if self.earlier is not None and self.earlier[0] <= self.level:
            return self.earlier
        return self.level, self.es.mean

    def _play_off(self, reason: StopReason) -> Result:
        def average_costs(points: Tensor) -> list[float]:
            rounds = [self.scorer.score(points.clone).costs for _ in range(self.repeats)]
            usable = ([c for c in column if c < math.inf] for column in zip(*rounds, strict=True))
            return [statistics.fmean(costs or [math.inf]) for costs in usable]

        means = [self.es.mean] if self.earlier is None else [self.es.mean, self.earlier[1]]
        finalists = torch.stack([*means, self.start])
        costs = average_costs(finalists)
        winner = finalists[costs.index(min(costs))]
        f = self.sign * average_costs(winner[None])[0]
        return replace(self._result(reason), x=winner.clone(), f=f, mean=winner.clone())

    def _result(self, reason: StopReason) -> Result:
        (level, mean), best = self._best_end(), self.scorer.best
        x, cost = (mean.clone(), level) if self.noisy and self.generations else (best.x, best.cost)
        feasible = None if self.lagrangian is None else not best.violation
        counts = self.scorer.evaluations, self.generations
        return Result(x, self.sign * cost, mean, *counts, reason, feasible)

    def state_dict(self) -> dict[str, Any]:
        """Between two generations."""
        return {
            "start": self.start.clone(),
            "seed": self.seed,
            "first_popsize": self.first_popsize,
            "bipop": isinstance(self.restarts, BIPOP),
            "optimizer": self.es.state_dict(),
            "restarts": self.restarts.state_dict(),
            "auto": self.auto and self.auto.state_dict(),
            "lagrangian": self.lagrangian and self.lagrangian.state_dict(),
            "generators": generator_states(self.start.device) if self.noisy else None,
            "best": list(self.scorer.best),
            "earlier": self.earlier,
            "counts": [self.scorer.evaluations, self.generations, self.level],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        own = self.state_dict()
        same = all((state[n] is None) == (own[n] is None) for n in ("generators", "lagrangian"))
        same &= all(state[name] == own[name] for name in ("bipop", "first_popsize"))
        if not same or (state["auto"] and self.auto is None):
            raise InputError(
                "The checkpoint differs in noisy, constraints, popsize or restart_strategy. Give "
                "them as they were, or name a new file."
            )
        self.seed, device, settings = (
            state["seed"],
            self.start.device,
            state["optimizer"]["settings"],
        )
        self.restarts.load_state_dict(state["restarts"])
        self.auto = state["auto"] and AutoRestarts(**state["auto"])
        self.options = as_begun(self.options, settings)
        self.es = self.new_optimizer(settings["popsize"], 1, self.start)
        self.es.load_state_dict(state["optimizer"])
        self.start, (violation, cost, x) = state["start"].to(device), state["best"]
        self.scorer.best = Best(violation, cost, x.to(device))
        self.earlier = state["earlier"] and (state["earlier"][0], state["earlier"][1].to(device))
        self.scorer.evaluations, self.generations, self.level = state["counts"]
        if self.lagrangian is not None:
            self.lagrangian.load_state_dict(state["lagrangian"])
        if self.noisy:
            set_generator_states(state["generators"], device)

    def _save(self, now: bool) -> None:
        if self.scorer.checkpoint is not None:
            self.scorer.checkpoint.save(self.state_dict, self.scorer.evaluations, now)
