"""The verdict on a fit with named terms, which speaks of that model alone."""

import math

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics import findings
from qsuper._diagnostics.coefficients import CoefficientSpread, rate_reach
from qsuper._diagnostics.covariance import Covariance
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.verdict import Verdict, convergence_findings
from qsuper._dynamics.named import missing_term, unknown_readout
from qsuper._models.parameters import BENCH
from qsuper._noise.terms import HAMILTONIAN, JUMPS
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import ALLOWANCE, SWAMPED
from qsuper._support.arrays import Array

_MISREADING = 0.03  # a usual chance


def _spread(fit: Fitted) -> CoefficientSpread:
    """Misreading that was not kept may still hide in the terms, as it does in the detuning of a Rabi scan."""
    covariance = Covariance(fit)
    readout = unknown_readout(fit.objective, fit.parameters)
    if readout is None:
        return covariance.spread_at(fit.iterate)
    name, block = readout
    width = _MISREADING / (math.sqrt(covariance.variance) or 1.0)
    return covariance.spread_at(fit.objective.at(fit.parameters.with_block(name, block._replace(width=width))))


def _names(fit: Fitted, block: str, is_chosen: Array) -> list[str]:
    numbers = fit.parameters.blocks[block].terms[is_chosen]
    return [term.name for term in fit.objective.model.terms.listed(block, numbers)]


def _misfit_findings(fit: Fitted) -> list[Diagnostic]:
    """Return a finding if the model lacks something."""
    residual = fit.residual
    term = missing_term(fit)
    is_noise = residual.is_noise or (residual.stated is None and not residual.has_pattern)
    if term is None and is_noise:
        return []
    return [findings.missing_terms(None if term is None else fit.objective.model.terms.term(*term).name)]


def _unseen_rates(fit: Fitted, spread: CoefficientSpread) -> list[str]:
    """Return the names of the jumps that the data do not tell. Those of qubits are given as T1 and T2."""
    model = fit.objective.model
    if JUMPS not in spread.changes:
        return []
    if model.terms.jumps is not None or not model.qubits:
        return _names(fit, JUMPS, np.isinf(spread.errors(JUMPS)))
    changes = model.terms.relaxation(fit.parameters.blocks[JUMPS].terms) @ spread.changes[JUMPS].T
    is_unseen = np.linalg.norm(changes, axis=2) > rate_reach(fit.iterate)
    return [f"T{1 + time} of qubit {qubit}" for time, qubit in np.argwhere(is_unseen)]


def judge_named(fit: Fitted, images: Array | None = None) -> Verdict:
    """Return the verdict, with the coefficients. `images`, (count, terms), are other H that fit as well."""
    spread = _spread(fit)
    values = fit.parameters.blocks[HAMILTONIAN].values
    bars = spread.errors(HAMILTONIAN) if len(values) else np.empty(0)
    images = values[None] if images is None else images
    is_moved = np.any(abs(images - values) > ALLOWANCE * bars, axis=0)
    is_resized = np.any(abs(abs(images) - abs(values)) > ALLOWANCE * bars, axis=0)

    error = math.inf if np.isinf(bars).any() else spread.relative_error()
    found = convergence_findings(fit.stop) + _misfit_findings(fit)
    if np.isinf(bars).any():
        found.append(findings.blind_to(_names(fit, HAMILTONIAN, np.isinf(bars))))
    elif is_resized.any():
        found.append(findings.exchangeable(_names(fit, HAMILTONIAN, is_resized)))
    elif fit.dof <= 0 and fit.residual.stated is None:
        error = math.inf
        found.append(findings.unknown_noise())
    elif error > SWAMPED:
        found.append(findings.swamped(error))

    signs = [f"the sign of {name}" for name in _names(fit, HAMILTONIAN, is_moved & ~is_resized)]
    unseen = _unseen_rates(fit, spread) + signs
    if unseen:
        found.append(findings.unseen(unseen))

    dim = fit.objective.model.dim
    no_steps = np.empty((0, 1, dim, dim), complex)
    covariance = MapCovariance(np.eye(dim, dtype=complex)[None], no_steps, spread.floor, reach=rate_reach(fit.iterate))
    blocks = {name: rates for name, rates in fit.parameters.rates.items() if name not in BENCH}
    return Verdict(error, found, covariance, spread.named_fit(blocks))
