"""`optimize_module`, for the weights of any torch module."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchtpa.cmaes.inputs import read_whole
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.optimize.losses import ModuleLoss
from torchtpa.optimize.search import Result, Search


def optimize_module(
    module: nn.Module,
    loss: Callable[[Any], Any],
    sigma: Any = 0.1,
    *,
    noisy: bool = False,
    vectorized: bool = True,
    chunk_size: int | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    restarts: int = 0,
    callback: Callable[[CMAES], Any] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **cmaes_options: Any,
) -> Result:
    """Minimise `loss(module)` from the module's present weights, and leave the best ones in it.

    Only parameters with `requires_grad` are searched. Buffers and the train or eval mode stay as
    they were. If the loss raises, the module gets its first weights back.

    Args:
        loss: from the module to one number. It runs without gradients.
        noisy: leave the search mean in the module, since the best value was partly luck.
        vectorized: score a population in one vmap call if the loss allows it. False always loops.
        chunk_size: candidates in one vmap call. By default, as many as memory allows.

    The other arguments are those of `minimize`. The result's `x` is the flat weights.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"Expected a torch.nn.Module, not {type(module).__name__}. Try minimize.")
    scorer = ModuleLoss(module, loss)
    start = final = scorer.layout.flatten()
    search = Search(start, sigma, max_evals, target, restarts, cmaes_options)
    # Set calls aside for the trial of vmap and for scoring the mean, used or not, so that the
    # loop and vmap search alike.
    spare = search.budget > 2
    search.budget -= (1 + noisy) if spare else 0
    try:
        with torch.no_grad():
            if noisy:
                search.evaluations += 1
            first = scorer.measure(start)
            if not noisy:  # the start competes, so the module never ends up worse
                search.record([first], lambda row: start.clone())
            if chunk_size is not None:
                scorer.chunk_size = read_whole(chunk_size, "chunk_size", 1)
            batched = vectorized and spare and scorer.can_vmap(start)
            result = search.run(
                scorer.in_chunks if batched else scorer.in_loop, callback, logdir, progress
            )
            if noisy and spare:
                value = scorer.in_loop(result.mean[None])[0]
                result = replace(result, x=result.mean, f=value, evaluations=result.evaluations + 1)
            elif noisy:
                result = replace(result, x=start, f=first)
            final = result.x
            return result
    finally:
        scorer.layout.write(final)
