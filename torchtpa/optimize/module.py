"""`optimize_module`, for the weights of any torch module."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import nn

from torchtpa.cmaes.arguments import read_seed, read_whole
from torchtpa.cmaes.reasons import StopReason
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.modules.batches import Batches
from torchtpa.modules.examining import Findings, examine
from torchtpa.modules.loss import Loss
from torchtpa.modules.processes import Processes
from torchtpa.optimize.callbacks import open_callbacks
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.layerwise_search import LayerwiseSearch
from torchtpa.optimize.module_by_cma import CMAArguments, ModuleSearch
from torchtpa.optimize.options import (
    CMA_SIGMA,
    automatic_method,
    fixed_method,
    new_layerwise,
    read_options,
    refuse_together,
)
from torchtpa.optimize.play_off import Finalists
from torchtpa.optimize.result import Result, attach
from torchtpa.optimize.search import Limits, run
from torchtpa.utils import storage, user_code
from torchtpa.utils.errors import InputError
from torchtpa.utils.modules import recompute_weights
from torchtpa.utils.parameters import Layout


@spelt_out(SearchOptions)
def optimize_module(
    module: nn.Module,
    loss: Callable[..., Any],
    sigma: Any = None,
    *,
    data: Iterable[Any] | None = None,
    method: str = "auto",
    noisy: bool = False,
    vectorized: bool = True,
    chunk_size: int | None = None,
    subspace: int | None = None,
    process_group: Any = None,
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

    Only parameters with `requires_grad` are searched. Buffers follow the calls, as they do under
    `torch.optim`. The arguments that are not listed here are those of `minimize`.

    Args:
        module: any `torch.nn.Module`.
        loss: a function from the module to one number, or to a vector with one for each example.
            It runs without gradients.
        sigma: the first deviation of a weight. By default it is 0.1 for CMA-ES, and the layerwise
            search finds it from each layer's outputs.
        data: any iterable of batches, which is started again when it ends. The loss is then called
            as `loss(module, batch)`, with the same batch for the candidates that are compared.
        method: "cma", "layerwise" or "auto". That takes the layerwise search above 50,000
            weights, or above 512 if the loss is a vector, unless a setting of CMA-ES is given.
        noisy: treat the loss as noisy, even if two calls agree. The layerwise search then also
            accepts noise that opposite mutations cannot share.
        vectorized: let CMA-ES score a population in one vmap call if the loss allows it.
        chunk_size: the candidates in one vmap call. By default, as many as memory allows.
        subspace: let CMA-ES search only so many random directions through the weights.
        process_group: a group of `torch.distributed`, whose processes share the layerwise search.
            Each makes this same call. `max_evals` counts the calls of all of them.
        callback: a function that gets the strategy after each generation, with the search's mean
            in the module. Returning True stops the search.

    Returns:
        A `Result`, whose `x` is the flat weights, and whose `f` is their loss.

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
    is_vector = getattr(sigma, "ndim", None) or isinstance(sigma, list | tuple)
    of_cma = dict(cmaes_options) | {
        "chunk_size": chunk_size,
        "subspace": subspace,
        "restarts": restarts or None,
        "restart_strategy": None if restart_strategy == "auto" else restart_strategy,
        "a sigma for each weight": sigma if is_vector else None,
    }
    refuse_together({name: value is not None for name, value in of_cma.items()})
    chosen = fixed_method(method, of_cma, process_group)
    processes = Processes(process_group)

    first_sigma = CMA_SIGMA if sigma is None else sigma
    of_restarts = restarts, restart_strategy
    given = CMAArguments(first_sigma, options, noisy, vectorized, chunk_size, subspace, of_restarts)

    with torch.no_grad(), contextlib.ExitStack() as stack:
        stack.enter_context(processes.failing_together())
        file, stored = _open_checkpoint(checkpoint, processes, stack)
        seed = (stored and stored["loss"]["seed"]) or read_seed(options.get("seed"))
        batches = None if data is None else Batches(data, seed + processes.rank)
        called = _open_loss(module, loss, batches, bool(options.get("maximize")), processes)
        finalists = Finalists(called)
        stack.callback(recompute_weights, module)
        with _start_kept_on_error(finalists):
            findings = examine(called, limits.evaluations - called.count)
            size = Layout.of(module).size
            chosen = chosen or (stored["method"] if stored else None)
            search: ModuleSearch | LayerwiseSearch
            if (chosen or automatic_method(size, len(findings.costs))) == "cma":
                search = ModuleSearch(finalists, findings, given, limits)
                search.prepare(file)
                callback = callback and partial(_at_the_mean, search, module, callback)
            else:
                search = _layerwise_search(finalists, findings, sigma, given, limits)
                if file is not None:
                    search.resume(file)
                elif stored is not None:
                    search.load_state_dict(stored)
            if processes.rank:
                logdir, progress = None, False
            return run(search, open_callbacks(stack, search, callback, logdir, progress))


def _open_checkpoint(
    path: str | os.PathLike[str] | None, processes: Processes, stack: contextlib.ExitStack
) -> tuple[Checkpoint | None, dict[str, Any] | None]:
    """Return the checkpoint if this process is the one to write it, and what it holds already."""
    if path is None:
        return None, None
    file = None if processes.rank else stack.enter_context(Checkpoint(path))
    is_stored = processes.from_first(file is not None and file.stored is not None)
    if file is not None or not is_stored:
        return file, None if file is None else file.stored
    return None, storage.load_record(Path(path).expanduser(), "search")


def _open_loss(
    module: nn.Module,
    loss: Callable[..., Any],
    batches: Batches | None,
    maximize: bool,
    processes: Processes,
) -> Loss:
    arguments = ("module",) if batches is None else ("module", "batch")
    user_code.require_arguments(loss, "The loss", arguments, {})
    call, was_lazy = partial(loss, module), any(map(nn.parameter.is_lazy, module.parameters()))
    if was_lazy:  # The first call gives such parameters their shapes.
        call(*(() if batches is None else (batches.draw(),)))
    opened = Loss(call, Layout.of(module).parameters, maximize, module, batches, processes)
    opened.count += was_lazy * processes.size
    return opened


def _layerwise_search(
    finalists: Finalists, findings: Findings, sigma: Any, given: CMAArguments, limits: Limits
) -> LayerwiseSearch:
    loss, options = finalists.loss, given.options
    es = new_layerwise(loss, [sigma] * len(loss.parameters), options, limits.evaluations)
    arguments = {
        "seed": None if options.get("seed") is None else es.seed,
        "popsize": None if options.get("popsize") is None else 2 * es.pairs,
        "sigma": None if sigma is None else float(sigma),
        "maximize": loss.sign < 0,
        "noisy": bool(given.noisy),
        "data": loss.batches is not None,
    }
    return LayerwiseSearch(es, finalists, findings, arguments, limits)


@contextlib.contextmanager
def _start_kept_on_error(finalists: Finalists) -> Iterator[None]:
    """Give the module its first weights back after an exception, which always gets a `result`."""
    try:
        yield
    except BaseException as error:
        finalists.restore_start()
        if isinstance(error, Exception) and not hasattr(error, "result"):
            start, calls = finalists.stashes[0], finalists.loss.count
            attach(error, Result(start, math.nan, start, calls, 0, StopReason.INTERRUPTED))
        raise


def _at_the_mean(
    search: ModuleSearch, module: nn.Module, callback: Callable[[Any], Any], es: Any
) -> Any:
    search.candidates.write(es.mean)
    recompute_weights(module)
    return callback(es)
