"""A map from any connected set of blocks, by synchronising the gauges of its columns over U(r+, r-).

This solves equation (3.23) of the paper.
With an orthonormal basis U_k of each row's column space, K_kl = U_k C_kl U_l^H and C_kl = G_k S G_l^H.
So G_k = C_kl C_ll^-1 G_l along every edge, whatever the signature of S, and the G_k span the null
space of a connection Laplacian.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors, diagonalised
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._paper.projection import orthonormal
from qsuper._selection.rank_path import Candidate, choose_rank
from qsuper._selection.thresholds import RESTARTS
from qsuper._starts.variable_projection import ColumnSpace
from qsuper._support.arrays import Array, dagger, hermitian_part

_TOLERANCE = 1e-3


class Synchronised(NamedTuple):
    point: Factors
    even: bool
    """Whether every row showed the full rank."""
    largest: int
    """The highest rank that every row could have shown."""


def _row_problem(
    model: BlockwiseOperator, values: Array, noise: Gaussian, row: int, rng: np.random.Generator
) -> ColumnSpace:
    root = np.linalg.cholesky(model.block_row_covariance(noise.state_variances(), row))
    blocks = scipy.linalg.solve_triangular(root, model.block_row(values, row)[1], lower=True)
    variance = None if noise.variance is None else noise.variance / 2
    return ColumnSpace(model.observables, blocks[None], variance, _TOLERANCE, rng)


def _column_spaces(problems: list[ColumnSpace], cap: int | None) -> tuple[list[Candidate], bool]:
    fits = [choose_rank(problem, problem.fit(problem.spectral_start(cap or 1)), cap).chosen for problem in problems]
    for problem in problems:
        problem.forget()
    sizes = sorted(fit.rank for fit in fits)
    size = min(sizes[3 * len(sizes) // 4], *(problem.largest for problem in problems))
    typical = float(np.median([fit.variance for fit in fits if fit.rank >= size]))
    for row, problem in enumerate(problems):
        fit = fits[row]
        if fit.rank != size:
            start = problem.reduced(fit, size).parameters if fit.rank > size else problem.enlarged(fit, size - fit.rank)
            fit = problem.fit(start)
        for _ in range(RESTARTS + 1):
            if problem.is_exact(fit) or (fit.variance <= 3 * typical and problem.explains(fit)):
                break
            fit = min(fit, problem.fit(problem.random_start(size)), key=lambda candidate: candidate.loss)
        fits[row] = fit
        problem.forget()
    return fits, sizes[0] >= size


def _cores(model: BlockwiseOperator, values: Array, spaces: Array) -> dict[tuple[int, int], Array]:
    """Each C_kl by least squares on its r^2 entries."""
    size, cores = spaces.shape[1], {}
    for row, space in enumerate(spaces):
        stacked = model.observables.around(space[None])
        for column, block in zip(*model.block_row(values, row), strict=True):
            units = np.einsum("ac,bi->abci", np.eye(size), spaces[column]).reshape(size**2, size, -1)
            cores[row, int(column)] = np.linalg.lstsq(stacked.forward(units)[0].T, block)[0].reshape(size, size)
    return cores


def synchronise(
    model: BlockwiseOperator, values: Array, noise: Gaussian, cap: int | None, rng: np.random.Generator
) -> Synchronised:
    dim = model.dim
    problems = [_row_problem(model, values, noise, row, rng) for row in range(dim)]
    fits, even = _column_spaces(problems, cap)
    spaces = np.concatenate([orthonormal(fit.parameters) for fit in fits])
    cores, size = _cores(model, values, spaces), spaces.shape[1]

    inverses = [np.linalg.pinv(hermitian_part(cores[row, row]), rcond=1e-10, hermitian=True) for row in range(dim)]
    laplacian = np.zeros((dim, size, dim, size), complex)
    for (row, column), core in cores.items():
        if row != column:
            transport = core @ inverses[column]
            # Whitening keeps an edge into a nearly singular block from dominating the rest.
            root = np.linalg.cholesky(np.eye(size) + transport @ dagger(transport))
            edge = np.linalg.solve(root, np.hstack([np.eye(size), -transport]))
            ends = [row, column]
            laplacian[np.ix_(ends, range(size), ends, range(size))] += (dagger(edge) @ edge).reshape(2, size, 2, size)
    gauges = scipy.linalg.eigh(laplacian.reshape(dim * size, -1), subset_by_index=(0, size - 1))[1].reshape(
        dim, size, size
    )

    system = np.concatenate([np.kron(gauges[row], gauges[column].conj()) for row, column in cores])
    signature = np.linalg.lstsq(system, np.concatenate([core.ravel() for core in cores.values()]))[0].reshape(
        size, size
    )
    point = diagonalised(model.operators(gauges.swapaxes(1, 2) @ spaces), hermitian_part(signature))
    return Synchronised(point, even, min(problem.largest for problem in problems))
