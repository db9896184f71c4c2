"""`optimize_module`, for the weights of any torch module."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import nn

from torchtpa.cmaes.arguments import read_whole
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.optimize import methods
from torchtpa.optimize.callbacks import open_callbacks
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.layerwise_search import LayerwiseSearch
from torchtpa.optimize.loop import run
from torchtpa.optimize.module_by_cma import CMAArguments, ModuleSearch
from torchtpa.optimize.options import read_options, refuse_together
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Callback, Limits
from torchtpa.utils.errors import InputError
from torchtpa.utils.modules import Buffers, WeightSwap
from torchtpa.utils.parameters import Layout

Watchers = Callable[..., list[Callback]]  # from a search and the user's callback


@spelt_out(SearchOptions)
def optimize_module(
    module: nn.Module,
    loss: Callable[[Any], Any],
    sigma: Any = None,
    *,
    method: str = "auto",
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
    callback: Callable[[Any], Any] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **cmaes_options: Unpack[SearchOptions],
) -> Result:
    """Minimise `loss(module)` from the module's present weights, and leave the best ones in it.

    Only parameters with `requires_grad` are searched. Buffers and the train or eval mode stay as
    they were. The arguments that are not listed here are those of `minimize`.

    Args:
        module: any `torch.nn.Module`.
        loss: a function from the module to one number, or to a vector with one for each example.
            It runs without gradients.
        sigma: the first deviation of a weight. By default it is 0.1 for CMA-ES, and the layerwise
            search finds it from each layer's outputs.
        method: "cma", "layerwise" or "auto". That takes the layerwise search above 50,000
            weights, or above 512 if the loss is a vector, unless a setting of CMA-ES is given.
        noisy: give CMA-ES's candidates common random numbers from torch, and leave its mean in
            the module, since noise flatters the best value. The layerwise search always does so.
        vectorized: let CMA-ES score a population in one vmap call if the loss allows it.
        chunk_size: the candidates in one vmap call. By default, as many as memory allows.
        subspace: let CMA-ES search only so many random directions through the weights.
        callback: a function that gets the strategy after each generation, with the search's mean
            in the module. Returning True stops the search.

    Returns:
        A `Result`, whose `x` is the flat weights.

    Raises:
        InputError: if an argument cannot be used, or the chosen search does not support it. If the
            loss raises, the module gets its first weights back, and the exception's `result`
            holds what had been found.

    Example:
        >>> import torch, torchtpa
        >>> model, x = torch.nn.Linear(100, 10), torch.randn(256, 100)
        >>> loss = lambda m: (m(x) - x[:, :10]).square().mean(1)  # one for each example
        >>> result = torchtpa.optimize_module(model, loss, max_evals=1000, seed=0)
        >>> result.method, result.f < 0.1
        ('layerwise', True)
    """
    if not isinstance(module, nn.Module):
        raise InputError(
            f"Expected a torch.nn.Module, not {type(module).__name__}. "
            "For a plain function, use minimize."
        )
    limits = Limits.read(max_evals, max_seconds, target)
    options = read_options(cmaes_options, optimize_module)
    chunk_size = None if chunk_size is None else read_whole(chunk_size, "chunk_size", 1)
    of_cma = dict(cmaes_options) | {
        "chunk_size": chunk_size,
        "subspace": subspace,
        "restarts": restarts or None,
        "restart_strategy": None if restart_strategy == "auto" else restart_strategy,
        "a sigma for each weight": sigma
        if getattr(sigma, "ndim", None) or isinstance(sigma, list | tuple)
        else None,
    }
    refuse_together({name: value is not None for name, value in of_cma.items()})
    chosen = methods.fixed_method(method, of_cma)

    with torch.no_grad(), contextlib.ExitStack() as stack:
        if any(map(nn.parameter.is_lazy, module.parameters())):
            loss(module)  # This gives them their shapes.
            limits = replace(limits, evaluations=limits.evaluations - 1)
        file = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint))
        chosen, size = chosen or (file.method if file else None), Layout.of(module).size
        watchers = partial(open_callbacks, stack, logdir=logdir, progress=progress)
        if chosen == "cma" or not (chosen or methods.suits_layerwise(size, losses=1)):
            first_sigma = methods.CMA_SIGMA if sigma is None else sigma
            given = CMAArguments(
                first_sigma,
                options,
                noisy,
                vectorized,
                chunk_size,
                subspace,
                (restarts, restart_strategy),
            )
            search = ModuleSearch(module, loss, given, limits)
            if result := _by_cma(module, search, file, callback, watchers, may_decline=not chosen):
                return result
            limits = replace(limits, evaluations=limits.evaluations - 1)
        if not chosen:
            methods.announce_layerwise(size)
        return _by_layers(
            module, loss, sigma, options, limits, file, partial(watchers, users=callback)
        )


def _by_cma(
    module: nn.Module,
    search: ModuleSearch,
    file: Checkpoint | None,
    callback: Callable[[Any], Any] | None,
    watchers: Watchers,
    may_decline: bool,
) -> Result | None:
    """Run CMA-ES, unless it may decline and its first call shows a loss for each example."""

    def at_the_mean(es: Any) -> Any:
        search.loss.write(es.mean)
        return callback and callback(es)

    whole = Layout.of(module)
    as_it_came = whole.flatten()
    try:
        if methods.suits_layerwise(whole.size, search.first_call()) and may_decline:
            return None
        search.prepare(file, as_it_came)
        result = run(search, watchers(search, callback and at_the_mean))
    except BaseException as error:
        if isinstance(found := getattr(error, "result", None), Result):
            error.result = search.as_weights(found)  # type: ignore[attr-defined]
        search.loss.write(as_it_came, whole)
        raise
    finally:
        search.loss.buffers.restore(thorough=True)
    search.loss.write(result.x)
    return search.as_weights(result)


def _by_layers(
    module: nn.Module,
    loss: Callable[[Any], Any],
    sigma: Any,
    options: dict[str, Any],
    limits: Limits,
    file: Checkpoint | None,
    watchers: Watchers,
) -> Result:
    layout = Layout.of(module)
    parameters, buffers = list(layout.parameters.values()), Buffers(module)
    swap = WeightSwap(module, layout.parameters)
    es = methods.new_layerwise(parameters, [sigma] * len(parameters), options, limits.evaluations)

    def call() -> Any:
        before = swap.attributes() if es.passes.at_once else None
        try:
            return loss(module)
        finally:
            buffers.restore()
            if before is not None:
                swap.drop_mapped(before)

    search = LayerwiseSearch(es, call, limits)
    try:
        if file is not None:
            search.resume(file)
        result = run(search, watchers(search))
        layout.write(result.x)
    except BaseException:
        es.weights.set(search.start)
        raise
    finally:
        buffers.restore(thorough=True)
        swap.recompute()
    return result
