"""What the optimizer asks of a step-size rule."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from torchtpa.cmaes.constants import Constants
from torchtpa.utils.stateful import Stateful

if TYPE_CHECKING:  # `--help` lists the rules, and must not wait for torch.
    from torch import Tensor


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
