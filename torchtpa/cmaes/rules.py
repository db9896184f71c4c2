"""The step-size rules. Numbers in brackets are the equations of Hansen (2008)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from torchtpa.cmaes.constants import Constants
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.stateful import Stateful
from torchtpa.utils.values import Reader, number, read_value

if TYPE_CHECKING:  # `--help` lists the rules, and must not wait for torch.
    from torch import Tensor
TPA_READERS: dict[str, Reader] = {
    "alpha": number(0, 10, above=True),
    "width": number(0, 1e30, above=True),
    "beta": number(0, 10),
    "smoothing": number(0, 1, above=True),
    "lagged": bool,
    "postpone_mean": bool,
}
# While the first generations are all flat, `RobustTPA` adds this to ln σ, up to so many times.
PLATEAU_GROWTH, PLATEAU_GENERATIONS = 0.4, 30
# These are the constants of `LevelTPA`.
LEVEL = 0.7  # the share of the candidates that the mean should beat
SLOPE = 0.5  # the weight of the plus probe's lead, against that of the level
# σ holds still between these, since noise alone would make it wander. Too large a σ is the safer
# error.
SHRINK_BELOW, GROW_ABOVE = -0.18, 0.12
LEVEL_RATE = 0.5


class Probes(Enum):
    """When a rule's two probes are evaluated."""

    NEVER = auto()
    AFTER = auto()  # as a batch of their own, after the candidates
    LAGGED = auto()  # as two extra rows of the next generation's batch
    FRESH = auto()  # the same, but on that generation's random numbers, and not their own
    RANKED = auto()  # as two of the next generation's candidates


class Evidence(NamedTuple):
    """What a generation showed. Pairs are (plus, minus), and None without usable probes."""

    generation: int  # counted from 1
    probe_values: tuple[float, float] | None
    costs: list[float]  # the candidates' costs
    ranks: list[int]
    isotropic_step: Callable[[], "Tensor"]  # C^(-1/2) <y>, computed only for a rule that asks


@dataclass
class Memory(Stateful):
    """What a rule carries between generations, kept apart so that rule objects can be shared."""

    signal: float = 0.0
    path: "Tensor | None" = None


class Rule:
    """A step-size adaptation rule."""

    postpone_mean: bool = False  # move the mean only after the verdict, with the new σ
    least_popsize = 2
    shares_ties = False  # candidates of equal value share their weights, for a steadier mean

    @property
    def probes(self) -> Probes:
        return Probes.NEVER

    @property
    def offsets(self) -> tuple[float, ...]:
        """Where probes of their own sit around m + σ<y>, in units of σ<y>: plus, then minus."""
        return ()

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        """Return the change of ln σ, and h_σ: whether the evolution path may take this step."""
        raise NotImplementedError


@dataclass(frozen=True)
class TPA(Rule):
    """Two-point step-size adaptation (Hansen, 2008). The defaults are its equation 13.

    Attributes:
        alpha: α, how far one verdict pushes ln σ. Smaller values damp σ under noise.
        width: α′, how far the probes sit from the new mean, in units of its last step.
        beta: β, a bias towards larger σ. Hansen suggests 0.2 α under noise.
        smoothing: c_α, the weight of the newest verdict.
        lagged: evaluate the probes with the next generation's candidates, in one batch.
        postpone_mean: move the mean only after the verdict, with the new σ.

    Example:
        >>> import torchtpa
        >>> rule = torchtpa.TPA(alpha=0.2, lagged=True)
        >>> torchtpa.CMAES([0.0, 0.0], 0.5, step_size=rule).ask().shape
        torch.Size([6, 2])
    """

    alpha: float = 0.5
    width: float = 0.5
    beta: float = 0.0
    smoothing: float = 0.3
    lagged: bool = False
    postpone_mean: bool = False

    def __post_init__(self) -> None:
        # NumPy's numbers would make a state dict unloadable, so convert them to plain ones.
        for name, read in TPA_READERS.items():
            object.__setattr__(self, name, read_value(read, getattr(self, name), name))
        if self.beta >= self.alpha:
            raise InputError(
                f"beta must be below alpha ({self.alpha:g}), not {self.beta}: "
                "otherwise σ could never shrink."
            )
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
        return self.width, -self.width  # (8), (9)

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None:
            return 0.0, True
        plus, minus = seen.probe_values
        verdict = self.beta - self.alpha if minus < plus else self.alpha  # (10)
        keep = 1 - self.smoothing
        # In this form a smoothing of 1 gives exactly ±α, which must not count as a stall.
        memory.signal = keep * memory.signal + self.smoothing * verdict  # (11)
        stall_above = (1 - keep**9) * (1 - keep**seen.generation) * self.alpha  # below (15)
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

    least_popsize = 4

    @property
    def probes(self) -> Probes:
        return Probes.RANKED

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None:
            return 0.0, True
        plus, minus = seen.ranks[-2:]
        tie = seen.probe_values[0] == seen.probe_values[1]
        lead = 0.0 if tie else (minus - plus) / (c.popsize - 1)
        memory.signal = 0.7 * memory.signal + 0.3 * lead
        return memory.signal / math.sqrt(c.n), memory.signal < 0.5


@dataclass(frozen=True)
class RobustTPA(RankTPA):
    """The rank form, which noise does not mislead, made to cope with equal values too.

    It is the default of `minimize`, `optimize_module` and `Optimizer`. A plateau at the start is a
    reason to look further. One that the search has led to, such as an error rate of zero, is not.
    """

    shares_ties = True

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        at_the_start = not memory.signal and seen.generation <= PLATEAU_GENERATIONS
        if at_the_start and min(seen.costs) == max(seen.costs):
            return PLATEAU_GROWTH, True
        return super().adapt(memory, seen, c)


@dataclass(frozen=True)
class LevelTPA(Rule):
    """Our form of TPA for noisy returns, which is the trainer's default on whole episodes.

    The probes ride with the next generation, and each is placed among its candidates. If the longer
    step beats more of them than the shorter one, σ is too small. If both beat nearly all of them,
    the candidates stray too far from a good mean, and σ is too large.
    """

    shares_ties = True

    @property
    def probes(self) -> Probes:
        return Probes.FRESH

    @property
    def offsets(self) -> tuple[float, float]:
        return 0.5, -0.5

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None:
            return 0.0, True
        plus, minus = (_share_beaten(value, seen.costs) for value in seen.probe_values)
        verdict = SLOPE * (plus - minus) + LEVEL - (plus + minus) / 2
        memory.signal = 0.7 * memory.signal + 0.3 * verdict
        excess = memory.signal - min(max(memory.signal, SHRINK_BELOW), GROW_ABOVE)
        return LEVEL_RATE * excess, True


def _share_beaten(value: float, costs: list[float]) -> float:
    return sum((value < cost) + (value <= cost) for cost in costs) / (2 * len(costs))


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
    "tpa-robust": RobustTPA(),
    "tpa-level": LevelTPA(),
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
