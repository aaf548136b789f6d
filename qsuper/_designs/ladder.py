"""How often to repeat a gate in each circuit of a plan."""

import numpy as np

from qsuper._support.arrays import Array

REPEATS_UP_TO = 16
"""The largest dimension at which a gate may be repeated. Powers of a gate need its whole N^2 x N^2 matrix."""
MOST_REPEATS = 10**7

_SHARES_OF_ONE_AND_TWO = 0.25, 0.1  # these fix the frame, and all that repeats do not amplify


def require_small(dim: int) -> None:
    if dim > REPEATS_UP_TO:
        raise ValueError(
            f"repeats above 1 need a gate of at most four qubits, or dimension {REPEATS_UP_TO}; got dimension {dim}. "
            "Repeat a part of it, or apply it once."
        )


def planned_circuits(dim: int) -> int:
    """Return how many circuits a plan with repeats has by default, its calibration included."""
    return max(180, 80 * dim)


def ladder(most: int, circuits: int) -> Array:
    """Return the repeats of each circuit, (circuits,): 1, 2, and lengths that about double up to `most`.

    Each longer length comes with the one below it, so that both parities occur.
    """
    doublings = max(round(np.log2(most / 2)), 1)
    rungs = np.rint(np.geomspace(most, min(4, most), doublings)).astype(int)
    both_parities = np.maximum(np.c_[rungs, rungs - 1], 1).ravel()
    short_counts = np.ceil(circuits * np.array(_SHARES_OF_ONE_AND_TWO)).astype(int)
    short = np.repeat([1, min(2, most)], short_counts)
    long = np.resize(both_parities, circuits)
    return np.r_[short, long][:circuits]
