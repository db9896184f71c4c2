"""Small environments and networks, as users might write them."""

import os
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn


class Cue(gym.Env):
    """Shows one of two observations, and rewards the action that goes with it.

    No constant action averages more than half a point a step.
    """

    def __init__(
        self, observation_space=None, observations=None, action_space=None, is_right=None, steps=8
    ):
        self.observation_space = observation_space or spaces.Box(-1, 1, (1,))
        self.observations = observations or (np.float32([-1]), np.float32([1]))
        self.action_space = action_space or spaces.Discrete(2)
        self.is_right = is_right or (lambda action, cue: action == cue)
        self.steps = steps

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seed, self.time = seed, 0
        return self.show(), {}

    def show(self):
        self.cue = int(self.np_random.integers(2))
        return self.observations[self.cue]

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = float(self.is_right(action, self.cue))
        self.time += 1
        return self.show(), reward, self.time == self.steps, False, {}


class Recall(Cue):
    """The cue is shown first, and only the last action, four steps later, is rewarded."""

    def show(self):
        return super().show() if self.time == 0 else np.float32([0])

    def step(self, action):
        observation, reward, done, *rest = super().step(action)
        return observation, reward * done, done, *rest


class Drift(gym.Env):
    """Continuous returns and uneven episodes, so that any difference between two runs shows."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-1, 1, (2,))

    def __init__(self, delay=0.0, on_reset=None, on_step=None):
        self.delay, self.on_reset, self.on_step = delay, on_reset, on_step

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seed, self.time, self.x = seed, 0, self.np_random.normal(size=2)
        if self.on_reset:
            self.on_reset(self)
        return self.x.copy(), {}

    def step(self, action):
        if self.delay:
            time.sleep(self.delay)
        self.time += 1
        self.x = self.x + 0.3 * action
        self.reward = -float(np.abs(self.x).sum())
        if self.on_step:
            self.on_step(self)
        done = self.time >= 5 and self.x[0] > 0
        info = {"time": self.time, "nested": {"x": self.x[0]}, "name": "text"}
        return self.x.copy(), self.reward, done, False, info


def limited(env, steps=10):
    return gym.wrappers.TimeLimit(env, steps)


def drift(**kwargs):
    return limited(Drift(**kwargs))


def drifts(rows):
    return gym.vector.SyncVectorEnv([drift] * rows)


def cue(**kwargs):
    return limited(Cue(**kwargs))


def recall():
    return limited(Recall(steps=5))


def reporting_pids(folder, delay=0.0):
    """Leaves a file for each process that plays it."""

    def report(env):
        env.delay = delay * in_training(env)
        if in_training(env):
            (Path(folder) / str(os.getpid())).touch()

    return drift(on_reset=report)


def in_training(env):
    """Or in scoring; not in the checks before."""
    return env.seed > 1000


class Lstm(nn.Module):
    """vmap cannot batch it."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.cell, self.head = nn.LSTMCell(inputs, 3), nn.Linear(3, outputs)

    def initial_state(self):
        return torch.zeros(3), torch.zeros(3)

    def forward(self, x, state):
        state = self.cell(x, state)
        return self.head(state[0]), state


class Elman(nn.Module):
    """Wants a batch axis on its input and its state."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.cell, self.head = nn.Linear(inputs + 3, 3), nn.Linear(3, outputs)

    def initial_state(self):
        return torch.zeros(1, 3)

    def forward(self, x, state):
        state = torch.tanh(self.cell(torch.cat([x, state], dim=1)))
        return self.head(state), state


def regularised(inputs, outputs):
    """With dropout, batch norm and a frozen layer."""
    layers = nn.Linear(inputs, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, outputs)
    layers[0].requires_grad_(False)
    return nn.Sequential(*layers)


def box(low, high, shape=(1,), dtype=np.float32):
    return spaces.Box(low, high, shape, dtype)


def picture(column, shape=(12, 12, 3)):
    image = np.zeros(shape, np.uint8)
    image[2:10, column : column + 4] = 255
    return image


NESTED = spaces.Dict(
    [("z", spaces.Tuple([spaces.Discrete(2), box(0, 1)])), ("a", spaces.MultiBinary(1))]
)
OBSERVATIONS = {
    "scalar box": (box(0, 9, ()), (np.array(2, np.float32), np.array(3, np.float32))),
    "matrix box": (box(-np.inf, np.inf, (2, 2), np.float64), (np.eye(2) + 1e4, 1e4 - np.eye(2))),
    "integer box": (box(0, 255, (2,), np.uint8), (np.uint8([0, 9]), np.uint8([200, 9]))),
    "discrete": (spaces.Discrete(3, start=-1), (-1, 1)),
    "multi-discrete": (
        spaces.MultiDiscrete([2, 3], start=[1, 0]),
        (np.array([1, 2]), np.array([2, 0])),
    ),
    "multi-binary": (spaces.MultiBinary([2, 1]), (np.int8([[0], [1]]), np.int8([[1], [1]]))),
    "nested": (NESTED, [{"z": (c, np.float32([0.5])), "a": np.int8([1])} for c in (0, 1)]),
}
ACTIONS = {
    "bounded box": (box(2, 6), lambda a, cue: (a[0] > 4) == cue),
    "scalar box": (box(-1, 1, ()), lambda a, cue: (a > 0) == cue),
    "unbounded box": (
        box(-np.inf, np.inf, (1, 2), np.float64),
        lambda a, cue: (a[0, 1] > 0) == cue,
    ),
    "one-sided box": (box(5, np.inf), lambda a, cue: (a[0] > 5.05) == cue),
    "integer box": (box(0, 3, (1,), np.uint8), lambda a, cue: (a[0] >= 2) == cue),
    "discrete": (spaces.Discrete(3, start=5), lambda a, cue: a == 5 + 2 * cue),
    "multi-discrete": (
        spaces.MultiDiscrete([2, 2], start=[3, -1]),
        lambda a, cue: list(a) == [3 + cue, -cue],
    ),
    "multi-binary": (spaces.MultiBinary(2), lambda a, cue: list(a) == [cue, 1 - cue]),
    "nested": (NESTED, lambda a, cue: a["z"][0] == cue and a["a"][0] != cue),
}


class Sign(gym.Env):
    """Rewards naming the sign of its first input: 20 at best, and 10 by chance."""

    observation_space, action_space = box(-1, 1, (2,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observe(), self.info()

    def step(self, action):
        self.time += 1
        reward = self.reward_for(action)
        return self.observe(), reward, self.time >= 20, False, self.info()

    def observe(self):
        self.x = self.np_random.uniform(-1, 1, 2)
        return self.x.astype(np.float32)

    def reward_for(self, action):
        return float(action == (self.x[0] > 0))

    def info(self):
        return {}


class Masked(Sign):
    """Each answer has two actions, of which one is legal."""

    action_space = spaces.Discrete(4)

    def info(self):
        self.legal = np.roll([1, 1, 0, 0], 2 * self.np_random.integers(2)).astype(np.int8)
        return {"action_mask": self.legal}

    def reward_for(self, action):
        assert self.legal[action]
        return super().reward_for(action % 2)
