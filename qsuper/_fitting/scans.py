"""Scans fix a few terms of H and no general Lindbladian. So they are fitted with named terms, or with the fewest."""

import math
from itertools import combinations

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.design import Design
from qsuper._designs.hermitians import PauliStrings
from qsuper._designs.pairs import PairDesign
from qsuper._diagnostics.verdict import unexplained_share
from qsuper._maps import paulis
from qsuper._maps.pauli_channel import local_terms
from qsuper._measurement.operators import operator_of
from qsuper._measurement.protocol import ValuesOperator, distinct
from qsuper._models.build import rows_of
from qsuper._models.parameters import Blocks
from qsuper._selection.chance import Extension
from qsuper._selection.scan import first_guess, free, missing_term, with_extensions
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import GROSS
from qsuper._starts.scan import best_scan
from qsuper._support.arrays import Array

_FURTHER_TERMS = 3


def is_scan(data: Dataset) -> bool:
    """Whether a series follows fewer quantities than a general H and the qubits' decay have parameters."""
    design = data.design
    if data.times is None or not design._qubits:
        return False
    return _quantities(design) < design.dim**2 - 1 + 3 * design._qubits


def _quantities(design: Design) -> int:
    if isinstance(design, CountsDesign):
        return len(np.unique(rows_of(design))) * (design.shape[1] - 1)
    if not isinstance(design, PairDesign):
        return math.prod(design.shape)
    operator = operator_of(design)
    assert isinstance(operator, ValuesOperator)
    measured = operator.measured
    keys = (
        measured.x * design.dim + measured.z if isinstance(measured, PauliStrings) else distinct(measured.given).of_row
    )
    return len(np.unique(np.c_[operator.inputs.of_row, keys], axis=0))


def term_numbers(labels: tuple[str, ...]) -> Array:
    return np.array([int(label.translate(str.maketrans(paulis.LETTERS, "0123")), 4) for label in labels], int)


def named_scan(search: Search, terms: Array, bench: Blocks) -> Fitted:
    fit = best_scan(search, first_guess(search.objective, terms, bench))
    if (
        (wider := with_extensions(search, fit)).residual.is_noise
        or "origin" not in wider.parameters.blocks
        or unexplained_share(search, wider) < GROSS
    ):
        return wider
    return min(wider, best_scan(search, wider.parameters), key=lambda one: one.loss)  # a shift misleads the starts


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
    fit = with_extensions(search, fit)
    for _ in range(_FURTHER_TERMS):
        if (term := missing_term(search, fit)) is None:
            break
        old = fit.parameters.blocks["hamiltonian"]
        fit = search.descend(
            fit.parameters.with_block("hamiltonian", free(np.r_[old.terms, term], np.r_[old.values, 0]))
        )
    return fit
