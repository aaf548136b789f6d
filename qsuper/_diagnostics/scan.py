"""The verdict on a scan, which speaks of its named model alone."""

import math

import numpy as np

from qsuper._budget.generator import generator_budget
from qsuper._budget.map_covariance import MapCovariance
from qsuper._budget.table import label_of
from qsuper._diagnostics import findings
from qsuper._diagnostics.error import noise_variance
from qsuper._diagnostics.verdict import Verdict, convergence
from qsuper._maps.factors import frobenius_norm
from qsuper._maps.pauli_channel import Rates
from qsuper._models.scan import strings
from qsuper._optimise.curvature import unit_diagonal
from qsuper._selection.mirrors import tied_images
from qsuper._selection.scan import missing_term, unknown_readout
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import ALLOWANCE, SWAMPED
from qsuper._support.arrays import Array

_MISREADING = 0.03  # a usual chance


def _changes(search: Search, fit: Fitted) -> dict[str, Array]:
    """For each block, changes whose squares sum to the covariance. Along what no value sees they are huge."""
    iterate, longest = search.iterate(fit), search.objective.model.times.max()
    variance = max(noise_variance(search, fit), 1e-28 * search.objective.signal)
    if (readout := unknown_readout(search.objective, fit.parameters)) is not None:
        # Misreading that was not kept may still hide in the terms, as it does in the detuning of a Rabi scan.
        name, block = readout
        width = _MISREADING / variance**0.5
        iterate = search.objective.at(fit.parameters.with_block(name, block._replace(width=width)))
    information = iterate.information(np.empty((0, 0)))
    rates = np.r_[iterate.places["hamiltonian"], iterate.places["dissipators"]]
    information[rates, rates] += variance * (longest / 1e4) ** 2
    matrix, scales = unit_diagonal(information, 1e-13)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    changes = (vectors * np.sqrt(variance / np.maximum(eigenvalues, 1e-13))).T / scales
    return {name: changes[:, place] for name, place in iterate.places.items()}


def judge_scan(search: Search, fit: Fitted, mirrors: list[Array]) -> Verdict:
    """`mirrors` lead to the images of H that may fit as well."""
    model, residual, changes = search.objective.model, fit.residual, _changes(search, fit)
    terms, jumps = (fit.parameters.blocks[name].terms for name in ("hamiltonian", "dissipators"))
    steps = -2j * np.tensordot(changes["hamiltonian"], strings(terms, model.dim), 1)[:, None]
    floor, reach = {"dissipators": Rates(jumps, changes["dissipators"])}, math.pi / model.times.max()
    scatter = MapCovariance(np.eye(model.dim, dtype=complex)[None], steps, floor, reach=reach)
    generator = model.summed(model.generator(fit.parameters))
    errors = generator_budget(generator, True, scatter)._figures[1]
    assert errors is not None
    labels, bars = [label_of(term, model.sites) for term in terms.tolist()], errors.hamiltonian[terms]

    # The squared size of a change of the generator is N^2 times that of its H, twice over, and of its rates.
    seen = np.r_[errors.t1, errors.t2, errors.t2][np.isfinite(np.r_[errors.t1, errors.t2, errors.t2])]
    error = model.dim * math.sqrt(2 * np.sum(bars**2) + np.sum(seen**2) / 4) / (frobenius_norm(generator) or 1e-300)
    own, images = fit.parameters.blocks["hamiltonian"].values, tied_images(search, fit, mirrors)
    is_moved = (abs(images - own) > ALLOWANCE * bars).any(axis=0)
    is_resized = (abs(abs(images) - abs(own)) > ALLOWANCE * bars).any(axis=0)
    found = convergence(fit.stop)
    if (term := missing_term(search, fit)) is not None or not (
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
    noise = search.objective.likelihood.standard_error(search.iterate(fit).prediction.values, fit.loss, fit.dof)
    return Verdict(error, noise, found, scatter)
