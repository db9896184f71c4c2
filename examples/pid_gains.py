"""Tune the five gains of a PID controller that balances a pole on a cart. It needs MuJoCo."""

import torch
from torch import Tensor, nn

import torchtpa

TASK, SECONDS_A_STEP = "InvertedPendulum-v5", 0.04


class PID(nn.Module):
    """On the pole's angle, with a PD term that keeps the cart in the middle."""

    def __init__(self) -> None:
        super().__init__()
        self.kp, self.ki, self.kd, self.kx, self.kv = (
            nn.Parameter(torch.ones(())) for _ in range(5)
        )

    def initial_state(self) -> Tensor:
        return torch.zeros(1)

    def forward(self, x: Tensor, integral: Tensor) -> tuple[Tensor, Tensor]:
        position, angle, speed, spin = x.split(1, dim=-1)
        integral = integral + SECONDS_A_STEP * angle
        pole = self.kp * angle + self.ki * integral + self.kd * spin
        return pole + self.kx * position + self.kv * speed, integral


RANGES = {name: torchtpa.Real(0.001, 100, log=True) for name, _ in PID().named_parameters()}

if __name__ == "__main__":
    print(f"Untuned: {torchtpa.evaluate(PID(), TASK).mean:.0f} of 1,000")
    torchtpa.train(TASK, agent=PID(), ranges=RANGES, max_steps=40_000)
