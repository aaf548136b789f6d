"""The verdict asks three things of a fit. Is the residual noise? Do the data fix the map? Did it converge?

Each answer is a list of findings. A fit is ok if none of them is fatal. What differs between the routes is
in their `Checks`.
"""

import math
from dataclasses import dataclass, field, replace

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.rivals import rival_distance
from qsuper._diagnostics.route_checks import Checks
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._noise.terms import NamedFit
from qsuper._selection import thresholds as limits
from qsuper._selection.floors import floor_size, with_floor
from qsuper._selection.outliers import mistaken_line
from qsuper._selection.rank_path import RankPath
from qsuper._selection.search import Fitted
from qsuper._support.descent import StopReason


@dataclass(frozen=True)
class Verdict:
    error: float
    findings: list[Diagnostic] = field(default_factory=list)
    covariance: MapCovariance | None = None
    named: NamedFit | None = None
    """A generator's coefficients, with their covariance."""

    @property
    def ok(self) -> bool:
        return not _any_fatal(self.findings)

    def after(self, earlier: list[Diagnostic]) -> "Verdict":
        """Return the verdict with these findings ahead of its own."""
        return replace(self, findings=earlier + self.findings)


def _any_fatal(found: list[Diagnostic]) -> bool:
    return any(finding.fatal for finding in found)


def judge(path: RankPath[Fitted], checks: Checks) -> Verdict:
    """Return the error of the chosen fit, its covariance, and all that speaks against it."""
    fit = path.chosen
    covariance = checks.covariance(fit)

    # Is the residual noise?
    line = None if path.capped else mistaken_line(fit)
    found = checks.known_cause(fit) if line is None else [findings.line_off(*line)]
    if found is None:
        found = _residual_findings(path, checks)
    error = math.hypot(covariance.error, checks.unseen_error(path, covariance))
    floor = 0.0 if line else _hidden_floor(fit)
    if floor:
        found = [finding for finding in found if finding.code in findings.NOT_A_FLOOR]
        is_fatal = fit.search.policy.wanted.floor is None or path.capped
        found.append(findings.hidden_floor(floor, is_fatal, path.capped))
        error = math.hypot(error, floor)

    # Do the data fix the map?
    if not _any_fatal(found) or math.isinf(error):
        rival = _rival_distance(fit, error, checks)
        left_open = checks.ambiguity(fit, covariance) or _determination_findings(fit, error, rival)
        found += left_open or checks.caveats(fit, covariance)
        if math.isfinite(rival):
            error = max(error, rival)
    if any(finding.code == "unknown_noise" for finding in found):
        error = math.inf

    # A weakness of the design that accounts for a failure says more than the symptoms do.
    has_failed = (_any_fatal(found) or fit.leaves_sea) and not (path.capped or floor or line)
    weakness = checks.design_warning(fit.objective.model.summed(fit.parameters), has_failed) if fit.rank else None
    if weakness is not None:
        found = [weakness, *(finding for finding in found if finding.code not in findings.VAGUE)]

    # Where no floor was allowed, the core holds the decay, and rates of zero would mislead.
    named = covariance.named_fit() if fit.search.policy.wanted.allows_floor else None
    return Verdict(error, found + convergence_findings(fit.stop), covariance.of_map(error), named)


def convergence_findings(stop: StopReason) -> list[Diagnostic]:
    return [] if stop is StopReason.CONVERGED else [findings.not_converged(stop.replace("_", " "))]


def _residual_findings(path: RankPath[Fitted], checks: Checks) -> list[Diagnostic]:
    """Return nothing if the residual passes for noise, or else its likeliest cause."""
    fit = path.chosen
    too_low = [findings.rank_too_low(fit.rank)] if path.capped else []
    if path.best.residual.is_verified or path.best.residual.is_exact:
        return too_low
    share = unexplained_share(fit)
    wrong_kind = checks.wrong_kind(fit)
    if share > limits.GROSS and (wrong_kind or _cannot_be_noise(fit)):
        mistake = checks.likely_mistake(fit)
        has_other_cause = path.capped or (fit.residual.has_pattern and checks.patterns_blame_model)
        if mistake or not has_other_cause:
            return [*wrong_kind, findings.gross_residual(share, mistake)]
    cause = too_low or wrong_kind or checks.model_misfit(fit, share)
    if cause or fit.residual.stated is None:
        return cause
    return [findings.residual_above_noise(math.sqrt(fit.residual.excess))]


def unexplained_share(fit: Fitted) -> float:
    """Return the residual beyond the stated noise, as a share of all that the values tell."""
    noise = 0.0 if fit.residual.stated is None else fit.loss / max(fit.residual.excess, 1.0)
    told = fit.objective.likelihood.evaluate(fit.objective.model.uninformative_values())[0] - noise
    return math.sqrt((fit.loss - noise) / told) if told > 0 else 0.0


def _cannot_be_noise(fit: Fitted) -> bool:
    """Return whether a large residual is more than noisy values or a somewhat small sigma would leave."""
    residual = fit.residual
    if not isinstance(fit.objective.likelihood, Gaussian):  # shot noise is known, and has been taken off
        return True
    return residual.has_pattern or residual.isotropic_error > limits.SWAMPED or residual.excess > limits.FAR_ABOVE_NOISE


def _hidden_floor(fit: Fitted) -> float:
    """Return the size of a floor that the data show beyond doubt, though the user's options left it out; or zero."""
    if fit.search.policy.wanted.allows_floor:
        return 0.0
    floored = with_floor(fit, limits.ALARM_LEVEL)
    return 0.0 if floored is fit else floor_size(fit.objective, floored.parameters)


def _rival_distance(fit: Fitted, error: float, checks: Checks) -> float:
    """Return how far away a map of higher rank could fit as well. A rank that the user gave is taken on trust."""
    is_given = fit.rank == fit.search.policy.wanted.cap and fit.dof > 0 and fit.residual.is_verified
    return (
        0.0
        if is_given or not fit.iterate.core_size or error > limits.SWAMPED
        else rival_distance(fit, checks.largest_rank, error)
    )


def _determination_findings(fit: Fitted, error: float, rival: float) -> list[Diagnostic]:
    """Return nothing if the data fix the map, or else the way in which they leave it open."""
    if math.isinf(error):
        return [findings.undetermined()]
    if error > limits.SWAMPED:
        return [findings.swamped(error)]
    if math.isinf(rival):
        return [findings.untestable(fit.rank)]
    if fit.dof <= 0 and fit.residual.stated is None:
        return [findings.unknown_noise()]
    return []
