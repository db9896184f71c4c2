"""The rule of Hansen (2008) and its variants. Numbers in brackets are that paper's equations."""

import math
from dataclasses import dataclass

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.rules.base import Evidence, Memory, Probes, Rule
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import Reader, number, read_value

READERS: dict[str, Reader] = {
    "alpha": number(0, 10, above=True),
    "width": number(0, 1e30, above=True),
    "beta": number(0, 10),
    "smoothing": number(0, 1, above=True),
    "lagged": bool,
    "postpone_mean": bool,
}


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
        for name, read in READERS.items():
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
