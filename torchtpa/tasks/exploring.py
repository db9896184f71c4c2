"""Short episodes with random actions, for a look at a task before any training."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from torchtpa.policies.actions import ActionDecoder
from torchtpa.policies.spaces import leaves, put_together, same_axes, take_apart
from torchtpa.tasks.vector import VectorAdapter
from torchtpa.utils.errors import InputError

# All outputs together are spread about as widely as those of a first generation.
SPREAD = 0.8
# An action is held for this many steps, since actions drawn anew at each would cancel out.
HELD_FOR = 8


class Step(NamedTuple):
    observation: np.ndarray  # flat
    reward: float  # 0 for the observation of `reset`
    terminated: bool
    masked: bool = False


def explore(env: gym.Env, seed: int, steps: int) -> Iterator[Step]:
    """Yield the steps of one episode of random actions, which the seed decides too."""
    decoder, space = ActionDecoder(env.action_space), env.observation_space
    observation, info = env.reset(seed=seed)
    mask = decoder.mask_in(info)
    yield Step(flatten_checked(space, observation), 0.0, False, mask is not None)
    for outputs in _random_outputs(decoder, seed, steps):
        action = decoder.for_env(outputs, None if mask is None else mask[None])[0]
        observation, reward, terminated, truncated, info = env.step(action)
        mask = decoder.mask_in(info)
        flat = flatten_checked(space, observation)
        yield Step(flat, one_reward(reward), bool(terminated), mask is not None)
        if terminated or truncated:
            return


def explore_rows(envs: VectorAdapter, seed: int, steps: int) -> list[list[Step]]:
    """Play random actions in each row of a vector environment.

    Any ending counts as a termination.
    """

    def on_host(values: Any) -> np.ndarray:
        return np.asarray(values.cpu() if isinstance(values, torch.Tensor) else values)

    decoder, rows = ActionDecoder(envs.action_space), envs.rows
    episodes = [[Step(row, 0.0, False)] for row in on_host(envs.reset(seed + np.arange(rows)))]
    for outputs in _random_outputs(decoder, seed, steps, rows):
        parts = decoder(outputs, None if envs.mask is None else on_host(envs.mask))
        pairs = zip(parts, decoder.leaves, strict=True)
        arrays = (a.to(envs.device) if envs.device else a.numpy().astype(s.dtype) for a, s in pairs)
        columns = map(on_host, envs.step(put_together(envs.action_space, arrays)))
        for episode, observation, reward, ended in zip(episodes, *columns, strict=True):
            if not episode[-1].terminated:
                episode.append(Step(observation, float(reward), bool(ended)))
        if all(episode[-1].terminated for episode in episodes):
            break
    return episodes


def flatten_checked(space: gym.Space, observation: Any) -> np.ndarray:
    """Flatten an observation, and refuse one of the wrong size, which NumPy would broadcast."""
    parts = zip(leaves(space, "observation"), take_apart(space, observation), strict=True)
    for (name, leaf), part in parts:
        wanted, found = leaf.shape or (), np.shape(part)
        if not same_axes(found, wanted):
            raise InputError(
                f"The environment's {name} has the shape {tuple(found)}, but its observation_space "
                f"says {wanted}. Correct whichever is wrong."
            )
    return np.array(gym.spaces.flatten(space, observation), np.float64)


def one_reward(reward: Any) -> float:
    numbers = np.asarray(reward.detach().cpu() if isinstance(reward, torch.Tensor) else reward)
    if numbers.size != 1:
        raise InputError(
            f"The environment's reward has {numbers.size} numbers, and a search ranks by one. "
            "Combine them with a wrapper, such as gymnasium.wrappers.TransformReward."
        )
    return float(numbers.item())


def _random_outputs(
    decoder: ActionDecoder, seed: int, steps: int, rows: int = 1
) -> Iterator[torch.Tensor]:
    generator, width = np.random.default_rng([seed, 1]), sum(decoder.widths)
    for step in range(steps):
        if step % HELD_FOR == 0:
            outputs = generator.normal(0, SPREAD / width**0.5, (rows, width)).astype(np.float32)
        yield torch.from_numpy(outputs)
