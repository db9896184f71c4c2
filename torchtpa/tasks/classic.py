"""Gymnasium's classic control tasks as batched tensor equations.

A state has one row for each episode. For the same seed, each task starts where Gymnasium's does.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


class TensorEnv(Protocol):
    """What `--backend tensor` needs. Finished episodes go on being stepped, and are ignored."""

    def reset(self, seeds: Sequence[int], device: torch.device) -> Tensor:
        """One row of state for each seed, which alone decides it."""

    def observe(self, state: Tensor) -> Tensor:
        """Observations, (episodes, ...), as the Gymnasium environment gives them."""

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next state, the rewards (episodes,), and whether each episode has terminated."""


class ClassicControl:
    start: tuple[tuple[float, float], ...]  # each state variable is uniform between these

    def reset(self, seeds: Sequence[int], device: torch.device) -> Tensor:
        low, high = np.array(self.start).T
        draws = np.array([np.random.default_rng(seed).random(len(low)) for seed in seeds])
        return torch.tensor(low + (high - low) * draws, dtype=torch.float32, device=device)

    def observe(self, state: Tensor) -> Tensor:
        return state


class CartPole(ClassicControl):
    """A cart of 1 kg with a pole of 0.1 kg and 1 m, pushed with ±10 N; Euler steps of 20 ms."""

    start = ((-0.05, 0.05),) * 4

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _, speed, angle, spin = state.unbind(1)
        sin, cos = angle.sin(), angle.cos()
        mass, moment = 1.1, 0.05  # the total mass; the pole's mass times half its length
        push = (20 * action - 10 + moment * spin.square() * sin) / mass
        angular = (9.8 * sin - cos * push) / (2 / 3 - moment / mass * cos.square())
        linear = push - moment / mass * angular * cos
        state = state.add(torch.stack([speed, linear, spin, angular], 1), alpha=0.02)
        fell = (state[:, 0].abs() > 2.4) | (state[:, 2].abs() > math.radians(12))
        return state, torch.ones_like(angle), fell


class Pendulum(ClassicControl):
    """A rod of 1 kg and 1 m under g = 10, upright at 0; semi-implicit Euler steps of 50 ms."""

    start = ((-math.pi, math.pi), (-1.0, 1.0))

    def observe(self, state: Tensor) -> Tensor:
        angle, spin = state.unbind(1)
        return torch.stack([angle.cos(), angle.sin(), spin], 1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angle, spin = state.unbind(1)
        torque = action[:, 0].clamp(-2, 2)
        cost = _wrap(angle).square_().addcmul_(spin, spin, value=0.1)
        cost.addcmul_(torque, torque, value=0.001)
        spin = spin.add(angle.sin(), alpha=0.75).add_(torque, alpha=0.15).clamp_(-8, 8)
        state = torch.stack([angle.add(spin, alpha=0.05), spin], 1)
        return state, cost.neg_(), torch.zeros_like(cost, dtype=torch.bool)


class Acrobot(ClassicControl):
    """Two links of unit mass, length and inertia, driven at the elbow; RK4 steps of 0.2 s."""

    start = ((-0.1, 0.1),) * 4

    def observe(self, state: Tensor) -> Tensor:
        shoulder, elbow, *spins = state.unbind(1)
        return torch.stack([shoulder.cos(), shoulder.sin(), elbow.cos(), elbow.sin(), *spins], 1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        torque = (action - 1).to(state)
        k1 = self._rates(state, torque)
        k2 = self._rates(state + 0.1 * k1, torque)
        k3 = self._rates(state + 0.1 * k2, torque)
        k4 = self._rates(state + 0.2 * k3, torque)
        shoulder, elbow, first, second = (state + 0.2 / 6 * (k1 + 2 * (k2 + k3) + k4)).unbind(1)
        spins = first.clamp(-4 * math.pi, 4 * math.pi), second.clamp(-9 * math.pi, 9 * math.pi)
        raised = shoulder.cos() + (shoulder + elbow).cos() < -1
        return torch.stack([_wrap(shoulder), _wrap(elbow), *spins], 1), raised.to(state) - 1, raised

    def _rates(self, state: Tensor, torque: Tensor) -> Tensor:
        """Solve M q̈ = f, with the mass matrix M = [[upper, coupling], [coupling, 1.25]]."""
        shoulder, elbow, first, second = state.unbind(1)
        cos, half_sin = elbow.cos(), elbow.sin() / 2
        upper, coupling = 3.5 + cos, 1.25 + cos / 2
        hanging = 4.9 * (shoulder + elbow).sin()
        at_shoulder = half_sin * second * (second + 2 * first) - 14.7 * shoulder.sin() - hanging
        at_elbow = torque - half_sin * first.square() - hanging
        determinant = 1.25 * upper - coupling.square()
        first_rate = (1.25 * at_shoulder - coupling * at_elbow) / determinant
        second_rate = (upper * at_elbow - coupling * at_shoulder) / determinant
        return torch.stack([first, second, first_rate, second_rate], 1)


class MountainCar(ClassicControl):
    """A car in a valley of height sin 3x, too weak to drive straight out."""

    start = ((-0.6, -0.4), (0.0, 0.0))

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        state, arrived = _drive(state, 0.001 * (action - 1).to(state), goal=0.5)
        return state, torch.full_like(state[:, 0], -1), arrived


class MountainCarContinuous(ClassicControl):
    start = MountainCar.start

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        throttle = action[:, 0]
        state, arrived = _drive(state, 0.0015 * throttle.clamp(-1, 1), goal=0.45)
        return state, 100 * arrived - 0.1 * throttle.square(), arrived


def _drive(state: Tensor, push: Tensor, goal: float) -> tuple[Tensor, Tensor]:
    position, speed = state.unbind(1)
    speed = (speed + push - 0.0025 * (3 * position).cos()).clamp_(-0.07, 0.07)
    position = (position + speed).clamp_(-1.2, 0.6)
    speed = speed.masked_fill_((position <= -1.2) & (speed < 0), 0)
    return torch.stack([position, speed], 1), (position >= goal) & (speed >= 0)


def _wrap(angle: Tensor) -> Tensor:
    """Into [-π, π]."""
    return angle.sub((angle / math.tau).round_(), alpha=math.tau)


TENSOR_ENVS: dict[str, type[TensorEnv]] = {
    "CartPole-v1": CartPole,
    "Pendulum-v1": Pendulum,
    "Acrobot-v1": Acrobot,
    "MountainCar-v0": MountainCar,
    "MountainCarContinuous-v0": MountainCarContinuous,
}
