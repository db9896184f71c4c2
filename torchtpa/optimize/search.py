"""The loop behind `minimize` and `optimize_module`: budget, target, restarts and callback."""

import contextlib
import math
import os
import random
import secrets
import statistics
import time
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.arguments import read_whole
from torchtpa.cmaes.covariances.whitened import Block
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.restarts import BIPOP, IPOP
from torchtpa.cmaes.state import resized
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize import saved_search
from torchtpa.optimize.asynchronous import Stream
from torchtpa.optimize.auto_restarts import POLISH, AutoRestarts
from torchtpa.optimize.callbacks import Callback, open_callbacks
from torchtpa.optimize.checkpoint import Checkpoint
from torchtpa.optimize.constrained import ConstraintHandler
from torchtpa.optimize.failures import Failure
from torchtpa.optimize.history import History, by_index
from torchtpa.optimize.mixed import MixedCMAES
from torchtpa.optimize.objective import Objective
from torchtpa.optimize.options import against_noise, has_noise_defaults, integer_popsize
from torchtpa.optimize.plan import Plan
from torchtpa.optimize.play_off import affordable_repeats, play_off
from torchtpa.optimize.result import Result, attach
from torchtpa.optimize.scoring import Evaluate, Scored, Scorer
from torchtpa.optimize.surrogate import Surrogate
from torchtpa.optimize.sweep import step_to_neighbours, sweep
from torchtpa.utils.errors import InputError, OutOfTime
from torchtpa.utils.storage import reading
from torchtpa.utils.values import choice, is_true, number, read_value

