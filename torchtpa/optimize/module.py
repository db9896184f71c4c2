"""`optimize_module`, for the weights of any torch module."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from torchtpa.cmaes.arguments import read_whole
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.optimize.callbacks import open_callbacks
from torchtpa.optimize.cma_search import CMASearch
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.evaluation.module_loss import ModuleLoss
from torchtpa.optimize.loop import run
from torchtpa.optimize.noise.common_random_numbers import generator_states
from torchtpa.optimize.noise.layer_inputs import LayerInputs
from torchtpa.optimize.options import read_options, refuse_together
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits
from torchtpa.optimize.spaces.directions import Directions
from torchtpa.optimize.strategies import StrategyFactory
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.parameters import Layout

ROUNDING = 1e-4  # between a loss under vmap and in a loop
OWN_BATCHES = (
    "The loss differs between two calls on the same torch random numbers, and is called for each "
    "candidate in turn, so each may meet another batch. Draw the batch with torch's generator, or "
    "in a callback; or let vmap score them together, by returning a tensor without .item()."
)


@spelt_out(SearchOptions)
def optimize_module(
    module: nn.Module,
    loss: Callable[[Any], Any],
    sigma: Any = 0.1,
    *,
    noisy: bool = False,
    vectorized: bool = True,
    chunk_size: int | None = None,
    subspace: int | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    restarts: int = 0,
    restart_strategy: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[CMAES], Any] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **cmaes_options: Unpack[SearchOptions],
) -> Result:
    """Minimise `loss(module)` from the module's present weights, and leave the best ones in it.

    Only parameters with `requires_grad` are searched. Buffers and the train or eval mode stay as
    they were. If the loss raises, the module gets its first weights back, and the exception's
    `result` holds what had been found.

    Args:
        loss: from the module to one number. It runs without gradients.
        noisy: give a generation's candidates common random numbers from torch, and leave the search
            mean in the module, since noise flatters the best value.
        vectorized: score a population in one vmap call if the loss allows it. False always loops.
        chunk_size: candidates in one vmap call. By default, as many as memory allows.
        subspace: search only so many random directions through the weights, for a large module.

    The other arguments are those of `minimize`, and `callback` finds the search's mean in the
    module. The result's `x` is the flat weights.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"Expected a torch.nn.Module, not {type(module).__name__}. Try minimize.")
    limits = Limits.read(max_evals, max_seconds, target)
    options = read_options(cmaes_options, optimize_module)
    chunk_size = None if chunk_size is None else read_whole(chunk_size, "chunk_size", 1)
    refuse_together(
        {name: value is not None for name, value in options.items()} | {"subspace": subspace}
    )

    def at_the_mean(es: CMAES) -> Any:
        assert callback is not None
        scorer.write(es.mean)
        return callback(es)

    with torch.no_grad(), contextlib.ExitStack() as stack:
        if lazy := any(map(nn.parameter.is_lazy, module.parameters())):
            loss(module)  # which gives them their shapes
        layout = Layout.of(module) if subspace is None else Directions(module, subspace)
        scorer = ModuleLoss(module, loss, noisy, layout)
        start, as_it_came = layout.flatten(), Layout.of(module).flatten()
        factory = StrategyFactory(start, sigma, options, noisy, budget=limits.evaluations)
        search = CMASearch(factory, limits, noisy, (restarts, restart_strategy))
        scorer.deadline = lambda: search.deadline
        # A call is set aside for the trial of vmap, used or not, so that both ways search alike.
        spare = search.budget > 2 + lazy
        search.budget -= spare * (1 + noisy) + lazy  # and under noise one to compare two calls
        try:
            before = generator_states(start.device)
            watches = factory.resists_noise and subspace is None
            with LayerInputs(layout) if watches else contextlib.nullcontext() as inputs:
                first = scorer.measure(factory.start)
            factory.blocks = inputs.blocks() if inputs else []
            Internals(search.es).whiten(factory.blocks)
            scorer.chunk_size = chunk_size or scorer.chunk_size
            batched = vectorized and spare and scorer.can_vmap(start)
            if noisy and spare and not batched and not scorer.repeats(start, first, before):
                warn(OWN_BATCHES)
            # Only now, so that a resumed search finds torch's generator as it left it.
            file = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint))
            if file is None or not search.resume(file):
                search.evaluator.record({0: first}, factory.start[None].clone)
            if isinstance(layout, Directions):
                layout.deal(factory.seed, None if file is None else file.path)
            if file is not None:
                _require_no_better(search, file, layout, as_it_came, first)
            search.evaluator.evaluate = scorer.in_chunks if batched else scorer.in_loop
            users = callback and at_the_mean
            result = run(search, open_callbacks(stack, search, users, logdir, progress))
        except BaseException as error:
            if isinstance(found := getattr(error, "result", None), Result):
                error.result = _as_weights(found, layout)  # type: ignore[attr-defined]
            scorer.write(as_it_came, Layout.of(module))
            raise
        scorer.write(result.x)
    return _as_weights(result, layout)


def _require_no_better(
    search: CMASearch, file: Checkpoint, layout: Layout, weights: Tensor, loss: float
) -> None:
    """A module that has been trained further since must not get the checkpoint's weights."""
    scorer, points = (
        search.evaluator,
        [search.factory.start, search.es.mean, search.evaluator.best.x],
    )
    own = [layout.weights(p) if isinstance(layout, Directions) else p for p in points]
    best = min(
        [
            search.median_cost if search.noisy else scorer.best.cost,
            *map(scorer.cost, file.known.values()),
        ]
    )
    if scorer.cost(loss) < best - ROUNDING * abs(best) and not any(
        torch.equal(weights, w) for w in own
    ):
        raise InputError(
            f"The module is better than anything in {file.path}, whose weights would replace its "
            "own. Name a new checkpoint to search from the module as it is."
        )


def _as_weights(result: Result, layout: Layout) -> Result:
    if not isinstance(layout, Directions):
        return result
    return replace(result, x=layout.weights(result.x), mean=layout.weights(result.mean))
