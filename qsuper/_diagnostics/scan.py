"""The verdict on a scan, which speaks of its named model alone."""

import math

import numpy as np

from qsuper._budget.generator import generator_budget
from qsuper._budget.map_covariance import MapCovariance
from qsuper._budget.table import label_of
from qsuper._diagnostics import findings
from qsuper._diagnostics.covariance import Covariance
from qsuper._diagnostics.verdict import Verdict, convergence_findings
from qsuper._maps.factors import frobenius_norm
from qsuper._maps.pauli_channel import Rates
from qsuper._models.scan import strings
from qsuper._noise.table import GENERATOR_NOISE
from qsuper._selection.mirrors import tied_images
from qsuper._selection.scan import missing_term, unknown_readout
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import ALLOWANCE, SWAMPED
from qsuper._support.arrays import Array

_MISREADING = 0.03  # a usual chance


def _changes(fit: Fitted) -> dict[str, Array]:
    """Return for each block changes whose squares sum to the covariance. Along what no value sees they are huge."""
    widest = 1e4 / fit.objective.model.times.max()
    widths = {"hamiltonian": widest, GENERATOR_NOISE.name: widest}
    parameters = fit.parameters
    readout = unknown_readout(fit.objective, parameters)
    if readout is not None:
        # Misreading that was not kept may still hide in the terms, as it does in the detuning of a Rabi scan.
        name, block = readout
        parameters = parameters.with_block(name, block._replace(width=math.inf))
        widths[name] = _MISREADING
    return Covariance(fit).of_blocks(fit.objective.at(parameters), widths)


def judge_scan(fit: Fitted, mirrors: list[Array]) -> Verdict:
    """`mirrors` lead to the images of H that may fit as well."""
    model, residual, changes = fit.objective.model, fit.residual, _changes(fit)
    terms, jumps = (fit.parameters.blocks[name].terms for name in ("hamiltonian", GENERATOR_NOISE.name))
    steps = -2j * np.tensordot(changes["hamiltonian"], strings(terms, model.dim), 1)[:, None]
    floor, reach = {GENERATOR_NOISE.name: Rates(jumps, changes[GENERATOR_NOISE.name])}, math.pi / model.times.max()
    covariance = MapCovariance(np.eye(model.dim, dtype=complex)[None], steps, floor, reach=reach)
    generator = model.summed(model.generator(fit.parameters))
    errors = generator_budget(generator, True, covariance)._figures[1]
    assert errors is not None
    labels, bars = [label_of(term, model.sites) for term in terms.tolist()], errors.hamiltonian[terms]

    # The squared size of a change of the generator is N^2 times that of its H, twice over, and of its rates.
    seen = np.r_[errors.t1, errors.t2, errors.t2][np.isfinite(np.r_[errors.t1, errors.t2, errors.t2])]
    error = model.dim * math.sqrt(2 * np.sum(bars**2) + np.sum(seen**2) / 4) / (frobenius_norm(generator) or 1e-300)
    own, images = fit.parameters.blocks["hamiltonian"].values, tied_images(fit, mirrors)
    is_moved = (abs(images - own) > ALLOWANCE * bars).any(axis=0)
    is_resized = (abs(abs(images) - abs(own)) > ALLOWANCE * bars).any(axis=0)
    found = convergence_findings(fit.stop)
    if (term := missing_term(fit)) is not None or not (
        residual.is_noise or (residual.stated is None and not residual.has_pattern)
    ):
        found.append(findings.missing_terms(None if term is None else label_of(term, model.sites)))
    if blind := [label for label, bar in zip(labels, bars, strict=True) if math.isinf(bar)]:
        found.append(findings.blind_to(blind))
    elif is_resized.any():
        found.append(findings.exchangeable([labels[place] for place in np.flatnonzero(is_resized)]))
    elif fit.dof <= 0 and residual.stated is None:
        error, found = math.inf, [*found, findings.unknown_noise()]
    elif error > SWAMPED:
        found.append(findings.swamped(error))
    unseen = [
        f"{name} of qubit {qubit}"
        for name, own in (("T1", errors.t1), ("T2", errors.t2))
        for qubit in np.flatnonzero(np.isinf(own))
    ]
    if unseen := unseen + [f"the sign of {labels[place]}" for place in np.flatnonzero(is_moved & ~is_resized)]:
        found.append(findings.unseen(unseen))
    return Verdict(error, found, covariance)