RESTART_STRIDE = 1_000_003  # so that a restart does not replay the next seed's numbers
STRATEGIES = ("auto", "ipop", "bipop")
NOISY_GROWTH = 8  # of the population, at most
NEAR = 0.03  # of the first step size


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
        self.resists_noise = plan.noisy and has_noise_defaults(options, len(start))
        self.space, self.deadline = plan.space, plan.deadline
        self.blocks: list[Block] = []
        self.es = self._optimizer(start, sigma, options)
        limits = self.es._limits
        self.integers = limits.integers.indices if limits.integers else []
        # Named variables are costly, and within a few hundred trials the usual size does better.
        if self.integers and not self.space and options.get("popsize") is None:
            larger = max(self.es.popsize, integer_popsize(len(start), len(self.integers)))
            self.es = self._optimizer(start, sigma, options | {"popsize": larger})
        self.start = self.es.mean if self.integers else start
        fixed = (
            []
            if limits.box is None or limits.box.fixed is None
            else limits.box.fixed.nonzero()[:, 0].tolist()
        )
        self.is_one_point = len(fixed) == len(start)
        all_whole = len({*fixed, *self.integers}) == len(start)
        key = plan.space.key if plan.space else Tensor.tolist if all_whole else None
        self.first_deviations = self.es.deviations
        size, seed = self.es.popsize, options.get("seed")
        self.first_popsize, self.seed = size, secrets.randbits(62) if seed is None else int(seed)
        self.restarts = IPOP(left := read_whole(plan.restarts, "restarts", 0))
        if strategy == "bipop":
            self.restarts = BIPOP(left, first_popsize=size, largest_popsize=size, seed=self.seed)
        # Under noise or constraints, a value alone does not say which search is ahead.
        plain = strategy != "auto" or plan.noisy or plan.constraints is not None
        self.auto = None if plain else AutoRestarts()
        self.scorer = Scorer(self.start, self.sign, self.noisy, plan.constraints, key)
        self.history = History(plan.space.numbers if plan.space else by_index, self.sign)
        choices = plan.space.choices if plan.space else {}
        self.surrogate = Surrogate(len(start), choices) if plan.surrogate else None
        self.stream = Stream(self.scorer) if plan.asynchronous else None
        self.constraints = (
            None if plan.constraints is None else ConstraintHandler(len(start), self.scorer)
        )
        # What a checkpoint must share with this call, beyond the settings of its `CMAES`.
        self.arguments = {
            "sigma": zlib.crc32(self.first_deviations.float().cpu().numpy().tobytes()),
            "sigma_limits": list(limits.sigma_range),
            "tolerances": repr(options.get("tolerances") or Tolerances()),
            "restarts": self.restarts.left,
            "variables": plan.space and plan.space.fingerprint(),
        }
        self.level = math.inf  # the median cost of this search's last generation
        self.earlier: tuple[float, Tensor] | None = None  # the best level before, and its mean
        self.generations = 0
        self.is_random = True if plan.noisy else None  # the objective; None until that matters

        # With noise, the start and each search's mean play off, and the winner is scored afresh.
        scorings = (3 + bool(self.restarts.left)) * self.noisy
        self.repeats = affordable_repeats(self.budget, scorings)
        self.budget -= scorings * self.repeats

    def whiten(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.es._whiten(blocks)

    def resume(self, checkpoint: Checkpoint) -> bool:
        """Keep this checkpoint from now on. Returns whether there was anything in it."""
        self.scorer.checkpoint = checkpoint
        if checkpoint.stored is not None:
            with reading(checkpoint.path):
                saved_search.load(self, checkpoint.stored)
        return checkpoint.stored is not None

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
                done, numbers = self.scorer.evaluations, self.history.numbers
                callbacks = open_callbacks(stack, logdir, progress, self.budget, done, numbers)
                self._save(now=True)
                stack.callback(self._leave_stream)
                try:
                    if not done and not self.noisy:
                        self._score_start()
                    reason = self._search(callback, callbacks)
                except OutOfTime:
                    reason = StopReason.BUDGET
            self._require_a_success(reason)
            if self.noisy and self.repeats and time.monotonic() < self.deadline:
                try:
                    return self._play_off(reason)
                except KeyboardInterrupt:
                    reason = StopReason.INTERRUPTED
                except OutOfTime:
                    reason = StopReason.BUDGET
        except Exception as error:
            attach(error, self._result(StopReason.INTERRUPTED))
            raise
        return self._result(reason)

    def _require_a_success(self, reason: StopReason) -> None:
        scorer = self.scorer
        if scorer.failures and scorer.best.cost == math.inf and reason != StopReason.INTERRUPTED:
            if scorer.checkpoint is not None:  # or the mended function would find them on file
                scorer.checkpoint.discard()
            first = scorer.failures[0][1]
            error = first.exception or RuntimeError(first.error)
            error.add_note(
                f"None of {scorer.evaluations:,} trials gave a value. This is the first."
            )
            raise error

    def _leave_stream(self) -> None:
        if self.stream is not None:
            self.stream.abandon(self._objective)
            self._save(now=True)

    @property
    def _objective(self) -> Objective:
        assert isinstance(self.scorer.evaluate, Objective)
        return self.scorer.evaluate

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
            if self.is_one_point or (self.space and len(scorer.memory or ()) >= self.space.size):
                return StopReason.CONVERGED_X
            ended = self.es.stop_reason
            if self.stream and (ended or self._is_hopeless()):
                self.stream.finish(self._objective)
            if ended and scorer.failures and scorer.best.cost == math.inf:
                return ended
            if ended and self._neighbours_gain():
                continue
            if (ended or self._is_hopeless()) and not self._restart() and ended:
                return self._outside_reason() or ended
            costs = self._next_arrivals() if self.stream else self._generation()
            if costs is None:
                continue
            self._note(costs)
            for watch in callbacks:
                values = [self.sign * cost for cost in costs]
                watch(self.es, values, self.sign * scorer.best.cost, scorer.evaluations)
            self._grow_under_noise()
            stop = callback is not None and is_true(callback(self.es))
            self._save(now=self.noisy or stop or self.stream is not None)
            if stop:
                return StopReason.CALLBACK
        return reason

    def _generation(self) -> list[float] | None:
        """One generation's costs, or None if the budget or the target cuts it short."""
        es, begun = self.es, self.es.generation
        seen: list[float] = []
        while es.generation == begun:
            if self._outside_reason():
                return None
            if self.surrogate is not None:
                if (ranked := self.surrogate.fitness(es, self._score_rows)) is None:
                    return None
                es.tell([self.sign * cost for cost in ranked[0]])
                seen += ranked[1]
                continue
            rows = es.probe_rows
            count = rows[-1] + 1 if rows else es.popsize
            costs, table = self._score(lambda count=count: es.ask()[:count])  # type: ignore[misc]
            if not costs:
                return None
            seen += costs
            if self.constraints:
                costs = self.constraints.fitness(es, costs, table, probes=len(seen) > count)
                seen[-count:] = costs
            es.tell([self.sign * cost for cost in costs])
        if self.constraints and not self._outside_reason():
            repaired = self.constraints.adapt(es)
            if repaired is not None:
                self._try(repaired[None])
        return seen

    def _score(self, make_points: Callable[[], Tensor]) -> Scored:
        return self.scorer.score(make_points, self.budget - self.scorer.evaluations)

    def _score_rows(self, rows: list[int]) -> list[float] | None:
        """Of the population, for the surrogate."""
        if self._outside_reason():
            return None
        return self._score(self.es.ask()[rows].clone).costs or None

    def _next_arrivals(self) -> list[float] | None:
        assert self.stream is not None
        costs = self.stream.advance(self.es, self._objective, self.budget)
        if costs is None:
            self._save(now=True)  # no journal could replay the order in which values came
        return costs

    def _note(self, costs: list[float]) -> None:
        es, best = self.es, self.scorer.best
        if self.constraints or self.surrogate or self.stream:
            es._replace_best(best.x, self.sign * best.cost)
        self.generations += 1
        self.level = statistics.median_low(costs)
        if self.auto and self.restarts.left and self.restarts.count:
            self.auto.note(min(costs), self.level, len(self.start), es.popsize)
        self.history.add(es, self.generations, self.scorer.evaluations, best.cost, self.level)

    def _grow_under_noise(self) -> None:
        """A best value that stands for long may be noise, which more candidates average out."""
        es, scorer, monitor = self.es, self.scorer, self.es._state.monitor
        age, may_grow = monitor.record_age, self.options.get("popsize") is None
        may_grow &= not self.resists_noise  # whose shrinking steps do the same job
        may_grow &= self.stream is None
        may_grow &= es.popsize < NOISY_GROWTH * self.first_popsize and not self.constraints
        if (
            not (may_grow and age and age % max(20, monitor.window // 3) == 0)
            or self._outside_reason()
        ):
            return
        if self.is_random is None:
            best = scorer.best
            self.is_random = not math.isclose(
                scorer.score(best.x[None].clone).costs[0], best.cost, rel_tol=1e-5
            )
        if self.is_random:
            self.es = self.new_optimizer(2 * es.popsize, 1, self.start)
            self.es.load_state_dict(resized(es.state_dict(), 2 * es.popsize))

    def has_feasibility_gap(self, reason: StopReason) -> bool:
        converged = reason in (StopReason.CONVERGED_F, StopReason.CONVERGED_X)
        return converged and self.constraints is not None and self.constraints.has_gap(self.es)

    def _neighbours_gain(self) -> bool:
        """A search that ends beside a better whole number goes on from there, at no restart."""
        scorer, integers = self.scorer, self.es._limits.integers
        if self.noisy or not (
            integers and step_to_neighbours(lambda: scorer.best, self._try, integers)
        ):
            return False
        self.restarts.count += 1
        self._go_on_with(self.new_optimizer(self.es.popsize, NEAR, scorer.best.x))
        return True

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
        is_late = evaluations and time.monotonic() > self.deadline
        return StopReason.BUDGET if evaluations >= self.budget or is_late else None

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
        self._go_on_with(es)
        return True

    def _go_on_with(self, es: CMAES) -> None:
        self.earlier, self.level, self.es = self._best_end(), math.inf, es
        if self.constraints:
            self.constraints.restart()
        if self.surrogate:
            self.surrogate.forget()

    def _sweep_gains(self) -> bool:
        auto, scorer = self.auto, self.scorer
        if self.space or not (auto and self.restarts.left and auto.is_sweep_due(scorer.best.cost)):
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
            self._score(batch.clone)
        return True

    def new_optimizer(self, popsize: int, factor: float, start: Tensor) -> CMAES:
        seed = self.seed + RESTART_STRIDE * self.restarts.count
        options: dict[str, Any] = self.options | {"popsize": popsize, "seed": seed}
        lowest = (options.get("sigma_limits") or (0,))[0]  # which a smaller σ₀ would break
        sigma = self.sigma if factor == 1 or lowest else self.first_deviations * factor
        return self._optimizer(start, sigma, options)

    def _optimizer(self, start: Tensor, sigma: Any, options: dict[str, Any]) -> CMAES:
        options = against_noise(options, len(start)) if self.resists_noise else options
        es = (
            MixedCMAES(self.space, start, sigma, **options)
            if self.space
            else CMAES(start, sigma, **options)
        )
        es._whiten(self.blocks)
        return es

    def _best_end(self) -> tuple[float, Tensor]:
        if self.earlier is not None and self.earlier[0] <= self.level:
            return self.earlier
        return self.level, self.es.mean

    def _play_off(self, reason: StopReason) -> Result:
        means = [self.es.mean] if self.earlier is None else [self.es.mean, self.earlier[1]]
        winner, cost = play_off(self.scorer, torch.stack([*means, self.start]), self.repeats)
        found = self._result(reason)
        return replace(found, x=winner.clone(), f=self.sign * cost, mean=winner.clone())

    def _result(self, reason: StopReason) -> Result:
        (level, mean), best = self._best_end(), self.scorer.best
        x, cost = (mean.clone(), level) if self.noisy and self.generations else (best.x, best.cost)
        feasible = None if self.constraints is None else not best.violation
        evaluations, gaining = self.scorer.evaluations, None
        if reason is StopReason.BUDGET:
            gaining = self.history.is_gaining(evaluations, best.cost, self.noisy)
        return Result(
            *(x, self.sign * cost, mean, evaluations, self.generations, reason, feasible, gaining),
            errors=[Failure(x, value.error) for x, value in self.scorer.failures],
            history=self.history.columns(self.es, evaluations, best.cost),
            _options=self.space.labels() if self.space else {},
        )

    def _save(self, now: bool) -> None:
        if self.scorer.checkpoint is not None:
            self.scorer.checkpoint.save(
                partial(saved_search.state_of, self), self.scorer.evaluations, now
            )
