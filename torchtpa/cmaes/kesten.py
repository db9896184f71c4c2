"""A decreasing step whose clock the probes set, after Kesten (1958).

Noise needs a step that shrinks as 1/√t. While the plus probe wins, the last steps still led the
right way, and the clock t stands or runs back. While the minus probe wins, it runs fast.
"""

VERDICT_WEIGHT = 3.0


def advanced(clock: float, verdict: float) -> float:
    """Return the clock one generation later. The verdict is positive if the plus probe won."""
    return max(0.0, clock + 1 - VERDICT_WEIGHT * verdict)


def factor(clock: float, half_life: float) -> float:
    """Return the factor by which the step has shrunk at this clock.

    The half-life is that of the step's square, in generations without a verdict.
    """
    return (1 + clock / half_life) ** -0.5
