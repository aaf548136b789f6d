"""The verdict asks three things of every fit. Did it converge? Is the residual noise? Do the data fix the map?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics import findings
from qsuper._diagnostics.error import expected_error
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.memory import without_memory
from qsuper._diagnostics.rivals import is_valley, rival_distance, unseen_coherences
from qsuper._diagnostics.scatter import scatter_of
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors, canonical, distance, frobenius_norm
from qsuper._models.once import Once
from qsuper._models.series import Series
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._selection import chance
from qsuper._selection import thresholds as limits
from qsuper._selection.floors import floor_information, floor_size, with_floor
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.select import Wanted
from qsuper._support.descent import StopReason

Flaw = Callable[[Factors, bool], Diagnostic | None]
"""A known weakness of the design that a map runs into, given whether its fit has failed otherwise."""


@dataclass(frozen=True)
class Verdict:
    error: float
    noise: float
    findings: list[Diagnostic] = field(default_factory=list)
    scatter: MapCovariance | None = None

    @property
    def ok(self) -> bool:
        return not any(finding.fatal for finding in self.findings)


def judge(
    search: Search, path: RankPath[Fitted], wanted: Wanted, largest: int, flaw: Flaw, slip: Callable[[], str | None]
) -> Verdict:
    """`largest` is the highest rank that the design determines. `slip` names the mistake behind a gross residual."""
    fit, objective = path.chosen, search.objective
    noise = objective.likelihood.standard_error(search.iterate(fit).prediction.values, fit.loss, fit.dof)
    if (shorter := without_memory(search, fit)) is None:
        found = _residual(search, path, slip)
    else:  # the same map, judged by the circuits that can be trusted
        search, found = shorter[0], [findings.memory(shorter[1])]
        fit = replace(search.unfitted(fit.parameters), stop=fit.stop)
    error, spread = expected_error(search, fit)
    if not path.capped and is_valley(search, fit, spread):
        error = math.inf
    error, hidden = math.hypot(error, unseen_coherences(search, fit, error)), 0.0
    if not wanted.allows_floor and (floored := with_floor(search, fit, limits.ALARM_LEVEL)) is not fit:
        hidden = floor_size(objective, floored.parameters)
        found = [finding for finding in found if finding.code in ("gross_residual", "wrong_kind")]
        found.append(findings.hidden_floor(hidden, wanted.floor is None or path.capped, path.capped))
        error = math.hypot(error, hidden)
    if not any(finding.fatal for finding in found) or math.isinf(error):
        rank_was_given = fit.rank == wanted.cap and fit.dof > 0 and fit.residual.is_verified
        rival = 0.0 if rank_was_given or error > limits.SWAMPED else rival_distance(search, fit, largest, error)
        found += _determination(search, fit, error, rival)
        error = error if math.isinf(rival) else max(error, rival)
    failed = not (path.capped or hidden) and any(finding.fatal for finding in found)
    if (named := flaw(objective.model.summed(fit.parameters), failed)) is not None:
        found = [named, *(finding for finding in found if finding.code not in findings.VAGUE)]
    if any(finding.code == "unknown_noise" for finding in found):
        error = math.inf
    return Verdict(error, noise, found + convergence(fit.stop), scatter_of(search, fit, error, spread))


def convergence(stop: StopReason) -> list[Diagnostic]:
    return [] if stop is StopReason.CONVERGED else [findings.not_converged(stop.replace("_", " "))]


def _residual(search: Search, path: RankPath[Fitted], slip: Callable[[], str | None]) -> list[Diagnostic]:
    fit, residual, is_series = path.chosen, path.chosen.residual, isinstance(search.objective.model, Series)
    if path.best.residual.is_verified or path.best.residual.is_exact:
        return [findings.rank_too_low(fit.rank)] if path.capped else []
    share = unexplained_share(search, fit)
    found = [] if search.generic and residual.is_noise else _wrong_kind(search, fit)
    if share > limits.GROSS and (found or _cannot_be_noise(search, fit)):
        named = slip()
        if named or not (path.capped or (residual.has_pattern and is_series)):
            return [*found, findings.gross_residual(share, named)]
    if path.capped or found:
        return [findings.rank_too_low(fit.rank)] if path.capped else found
    # Settings that change with time show no pattern, but a large excess over the known noise is one in itself.
    is_counts = not isinstance(search.objective.likelihood, Gaussian)
    if is_series and (residual.has_pattern or residual.excess > (limits.CLEARLY if is_counts else limits.SUSPECT) ** 2):
        return [findings.no_constant_generator(share)]
    if residual.has_pattern and not is_counts:
        return [findings.unresolved(fit.rank)]
    return [] if residual.stated is None else [findings.residual_above_noise(math.sqrt(residual.excess))]


def unexplained_share(search: Search, fit: Fitted) -> float:
    """The residual beyond the stated noise, as a share of all that the values tell."""
    noise = 0.0 if fit.residual.stated is None else fit.loss / max(fit.residual.excess, 1.0)
    told = search.objective.likelihood.evaluate(search.objective.model.baseline())[0] - noise
    return math.sqrt((fit.loss - noise) / told) if told > 0 else 0.0


def _cannot_be_noise(search: Search, fit: Fitted) -> bool:
    """Few shots also leave a large residual, and a stated sigma may be somewhat too small."""
    residual, is_counts = fit.residual, not isinstance(search.objective.likelihood, Gaussian)
    return (
        is_counts
        or residual.has_pattern
        or residual.isotropic_error > limits.SWAMPED
        or residual.excess > limits.SUSPECT
    )


def _wrong_kind(search: Search, fit: Fitted) -> list[Diagnostic]:
    """Whether a general map, which has no constraint to meet, does clearly better."""
    objective = search.objective
    if not (objective.constraint.is_physical and search.is_least_squares):
        return []
    general = search.on(constraint=CONSTRAINTS["general"])
    core = canonical(objective.model.summed(fit.parameters)).take(slice(general.largest))
    general.largest = min(general.largest, core.size + 1)
    floor = {name: block for name, block in fit.parameters.floor.items() if name != "dissipators"}
    free = choose_rank(general, general.fit(fit.parameters.with_core(core).with_floor(floor)), None, prune=False).best
    ratio = math.sqrt(
        fit.variance / max(free.variance, Once.exact_share**2 * objective.signal / objective.likelihood.count)
    )
    extension = chance.Extension(max(fit.dof - free.dof, 1), inflation=2.0)
    if free.dof > 0 and search.test(fit, free, extension) > 1 and ratio > limits.CLEARLY:
        return [findings.wrong_kind(objective.constraint.name, ratio)]
    return []


def _determination(search: Search, fit: Fitted, error: float, rival: float) -> list[Diagnostic]:
    if math.isinf(error):
        return [findings.undetermined()]
    if error > limits.SWAMPED:
        return [findings.swamped(error)]
    if math.isinf(rival):
        return [findings.untestable(fit.rank)]
    if fit.dof <= 0 and fit.residual.stated is None:
        return [findings.unknown_noise()]
    if isinstance(search.objective.model, Series) and not fit.residual.is_exact and not _sees_decay(search, fit):
        return [findings.times_too_short()]
    return []


def _sees_decay(search: Search, fit: Fitted) -> bool:
    """A strong H hides the dissipator in the relative error, so that is judged on its own."""
    if fit.rank > search.smallest or "dissipators" not in fit.parameters.blocks:
        return fit.rank > search.smallest  # each jump has beaten chance
    rates = fit.parameters.blocks["dissipators"].values
    information = floor_information(search.iterate(fit), len(rates))
    return bool(rates @ information @ rates * limits.SWAMPED**2 > len(rates) * fit.residual.variance)


def relative_gap(estimate: Factors, optimum: Factors) -> float:
    return distance(estimate, optimum) / (frobenius_norm(optimum) or math.inf)


def is_near(gap: float, expected: float) -> bool:
    """A cruder estimate is sound if it lies as near the optimum as noise allows."""
    return gap <= limits.ALLOWANCE * (expected + 2 * Once.exact_share)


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
    error = math.hypot(verdict.error, gap)
    scatter = verdict.scatter and verdict.scatter.times(error / verdict.error)
    return Verdict(error, verdict.noise, verdict.findings + found, scatter)
