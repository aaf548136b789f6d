"""A core and its floor, written out as operators."""

import numpy as np

from qsuper._maps import dense, floor, pauli_basis
from qsuper._maps.factors import Factors, canonical, dual_on_identity, lindblad_parts, lindbladian
from qsuper._support.arrays import Array

MOST_OPERATORS = 1024
_MOST_BYTES = 2**28


def most_operators(dim: int) -> int:
    return max(min(MOST_OPERATORS, _MOST_BYTES // (16 * dim**2)), 1)


def whole_choi(core: Factors, rates: Array) -> Array:
    dim = core.dim
    blocks = dense.choi(core).reshape((dim,) * 4)
    for row in blocks:
        row[:] = floor.applied(rates, row.swapaxes(0, 1)).swapaxes(0, 1)
    return blocks.reshape(dim**2, -1)


def term_count(core: Factors, rates: Array) -> int:
    """An upper bound on the rank."""
    errors = (
        core.dim**2 if rates[-1] else np.prod(np.minimum(2 ** np.count_nonzero(rates[:-1].reshape(-1, 3), axis=1), 4))
    )
    return int(min(core.size * errors, core.dim**2))


def _strongest_terms(core: Factors, rates: Array, count: int) -> Factors:
    dim, sizes = core.dim, core.weights * np.linalg.norm(core.rows, axis=1) ** 2
    if len(rates) == 1:
        return core.scaled(np.exp(-rates[0]))
    chances = floor.error_chances(rates)
    errors = np.argsort(-chances, kind="stable")[: min(count, np.count_nonzero(chances > 1e-15))]
    order = np.argsort(-abs(np.outer(chances[errors], sizes)).ravel(), kind="stable")[:count]
    errors, which = errors[order // core.size], order % core.size
    operators = pauli_basis.strings_times(*pauli_basis.masks(errors, dim.bit_length() - 1), core.operators[which])
    return Factors(operators, chances[errors] * core.weights[which])


def expanded(core: Factors, blocks: Array) -> tuple[Factors, float]:
    """The whole map in canonical form, or its strongest terms, and the share of its weight that is left out."""
    if floor.is_dissipator(blocks):
        return canonical(lindbladian(*lindblad_parts(core.plus(floor.dissipator(blocks, core.dim))))), 0.0
    rates, dim = blocks.ravel(), core.dim
    count, most = term_count(core, rates), max(most_operators(dim), core.size)
    if count == dim**2 <= most:
        return dense.choi_factors(whole_choi(core, rates)), 0.0
    terms = _strongest_terms(core, rates, most)
    if count <= most:
        return canonical(terms), 0.0
    kept, whole = (dual_on_identity(Factors(f.operators, abs(f.weights))).trace().real for f in (terms, core))
    return canonical(terms), float(1 - kept / whole)
