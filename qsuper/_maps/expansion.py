"""A core and the Pauli channel after it, written out as operators."""

import numpy as np

from qsuper._maps import dense, pauli_basis, pauli_channel
from qsuper._maps.factors import Factors, canonical, dual_on_identity
from qsuper._maps.pauli_channel import Rates
from qsuper._support.arrays import Array

MOST_OPERATORS = 1024
_MOST_BYTES = 2**28


def most_operators(dim: int) -> int:
    return max(min(MOST_OPERATORS, _MOST_BYTES // (16 * dim**2)), 1)


def whole_choi(core: Factors, rates: Rates) -> Array:
    dim = core.dim
    blocks = dense.choi(core).reshape((dim,) * 4)
    for row in blocks:
        row[:] = pauli_channel.applied(rates, row.swapaxes(0, 1)).swapaxes(0, 1)
    return blocks.reshape(dim**2, -1)


def term_count(core: Factors, rates: Rates) -> int:
    """An upper bound on the rank."""
    return min(core.size * pauli_channel.error_count(rates, core.dim), core.dim**2)


def _strongest_terms(core: Factors, rates: Rates, count: int) -> Factors:
    dim, sizes = core.dim, core.weights * np.linalg.norm(core.rows, axis=1) ** 2
    if not rates.terms.any():
        return core.scaled(np.exp(-rates.values.sum()))
    chances = pauli_channel.error_chances(rates, dim)
    errors = np.argsort(-chances, kind="stable")[: min(count, pauli_channel.error_count(rates, dim))]
    order = np.argsort(-abs(np.outer(chances[errors], sizes)).ravel(), kind="stable")[:count]
    errors, which = errors[order // core.size], order % core.size
    operators = pauli_basis.strings_times(*pauli_basis.masks(errors, dim.bit_length() - 1), core.operators[which])
    return Factors(operators, chances[errors] * core.weights[which])


def expanded(core: Factors, rates: Rates) -> tuple[Factors, float]:
    """The whole map in canonical form, or its strongest terms, and the share of its weight that is left out."""
    count, most = term_count(core, rates), max(most_operators(core.dim), core.size)
    if count == core.dim**2 <= most:
        return dense.choi_factors(whole_choi(core, rates)), 0.0
    terms = _strongest_terms(core, rates, most)
    if count <= most:
        return canonical(terms), 0.0
    kept, whole = (dual_on_identity(Factors(f.operators, abs(f.weights))).trace().real for f in (terms, core))
    return canonical(terms), float(1 - kept / whole)
