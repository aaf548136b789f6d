"""The algebra of maps in factored form, without checks. Solvers work on these."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from qsuper._support.arrays import Array, dagger, energy, hermitian_part
from qsuper._support.linalg import adjoint_times, matmul, row_overlaps, thin_qr
from qsuper._support.memory import require_memory

ROUNDING = 1e-14
_LONG_ROWS = 4096


class Factors(NamedTuple):
    """The map rho -> sum_a weights[a] A_a rho A_a^H, with operators (r, N, N) and real weights (r,). r may be 0."""

    operators: Array
    weights: Array

    @property
    def dim(self) -> int:
        return self.operators.shape[-1]

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def rows(self) -> Array:
        """The operators, each flattened to a row, (r, N^2)."""
        return self.operators.reshape(self.size, self.dim**2)

    def take(self, which: Array | slice) -> "Factors":
        return Factors(self.operators[which], self.weights[which])

    def scaled(self, factor: float) -> "Factors":
        return Factors(self.operators, factor * self.weights)

    def plus(self, other: "Factors") -> "Factors":
        return Factors(np.concatenate([self.operators, other.operators]), np.concatenate([self.weights, other.weights]))

    def choi(self) -> Array:
        """Return the Choi matrix, (N^2, N^2), on operators that are flattened row by row."""
        return (self.rows.T * self.weights) @ self.rows.conj()

    def roots(self) -> Array:
        """Return the operators sqrt(|w_a|) A_a, (r, N, N)."""
        return np.sqrt(abs(self.weights))[:, None, None] * self.operators


def zero_map(dim: int) -> Factors:
    return Factors(np.empty((0, dim, dim), complex), np.empty(0))


def identity_map(dim: int) -> Factors:
    return Factors(np.eye(dim, dtype=complex)[None], np.ones(1))


def _triangular(rows: Array) -> tuple[Array, Array, Array]:
    """Return B, R and W such that W @ B has orthonormal rows Q, and the given rows are R^T Q.

    Long rows that are far from dependent are their own B, by the Cholesky factor of their overlaps.
    """
    if rows.shape[1] >= _LONG_ROWS:
        overlaps = row_overlaps(rows).conj()
        norms = np.sqrt(overlaps.diagonal().real)
        if norms.all() and np.linalg.eigvalsh(overlaps / norms / norms[:, None])[0] > 1e-2:
            triangle = dagger(np.linalg.cholesky(overlaps))
            return rows, triangle, np.linalg.inv(triangle).T
    basis, triangle = thin_qr(rows.T)
    return basis.T, triangle, np.eye(len(triangle))


def diagonalised(operators: Array, core: Array) -> Factors:
    """Return the map sum_ab core[a, b] A_a rho A_b^H on orthonormal operators, largest weights first.

    Weights at the level of rounding are dropped.
    """
    count, dim, _ = operators.shape
    if count == 0:
        return zero_map(dim)
    basis, triangle, unmixing = _triangular(operators.reshape(count, -1))
    weights, rotation = np.linalg.eigh(hermitian_part(triangle @ core @ dagger(triangle)))
    norms = np.linalg.norm(triangle, axis=0)
    rounding = ROUNDING / 10 * (norms @ abs(core) @ norms)
    order = np.argsort(-abs(weights))
    kept = order[abs(weights[order]) > rounding]
    rows = matmul(rotation[:, kept].T @ unmixing, basis)
    return Factors(rows.reshape(len(kept), dim, dim), weights[kept])


def canonical(factors: Factors) -> Factors:
    """Return the same map on orthonormal operators, largest weights first: the Choi matrix's eigendecomposition."""
    return diagonalised(factors.operators, np.diag(factors.weights))


def moved(point: Factors, step: Array, partners: Array) -> Factors:
    """Return the canonical form of point + (sum_a step_a rho partners_a^H + its adjoint) / 2."""
    swap = np.kron([[0, 0.5], [0.5, 0]], np.eye(len(step)))
    core = scipy.linalg.block_diag(np.diag(point.weights), swap) if point.size else swap
    return diagonalised(np.concatenate([point.operators, step, partners]), core)


