"""Observations on which a copy of a policy is compared with the original."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from torchtpa.policies.base import BasePolicy
from torchtpa.policies.spaces import leaves, put_together


def typical_observations(policy: BasePolicy, count: int, seed: int) -> list[Any]:
    """Draw observations like those of training. A wide Box's own samples would all be clipped."""
    space, generator = copy.deepcopy(policy.observation_space), np.random.default_rng(seed)
    moments, columns, at = policy.normalizer.moments, [], 0
    shift, scale = moments.shift_and_scale()
    space.seed(seed)
    for _, leaf in leaves(space, "observation"):
        own, at = slice(at, at + spaces.flatdim(leaf)), at + spaces.flatdim(leaf)
        if isinstance(leaf, spaces.Box) and (moments.count or leaf.low.dtype.kind == "f"):
            draws = shift[own] + generator.standard_normal((count, len(shift[own]))) / scale[own]
            draws = draws.reshape(count, *leaf.shape)
            is_whole = leaf.low.dtype.kind != "f"
            draws = draws.round().clip(leaf.low, leaf.high) if is_whole else draws
            columns.append(list(draws.astype(leaf.dtype)))
        else:
            columns.append([leaf.sample() for _ in range(count)])
    return [put_together(space, iter(row)) for row in zip(*columns, strict=True)]
