"""One generation, from top to bottom: `sample`, `select`, `adapt`.

Numbers in brackets are the equations of N. Hansen, "CMA-ES with Two-Point Step-Size Adaptation"
(arXiv 0805.0231). constants.py has the weights and rates, (3) to (5), (16) and (17).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants, shared_among_ties
from torchtpa.cmaes.covariances.base import Covariance
from torchtpa.cmaes.mean_rate import MeanRate
from torchtpa.cmaes.normals import standard_normal
from torchtpa.cmaes.rules import Evidence, Memory, Probes, Rule
from torchtpa.utils.stateful import Stateful


@dataclass
class Distribution(Stateful):
    """The search distribution N(m, σ² C), with the paths that adapt it."""

    saved = (
        "mean",
        "sigma",
        "scales",
        "path",
        "alpha_s",
        "memory",
        "model",
        "y_mean",
        "generation",
        "mean_rate",
    )

    constants: Constants
    rule: Rule
    model: Covariance  # C, and a factor A with A Aᵀ = C
    mean: Tensor  # m
    sigma: float
    scales: Tensor  # each coordinate's factor for σ, kept apart so that C starts well conditioned
    path: Tensor  # p_c
    memory: Memory = field(default_factory=Memory)
    mean_rate: MeanRate = field(default_factory=MeanRate)
    mirrored: bool = False
    alpha_s: float = 0.0
    generation: int = 0
    y_mean: Tensor | None = None  # <y>, if a step has led to the present mean

    @property
    def has_ranked_probes(self) -> bool:
        ranked = self.rule.probes is Probes.RANKED
        return ranked and self.y_mean is not None and bool(self.y_mean.any())

    def deviations(self) -> Tensor:
        return self.model.deviations().mul_(self.scales).mul_(self.sigma)


class Selection(NamedTuple):
    costs: list[float]
    ranks: list[int]
    z_mean: Tensor
    y_mean: Tensor


def sample(d: Distribution, generator: torch.Generator) -> None:
    """Draw y_k = A z_k ~ N(0, C), for equation 1."""
    popsize = d.constants.popsize
    z = standard_normal((popsize + 1) // 2 if d.mirrored else popsize, d.constants.n, generator)
    if d.mirrored:  # The candidates are pairs z and -z, and the last pair is complete.
        z = torch.stack([z, -z], 1).flatten(0, 1)[-popsize:]
    z = z.to(d.model.sample_dtype)
    if d.has_ranked_probes:  # In the rank form, the last two candidates lie along the last step.
        assert d.y_mean is not None
        direction = d.model.whiten(d.y_mean)
        z[-2] = direction * (z[-2].norm() / direction.norm())
        z[-1] = -z[-2]
    d.model.set_population(z)


def candidates(d: Distribution, rows: slice) -> Tensor:
    """Return the candidates x_k = m + σ y_k (equation 1)."""
    # Made anew for each call, which saves a λ × n copy. Separate multiplies and adds round the
    # same for one row as for all, where a fused operation might not.
    steps = d.model.scaled_steps(d.sigma * d.scales, rows)
    return steps.add_(d.mean.to(steps))


def select(d: Distribution, costs: list[float]) -> tuple[Selection, Tensor | None]:
    """Rank the candidates, move the mean, and place any probes around it."""
    ranks, z = _ranks(costs), d.model.z
    assert z is not None
    by_rank = [max(w, 0.0) for w in d.constants.weights]
    if d.mirrored:  # A pair shows which way is better even if both of its candidates are bad.
        by_rank = [(w - opposite) / 2 for w, opposite in zip(by_rank, by_rank[::-1], strict=True)]
    weights = z.new_tensor(_of_each(d, costs, ranks, by_rank))
    z_mean = (weights @ z).to(d.mean)
    d.y_mean = d.model.color(z_mean)  # <y> = Σ w_i y_i:λ (2)

    step = d.mean_rate.value * d.sigma * d.scales * d.y_mean
    moved = d.mean + step  # m ← m + σ<y> (6)
    if not d.rule.postpone_mean:
        d.mean = moved

    offsets = d.rule.offsets  # f± = f(m ± α′σ<y>) (8), (9)
    probes = torch.addr(moved, step.new_tensor(offsets), step) if offsets else None
    return Selection(costs, ranks, z_mean, d.y_mean), probes


def adapt(
    d: Distribution,
    selection: Selection,
    probe_values: tuple[float, float] | None,
    limited: Callable[[Distribution, float], float],
) -> None:
    """Update the evolution path, C and σ. `limited` holds a new σ to what is allowed."""
    c, (costs, ranks, z_mean, y_mean) = d.constants, selection

    # The verdict, α_act = ±α (10), and its smoothing, α_s (11), are in rules.py.
    seen = Evidence(d.generation + 1, probe_values, costs, ranks, lambda: d.model.isotropic(z_mean))
    d.alpha_s, h_sigma = d.rule.adapt(d.memory, seen, c)

    d.path.mul_(1 - c.c_c)  # p_c ← (1 − c_c) p_c + h_σ √(c_c (2 − c_c) μ_w) <y> (14)
    if h_sigma:
        d.path.add_(y_mean, alpha=math.sqrt(c.c_c * (2 - c.c_c) * c.mu_w))

    # C ← (1 − c_1 − c_μ) C + c_1 p_c p_cᵀ + c_μ Σ w_i y_i:λ y_i:λᵀ (15)
    d.model.update(d.path, _of_each(d, costs, ranks, c.weights))

    d.sigma = limited(d, d.sigma * math.exp(d.alpha_s))  # σ ← σ exp(α_s) (12)
    if d.rule.postpone_mean:
        d.mean = d.mean + d.mean_rate.value * d.sigma * d.scales * y_mean  # (6), with the new σ
    d.mean_rate.adapt(probe_values, c.n)


def selection_weights(d: Distribution, costs: list[float]) -> list[float]:
    """Return each candidate's w_i, and 0 for the worse half."""
    return _of_each(d, costs, _ranks(costs), [max(w, 0.0) for w in d.constants.weights])


def _ranks(costs: list[float]) -> list[int]:
    order = sorted(range(len(costs)), key=costs.__getitem__)
    return sorted(range(len(costs)), key=order.__getitem__)


def _of_each(
    d: Distribution, costs: list[float], ranks: list[int], by_rank: Sequence[float]
) -> list[float]:
    weights = [by_rank[rank] for rank in ranks]
    return shared_among_ties(weights, costs) if d.rule.shares_ties else weights
