"""Find out whether the observation hides something that a policy's memory would show."""

import numpy as np
import torch
from torch import Tensor

from torchtpa.policies.observations import Moments, normalize
from torchtpa.policies.traces import Traces
from torchtpa.training.methods.segments.baseline import Baseline
from torchtpa.training.methods.segments.fitness import discounted_sums

# The baselines that are compared predict the rewards of about this many steps.
LOOK = 10
FITS = 10
# Traces must take away this share of the error, which must be at least this share of the variance.
GAIN, NOTICEABLE = 0.3, 0.1


def would_memory_help(observations: Tensor, rewards: Tensor, ended: Tensor) -> bool:
    """Tell whether a value baseline fits some played steps much better with traces than without.

    The tables are (slots, steps). Both are fitted to most of the slots, and tested on the others.
    """
    slots, steps, observed = observations.shape
    if slots < 4 or steps < 4 * LOOK or not (observations.sum() + rewards.sum()).isfinite():
        return False
    traces, rows = Traces(observed, 1), []
    state, ages = traces.first_state(slots, observations), observations.new_zeros(slots, 1)
    for step in range(steps):
        seen, is_new = traces.read(observations[:, step], state), ended[:, step, None]
        # Traces also show an episode's age, and so how near its end is. Both baselines get that.
        rows.append(torch.cat([ages.log1p(), seen], 1))
        state = traces.after(seen, torch.zeros_like(ages)).masked_fill(is_new, 0)
        ages = (ages + 1).masked_fill(is_new, 0)
    returns = discounted_sums(rewards.float(), (1 - 1 / LOOK) * (~ended).float())
    # The first steps have no past yet, and the last ones no future.
    inputs, targets = torch.stack(rows, 1)[:, 1 : -2 * LOOK], returns[:, 1 : -2 * LOOK]
    moments = Moments.of(inputs.flatten(0, 1).numpy())
    shift, scale = map(torch.from_numpy, moments.shift_and_scale())
    x = normalize(inputs, shift, scale, moments.clip)
    without, with_traces = _error(x[..., : 1 + observed], targets), _error(x, targets)
    return without > NOTICEABLE * float(targets.var()) and with_traces < (1 - GAIN) * without


def _error(x: Tensor, targets: Tensor) -> float:
    tested = torch.from_numpy(np.arange(len(x)) % 4 == 0)
    baseline = Baseline(x.shape[2], torch.Generator().manual_seed(0))
    for _ in range(FITS):
        baseline.fit(x[~tested].flatten(0, 1), targets[~tested].flatten())
    return float((baseline(x[tested]) - targets[tested]).square().mean())