def composed(second: Factors, first: Factors) -> Factors:
    """Return the map second∘first, in at most N^2 terms."""
    dim = first.dim
    count = min(second.size * first.size, 2 * dim**2 + first.size)
    require_memory(64 * count * dim**2, f"A product of {count:,} operators", "Compose the cores of the fits.")
    total = zero_map(dim)
    for operator, weight in zip(second.operators, second.weights, strict=True):
        total = total.plus(Factors(operator @ first.operators, weight * first.weights))
        if total.size > 2 * dim**2:
            total = canonical(total)
    return canonical(total) if total.size > dim**2 else total


def frobenius_norm(factors: Factors) -> float:
    """Return the Frobenius norm of the Choi matrix."""
    if not factors.size:
        return 0.0
    triangle = _triangular(factors.rows)[1]
    return float(np.linalg.norm(triangle * factors.weights @ dagger(triangle)))


def distance(first: Factors, second: Factors) -> float:
    """Return the Frobenius distance between the two Choi matrices."""
    return frobenius_norm(first.plus(second.scaled(-1)))


def sum_of_products(left: Array, right: Array) -> Array:
    """Return sum_a left_a^H right_a, (N, N)."""
    dim = left.shape[-1]
    return adjoint_times(left.reshape(-1, dim), right.reshape(-1, dim))


def dual_on_identity(factors: Factors) -> Array:
    """Return sum_a w_a A_a^H A_a, (N, N). It is the identity for a channel, and zero for a Lindbladian."""
    return sum_of_products(factors.operators, factors.weights[:, None, None] * factors.operators)


def drift_operator(hamiltonian: Array, jumps: Factors) -> Array:
    """Return the drift G = -iH - sum_a w_a J_a^H J_a / 2, (N, N)."""
    return -1j * hamiltonian - 0.5 * dual_on_identity(jumps)


def lindbladian(hamiltonian: Array, jumps: Factors) -> Factors:
    """Return the generator G rho + rho G^H + sum_a w_a J_a rho J_a^H. Its first two terms hold the drift G."""
    dim = len(hamiltonian)
    drift = drift_operator(hamiltonian, jumps)
    # Giving G the norm of the identity keeps the two terms from cancelling, whatever the units.
    size = float(np.linalg.norm(drift)) / dim**0.5
    drift *= 0.5**0.5 / (size or 1.0)
    operators = np.concatenate([[drift], [-drift], jumps.operators])
    _diagonals(operators[:2])[:] += 0.5**0.5
    return Factors(operators, np.concatenate([[size, -size], jumps.weights]))


def _diagonals(operators: Array) -> Array:
    """Return a view of the diagonal of each operator, (r, N), that can be written to."""
    return np.einsum("aii->ai", operators)


def lindblad_parts(factors: Factors) -> tuple[Array, Factors]:
    """Return a generator's traceless Hamiltonian, (N, N), and its traceless jumps in canonical form."""
    weights = factors.weights
    traceless = Factors(factors.operators.astype(complex, order="C"), weights)
    means = _diagonals(traceless.operators).mean(axis=1)
    _diagonals(traceless.operators)[:] -= means[:, None]
    drift = (weights * means.conj() @ traceless.rows).reshape(factors.dim, -1)
    squared_norms = np.array([energy(operator) for operator in factors.operators])
    # The two terms of a drift cancel here. Without them the rows are independent, and so quicker to diagonalise.
    is_paired = factors.size > 1 and weights[0] == -weights[1]
    if is_paired and energy(traceless.rows[0] + traceless.rows[1]) <= ROUNDING**2 * squared_norms[0]:
        traceless = traceless.take(slice(2, None))
    jumps = canonical(traceless)
    return hermitian_part(1j * drift), jumps.take(abs(jumps.weights) > ROUNDING * (abs(weights) @ squared_norms))


def fastest_rates(generator: Factors) -> tuple[float, float]:
    """Return the spread of the Hamiltonian's eigenvalues, and the fastest rate of decay."""
    hamiltonian, jumps = lindblad_parts(generator)
    damping = dual_on_identity(Factors(jumps.operators, abs(jumps.weights)))
    return float(np.ptp(np.linalg.eigvalsh(hamiltonian))), float(np.linalg.eigvalsh(damping)[-1])
