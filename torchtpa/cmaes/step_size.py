"""Step-size rules. Each turns what a generation showed into a change of ln σ, and h_σ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum, auto
from numbers import Real
from typing import NamedTuple

from torch import Tensor

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.state import Stateful
from torchtpa.errors import InputError, suggest


class Probes(Enum):
    """When a rule's two probes are evaluated."""

    NEVER = auto()
    AFTER = auto()  # as a batch of their own, after the candidates
    LAGGED = auto()  # as two extra rows of the next generation's batch
    RANKED = auto()  # as two of the next generation's candidates


class Evidence(NamedTuple):
    """What a generation showed. Pairs are (plus, minus), and None without usable probes."""

    generation: int  # counted from 1
    probe_values: tuple[float, float] | None
    probe_ranks: tuple[int, int] | None
    isotropic_step: Callable[[], Tensor]  # C^(-1/2) <y>, computed only for a rule that asks


class Memory(Stateful):
    """What a rule carries between generations, kept apart so that rule objects can be shared."""

    _saved = ("signal", "path")

    def __init__(self) -> None:
        self.signal = 0.0
        self.path: Tensor | None = None


class Rule:
    @property
    def probes(self) -> Probes:
        return Probes.NEVER

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        """Return the change of ln σ, and h_σ: whether the evolution path may take this step."""
        raise NotImplementedError


@dataclass(frozen=True)
class TPA(Rule):
    """Two-point step-size adaptation (Hansen, 2008). The defaults are the report's.

    Attributes:
        alpha: α, how far one verdict pushes ln σ. Smaller values damp σ under noise.
        width: α′, how far the probes sit from the new mean, in units of its last step.
        beta: β, a bias towards larger σ. The report suggests 0.2 α under noise.
        smoothing: c_α, the weight of the newest verdict.
        lagged: evaluate the probes with the next generation's candidates, in one batch.
        postpone_mean: move the mean only after the verdict, with the new σ.
    """

    alpha: float = 0.5
    width: float = 0.5
    beta: float = 0.0
    smoothing: float = 0.3
    lagged: bool = False
    postpone_mean: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):  # plain values, as NumPy's would spoil a state dict
            value = getattr(self, field.name)
            if field.type is float and not isinstance(value, Real):
                raise InputError(f"{field.name} must be a number, not {value!r}.")
            object.__setattr__(self, field.name, (float if field.type is float else bool)(value))
        if not 0 < self.alpha <= 10:
            raise InputError(f"alpha must be above 0 and at most 10, not {self.alpha}.")
        if not 0 < self.width < math.inf:
            raise InputError(f"width must be above 0 and finite, not {self.width}.")
        if not 0 <= self.beta < self.alpha:
            raise InputError(
                f"beta must be at least 0 and below alpha ({self.alpha:g}), not {self.beta}: "
                "otherwise σ could never shrink."
            )
        if not 0 < self.smoothing <= 1:
            raise InputError(f"smoothing must be above 0 and at most 1, not {self.smoothing}.")
        if self.lagged and self.postpone_mean:
            raise InputError(
                "lagged and postpone_mean exclude each other: the next candidates need the mean "
                "before lagged probes give their verdict. Choose one."
            )

    @property
    def probes(self) -> Probes:
        return Probes.LAGGED if self.lagged else Probes.AFTER

    @property
    def offsets(self) -> tuple[float, float]:
        """Where the plus and minus probes sit around m + σ<y>, in units of σ<y>."""
        return self.width, -self.width

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None:
            return 0.0, True
        plus, minus = seen.probe_values
        verdict = self.beta - self.alpha if minus < plus else self.alpha
        keep = 1 - self.smoothing
        # In this form a smoothing of 1 gives exactly ±α, which must not count as a stall.
        memory.signal = keep * memory.signal + self.smoothing * verdict
        stall_above = (1 - keep**9) * (1 - keep**seen.generation) * self.alpha
        return memory.signal, memory.signal <= stall_above


@dataclass(frozen=True)
class Salomon(TPA):
    """Salomon's original rule (1998): the new mean is the winning probe."""

    alpha: float = math.log(1.8)
    width: float = 0.8
    smoothing: float = 1.0
    postpone_mean: bool = True

    @property
    def offsets(self) -> tuple[float, float]:
        return self.width, -self.width / (1 + self.width)


@dataclass(frozen=True)
class RankTPA(Rule):
    """TPA by the ranks of two probes in the population (Hansen, Atamna and Auger, 2014)."""

    @property
    def probes(self) -> Probes:
        return Probes.RANKED

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None or seen.probe_ranks is None:
            return 0.0, True
        plus, minus = seen.probe_ranks
        tie = seen.probe_values[0] == seen.probe_values[1]
        lead = 0.0 if tie else (minus - plus) / (c.popsize - 1)
        memory.signal = 0.7 * memory.signal + 0.3 * lead
        return memory.signal / math.sqrt(c.n), memory.signal < 0.5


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


@dataclass(frozen=True)
class Fixed(Rule):
    """σ never changes. C still adapts, so the distribution can shrink or grow slowly."""

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        return 0.0, True


RULES: dict[str, Rule] = {
    "tpa": TPA(),
    "tpa-lagged": TPA(lagged=True),
    "tpa-rank": RankTPA(),
    "salomon": Salomon(),
    "csa": CSA(),
    "fixed": Fixed(),
}


def find_rule(step_size: str | Rule) -> Rule:
    if isinstance(step_size, Rule):
        return step_size
    if isinstance(step_size, str) and step_size in RULES:
        return RULES[step_size]
    raise InputError(
        f"step_size must be a torchtpa.TPA or one of {', '.join(RULES)}, not {step_size!r}."
        + suggest(str(step_size), RULES)
    )
