"""Why a search or a training run stopped."""

from enum import StrEnum


class StopReason(StrEnum):
    """Why a search or a run ended. Each member equals its name as a string.

    Example:
        >>> import torchtpa
        >>> torchtpa.minimize(lambda x: sum(x**2), [1.0], 0.5, max_evals=20).stop_reason == "budget"
        True
    """

    TARGET = "target"
    BUDGET = "budget"
    CONVERGED_X = "converged_x"
    CONVERGED_F = "converged_f"
    FLAT = "flat"
    ILL_CONDITIONED = "ill_conditioned"
    DIVERGED = "diverged"
    STAGNATED = "stagnated"
    NO_FINITE_VALUE = "no_finite_value"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
