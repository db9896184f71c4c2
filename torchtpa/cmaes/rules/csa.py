"""The usual rule of CMA-ES, and the yardstick of Hansen (2008)."""

import math
from dataclasses import dataclass

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.rules.base import Evidence, Memory, Rule


@dataclass(frozen=True)
class CSA(Rule):
    """Cumulative step-size adaptation: σ grows while the path is longer than a random walk's."""

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        rate = (c.mu_w + 2) / (c.n + c.mu_w + 5)
        damping = 1 + 2 * max(0.0, math.sqrt((c.mu_w - 1) / (c.n + 1)) - 1) + rate
        random_length = math.sqrt(c.n) * (1 - 1 / (4 * c.n) + 1 / (21 * c.n**2))

        step = math.sqrt(rate * (2 - rate) * c.mu_w) * seen.isotropic_step()
        memory.path = step if memory.path is None else step.add_(memory.path, alpha=1 - rate)
        length = float(memory.path.norm()) / random_length
        warm_up = math.sqrt(1 - (1 - rate) ** (2 * seen.generation))
        return min(1.0, rate / damping * (length - 1)), length / warm_up <= 1.4 + 2 / (c.n + 1)
