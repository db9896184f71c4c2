"""A search by CMA-ES: a strategy, its stepper and its restart policy, as the loop drives them."""

import contextlib
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtpa import compat
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.checkpoint import Checkpoint, refuse_differences
from torchtpa.optimize.evaluation.evaluator import Constraints, Evaluator
from torchtpa.optimize.evaluation.failures import Failure
from torchtpa.optimize.history import History, by_index
from torchtpa.optimize.play_off import affordable_repeats, fresh_cost, winner_of
from torchtpa.optimize.restarts import Growth, RestartPolicy
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits, Search
from torchtpa.optimize.steppers.base import Stepper
from torchtpa.optimize.strategies import StrategyFactory
from torchtpa.utils.comparing import shows_noise
from torchtpa.utils.errors import InputError, OutOfTime
from torchtpa.utils.generators import generator_states, set_generator_states

# The keys under which a checkpoint may hold a stepper's state, and the arguments that choose each.
STEPPERS = {"constraints": "constraints", "surrogate": "surrogate", "stream": "asynchronous"}
# A function's final comparison gets this many times fewer repeats than a module's.
COSTLY = 5


class CMASearch(Search):
    """A sequence of `CMAES` runs on one objective. The caller sets `evaluator.evaluate`."""

    es: CMAES

    def __init__(
        self,
        factory: StrategyFactory,
        limits: Limits,
        noisy: bool,
        restarts: tuple[Any, Any],  # how many, and by which strategy
        constraints: Constraints | None = None,
    ) -> None:
        space, sign = factory.space, -1.0 if factory.options.get("maximize") else 1.0
        super().__init__(limits, History(space.numbers if space else by_index, sign), noisy)
        key: Callable[..., Any] | None = Tensor.tolist if factory.is_discrete else None
        self.evaluator = Evaluator(
            factory.start, sign, noisy, constraints, space.key if space else key
        )
        self.evaluator.must_stop = self.at_limit
        self.evaluator.room = lambda: self.budget - self.evaluations
        self.factory, self.es, self.stepper = factory, factory.first, Stepper(self.evaluator)
        self.restarts = RestartPolicy(*restarts, factory, self.evaluator)
        self.growth = Growth(self.restarts)
        self.earlier: tuple[float, Tensor] | None = None  # the best median cost, and its mean
        self.ended: StopReason | None = None  # set when a stop rule ends the last search
        self.repeats = 0  # how often the final comparison scores each finalist
        self.reserve_for_the_end()

    def reserve_for_the_end(self) -> None:
        """Set evaluations aside for a final comparison, if the values are known to be noisy."""
        if self.growth.is_random and not self.repeats:
            # The start and each search's mean are compared, and the winner is scored afresh.
            scorings = 3 + bool(self.restarts.allowed)
            affordable = affordable_repeats(self.limits.evaluations / COSTLY, 0)
            self.repeats = int(min(affordable, (self.budget - self.evaluations - 1) / scorings))
            self.budget -= scorings * self.repeats
            self.final_calls = scorings, scorings * self.repeats

    def noisy_finalists(self) -> list[Tensor]:
        """Return the mean, and that of the earlier search which ended best, if there is one."""
        return [self.es.mean] if self.earlier is None else [self.es.mean, self.earlier[1]]

    @property
    def evaluations(self) -> int:
        return self.evaluator.evaluations

    @property
    def best_cost(self) -> float:
        return self.evaluator.best.cost

    @property
    def attained_cost(self) -> float:
        return math.nan if self.evaluator.best.violation else super().attained_cost

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with super().running():
            try:
                yield
            finally:
                self.stepper.close(partial(self.save, now=True))

    def begin(self) -> None:
        super().begin()
        if not self.evaluations and not self.noisy:
            self.stepper.score_start(self.factory.start)

    def stop_reason(self) -> StopReason | None:
        space, tried = self.factory.space, len(self.evaluator.memory or ())
        has_tried_all = self.factory.is_one_point or (space and tried >= space.size)
        if has_tried_all and (self.evaluations or self.noisy):
            return self.at_limit() or StopReason.CONVERGED_X
        return self.at_limit() or self.ended

    def restart_if_due(self) -> bool:
        if not self.restarts.is_due(self.es):
            return False
        self.stepper.drain()
        if (es := self.restarts.next(self.es, self.limits.has_budget)) is None:
            self.ended = self.es.stop_reason
            return self.ended is not None
        self.earlier, self.median_cost, self.es = self._best_end(), math.inf, es
        self.stepper.restart()
        return True

    def step(self) -> list[float] | None:
        costs = self.stepper.step(self.es)
        if costs is None and self.stepper.must_save:
            self.save(now=True)
        return costs

    def record(self, costs: list[float]) -> None:
        if not self.stepper.tells_true_values:
            Internals(self.es).replace_best(self.evaluator.best.x, self.best_cost)
        super().record(costs)
        self.restarts.observe(self.es, min(costs), self.median_cost)
        if self.stepper.allows_growth:
            self.es = self.growth.applied_to(self.es)
            self.reserve_for_the_end()

    def resume(self, checkpoint: Checkpoint) -> bool:
        self.evaluator.checkpoint = checkpoint
        if was_stored := super().resume(checkpoint):
            self._require_same_function(checkpoint)
            self.reserve_for_the_end()
        return was_stored

    def save(self, now: bool) -> None:
        # Under noise, the journal alone could not put torch's generators back.
        super().save(now or self.noisy or self.stepper.must_save)

    def conclude(self, reason: StopReason) -> Result:
        if reason is not StopReason.INTERRUPTED:
            self.evaluator.require_a_success()
        reason = self.stepper.reviewed(self.es, reason)
        if not self.repeats:
            return self.result(reason)
        finalists = torch.stack([self.factory.start, *self.noisy_finalists()])

        def score(rows: list[int]) -> Tensor:
            costs = self.evaluator.score(finalists[rows].clone, within_budget=False).costs
            return torch.tensor(costs, dtype=torch.float64, device="cpu")[:, None]

        deadline, self.evaluator.memory = self.limits.deadline, None
        # If there is a result, it must be compared with the start even after the deadline.
        if self.generations:
            self.limits = replace(self.limits, deadline=math.inf)
        try:
            winner = winner_of(score, len(finalists), self.repeats, deadline)
            cost = fresh_cost(score, winner, self.repeats, deadline)
        except OutOfTime:
            return self.result(StopReason.BUDGET)
        x = finalists[winner]
        return replace(self.result(reason), x=x.clone(), f=self.sign * cost, mean=x.clone())

    def result(self, reason: StopReason) -> Result:
        (median, mean), best, space = self._best_end(), self.evaluator.best, self.factory.space
        x, cost = (mean.clone(), median) if self.noisy and self.generations else (best.x, best.cost)
        return Result(
            x=x,
            f=self.sign * cost,
            mean=mean,
            evaluations=self.evaluations,
            generations=self.generations,
            stop_reason=reason,
            feasible=None if self.evaluator.g is None else not best.violation,
            gaining=self.is_gaining(reason),
            errors=[Failure(x, value.error) for x, value in self.evaluator.failures],
            history=self.history.columns(self.es, self.evaluations, best.cost),
            _options=space.labels() if space else {},
        )

    def state_dict(self) -> dict[str, Any]:
        factory, name = self.factory, self.stepper.name
        return {
            "method": "cma",
            "start": factory.start.clone(),
            "arguments": self._arguments(),
            "is_random": self.growth.is_random,
            "blocks": factory.blocks,
            "seed": factory.seed,
            "first_popsize": factory.first_popsize,
            "optimizer": self.es.state_dict(),
            "generators": generator_states(factory.start.device) if self.noisy else None,
            "earlier": self.earlier,
            "counts": [self.evaluations, self.generations, self.median_cost],
            "history": self.history.state_dict(),
            **self.restarts.state_dict(),
            **self.evaluator.state_dict(),
            **{key: self.stepper.state_dict() if key == name else None for key in STEPPERS},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._require_same_call(state)
        factory, settings = self.factory, state["optimizer"]["settings"]
        device, like = factory.start.device, factory.first_deviations
        factory.seed, factory.first_popsize = state["seed"], state["first_popsize"]
        factory.options = compat.options_as_begun(factory.options, settings, given=["step_size"])
        factory.resists_noise &= settings["mirrored"]
        factory.blocks = [(*b[:2], *(t.to(like) for t in b[2:])) for b in state["blocks"]]
        self.restarts.load_state_dict(state)
        self.es = self.restarts.make(settings["popsize"], 1, factory.start)
        self.es.load_state_dict(state["optimizer"])
        factory.start, self.growth.is_random = state["start"].to(device), state["is_random"]
        self.earlier = state["earlier"] and (state["earlier"][0], state["earlier"][1].to(device))
        self.evaluator.load_state_dict(state)
        self.evaluator.evaluations, self.generations, self.median_cost = state["counts"]
        if state["history"] is not None:
            self.history.load_state_dict(state["history"])
        if self.stepper.name:
            self.stepper.load_state_dict(state[self.stepper.name])
        if state["generators"]:
            set_generator_states(state["generators"], device)

    def _require_same_function(self, checkpoint: Checkpoint) -> None:
        """Evaluate the best point again, since the function may have been edited since."""
        if self.growth.is_random or not (known := self._known_value(checkpoint)):
            return
        point, cost = known
        if not shows_noise(cost, again := self.evaluator.recheck(point)):
            return
        if shows_noise(again, self.evaluator.recheck(point)):
            self.growth.is_random = True
            return
        raise InputError(
            f"The function gives {self.sign * again:g} where {checkpoint.path} has "
            f"{self.sign * cost:g}, so it has changed. Put it back as it was, or name a new file."
        )

    def _known_value(self, checkpoint: Checkpoint) -> tuple[Tensor, float] | None:
        """Return a point that the checkpoint has a usable cost for, with that cost."""
        _, cost, point = self.evaluator.best
        if cost == math.inf:  # The journal may still hold the start's.
            (key,) = checkpoint.keys(self.factory.start[None], 0)
            point = self.factory.start
            cost = self.evaluator.cost(checkpoint.known.get(key, math.nan))
        return (point, cost) if cost < math.inf else None

    def _best_end(self) -> tuple[float, Tensor]:
        """Return the last median cost and the mean of the search that has ended best."""
        if self.earlier is not None and self.earlier[0] <= self.median_cost:
            return self.earlier
        return self.median_cost, self.es.mean

    def _arguments(self) -> dict[str, Any]:
        """Return what a checkpoint must share with this call, beyond the settings of `CMAES`."""
        factory = self.factory
        return {
            "sigma": zlib.crc32(factory.first_deviations.float().cpu().numpy().tobytes()),
            "sigma_limits": list(Internals(factory.first).limits.sigma_range),
            "tolerances": repr(factory.options.get("tolerances") or Tolerances()),
            "restarts": self.restarts.allowed,
            "variables": factory.space and factory.space.fingerprint(),
        }

    def _require_same_call(self, state: dict[str, Any]) -> None:
        refuse_differences({"method": state["method"] != "cma"})
        own, given = self.state_dict(), self.factory.options.get
        parts = {"generators": "noisy"} | STEPPERS
        differs = {name: (state[key] is None) != (own[key] is None) for key, name in parts.items()}
        differs |= {
            "restart_strategy": state["bipop"] != own["bipop"]
            or (state["auto"] and not own["auto"]),
            "popsize": given("popsize") is not None
            and state["first_popsize"] != own["first_popsize"],
            "seed": given("seed") is not None and state["seed"] != own["seed"],
        }
        stored = {name: value for name, value in state["arguments"].items() if name != "restarts"}
        refuse_differences(
            differs | {n: value != own["arguments"][n] for n, value in stored.items()}
        )
