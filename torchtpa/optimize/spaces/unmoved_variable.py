"""Notice a search that has ended although one variable never got going."""

from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.utils.errors import warn

# A variable may have been neglected if its own scale is this many times its first step.
DWARFED = 1e4
# The search must also have narrowed it this many times less than the best-known variable.
LOOSE = 30


def warn_of_unmoved_variable(start: Tensor, first_deviations: Tensor, es: CMAES) -> None:
    """Warn of a variable whose steps were too small to affect the function."""
    if es.stop_reason in (StopReason.DIVERGED, StopReason.NO_FINITE_VALUE):
        return
    scale, box = start.abs().to(first_deviations), Internals(es).limits.box
    if box is not None:
        scale = box.width.where(
            box.width.isfinite(), scale if box.fixed is None else scale * ~box.fixed
        )
    dwarfed, narrowed = scale > DWARFED * first_deviations, es.deviations / first_deviations
    still = (es.mean - start).abs() < 0.01 * scale
    unmoved = dwarfed & still & (narrowed > LOOSE * narrowed.min())
    if unmoved.any() and not dwarfed.all():
        i = int(unmoved.nonzero()[0])
        warn(
            f"Variable {i} hardly mattered at a sigma of {float(first_deviations[i]):g}, beside "
            f"its scale of {float(scale[i]):g}, and may not be optimised. Give a sigma for "
            "each variable, of about a quarter of its range."
        )
