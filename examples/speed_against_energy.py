"""Trace the front of speed against energy, with one small search for each weight between them.

A cart's throttle is set for each of eight stretches of a hilly track. The searches run as a batch.
"""

import numpy as np

import torchtpa

SLOPES = np.array([0.0, 0.3, 0.5, 0.2, -0.2, -0.5, -0.1, 0.0])
DRAG = 0.15
WEIGHTS = np.geomspace(0.02, 5, 10)  # of a unit of energy, in seconds


def trip(throttles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds and the energy of each trip, for throttles (..., stretches)."""
    speed_squared, seconds = np.ones(throttles.shape[:-1]), np.zeros(throttles.shape[:-1])
    for stretch, slope in enumerate(SLOPES):
        pushed = (1 - DRAG) * speed_squared + 2 * (throttles[..., stretch] - slope)
        speed_squared = np.maximum(pushed, 1e-4)
        seconds += 1 / np.sqrt(speed_squared)
    return seconds, (throttles**2).sum(-1)


def front() -> tuple[np.ndarray, np.ndarray]:
    def costs(throttles: np.ndarray) -> np.ndarray:
        seconds, energy = trip(throttles)
        return np.asarray(seconds + WEIGHTS[:, None] * energy)

    starts = np.full((len(WEIGHTS), len(SLOPES)), 1.0)
    return trip(torchtpa.minimize_many(costs, starts, 0.3, bounds=(0, 3), max_evals=3000, seed=0).x)


if __name__ == "__main__":
    print("weight  seconds  energy")
    for row in zip(WEIGHTS, *front(), strict=True):
        print("{:6.2f}  {:7.2f}  {:6.2f}".format(*row))
