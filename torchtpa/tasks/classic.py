"""Gymnasium's classic control tasks as equations on whole batches, in NumPy or in torch.

A state has a row for each variable and a column for each episode. Constants come from the real
environment. On arrays this small the cost is in the calls, so the constants are folded first.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from torchtpa.tasks.batched_env import Array, BatchedEnv


class Functions(NamedTuple):
    sin: Callable[..., Array]
    cos: Callable[..., Array]
    clip: Callable[..., Array]
    stack: Callable[..., Array]
    constant: Callable[[float], Any]  # NumPy would convert a plain number anew in every call.


NUMPY = Functions(
    np.sin, np.cos, lambda x, low, high: np.minimum(np.maximum(x, low), high), np.array, np.array
)
TORCH = Functions(torch.sin, torch.cos, torch.clamp, torch.stack, float)


class Equations:
    """A task's dynamics and reward."""

    fewest_rows = 4  # With fewer rows than this, the task's own `step` is faster.

    def __init__(self, env: Any, xp: Functions) -> None:
        self.env, self.xp = env, xp

    def constants(self, *values: float) -> tuple[Any, ...]:
        return tuple(self.xp.constant(float(value)) for value in values)

    def starts(self, seeds: list[int]) -> np.ndarray:
        states = {}
        for seed in set(seeds):
            self.env.reset(seed=seed)
            states[seed] = np.array(self.env.state, np.float64)
        return np.array([states[seed] for seed in seeds]).T.copy()

    def observe(self, state: Array) -> Array:
        return state

    def step(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        """Return the next state, the rewards, and which episodes have terminated."""
        raise NotImplementedError


class CartPole(Equations):
    """The cart and its pole, integrated by Euler steps."""

    def __init__(self, env: Any, xp: Functions) -> None:
        super().__init__(env, xp)
        force, mass = env.force_mag / env.total_mass, env.total_mass
        self.cart = self.constants(force, 2 * force, env.polemass_length / mass, env.tau)
        self.pole = self.constants(
            env.gravity, 4 / 3 * env.length, env.length * env.masspole / mass
        )
        self.thresholds = self.constants(env.x_threshold, env.theta_threshold_radians)

    def step(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        (force, twice, lever, dt), (gravity, inertia, sway), xp = self.cart, self.pole, self.xp
        speed, angle, spin = state[1], state[2], state[3]
        sin, cos = xp.sin(angle), xp.cos(angle)
        push = lever * spin * spin * sin + (action * twice - force)
        angular = (gravity * sin - cos * push) / (inertia - sway * cos * cos)
        state = state + dt * xp.stack((speed, push - lever * angular * cos, spin, angular))
        far = abs(state)
        fell = (far[0] > self.thresholds[0]) | (far[2] > self.thresholds[1])
        reward = fell * -1.0 if self.env._sutton_barto_reward else fell | ~fell
        return state, reward, fell


class Pendulum(Equations):
    """A pendulum that is upright at angle 0, integrated by semi-implicit Euler steps."""

    def observe(self, state: Array) -> Array:
        return self.xp.stack((self.xp.cos(state[0]), self.xp.sin(state[0]), state[1]))

    def step(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        e, xp = self.env, self.xp
        angle, spin, torque = state[0], state[1], xp.clip(action[:, 0], -e.max_torque, e.max_torque)
        reward = -0.1 * spin * spin - 0.001 * torque * torque - _wrap(angle) ** 2
        spin = spin + 1.5 * e.g / e.l * e.dt * xp.sin(angle) + 3 / (e.m * e.l**2) * e.dt * torque
        spin = xp.clip(spin, -e.max_speed, e.max_speed)
        return xp.stack((angle + e.dt * spin, spin)), reward, reward > 0


class Acrobot(Equations):
    """Two links, driven at the elbow, and integrated by Runge-Kutta steps."""

    fewest_rows = 3

    def __init__(self, env: Any, xp: Functions) -> None:
        super().__init__(env, xp)
        lower, length = env.LINK_MASS_2 * env.LINK_COM_POS_2, env.LINK_LENGTH_1
        upper = env.LINK_MASS_1 * env.LINK_COM_POS_1
        self.elbow = lower * env.LINK_COM_POS_2 + env.LINK_MOI  # inertia of the lower link
        self.shoulder = upper * env.LINK_COM_POS_1 + env.LINK_MASS_2 * length**2 + env.LINK_MOI
        self.coupling = lower * length
        self.weights = 9.8 * (upper + env.LINK_MASS_2 * length), 9.8 * lower

    def observe(self, state: Array) -> Array:
        cos, sin = self.xp.cos(state[:2]), self.xp.sin(state[:2])
        return self.xp.stack((cos[0], sin[0], cos[1], sin[1], state[2], state[3]))

    def step(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        e, xp, torque = self.env, self.xp, action - 1.0
        k1 = self._rates(state, torque)
        k2 = self._rates(state + e.dt / 2 * k1, torque)
        k3 = self._rates(state + e.dt / 2 * k2, torque)
        k4 = self._rates(state + e.dt * k3, torque)
        state = state + e.dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        state[:2] = _wrap(state[:2])
        state[2] = xp.clip(state[2], -e.MAX_VEL_1, e.MAX_VEL_1)
        state[3] = xp.clip(state[3], -e.MAX_VEL_2, e.MAX_VEL_2)
        raised = xp.cos(state[0]) + xp.cos(state[0] + state[1]) < -1
        return state, raised * 1.0 - 1.0, raised

    def _rates(self, state: Array, torque: Array) -> Array:
        """Solve M q̈ = f, after taking the second equation from the first."""
        xp, shoulder, elbow, first, second = self.xp, state[0], state[1], state[2], state[3]
        cos, sin = self.coupling * xp.cos(elbow), self.coupling * xp.sin(elbow)
        at_elbow = torque - sin * first * first - self.weights[1] * xp.sin(shoulder + elbow)
        whole = first + second
        rest = sin * whole * whole - self.weights[0] * xp.sin(shoulder) - torque
        first_rate = (self.elbow * rest - cos * at_elbow) / (self.elbow * self.shoulder - cos * cos)
        second_rate = (at_elbow - cos * first_rate) / self.elbow - first_rate
        return xp.stack((first, second, first_rate, second_rate))


class MountainCar(Equations):
    """A car in a valley of height sin 3x, too weak to drive straight out."""

    def __init__(self, env: Any, xp: Functions) -> None:
        super().__init__(env, xp)
        self.road = self.constants(
            3, getattr(env, "gravity", 0.0025), env.min_position, env.max_position
        )
        self.speeds = self.constants(-env.max_speed, 0, env.max_speed)
        self.goal = self.constants(env.goal_position, env.goal_velocity)

    def step(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        state, arrived = self._drive(state, (action - 1.0) * self.env.force)
        return state, arrived * 0.0 - 1.0, arrived

    def _drive(self, state: Array, push: Array) -> tuple[Array, Array]:
        (three, gravity, left, right), (back, still, forth), xp = self.road, self.speeds, self.xp
        position = state[0]
        speed = xp.clip(state[1] + (push - gravity * xp.cos(three * position)), back, forth)
        position = xp.clip(position + speed, left, right)
        speed *= (position > left) | (speed > still)  # The left bound stops the car.
        return xp.stack((position, speed)), (position >= self.goal[0]) & (speed >= self.goal[1])


class MountainCarContinuous(MountainCar):
    def __init__(self, env: Any, xp: Functions) -> None:
        super().__init__(env, xp)
        self.engine = self.constants(env.power, 100, 0.1)

    def step(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        (power, goal_reward, fuel), throttle = self.engine, action[:, 0]  # clipped already
        state, arrived = self._drive(state, power * throttle)
        return state, arrived * goal_reward - fuel * (throttle * throttle), arrived


def _wrap(angle: Array) -> Array:
    return (angle + math.pi) % math.tau - math.pi


# The keys are the modules that hold Gymnasium's classes.
EQUATIONS: dict[str, type[Equations]] = {
    "cartpole": CartPole,
    "pendulum": Pendulum,
    "acrobot": Acrobot,
    "mountain_car": MountainCar,
    "continuous_mountain_car": MountainCarContinuous,
}


class BatchedClassic(BatchedEnv):
    """A classic control task as a `BatchedEnv`: in NumPy, or with a `device` in torch."""

    def __init__(self, kind: type[Equations], env: gym.Env, device: torch.device | None) -> None:
        self.equations, self.device = kind(env, NUMPY if device is None else TORCH), device
        self.fewest_rows = self.equations.fewest_rows

    def reset(self, seeds: np.ndarray) -> Array:
        self.state: Array = self._starts(seeds)
        return self.equations.observe(self.state).T

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> Array:
        starts = self._starts(seeds)
        # Copy the state, since the last observations may be a view of it.
        self.state = self.state + 0
        self.state[:, rows.tolist()] = starts
        return self.equations.observe(starts).T

    def step(self, actions: Array) -> tuple[Array, Array, Array]:
        self.state, rewards, ended = self.equations.step(self.state, actions)
        return self.equations.observe(self.state).T, rewards, ended

    def keep(self, rows: np.ndarray) -> None:
        kept = rows if self.device is None else torch.tensor(rows, device=self.device)
        self.state = self.state[:, kept]

    def close(self) -> None:
        self.equations.env.close()

    def _starts(self, seeds: np.ndarray) -> Array:
        starts = self.equations.starts(seeds.tolist())
        if self.device is None:
            return starts
        return torch.tensor(starts, dtype=torch.float32, device=self.device)
