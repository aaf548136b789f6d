"""From a start to the optimum on all the raw values, at the rank that the data ask for."""

from collections.abc import Callable

from qsuper._judging import thresholds as limits
from qsuper._judging.ladder import Ladder, climb
from qsuper._judging.search import Fitted, Search
from qsuper._sensing.model import Point
from qsuper._sensing.scatter import Gaussian
from qsuper._sensing.variance_law import at_fitted_values
from qsuper._support.descent import StopReason


def refine(
    search: Search, start: Point, cap: int | None, again: Callable[[Fitted], Point] | None
) -> tuple[Search, Ladder[Point]]:
    """Returns the search too, since the weights of the values may have changed."""
    # Positivity keeps needless operators small in a likelihood, so there a given rank is kept.
    prune = search.eager and (cap is None or search.objective.scatter.is_quadratic)
    ladder = climb(search, start, cap, prune=prune)
    for _ in range(limits.RESTARTS if again else 0):
        old = ladder.best
        if again is None or ladder.capped or (search.explains(old) and old.stop is StopReason.CONVERGED):
            break
        other = search.descend(again(old))
        if not search.prefers(other, old) or other.agrees_with(old):
            break
        ladder = climb(search, other.point, cap, prune=prune)
    if isinstance(scatter := search.objective.scatter, Gaussian):
        corrected = at_fitted_values(scatter, search.site(ladder.best).response.values)
        if corrected is not None:
            search = search.on(scatter=corrected)
            ladder = climb(search, ladder.chosen.point, cap, prune=prune)
    if not ladder.capped:
        ladder.best = ladder.chosen = search.polished(ladder.best)
    return search, ladder


def refine_at_rank(search: Search, start: Point) -> Ladder[Point]:
    """For a start that has already found the rank too low."""
    fit = search.descend(start)
    return Ladder(fit, fit, {fit.size: fit}, capped=True)
