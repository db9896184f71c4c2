"""Learning on segments with 16, 256 and 2,048 rows of a vector environment in torch."""

import measuring  # isort: skip

import tempfile
from typing import Any

import gymnasium as gym
import torch
from measuring import Row
from torch import Tensor

import torchtpa

# Each number of rows gets the same steps, and the wide ones get more steps too.
CASES = ((16, 300_000), (256, 300_000), (2048, 300_000), (256, 1_200_000), (2048, 2_400_000))


class Pendulums:
    """The equations of Pendulum-v1, for many rows that reset themselves as a GPU simulator's do."""

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}  # noqa: RUF012
    single_observation_space = gym.spaces.Box(-8, 8, (3,))
    single_action_space = gym.spaces.Box(-2, 2, (1,))
    max_episode_length = 200
    angle: Tensor
    speed: Tensor
    time: int

    def __init__(self, num_envs: int, device: str = "cpu") -> None:
        self.num_envs, self.device, self.calls = num_envs, device, 0
        self.generator = torch.Generator(device)

    def reset(self, seed: int = 0, options: Any = None) -> tuple[Tensor, dict[str, Any]]:
        self.generator.manual_seed(seed)
        return self._begin(), {}

    def step(self, action: Tensor) -> tuple[Any, ...]:
        self.calls, self.time, torque = self.calls + 1, self.time + 1, action[:, 0]
        upright = (self.angle + torch.pi) % (2 * torch.pi) - torch.pi
        reward = -(upright**2 + 0.1 * self.speed**2 + 0.001 * torque**2)
        self.speed = (self.speed + 0.05 * (15 * self.angle.sin() + 3 * torque)).clamp(-8, 8)
        self.angle = self.angle + 0.05 * self.speed
        is_over = self.time == self.max_episode_length
        truncated = torch.full_like(reward, is_over, dtype=torch.bool)
        observations = self._begin() if is_over else self._observe()
        return observations, reward, torch.zeros_like(truncated), truncated, {}

    def _begin(self) -> Tensor:
        shares = 2 * torch.rand(2, self.num_envs, generator=self.generator, device=self.device) - 1
        self.angle, self.speed, self.time = torch.pi * shares[0], shares[1], 0
        return self._observe()

    def _observe(self) -> Tensor:
        return torch.stack([self.angle.cos(), self.angle.sin(), self.speed], 1)


def learn(rows: int, budget: int, seed: int, device: str = "cpu") -> Row:
    """Train on the torch pendulums, and score the policy on Gymnasium's own Pendulum-v1."""
    env, calls = Pendulums(rows, device), list[int]()
    with tempfile.TemporaryDirectory() as out:
        result = torchtpa.train(
            vector_env=lambda rows: env,
            copies=rows,
            device=device,
            max_steps=budget,
            seed=seed,
            out=out,
            quiet=True,
            callback=lambda _: calls.append(env.calls),
        )
    training = (result.env_steps - result.history["env_steps"][0]) / rows
    return {
        "return": torchtpa.evaluate(result.policy, "Pendulum-v1").mean,
        "calls": result.env_steps / rows,
        "evaluating": 1 - training / (calls[-1] - calls[0]),
        "seconds": result.seconds,
    }


if __name__ == "__main__":
    jobs = [{"rows": r, "budget": b, "seed": seed} for r, b in CASES for seed in (10, 11, 12)]
    measuring.run_jobs("wide", jobs, learn, measuring.jobs_parser(__doc__).parse_args().processes)
