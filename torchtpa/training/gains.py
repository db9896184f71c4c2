"""A controller's gains: parameters so few that people read them by name."""

import itertools
from collections.abc import Collection

from torch import Tensor, nn

from torchtpa.policies.agents import PRESETS
from torchtpa.policies.policy import Policy
from torchtpa.utils.parameters import Layout

MOST_GAINS = 16


def is_controller(policy: Policy) -> bool:
    """Tell whether the network is a user's formula with few parameters, which takes raw inputs."""
    layered = any(isinstance(part, nn.Linear) for part in policy.network.modules())
    return not layered and _is_small_and_own(policy)


def gains(policy: Policy, weights: Tensor, ranged: Collection[str]) -> dict[str, float]:
    """Return the parameters to show by name: all of a small module's, or those with a range."""
    everything, named = _is_small_and_own(policy), {}
    if not (everything or ranged):
        return {}
    for name, values in Layout.of(policy.network).split(weights).items():
        if everything or (name in ranged and values.numel() <= MOST_GAINS):
            for index in itertools.product(*map(range, values.shape)):
                named[f"{name}{list(index)}" if values.numel() > 1 else name] = float(values[index])
    return named


def _is_small_and_own(policy: Policy) -> bool:
    return policy.agent["source"] not in PRESETS and Layout.of(policy.network).size <= MOST_GAINS
