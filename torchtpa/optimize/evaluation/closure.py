"""Score many parameter vectors in one call of an optimizer's closure."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torchtpa.layerwise.losses import as_losses, mean_rows
from torchtpa.optimize.noise.defaults import shows_noise
from torchtpa.utils.errors import InputError
from torchtpa.utils.generators import generator_states, set_generator_states
from torchtpa.utils.modules import Substitution
from torchtpa.utils.parameters import Layout

REMEDY = "Leave out vectorized=True to score the candidates one by one."


def vmapped_losses(
    closure: Callable[[], Any],
    layout: Layout,
    points: Tensor,
    noisy: bool,
    held: Tensor | None = None,
) -> list[float]:
    """Return the losses of all points from one call of the closure, under vmap.

    The parameters hold NaN meanwhile, so that a closure that reads their memory is noticed.
    """

    def one(*candidate: Tensor) -> Any:
        with Substitution(dict(zip(map(id, layout.parameters.values()), candidate, strict=True))):
            loss = closure()
        if not (isinstance(loss, Tensor) and loss.numel() == max(loss.shape, default=1)):
            raise InputError(f"Under vmap the closure must return a tensor of losses. {REMEDY}")
        return loss if loss.numel() == 1 else mean_rows(loss[None])

    layout.write(torch.full_like(points[0], math.nan) if held is None else held)
    randomness = "same" if noisy else "different"
    try:
        with torch.no_grad():
            losses = vmap(one, randomness=randomness)(*layout.split(points).values()).flatten()
    except RuntimeError as error:
        raise InputError(f"The closure fails under vmap: {error} {REMEDY}") from error
    if losses.isnan().all() or (len(losses) > 1 and losses.stride() == (0,)):
        raise InputError(
            "Under vmap the closure is NaN for every candidate, or does not depend on them. It may "
            f"hold a detached alias of a parameter. {REMEDY}"
        )
    return losses.tolist()


def require_substitution(closure: Callable[[], Any], layout: Layout, point: Tensor) -> None:
    """Raise unless the closure gives the same loss under vmap as with the point in place.

    A scripted module or a detached alias reads the real parameters, and a loss such as an error
    rate would hide the NaN that they hold meanwhile.
    """
    states = generator_states(point.device)
    layout.write(point)
    with torch.no_grad():
        plain = float(as_losses(closure()).mean())
    seen = []
    for held in (point, torch.full_like(point, math.nan)):
        set_generator_states(states, point.device)
        seen += vmapped_losses(closure, layout, point[None], True, held)
    set_generator_states(states, point.device)
    if not shows_noise(plain, seen[0]) and shows_noise(*seen):
        raise InputError(
            "Under vmap the closure reads parameters in a way that no candidate can reach, as a "
            f"scripted module does. {REMEDY}"
        )
