"""Under drift, a detuning that varies between shots, or leakage, long circuits fit no one channel."""

import numpy as np

from qsuper._models.repeats import Repeats
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection import chance
from qsuper._selection.search import Fitted, Search


def _explains_its_longest(search: Search, fit: Fitted) -> bool:
    repeats, values = search.objective.model.repeats, search.iterate(fit).prediction.values
    longest = search.objective.likelihood.of_rows(rows := repeats > repeats.max() / 2)
    is_noise = chance.matches_noise(longest.evaluate(values[rows])[0], longest.expected_count(values[rows]), 1.0)
    return is_noise and fit.residual.matches_stated


def without_memory(search: Search, fit: Fitted) -> tuple[Search, int] | None:
    """The circuits that one channel explains, and the repeats from which it fails; None if it explains all or none."""
    if not isinstance(model := search.objective.model, Repeats) or _explains_its_longest(search, fit):
        return None
    lengths, parameters = np.unique(model.repeats), fit.parameters
    while len(lengths := lengths[lengths <= 0.7 * lengths[-1]]):
        shorter = Search(search.objective.of_rows(model.repeats <= lengths[-1]), search.rng)
        found = shorter.descend(parameters, tolerance=ROUGH / 10)
        if found.dof > 0 and _explains_its_longest(shorter, found):
            return shorter, int(model.repeats[model.repeats > lengths[-1]].min())
        parameters = found.parameters
    return None
