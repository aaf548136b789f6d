"""A core and the Pauli channel after it, written out as operators."""

import numpy as np

from qsuper._maps import dense, pauli_basis, pauli_channel
from qsuper._maps.factors import Factors, canonical, dual_on_identity
from qsuper._maps.pauli_channel import Rates
from qsuper._support.arrays import Array
from qsuper._support.memory import KEPT_BYTES

MOST_OPERATORS = 1024


def most_operators(dim: int) -> int:
    """Return how many operators of this dimension an expansion may hold."""
    return max(min(MOST_OPERATORS, KEPT_BYTES // (16 * dim**2)), 1)


def whole_choi(core: Factors, rates: Rates) -> Array:
    """Return the Choi matrix, (N^2, N^2), of the core followed by the Pauli channel."""
    dim = core.dim
    blocks = dense.choi(core).reshape((dim,) * 4)
    for row in blocks:
        row[:] = pauli_channel.applied(rates, row.swapaxes(0, 1)).swapaxes(0, 1)
    return blocks.reshape(dim**2, -1)


def term_count(core: Factors, rates: Rates) -> int:
    """Return an upper bound on the rank of the core followed by the Pauli channel."""
    return min(core.size * pauli_channel.error_count(rates, core.dim), core.dim**2)


def _strongest_terms(core: Factors, rates: Rates, count: int) -> Factors:
    """Return the `count` strongest products of a Pauli error with an operator of the core."""
    if not rates.terms.any():
        return core.scaled(np.exp(-rates.values.sum()))
    dim = core.dim
    probabilities = pauli_channel.error_chances(rates, dim)
    error_count = min(count, pauli_channel.error_count(rates, dim))
    likeliest = np.argsort(-probabilities, kind="stable")[:error_count]

    sizes = core.weights * np.linalg.norm(core.rows, axis=1) ** 2
    strengths = abs(np.outer(probabilities[likeliest], sizes))
    strongest = np.argsort(-strengths.ravel(), kind="stable")[:count]
    errors = likeliest[strongest // core.size]
    in_core = strongest % core.size

    x, z = pauli_basis.masks(errors, dim.bit_length() - 1)
    operators = pauli_basis.strings_times(x, z, core.operators[in_core])
    return Factors(operators, probabilities[errors] * core.weights[in_core])


def _total_weight(factors: Factors) -> float:
    """Return sum_a |w_a| tr(A_a^H A_a)."""
    return dual_on_identity(Factors(factors.operators, abs(factors.weights))).trace().real


def expanded(core: Factors, rates: Rates) -> tuple[Factors, float]:
    """Return the whole map in canonical form, or its strongest terms, and the share of its weight that is left out."""
    count = term_count(core, rates)
    most = max(most_operators(core.dim), core.size)
    if count == core.dim**2 <= most:
        return dense.choi_factors(whole_choi(core, rates)), 0.0
    terms = _strongest_terms(core, rates, most)
    if count <= most:
        return canonical(terms), 0.0
    left_out = float(1 - _total_weight(terms) / _total_weight(core))
    return canonical(terms), left_out
