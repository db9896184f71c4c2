"""Search a module's weights by CMA-ES, where each candidate is a whole vector of them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.modules.examining import Findings, Noise
from torchtpa.modules.usage import Usage
from torchtpa.optimize.cma_search import CMASearch
from torchtpa.optimize.directions import Directions
from torchtpa.optimize.evaluation.candidates import AGREEMENT, TRIAL_CALLS, Candidates
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.play_off import Finalists, affordable_repeats
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits
from torchtpa.optimize.strategies import StrategyFactory, whitening_blocks
from torchtpa.utils.comparing import mean_costs
from torchtpa.utils.errors import InputError, TooLarge
from torchtpa.utils.parameters import Layout


@dataclass(frozen=True)
class CMAArguments:
    """The arguments of `optimize_module` that CMA-ES reads."""

    sigma: Any
    options: dict[str, Any]
    noisy: bool
    vectorized: bool
    chunk_size: int | None
    subspace: int | None
    restarts: tuple[Any, Any]


class ModuleSearch(CMASearch):
    """A `CMASearch` whose points are a module's weights, or coordinates in a subspace of them."""

    def __init__(
        self, finalists: Finalists, findings: Findings, given: CMAArguments, limits: Limits
    ) -> None:
        self.finalists, self.loss, self.findings = finalists, finalists.loss, findings
        self.given, noisy = given, given.noisy or findings.noise is not Noise.NONE
        self.loss.rewinds = noisy
        layout = Layout(zip(self.loss.names, self.loss.parameters, strict=True))
        self.candidates = Candidates(self.loss, layout, findings)
        self.candidates.chunk_size = given.chunk_size or self.candidates.chunk_size
        self.candidates.deadline = lambda: self.deadline
        start, self.directions = layout.flatten(), None
        if given.subspace is not None:
            self.directions = Directions(start, given.subspace)
            start, self.candidates.expand = self.directions.start, self.directions.weights
        try:
            factory = StrategyFactory(
                start, given.sigma, given.options, noisy, None, limits.evaluations
            )
        except TooLarge as error:
            raise TooLarge(
                f'{error} A large module needs method="layerwise" or subspace.'
            ) from None
        factory.has_own_scales = False  # A weight that makes no difference is best left alone.
        super().__init__(factory, limits, noisy, given.restarts)
        self.other_calls = 0  # the calls of the loss that were not on candidates

    def prepare(self, file: Checkpoint | None) -> None:
        """Choose between vmap and a loop, and go on from the checkpoint if it holds a search."""
        factory, candidates, rewind = self.factory, self.candidates, self.loss.rewinder()
        if self.directions is not None:
            self.directions.deal(file.stored["seed"] if file and file.stored else factory.seed)
        if factory.resists_noise and self.directions is None and self.budget > self.loss.count:
            factory.blocks = whitening_blocks(self.loss)
            Internals(self.es).whiten(factory.blocks)
        # The trial of vmap is paid for whether it is made or not, so that both ways search alike.
        self.budget -= self.loss.count
        can_try = self.budget > 2 * TRIAL_CALLS
        self.budget -= TRIAL_CALLS * can_try
        tries = can_try and self.given.vectorized
        batched = tries and not candidates.why_not_vmap(self.es.ask()[:2])
        self.loss.at_once = batched and self.findings.noise is Noise.OWN
        self.evaluator.evaluate = candidates.in_chunks if batched else candidates.in_loop
        self.other_calls = self.loss.count
        rewind()
        if file is not None:
            if self.directions is not None:
                self.directions.keep_origin_beside(file.path)
            if self.resume(file):
                self._require_no_better(file)

    def reserve_for_the_end(self) -> None:
        if self.repeats:
            return
        # The start, the search's point and that of any earlier search are compared. Unused
        # parameters are looked for before that, and the winner is scored afterwards.
        scorings = 4 + bool(self.restarts.allowed)
        needs_repeats = self.noisy or self.loss.statistics.buffers
        self.repeats = affordable_repeats(self.budget - self.loss.count, scorings)
        self.repeats = self.repeats if needs_repeats else min(1, self.repeats)
        self.budget -= scorings * self.repeats
        self.final_calls = scorings, scorings * self.repeats

    def record(self, costs: list[float]) -> None:
        super().record(costs)
        self.loss.require_response(self.candidates.has_differed, self.generations)

    def conclude(self, reason: StopReason) -> Result:
        """Leave the best of the start and the search's points in the module."""
        self.evaluator.require_a_success()
        before = self.loss.count
        points = self.noisy_finalists() if self.noisy else [self.evaluator.best.x]
        if not self.repeats:
            self.finalists.restore_start()
            start, cost = self.finalists.stashes[0].flat(), mean_costs(self.findings.costs[None])
            return replace(self.result(reason), x=start, f=self.sign * float(cost))
        self._hold_unused(points[0])
        if Internals(self.es).limits.integers:  # The module's own weights may not be whole numbers.
            self.finalists.stashes.clear()
            points = [self.factory.start, *points]
        for point in points:
            self.candidates.write(point)
            self.finalists.add()
        winner, f = self.finalists.choose(self.noisy, self.repeats, self.limits.deadline)
        self.other_calls += self.loss.count - before
        result, x = self.result(reason), winner.flat()
        return replace(result, x=x, f=f, mean=x.clone() if self.noisy else result.mean)

    def result(self, reason: StopReason) -> Result:
        result, weights = super().result(reason), self.candidates.weights
        x, mean = weights(result.x), weights(result.mean)
        return replace(result, x=x, mean=mean, evaluations=result.evaluations + self.other_calls)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"loss": self.loss.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.loss.load_state_dict(state["loss"])

    def _hold_unused(self, point: Tensor) -> None:
        """Put back the parameters that the loss has not been seen to use, first or last."""
        usage: Usage = self.findings.usage
        if usage.unused(self.loss.parameters):
            self.candidates.write(point)
            for _ in range(self.repeats):
                self.loss.fresh_costs(usage)
            self.candidates.held = self.candidates.untrained(usage, with_unused=True)

    def _require_no_better(self, file: Checkpoint) -> None:
        """Refuse to give the checkpoint's weights to a module that has been trained further."""
        points = self.factory.start, self.es.mean, self.evaluator.best.x
        best = min([self.attained_cost, *map(self.evaluator.cost, file.known.values())])
        is_better = float(mean_costs(self.findings.costs[None])) < best - AGREEMENT * abs(best)
        own = self.candidates.origin
        is_known = any(torch.equal(own, self.candidates.weights(point)) for point in points)
        if is_better and not is_known and self.findings.noise is Noise.NONE:
            raise InputError(
                f"The module is better than anything in {file.path}, whose weights would replace "
                "its own. Name a new checkpoint to search from the module as it is."
            )
