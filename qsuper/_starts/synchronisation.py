"""A map from any connected set of blocks, by synchronising the gauges of its columns over U(r+, r-).

This solves equation (3.23) of the paper.
With an orthonormal basis U_k of each row's column space, K_kl = U_k C_kl U_l^H and C_kl = G_k S G_l^H.
So G_k = C_kl C_ll^-1 G_l along every edge, whatever the signature of S, and the G_k span the null
space of a connection Laplacian.

Only the U_k take an iteration, on the normal equations that the kernels build. The rest is small linear algebra.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors, diagonalised
from qsuper._selection.decisions import Candidate, try_starts
from qsuper._selection.rank_path import choose_rank
from qsuper._selection.thresholds import RESTARTS
from qsuper._starts.variable_projection import ColumnSpace
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._paper.projection import orthonormal

_TOLERANCE = 1e-3


class Synchronised(NamedTuple):
    """A map that was put together from its blocks, and what the rows showed of its rank."""

    point: Factors
    all_full_rank: bool
    """Whether every row showed the full rank."""
    largest: int
    """The highest rank that every row could have shown."""


def synchronise(
    model: BlockwiseOperator, values: Array, noise: Gaussian, cap: int | None, rng: np.random.Generator
) -> Synchronised:
    """Return the map, of rank at most `cap`, that agrees with the measured blocks."""
    problems = [_row_problem(model, values, noise, row, rng) for row in range(model.dim)]
    fits, all_full_rank = _column_spaces(problems, cap)
    spaces = np.concatenate([orthonormal(fit.parameters) for fit in fits])  # U_k
    couplings = _couplings(model, values, spaces)  # C_kl
    gauges = _gauges(couplings, model.dim, spaces.shape[1])  # G_k
    signature = _signature(couplings, gauges)  # S

    # K_kl = (U_k G_k) S (U_l G_l)^H, for the blocks that were not measured too.
    operators = model.operators(gauges.swapaxes(1, 2) @ spaces)
    largest = min(problem.largest for problem in problems)
    return Synchronised(diagonalised(operators, signature), all_full_rank, largest)


def _row_problem(
    model: BlockwiseOperator, values: Array, noise: Gaussian, row: int, rng: np.random.Generator
) -> ColumnSpace:
    """Return the problem of fitting U_k to the measured blocks of one row, with their noise whitened."""
    shared, own = model.block_row_noise(noise.state_variances(), row)
    root = np.linalg.cholesky(np.outer(shared, shared.conj()) + np.diag(own))
    _, blocks = model.block_row(values, row)
    whitened = scipy.linalg.solve_triangular(root, blocks, lower=True)
    variance = None if noise.variance is None else noise.variance / 2
    return ColumnSpace(model.observables, whitened[None], variance, _TOLERANCE, rng)


def _column_spaces(problems: list[ColumnSpace], cap: int | None) -> tuple[list[Candidate], bool]:
    """Return a fit of each row's U_k, all of one rank, and whether every row showed that rank on its own.

    The common rank is the upper quartile of the rows' own.
    """
    fits = []
    for problem in problems:
        first = problem.fit(problem.spectral_start(cap or 1))
        fits.append(choose_rank(problem, first, cap).chosen)
    for problem in problems:
        problem.forget()

    ranks = sorted(fit.rank for fit in fits)
    largest = min(problem.largest for problem in problems)
    rank = min(ranks[3 * len(ranks) // 4], largest)
    typical_variance = float(np.median([fit.variance for fit in fits if fit.rank >= rank]))
    for row, problem in enumerate(problems):
        fits[row] = _at_rank(problem, fits[row], rank, typical_variance)
        problem.forget()
    return fits, ranks[0] >= rank


def _at_rank(problem: ColumnSpace, fit: Candidate, rank: int, typical_variance: float) -> Candidate:
    """Return a row's fit at the common rank. While it is far worse than the other rows', random starts are tried."""
    if fit.rank > rank:
        fit = problem.fit(problem.reduced(fit, rank).parameters)
    elif fit.rank < rank:
        fit = problem.fit(problem.enlarged(fit, rank - fit.rank))

    def explains(best: Candidate) -> bool:
        return problem.is_exact(best) or (best.variance <= 3 * typical_variance and problem.explains(best))

    restarts = (problem.fit(problem.random_start(rank)) for _ in range(RESTARTS + 1))
    return try_starts(itertools.chain([fit], restarts), explains)[0]


def _couplings(model: BlockwiseOperator, values: Array, spaces: Array) -> dict[tuple[int, int], Array]:
    """Return C_kl, (r, r), for each measured block (k, l), by least squares. `spaces` holds the U_k, (N, r, N)."""
    rank = spaces.shape[1]
    couplings = {}
    for row, space in enumerate(spaces):
        sensing = model.observables.around(space[None])
        columns, blocks = model.block_row(values, row)
        for column, block in zip(columns, blocks, strict=True):
            # The V of the block for which one entry of C_kl is 1, for each entry in turn.
            units = np.einsum("ac,bi->abci", np.eye(rank), spaces[column]).reshape(rank**2, rank, -1)
            design_matrix = sensing.forward(units)[0].T
            entries = np.linalg.lstsq(design_matrix, block)[0]
            couplings[row, int(column)] = entries.reshape(rank, rank)
    return couplings


def _gauges(couplings: dict[tuple[int, int], Array], dim: int, rank: int) -> Array:
    """Return the G_k, (N, r, r), as the r lowest eigenvectors of the connection Laplacian."""
    identity = np.eye(rank)
    diagonal = [hermitian_part(couplings[row, row]) for row in range(dim)]
    inverses = [np.linalg.pinv(coupling, rcond=1e-10, hermitian=True) for coupling in diagonal]
    laplacian = np.zeros((dim, rank, dim, rank), complex)
    for (row, column), coupling in couplings.items():
        if row == column:
            continue
        # Each edge asks that G_k - transport @ G_l vanish.
        transport = coupling @ inverses[column]
        # Whitening keeps an edge into a nearly singular block from dominating the rest.
        root = np.linalg.cholesky(identity + transport @ dagger(transport))
        edge = np.linalg.solve(root, np.hstack([identity, -transport]))
        ends = [row, column]
        laplacian[np.ix_(ends, range(rank), ends, range(rank))] += (dagger(edge) @ edge).reshape(2, rank, 2, rank)
    _, vectors = scipy.linalg.eigh(laplacian.reshape(dim * rank, -1), subset_by_index=(0, rank - 1))
    return vectors.reshape(dim, rank, rank)


def _signature(couplings: dict[tuple[int, int], Array], gauges: Array) -> Array:
    """Return the Hermitian S, (r, r), that best fits C_kl = G_k S G_l^H on all the measured blocks."""
    design_matrix = np.concatenate([np.kron(gauges[row], gauges[column].conj()) for row, column in couplings])
    targets = np.concatenate([coupling.ravel() for coupling in couplings.values()])
    entries = np.linalg.lstsq(design_matrix, targets)[0]
    return hermitian_part(entries.reshape(gauges.shape[1:]))
