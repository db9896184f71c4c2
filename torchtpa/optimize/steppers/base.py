"""The plain generation of CMA-ES, on which the other steppers build."""

from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator


class Stepper:
    """One generation of a `CMAES`: ask, evaluate every point, and tell.

    A subclass usually overrides `fitness`. It is told nothing of budgets, beyond the evaluator
    declining to score once the search must stop.
    """

    name: ClassVar[str | None] = None  # the key of its state in a checkpoint
    tells_true_values: ClassVar[bool] = True  # If so, the `CMAES` knows the best point itself.
    allows_growth: ClassVar[bool] = True  # whether the population may grow during a search
    must_save = False  # whether it holds costly values that no journal could give back

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator

    def score_start(self, start: Tensor) -> None:
        """Evaluate the start, so that the result is never worse."""
        self.evaluator.score(start[None].clone)

    def step(self, es: CMAES) -> list[float] | None:
        """Return the costs that the generation saw, or None if the search must stop first."""
        begun, seen = es.generation, list[float]()
        while es.generation == begun:  # This runs twice if the probes are a batch of their own.
            if self.evaluator.must_stop() or (found := self.fitness(es, bool(seen))) is None:
                return None
            es.tell([self.evaluator.sign * cost for cost in found[0]])
            seen += found[1]
        return seen

    def fitness(self, es: CMAES, only_probes: bool) -> tuple[list[float], list[float]] | None:
        """Return the costs by which to rank the points of `es.ask()`, and the costs to log."""
        costs = self.evaluator.score(es.ask).costs
        return (costs, costs) if costs else None

    def drain(self) -> None:
        """Wait for the evaluations that are under way, before the search starts again."""

    def restart(self) -> None:
        """Forget what was learnt about the search that has just ended."""

    def close(self, save: Callable[[], None]) -> None:
        """Keep whatever has been paid for, when the loop ends in any way."""

    def reviewed(self, es: CMAES, reason: StopReason) -> StopReason:
        """Return the stop reason to report, after warning of any doubt about the result."""
        return reason

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
