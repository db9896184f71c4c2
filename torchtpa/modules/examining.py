"""Find out what kind of function a loss is, by calling it a few times before either search."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtpa.modules.buffers import Statistics
from torchtpa.modules.loss import Loss
from torchtpa.modules.usage import Usage
from torchtpa.utils.comparing import ROUNDING, difference
from torchtpa.utils.errors import InputError
from torchtpa.utils.generators import global_states, have_moved
from torchtpa.utils.parameters import forget_derived_weights
from torchtpa.utils.text import listed

MOST_CALLS = 7
# A large entry of each parameter is shrunk by this share, to see whether the loss writes over it.
NUDGE = 0.02
CHECKED = 4096  # So many entries of each parameter must add up alike in all processes.


class Noise(enum.IntEnum):
    NONE = enum.auto()
    SHARED = enum.auto()  # It comes from `data` or global generators, so candidates can share it.
    OWN = enum.auto()  # It comes from something that cannot be put back, such as an iterator.


class Findings(NamedTuple):
    costs: Tensor  # those of the first call
    usage: Usage
    noise: Noise
    jitter: float = 0.0  # by how much two calls under the same conditions differed


def examine(loss: Loss, budget: float = math.inf) -> Findings:
    """Call the loss at the present weights. All processes end with the same verdict."""
    own, processes = _examine_here(loss, budget), loss.processes
    if processes.size == 1:
        return own
    sums = [float(p.detach().flatten()[:CHECKED].cpu().double().sum()) for p in loss.parameters]
    noises, counts, weights = zip(*processes.gathered((own.noise, loss.count, sums)), strict=True)
    if any(other != sums for other in weights):
        raise InputError(
            "The processes start from different weights. Load the same ones in each, or seed torch "
            "alike before the module is built."
        )
    loss.count = sum(counts) // processes.size
    return own._replace(noise=max(noises))


def _examine_here(loss: Loss, budget: float) -> Findings:
    usage = Usage()
    if budget < 2 * MOST_CALLS * loss.processes.size:  # This pays for one call alone.
        states, first = global_states(loss.device), _first_costs(loss, usage)
        is_random = have_moved(states, loss.device) or loss.batches is not None
        loss.statistics = Statistics(None)
        return Findings(first, usage, Noise.SHARED if is_random else Noise.NONE)

    # The first call may set buffers up, so it is never undone.
    loss.statistics = Statistics(None)
    rewind, states = loss.rewinder(), global_states(loss.device)
    first = _first_costs(loss, usage)
    rewind()
    loss.statistics = Statistics(loss.module)
    rewind, before = loss.rewinder(), loss.statistics.copy()
    second = loss.costs()
    loss.statistics.keep_changed(before)
    is_random = have_moved(states, loss.device) or loss.batches is not None
    if (jitter := difference(first, second)) > ROUNDING:
        rewind()
        jitter = difference(second, loss.costs())

    noise = Noise.OWN if jitter > ROUNDING else Noise.NONE
    # Two batches may give the same accuracy by chance, so a third one is tried.
    others = (difference(second, loss.fresh_costs()) for _ in range(2))
    if noise is Noise.NONE and is_random and any(change > ROUNDING for change in others):
        noise = Noise.SHARED
    _refuse_overwritten(loss)
    return Findings(first, usage, noise, jitter)


def _first_costs(loss: Loss, usage: Usage) -> Tensor:
    rewind = loss.rewinder()
    try:
        return loss.fresh_costs(usage)
    except RuntimeError as error:
        # Nothing but torch's complaint shows that a function calls `backward`.
        if loss.with_gradients or "does not require grad" not in str(error):
            raise
    rewind()
    loss.with_gradients, loss.count = True, loss.count + loss.processes.size
    return loss.costs(usage)


def _refuse_overwritten(loss: Loss) -> None:
    """Refuse parameters whose every change the loss would undo."""
    places = {
        name: (p, torch.unravel_index(p.detach().flatten()[:CHECKED].abs().argmax(), p.shape))
        for name, p in zip(loss.names, loss.parameters, strict=True)
        if p.numel()
    }
    values = {name: p.detach()[index].clone() for name, (p, index) in places.items()}

    def write(factor: float) -> None:
        for name, (parameter, index) in places.items():
            parameter.detach()[index] = factor * values[name]
        forget_derived_weights()

    write(1 - NUDGE)
    try:
        loss.costs()
        undone = [name for name, (p, at) in places.items() if p.detach()[at] == values[name] != 0]
    finally:
        write(1.0)
    if undone:
        raise InputError(
            f"The loss writes over {listed(undone)}, so a mutation there has no effect. Compute "
            "what the layer needs without assigning to the parameter, as in F.linear(x, "
            "self.weight.sign()), or freeze it with requires_grad_(False)."
        )
