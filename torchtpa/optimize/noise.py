"""What CMA-ES does differently in many dimensions when its values are noisy."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.covariances.whitened import Block
from torchtpa.cmaes.mean_rate import FEW
from torchtpa.layerwise.discovery import Discovery, Samples
from torchtpa.layerwise.whitening import Whitening
from torchtpa.modules.loss import Loss
from torchtpa.optimize.options import DEFAULT_RULE
from torchtpa.utils.devices import precise_dtype, without_autocast

# Even a small budget should allow this many generations.
GENERATIONS = 2
# A layer is whitened from this many rows of inputs. Fewer would say too little about later ones.
FEWEST_ROWS, MOST_ROWS = 32, 512
# It keeps this many axes, and has a ridge of this many times the inputs' mean square.
AXES, RIDGE = 16, 3.0


def has_noise_defaults(options: Mapping[str, Any], n: int) -> bool:
    """Tell whether `against_noise` is needed, and the caller has left those options to us."""
    chosen = options.keys() & {"mirrored", "mean_rate"} or options["step_size"] != DEFAULT_RULE
    return n > FEW and not chosen


def against_noise(options: Mapping[str, Any], n: int, budget: float = math.inf) -> dict[str, Any]:
    """Return the options with a larger, mirrored population and a shrinking step of the mean.

    In many dimensions, a full step on a small and noisy population is mostly a random walk.
    """
    popsize = max(default_popsize(n), 2 * min(50, round(0.65 * math.sqrt(n))))
    popsize = min(popsize, max(6, 2 * int(min(budget, 1e9) / GENERATIONS / 2)))
    popsize = options.get("popsize") or popsize
    return {**options, "popsize": popsize, "mirrored": True, "mean_rate": "auto"}


def whitening_blocks(loss: Loss) -> list[Block]:
    """Call the loss once, to shorten the steps along the main axes of each layer's inputs."""
    discovery = Discovery(loss.parameters, AXES, Samples(MOST_ROWS, "rows"))
    loss.fresh_costs(discovery)
    ends = itertools.accumulate((p.numel() for p in loss.parameters), initial=0)
    starts, blocks = dict(zip(map(id, loss.parameters), ends, strict=False)), list[Block]()
    for layer in discovery.layers.values():
        rows, form = discovery.samples.take(layer), layer.form
        if form.has_rows and not form.is_transposed and len(rows) >= FEWEST_ROWS and rows.any():
            whitening = Whitening(rows.shape[1], AXES, rows.device)
            with without_autocast(rows.device):
                whitening.observe(rows, 1.0)
            factors = (1 + whitening.variances * rows.shape[1] / (RIDGE * whitening.trace)).rsqrt()
            kept = (part.to(precise_dtype(rows.device)) for part in (whitening.axes.T, factors))
            blocks.append((starts[id(form.weight)], layer.outputs, *kept))
    return blocks
