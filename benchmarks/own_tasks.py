"""Small simulators in NumPy, of the kind that users write for themselves."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

Start = tuple[np.ndarray, dict[str, Any]]
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class Quadrotor(gym.Env):
    """A planar quadrotor that must fly to a goal and hover there. Its actions are two thrusts."""

    STEP, MASS, INERTIA, ARM, GRAVITY, DRAG = 0.03, 0.5, 0.01, 0.1, 9.81, 0.1
    observation_space = Box(-np.inf, np.inf, (7,), np.float32)
    action_space = Box(0.0, 6.0, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        widths = [1.5, 1.5, 0.3, 0.5, 0.5, 0.5]
        self.state = (self.np_random.uniform(-1, 1, 6) * widths).tolist()
        return self.observation(), {}

    def step(self, action: np.ndarray) -> Step:
        left, right = (min(max(float(thrust), 0.0), 6.0) for thrust in action)
        x, z, tilt, vx, vz, spin = self.state
        lift = (left + right) / self.MASS
        vx += self.STEP * (-lift * math.sin(tilt) - self.DRAG * vx)
        vz += self.STEP * (lift * math.cos(tilt) - self.GRAVITY - self.DRAG * vz)
        spin += self.STEP * ((right - left) * self.ARM / self.INERTIA - self.DRAG * spin)
        x, z, tilt = x + self.STEP * vx, z + self.STEP * vz, tilt + self.STEP * spin
        self.state = [x, z, tilt, vx, vz, spin]
        hover = self.MASS * self.GRAVITY / 2
        effort = (left - hover) ** 2 + (right - hover) ** 2
        cost = math.hypot(x, z) + 0.02 * abs(spin) + 0.01 * effort
        return self.observation(), -cost, False, False, {}

    def observation(self) -> np.ndarray:
        x, z, tilt, *speeds = self.state
        return np.array([x, z, math.sin(tilt), math.cos(tilt), *speeds], np.float32)


class Inventory(gym.Env):
    """A shop that orders cases of three products each day. They arrive two days later."""

    DEMAND, CASE = np.array([6.0, 4.0, 2.0]), np.array([3, 2, 1])
    PRICE, COST = np.array([3.0, 5.0, 8.0]), np.array([2.0, 3.0, 5.0])
    HOLDING, DELIVERY, SHELF = np.array([0.1, 0.15, 0.25]), 4.0, 60
    WEEK = (0.7, 0.7, 0.8, 1.0, 1.3, 1.6, 0.9)
    observation_space = Box(-1, SHELF, (11,), np.float32)
    action_space = MultiDiscrete([6, 6, 6])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        self.stock = self.np_random.integers(0, 4 * self.DEMAND.astype(int))
        self.ordered = [np.zeros(3, int), np.zeros(3, int)]
        self.day = int(self.np_random.integers(7))
        return self.observation(), {}

    def step(self, action: np.ndarray) -> Step:
        order = np.asarray(action) * self.CASE
        arriving, self.ordered = self.ordered[0], [self.ordered[1], order]
        shelved = np.minimum(self.stock + arriving, self.SHELF)
        sold = np.minimum(self.np_random.poisson(self.DEMAND * self.WEEK[self.day % 7]), shelved)
        self.stock, self.day = shelved - sold, self.day + 1
        costs = self.COST @ order + self.HOLDING @ self.stock + self.DELIVERY * order.any()
        return self.observation(), float(self.PRICE @ sold - costs), False, False, {}

    def observation(self) -> np.ndarray:
        angle = 2 * math.pi * (self.day % 7) / 7
        weekday = [math.sin(angle), math.cos(angle)]
        return np.concatenate([self.stock, *self.ordered, weekday], dtype=np.float32)


class Dock(gym.Env):
    """A puck that must stop at the origin, against an unknown wind. It never sees its speed."""

    observation_space = Box(-np.inf, np.inf, (2,), np.float32)
    action_space = Box(-1.0, 1.0, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 2)
        self.speed, self.wind = self.np_random.uniform(-0.5, 0.5, (2, 2))
        return self.place.astype(np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        push = np.clip(action, -1, 1)
        self.speed = self.speed + 0.1 * (2 * push + self.wind)
        self.place = self.place + 0.1 * self.speed
        cost = math.hypot(*self.place) + 0.01 * float(push @ push)
        return self.place.astype(np.float32), -cost, False, False, {}


class Corridor(gym.Env):
    """A T-maze. Its first step shows which way to turn at its end, and the right turn earns 1."""

    observation_space = Box(-1, 1, (2,), np.float32)  # the sign, and whether this is the end
    action_space = Discrete(2)

    def __init__(self, length: int) -> None:
        self.length = length

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        self.way, self.left = int(self.np_random.integers(2)), self.length
        return np.array([2 * self.way - 1, 0], np.float32), {}

    def step(self, action: int) -> Step:
        is_over, self.left = not self.left, self.left - 1
        reward = float(is_over and action == self.way)
        return np.array([0, not self.left], np.float32), reward, is_over, False, {}


def quadrotor_pd(observation: np.ndarray) -> np.ndarray:
    """Fly the quadrotor by two PD loops: one asks for a tilt, and the other holds it."""
    x, z, sine, cosine, vx, vz, spin = observation.tolist()
    sideways, upwards = -5 * x - 3.6 * vx, max(Quadrotor.GRAVITY - 8 * z - 5 * vz, 2.0)
    tilt = min(max(math.atan2(-sideways, upwards), -0.8), 0.8)
    thrust = Quadrotor.MASS * (upwards * cosine - sideways * sine)
    turning = 12 * (tilt - math.atan2(sine, cosine)) - 1.8 * spin
    return np.array([thrust - turning, thrust + turning]) / 2


def dock() -> gym.Env:
    return gym.wrappers.TimeLimit(Dock(), 100)


def blind_pendulum() -> gym.Env:
    """Return Pendulum without its speed."""
    angle = Box(-1, 1, (2,), np.float32)
    return gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda seen: seen[:2], angle)


def corridor(length: int) -> gym.Env:
    return gym.wrappers.TimeLimit(Corridor(length), length + 2)


def quadrotor() -> gym.Env:
    return gym.wrappers.TimeLimit(Quadrotor(), 150)


def inventory() -> gym.Env:
    return gym.wrappers.TimeLimit(Inventory(), 120)
