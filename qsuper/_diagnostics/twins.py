"""An operator with few output states, such as the decay of one level, is seen by few of the measured Pauli strings.

A Pauli P that commutes with all of those takes the operator E to a twin P E, which gives the very same values.
"""

import math

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors, canonical, frobenius_norm, lindblad_parts
from qsuper._maps.pauli_channel import signed_sums
from qsuper._models.parameters import Parameters
from qsuper._selection.floors import is_generator
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import ALLOWANCE, SUSPECT
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.linalg import matmul

_POWER_STEPS = 3  # the start is nearly right wherever there is such an operator
_FAINT = 0.1  # of the largest singular value; what lies below is taken for noise


def narrow_operators(operators: Array, rng: np.random.Generator) -> Array:
    """Return the mixtures, (count, r), of orthonormal operators that take much of their norm from a single state.

    The one of each mixture's singular values that is largest then far exceeds that of a random matrix.
    """
    count, dim, _ = operators.shape
    mixtures = np.eye(count, dtype=complex)
    outputs = complex_normal(rng, count, dim)
    for _ in range(_POWER_STEPS):
        inputs = np.einsum("ab,bai->ai", mixtures, matmul(outputs.conj()[None], operators)).conj()
        inputs /= np.linalg.norm(inputs, axis=1, keepdims=True) + 1e-300
        images = matmul(inputs, operators.reshape(-1, dim).T).reshape(count, count, dim)
        shares, vectors = np.linalg.eigh(images.conj() @ images.swapaxes(1, 2))
        mixtures = vectors[:, :, -1]
        outputs = np.einsum("ab,abi->ai", mixtures, images)
    return mixtures[shares[:, -1] > min(0.9, SUSPECT / dim)]


def _twin_distance(fit: Fitted, operator: Array, weight: float, strings: Array) -> float:
    """Return how far the furthest twin of one operator of unit norm lies, among those that fit as well."""
    dim = len(operator)
    left, singular_values, right = np.linalg.svd(operator)
    rank = np.count_nonzero(singular_values > _FAINT * singular_values[0])
    clean = left[:, :rank] * singular_values[:rank] @ right[:rank]
    values = fit.objective.model.at(Parameters(Factors(clean[None], np.array([weight])))).values
    seen = values * fit.iterate.weights.weigh(values)
    by_string = np.bincount(np.broadcast_to(strings, seen.shape).ravel(), seen.ravel(), dim**2)
    # Where P anticommutes with a string, the twin's values change sign. Noise in the operator does that too.
    rises = 2 * (by_string.sum() - signed_sums(by_string))
    fits_as_well = rises <= ALLOWANCE * 4 * (2 * rank * dim) * max(fit.residual.variance, 1e-14 * by_string.sum())
    overlaps = dim * abs(pauli_basis.coefficients((clean @ dagger(clean))[None])[0]) / energy(clean)
    return weight * math.sqrt(2 * max(1 - overlaps[fits_as_well].min() ** 2, 0))


def twin_distance(fit: Fitted) -> float:
    """Return the relative distance to a map that differs by a twin and fits as well; zero if there is none."""
    experiment = fit.objective.model.experiment
    if fit.search.policy.trusts_start or not experiment.on_qubits:  # such a start has found no narrow operator
        return 0.0
    core = fit.parameters.core
    core = lindblad_parts(core)[1] if is_generator(fit.objective) else canonical(core)
    strings = experiment.observables_of(fit.objective.model.rows)
    furthest = 0.0
    for mixture in narrow_operators(core.operators, fit.search.rng) if core.size else ():
        weight = 1 / (abs(mixture) ** 2 @ (1 / abs(core.weights)))  # the most that the core holds of it
        furthest = max(furthest, _twin_distance(fit, np.tensordot(mixture, core.operators, 1), weight, strings))
    return furthest and furthest / frobenius_norm(fit.objective.model.summed(fit.parameters))
