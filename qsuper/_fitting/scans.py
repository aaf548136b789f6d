"""Scans fix a few terms of H and no general Lindbladian. So they are fitted with named terms, or with the fewest."""

import math
from itertools import combinations

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.design import Design, qubits_in
from qsuper._diagnostics.verdict import unexplained_share
from qsuper._maps import paulis
from qsuper._maps.pauli_channel import local_terms
from qsuper._models.build import first_rows_of
from qsuper._models.parameters import Parameters
from qsuper._selection.chance import Extension
from qsuper._selection.mirrors import best_image, near_symmetries
from qsuper._selection.scan import first_guess, free, missing_term, with_extensions, with_readout
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import GROSS
from qsuper._stages.blocks import Blocks
from qsuper._starts.scan import best_scan
from qsuper._support.arrays import Array

_FURTHER_TERMS = 3


def is_scan(data: Dataset) -> bool:
    """Whether a series follows fewer quantities than a general H and the qubits' decay have parameters."""
    design = data.design
    if data.times is None or not qubits_in(design):
        return False
    return _quantities(design) < design.dim**2 - 1 + 3 * (qubits_in(design) or 0)


def _quantities(design: Design) -> int:
    values_in_a_row = math.prod(design.shape[1:]) - isinstance(design, CountsDesign)
    return len(np.unique(first_rows_of(design))) * values_in_a_row


def term_numbers(labels: tuple[str, ...]) -> Array:
    return np.array([int(label.translate(str.maketrans(paulis.LETTERS, "0123")), 4) for label in labels], int)


def _best_with_mirrors(search: Search, start: Parameters) -> tuple[Fitted, list[Array]]:
    fit = with_readout(search, search.reweighted(best_scan(search, start)))
    mirrors = near_symmetries(search, fit)
    return best_image(search, fit, mirrors), mirrors


def named_scan(search: Search, terms: Array, bench: Blocks) -> tuple[Fitted, list[Array]]:
    """The fit, and the mirrors that come close. They are tried before heating, which makes a wrong image fit."""
    fit, mirrors = _best_with_mirrors(search, first_guess(search.objective, terms, bench))
    fit = search.reweighted(with_extensions(search, fit))
    if fit.residual.is_noise or "origin" not in fit.parameters.blocks or unexplained_share(search, fit) < GROSS:
        return fit, mirrors
    again = _best_with_mirrors(search, fit.parameters)  # a shift misleads the starts
    return again if again[0].loss < search.objective.at(fit.parameters).loss else (fit, mirrors)


def simplest_scan(search: Search, bench: Blocks) -> Fitted:
    """The usual families of terms in turn, and then single terms, while much is left to explain."""
    x, y, z = local_terms(search.objective.model.sites).reshape(-1, 3).T
    couplings = np.array([first + second for first, second in combinations(z, 2)], int)
    fit = best_scan(search, first_guess(search.objective, np.empty(0, int), bench))
    for terms in (np.r_[z, couplings], x, np.r_[x, y, z]):
        has_terms = len(fit.parameters.blocks["hamiltonian"].terms) > 0
        if fit.residual.is_verified or (has_terms and unexplained_share(search, fit) < GROSS):
            break
        other = best_scan(search, first_guess(search.objective, terms, bench), tries=3)
        fit = other if search.test(fit, other, Extension(len(terms))) > 1 else fit
    fit = with_extensions(search, with_readout(search, fit))
    for _ in range(_FURTHER_TERMS):
        if (term := missing_term(search, fit)) is None:
            break
        old = fit.parameters.blocks["hamiltonian"]
        fit = search.descend(
            fit.parameters.with_block("hamiltonian", free(np.r_[old.terms, term], np.r_[old.values, 0]))
        )
    return fit
