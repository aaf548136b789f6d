"""Under drift, a detuning that varies between shots, or leakage, long circuits fit no one channel."""

from dataclasses import replace

import numpy as np

from qsuper._optimise.optimiser import ROUGH
from qsuper._selection import chance
from qsuper._selection.search import Fitted, Search

_SHRINKAGE = 0.7  # each try keeps the circuits of up to this share of the longest


def _explains_its_longest(fit: Fitted) -> bool:
    repeats = fit.objective.model.repeats
    is_long = repeats > repeats.max() / 2
    longest = fit.objective.likelihood.of_rows(is_long)
    values = fit.values[is_long]
    is_noise = chance.matches_noise(longest.evaluate(values)[0], longest.expected_count(values), 1.0)
    return is_noise and fit.residual.matches_stated


def without_memory(fit: Fitted) -> tuple[Fitted, int] | None:
    """Return the same map on the circuits that one channel explains, and the repeats from which none does.

    The result is None if a channel explains all the circuits, or not even the shortest.
    """
    if _explains_its_longest(fit):
        return None
    repeats = fit.objective.model.repeats
    parameters = fit.parameters
    lengths = np.unique(repeats)
    while lengths[0] <= _SHRINKAGE * lengths[-1]:
        lengths = lengths[lengths <= _SHRINKAGE * lengths[-1]]
        is_short = repeats <= lengths[-1]
        shorter = Search(fit.objective.of_rows(is_short), fit.search.rng, fit.search.policy)
        found = shorter.descend(parameters, tolerance=ROUGH / 10)
        if found.dof > 0 and _explains_its_longest(found):
            return replace(shorter.unfitted(fit.parameters), stop=fit.stop), int(repeats[~is_short].min())
        parameters = found.parameters
    return None
