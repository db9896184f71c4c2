"""Search a module's weights by CMA-ES, where each candidate is a whole vector of them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtpa.cmaes.internals import Internals
from torchtpa.optimize.cma_search import CMASearch
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.evaluation.module_loss import ModuleLoss
from torchtpa.optimize.noise.layer_inputs import LayerInputs
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits
from torchtpa.optimize.spaces.directions import Directions
from torchtpa.optimize.strategies import StrategyFactory
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.generators import generator_states
from torchtpa.utils.parameters import Layout

# A loss under vmap may differ by this much from the same loss in a loop.
ROUNDING = 1e-4
OWN_BATCHES = (
    "The loss differs between two calls on the same torch random numbers, and is called for each "
    "candidate in turn, so each may meet another batch. Draw the batch with torch's generator, or "
    "in a callback; or let vmap score them together, by returning a tensor without .item()."
)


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
        self, module: nn.Module, loss: Callable[[Any], Any], given: CMAArguments, limits: Limits
    ) -> None:
        self.layout = (
            Layout.of(module) if given.subspace is None else Directions(module, given.subspace)
        )
        self.loss = ModuleLoss(module, loss, given.noisy, self.layout)
        self.given, self.start = given, self.layout.flatten()
        try:
            factory = StrategyFactory(
                self.start, given.sigma, given.options, given.noisy, budget=limits.evaluations
            )
        except InputError as error:
            if "of memory" not in str(error):
                raise
            raise InputError(
                f'{error} A large module needs method="layerwise" or subspace.'
            ) from None
        super().__init__(factory, limits, given.noisy, given.restarts)
        self.loss.deadline = lambda: self.deadline

    def first_call(self) -> int:
        """Evaluate the start and look at the layers' inputs. Return how many losses there were."""
        factory, self.first_states = self.factory, generator_states(self.start.device)
        watches = factory.resists_noise and self.given.subspace is None
        with LayerInputs(self.layout) if watches else contextlib.nullcontext() as inputs:
            self.first, count = self.loss.measure(factory.start)
        factory.blocks = inputs.blocks() if inputs else []
        Internals(self.es).whiten(factory.blocks)
        return count

    def prepare(self, file: Checkpoint | None, as_it_came: Tensor) -> None:
        """Choose between vmap and a loop, and go on from the checkpoint if it holds a search."""
        loss, given = self.loss, self.given
        # A call is set aside for the trial of vmap, used or not, so that both ways search alike.
        # Under noise, another one compares two calls.
        spare = self.budget > 2
        self.budget -= spare * (1 + self.noisy)
        loss.chunk_size = given.chunk_size or loss.chunk_size
        batched = given.vectorized and spare and loss.can_vmap(self.start)
        checks = self.noisy and spare and not batched
        if checks and not loss.repeats(self.start, self.first, self.first_states):
            warn(OWN_BATCHES)
        self.evaluator.evaluate = loss.in_chunks if batched else loss.in_loop
        # This comes last, so that a resumed search finds torch's generator as it left it.
        if file is None or not self.resume(file):
            self.evaluator.record({0: self.first}, self.factory.start[None].clone)
        if isinstance(self.layout, Directions):
            self.layout.deal(self.factory.seed, None if file is None else file.path)
        if file is not None:
            self._require_no_better(file, as_it_came)

    def as_weights(self, result: Result) -> Result:
        return replace(result, x=self._weights(result.x), mean=self._weights(result.mean))

    def _weights(self, point: Tensor) -> Tensor:
        return self.layout.weights(point) if isinstance(self.layout, Directions) else point

    def _require_no_better(self, file: Checkpoint, weights: Tensor) -> None:
        """Refuse to give the checkpoint's weights to a module that has been trained further."""
        cost, points = (
            self.evaluator.cost,
            (self.factory.start, self.es.mean, self.evaluator.best.x),
        )
        best = min([self.attained_cost, *map(cost, file.known.values())])
        is_better = cost(self.first) < best - ROUNDING * abs(best)
        if is_better and not any(torch.equal(weights, self._weights(point)) for point in points):
            raise InputError(
                f"The module is better than anything in {file.path}, whose weights would replace "
                "its own. Name a new checkpoint to search from the module as it is."
            )
