"""The yardstick: the paper's ALS-I in plain NumPy, with shared normal equations and dense observables."""

import numpy as np
import scipy.linalg

import qsuper as qs
from qsuper._maps.paulis import LETTERS, MATRICES


def as_matrices(observables):
    if not isinstance(observables[0], str):
        return observables
    stack = np.ones((len(observables), 1, 1))
    for letters in zip(*observables, strict=True):
        factors = MATRICES[[LETTERS.index(letter) for letter in letters]]
        stack = np.einsum("mij,mkl->mikjl", stack, factors).reshape(len(stack), 2 * stack.shape[1], -1)
    return stack


def _least_squares(matrix, sides):
    adjoint = matrix.conj().T
    return np.linalg.solve(adjoint @ matrix, adjoint @ sides)


def als_i(matrices, values, rank, blocks=7, seed=0):
    rng, (count, dim, _) = np.random.default_rng(seed), matrices.shape
    diagonal, plus, minus = np.split(values, [dim, 2 * dim - 1])
    row = np.vstack([diagonal[0], plus - 1j * minus - (1 - 1j) * (diagonal[0] + diagonal[1:]) / 2])
    subset, tall = row[[0, *(1 + rng.permutation(dim - 1)[: blocks - 1])]], matrices.reshape(-1, dim)

    def right_factor(left, data):
        system = (tall @ left).reshape(count, -1)
        solution = _least_squares(system, data.T)
        return solution.conj().reshape(dim, rank, -1), np.linalg.norm(system @ solution - data.T) ** 2

    def left_factor(right):
        system = (tall @ right.reshape(dim, -1)).reshape(count, dim * rank, -1).transpose(2, 0, 1)
        return _least_squares(system.reshape(subset.size, -1).conj(), subset.ravel()).reshape(dim, rank)

    left, losses = rng.normal(size=(dim, rank)) + 1j * rng.normal(size=(dim, rank)), [np.inf]
    velocity = np.zeros_like(left)
    while len(losses) < 3 or (abs(losses[-2] / losses[-1] - 1) > 1e-4 and len(losses) < 500):
        right, loss = right_factor(left + velocity, subset)
        if loss >= 1.2 * losses[-1]:
            right, loss = right_factor(left, subset)
        velocity = left_factor(right) - left
        left = left + velocity
        losses.append(loss)
    left = scipy.linalg.orth(left)
    right = right_factor(left, row)[0]
    overlap = left.conj().T @ right[:, :, 0]
    core, mixing = np.linalg.eigh(overlap + overlap.conj().T)
    return qs.Superoperator(np.einsum("ial,ab->bil", right, mixing), 2 / core)
