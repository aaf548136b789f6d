"""The verdict asks three things of every fit. Did it converge? Is the residual noise? Do the data fix the map?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from qsuper._judging import chance, findings
from qsuper._judging import thresholds as limits
from qsuper._judging.accuracy import could_see_more, expected_error, sees_decay
from qsuper._judging.findings import Diagnostic
from qsuper._judging.ladder import Ladder, climb
from qsuper._judging.refinement import Wanted, hidden_floor
from qsuper._judging.search import Fitted, Search
from qsuper._maps.factors import Factors, canonical, distance, frobenius_norm
from qsuper._maps.floor import is_dissipator
from qsuper._sensing.model import NO_FLOOR, Point
from qsuper._solvers.forms import FORMS
from qsuper._support.descent import StopReason


@dataclass(frozen=True)
class Verdict:
    error: float
    noise: float
    findings: list[Diagnostic] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not any(finding.fatal for finding in self.findings)


@dataclass(frozen=True)
class Hints:
    """What the start learnt about the design."""

    largest: int
    """The highest rank that it can determine."""
    generic: bool = False
    """Whether it is large, and as good as random for this map."""
    flaw: Callable[[Factors, bool], Diagnostic | None] = lambda core, failed: None
    """A known weakness of the design that this map runs into, given whether the fit has failed otherwise."""
    ample: bool = False
    """Whether it has random settings to spare, so that no lone direction can go unseen."""


def judge(
    search: Search, ladder: Ladder[Point], wanted: Wanted, hints: Hints, slip: Callable[[], str | None]
) -> Verdict:
    """`slip` names the mistake behind a gross residual, if it can."""
    fit = ladder.chosen
    size = hidden_floor(search, fit, wanted)
    error = expected_error(search, fit, hints.generic, hints.ample, complete=not ladder.capped)
    error = math.hypot(error, _omitted(search, ladder))
    found = _residual(search, ladder, hints, slip)
    if size:
        found = [finding for finding in found if finding.code in ("gross_residual", "wrong_kind")]
        found.append(findings.hidden_floor(size, wanted.floor is None or ladder.capped, ladder.capped))
        error = math.hypot(error, size)
    if not any(finding.fatal for finding in found) or math.isinf(error):
        found += _determination(search, fit, error, wanted.cap, hints)
    failed = not (ladder.capped or size) and any(finding.fatal for finding in found)
    if (flaw := hints.flaw(fit.point.summed(), failed)) is not None:
        found = [flaw, *(finding for finding in found if finding.code not in findings.VAGUE)]
    if any(finding.code == "unknown_noise" for finding in found):
        error = math.inf
    noise = search.objective.scatter.standard_error(search.site(fit).response.values, fit.loss, fit.dof)
    return Verdict(error, noise, found + convergence(fit.stop))


def _omitted(search: Search, ladder: Ladder[Point]) -> float:
    """The size of an operator that beat chance, but was too noisy to be worth keeping."""
    fit, wider = ladder.chosen, ladder.rungs.get(ladder.chosen.size + 1)
    if wider is None or not fit.point.floor.any() or search.evidence(fit, wider) * limits.USEFUL <= 1:
        return 0.0
    return abs(float(wider.point.core.weights[-1])) / frobenius_norm(fit.point.summed())


def convergence(stop: StopReason) -> list[Diagnostic]:
    return [] if stop is StopReason.CONVERGED else [findings.not_converged(stop.replace("_", " "))]


def _residual(search: Search, ladder: Ladder[Point], hints: Hints, slip: Callable[[], str | None]) -> list[Diagnostic]:
    fit, objective = ladder.chosen, search.objective
    if search.is_verified(ladder.best) or search.is_exact(ladder.best):
        return [findings.rank_too_low(fit.size)] if ladder.capped else []
    structured, share = search.is_structured(fit), unexplained_share(search, fit)
    found = [] if hints.generic and search.explains(fit) else _wrong_kind(search, fit)
    if share > limits.GROSS and (found or _cannot_be_noise(search, fit, structured)):
        named = slip()
        if named or not (ladder.capped or (structured and not objective.model.is_linear)):
            return [*found, findings.gross_residual(share, named)]
    if ladder.capped:
        return [findings.rank_too_low(fit.size)]
    if found:
        return found
    # Settings that change with time show no pattern, but shot noise is known, so a large excess is one in itself.
    drifts = (
        not (objective.model.is_linear or objective.scatter.is_quadratic) and search.excess(fit) > limits.CLEARLY**2
    )
    if structured or drifts:
        return [findings.unresolved(fit.size) if objective.model.is_linear else findings.no_constant_generator(share)]
    if objective.scatter.variance is None:
        return []
    return [findings.residual_above_noise(math.sqrt(search.excess(fit)))]


def unexplained_share(search: Search, fit: Fitted) -> float:
    """The residual beyond the stated noise, as a share of all that the values tell."""
    scatter = search.objective.scatter
    noise = 0.0 if scatter.variance is None else fit.loss / max(search.excess(fit), 1.0)
    told = scatter.misfit(search.objective.model.baseline())[0] - noise
    return math.sqrt((fit.loss - noise) / told) if told > 0 else 0.0


def _cannot_be_noise(search: Search, fit: Fitted, structured: bool) -> bool:
    """Few shots also leave a large residual, and a stated sigma may be somewhat too small."""
    scatter = search.objective.scatter
    if structured or not scatter.is_quadratic or search.rough_error(fit) > limits.SWAMPED:
        return True
    return scatter.variance is not None and search.excess(fit) > limits.SUSPECT


def _wrong_kind(search: Search, fit: Fitted) -> list[Diagnostic]:
    """Whether a general map, which has no constraint to meet, does clearly better."""
    objective = search.objective
    if not (objective.form.constrained and objective.scatter.is_quadratic and objective.model.is_linear):
        return []
    general = search.on(form=FORMS["general"])
    core = canonical(fit.point.summed()).take(slice(general.largest))
    general.largest = min(general.largest, core.size + 1)
    blocks = NO_FLOOR if is_dissipator(fit.point.floor) else fit.point.floor
    free = climb(general, Point(core, blocks), None, prune=False).best
    if free.dof <= 0:
        return []
    gain = chance.gain_over_chance(fit.loss, free.loss, max(fit.dof - free.dof, 1), free.dof, limits.GREED, None)
    least = limits.EXACT**2 * objective.signal / objective.scatter.count
    ratio = math.sqrt(fit.variance / max(free.variance, least))
    if (gain > 1 or general.is_exact(free)) and ratio > limits.CLEARLY:
        return [findings.wrong_kind(objective.form.name, ratio)]
    return []


def _determination(search: Search, fit: Fitted, error: float, cap: int | None, hints: Hints) -> list[Diagnostic]:
    if math.isinf(error):
        return [findings.undetermined()]
    if error > limits.SWAMPED:
        return [findings.swamped(error)]
    rank_was_given = fit.size == cap and fit.dof > 0 and search.is_verified(fit)
    if not (rank_was_given or could_see_more(search, fit, hints.largest, error)):
        return [findings.untestable(fit.size)]
    if fit.dof <= 0 and search.objective.scatter.variance is None:
        return [findings.unknown_noise()]
    if not search.objective.model.is_linear and not search.is_exact(fit) and not sees_decay(search, fit):
        return [findings.times_too_short()]
    return []


def relative_gap(estimate: Factors, optimum: Factors) -> float:
    return distance(estimate, optimum) / (frobenius_norm(optimum) or math.inf)


def is_near(gap: float, expected: float) -> bool:
    """A cruder estimate is sound if it lies as near the optimum as noise allows."""
    return gap <= limits.ALLOWANCE * (expected + 2 * limits.EXACT)


def expected_start_error(stated: float, optimum: Verdict) -> float:
    """A start that leaves out some of the values has two to six times the error of the optimum."""
    least = 2 * optimum.error
    return least if math.isnan(stated) else min(max(stated, least), 3 * least)


def judge_unrefined(
    estimate: Factors, stop: StopReason, expected: float, optimum: Factors, verdict: Verdict
) -> Verdict:
    """The optimum's verdict, for a cruder estimate. The gap between the two adds to the error."""
    gap, found = relative_gap(estimate, optimum), convergence(stop)
    if not found and verdict.ok and not is_near(gap, expected):
        found = [findings.short_of_optimum(gap, expected)]
    return Verdict(math.hypot(verdict.error, gap), verdict.noise, verdict.findings + found)
