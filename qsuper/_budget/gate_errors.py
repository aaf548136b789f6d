"""The standard errors of a gate's budget, to first order in the changes of the map and to zeroth in its floor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsuper._budget import rotation
from qsuper._budget.gate import NOTHING, ROUNDING, GateBudget, Incoherent, z_signs
from qsuper._budget.map_covariance import MapCovariance, deviation
from qsuper._budget.table import PauliTable, values_of
from qsuper._maps import pauli_basis
from qsuper._maps.pauli_channel import DEPOLARISATION, Rates, local_terms
from qsuper._noise.table import GATE_NOISES
from qsuper._support.arrays import Array, dagger, hermitian_part


class _FloorChanges(NamedTuple):
    """What the K changes of the floor do, summed over its kinds of noise."""

    any_error: Array
    """To the chance of any error, (K,)."""
    paulis: dict[int, Array]
    """To the chances of single Pauli strings, each (K,)."""
    pauli_variances: Array
    """The variance that all of it gives each string's chance, (N^2,)."""
    falls: Array | None
    """To each qubit's chance of falling, (K, qubits); None if no kind moves that."""


def _floor_changes(covariance: MapCovariance, unitary: Array, has_qubits: bool) -> _FloorChanges:
    dim = len(unitary)
    any_error = np.zeros(covariance.size)
    paulis: dict[int, Array] = {}
    variances = np.zeros(dim**2 if has_qubits else 0)
    falls = None
    for noise in GATE_NOISES:
        if noise.name not in covariance.floor:
            continue
        own = noise.budget_changes(covariance.floor[noise.name], unitary)
        any_error += own.any_error
        variances += own.pauli_variances
        for term, column in zip(own.paulis.terms.tolist(), own.paulis.values.T, strict=True):
            paulis[term] = paulis.get(term, 0) + column
        if own.falls is not None:
            falls = own.falls if falls is None else falls + own.falls
    # Global depolarisation is shared by all the strings, of which the identity is no error.
    shared = paulis.pop(DEPOLARISATION, np.zeros(covariance.size)) / dim**2
    variances += deviation(shared) ** 2
    for term, column in paulis.items():
        variances[term : term + 1] += deviation(column + shared) ** 2 - deviation(shared) ** 2
    return _FloorChanges(any_error - shared, paulis, variances, falls)


class _LeadingChanges(NamedTuple):
    """What the K changes of the core do to its leading operator."""

    weight: Array
    """To its weight, (K,)."""
    turns: Array
    """The traceless Hamiltonians by which they turn it, (K, N, N)."""
    turn_variance: float
    """For a large core, the variance of each Pauli term of such a turn."""


def _leading_changes(covariance: MapCovariance) -> _LeadingChanges:
    """The change of the Choi matrix, applied to its leading eigenvector, gives the changes of that and its weight."""
    kraus = covariance.kraus
    steps = covariance.steps
    dim = kraus.shape[-1]
    leading = kraus[np.argmax(np.linalg.norm(kraus, axis=(1, 2)))]
    norm = np.vdot(leading, leading).real
    through_steps = np.tensordot(steps, np.tensordot(kraus.conj(), leading, 2), (1, 0))
    through_kraus = np.tensordot(np.tensordot(steps.conj(), leading, 2), kraus, 1)
    moved = (through_steps + through_kraus) / (2 * norm)
    weight = covariance.of_core(np.tensordot(moved, leading.conj(), 2).real / dim)
    turns = hermitian_part(1j * moved @ dagger(leading)) * dim / norm
    turns -= np.einsum("kii->k", turns)[:, None, None] * np.eye(dim) / dim
    return _LeadingChanges(weight, turns, covariance.isotropic / (2 * norm**2))


def _undone(covariance: MapCovariance, unitary: Array) -> MapCovariance:
    """Return the covariance of the map that first undoes a unitary."""
    return covariance._replace(kraus=covariance.kraus @ dagger(unitary), steps=covariance.steps @ dagger(unitary))


def _weak_variance(covariance: MapCovariance) -> float:
    """Return the variance of the summed weights of a large core's weak operators."""
    return covariance.isotropic * (len(covariance.kraus) - 1) / covariance.kraus.shape[-1] ** 2


def _noise_in_weak_operators(covariance: MapCovariance) -> float:
    """Return the weight that noise has given the core's weak operators. None can have more than all of its own."""
    dim = covariance.kraus.shape[-1]
    rows = covariance.kraus.reshape(len(covariance.kraus), -1)
    squared_norms = np.maximum(np.linalg.norm(rows, axis=1) ** 2, 1e-300)
    steps = covariance.steps.reshape(-1, *rows.shape) / 2
    span = np.linalg.qr(rows.T)[0]
    outside = (abs(steps) ** 2).sum(axis=(0, 2)) - (abs(steps @ span.conj()) ** 2).sum(axis=(0, 2))
    noise = np.minimum(outside + covariance.isotropic * dim**2 / squared_norms, squared_norms)
    return float(np.delete(noise, np.argmax(squared_norms)).sum()) / dim


def standard_errors(budget: GateBudget, covariance: MapCovariance, target: Array) -> GateBudget:
    """Return a budget that holds the standard error of each figure."""
    covariance = _undone(covariance, target)
    turn = budget.unitary @ dagger(target)
    floor = _floor_changes(covariance, budget.unitary, bool(budget.pauli))
    leading = _leading_changes(covariance)
    errors = _errors_of_totals(budget, covariance, floor, leading, turn)
    if not budget.pauli:
        return errors

    dim = len(target)
    slopes = np.zeros((0, dim**2))
    if len(leading.turns):
        slopes = pauli_basis.coefficients(rotation.slopes(*rotation.logarithm(turn), leading.turns)).real
    hamiltonian = deviation(slopes, leading.turn_variance)
    without_rotation = _errors_of_chances(_undone(covariance, turn), floor)
    chances = np.sqrt(without_rotation**2 + (2 * values_of(budget.hamiltonian) * hamiltonian) ** 2 + hamiltonian**4)
    chances[0] = errors.infidelity
    falls = _errors_of_falls(covariance, floor, without_rotation)
    of_rates = {name: Rates(terms, deviation(changes)) for name, (terms, changes) in covariance.floor.items()}
    return replace(
        errors,
        hamiltonian=PauliTable(hamiltonian, 1),
        pauli=PauliTable(chances),
        rates=PauliTable(chances / max(1 - budget.infidelity, ROUNDING), 1),
        decay=falls,
        _parts=Incoherent(without_rotation, falls, of_rates),
        _qubits=tuple(range(len(falls))),
    )


def _errors_of_totals(
    budget: GateBudget, covariance: MapCovariance, floor: _FloorChanges, leading: _LeadingChanges, turn: Array
) -> GateBudget:
    """Return the standard errors that need no qubits. Only noise that can but add is taken beyond first order."""
    kraus = covariance.kraus
    dim = len(turn)
    leading_weight = 1 - budget.incoherent
    incoherent = leading_weight * floor.any_error - leading.weight
    fidelity_gradient = np.einsum("aii->a", kraus)[:, None, None] * np.eye(dim)
    infidelity = (1 - budget.infidelity) * floor.any_error - covariance.along(fidelity_gradient) / dim**2
    if floor.paulis:  # an error that undoes some of a large rotation helps the fidelity
        helps = abs(pauli_basis.coefficients(turn[None])[0]) ** 2
        infidelity -= sum(helps[term] * changes for term, changes in floor.paulis.items())

    # Noise in the rotation can only add to the infidelity, by the sum of its variances.
    added = leading_weight * (np.sum(abs(leading.turns) ** 2) / dim + leading.turn_variance * (dim**2 - 1))
    from_rotation = added**2 + 4 * max(budget.coherent, 0) * leading.turn_variance
    # So can noise in a weak operator, though the fit takes back half or more by shrinking it.
    from_weak = _weak_variance(covariance) + (_noise_in_weak_operators(covariance) / 2) ** 2
    from_lost_trace = covariance.isotropic * len(kraus) / dim**2 if abs(budget.leakage) > ROUNDING else 0.0
    return GateBudget(
        infidelity=float(deviation(infidelity, from_weak + from_rotation)),
        incoherent=float(deviation(incoherent, from_weak)),
        coherent=float(deviation(infidelity - incoherent, from_rotation)),
        hamiltonian=PauliTable(NOTHING),
        pauli=PauliTable(NOTHING),
        unitary=np.full((dim, dim), (added / dim) ** 0.5),
        rates=PauliTable(NOTHING),
        decay=NOTHING,
        leakage=float(deviation(covariance.along(kraus) / dim, from_lost_trace)),
    )


def _errors_of_chances(covariance: MapCovariance, floor: _FloorChanges) -> Array:
    """Return the standard error of the chance of each Pauli error, (N^2,), for a map whose rotation is undone."""
    coefficients, steps = covariance.in_paulis()
    of_core = (coefficients.conj() * steps).real.sum(axis=1)
    variances = floor.pauli_variances.copy()
    if len(steps):  # a weak operator and a rate can trade places
        for term, of_floor in floor.paulis.items():
            variances[term] += 2 * of_core[:, term] @ of_floor
    squares = abs(coefficients) ** 2
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
    return deviation(of_core, variances + 2 * covariance.isotropic * shares.sum(axis=0) / len(variances))


def _errors_of_falls(covariance: MapCovariance, floor: _FloorChanges, of_chances: Array) -> Array:
    """Return the standard error of each qubit's chance of falling from 1 to 0."""
    dim = covariance.kraus.shape[-1]
    changes = covariance.along(z_signs(dim)[:, None, :, None] * covariance.kraus) / dim
    if floor.falls is not None:
        return deviation(changes + floor.falls, _weak_variance(covariance))
    # A fit that has no term for it knows it about as well as the X and Y errors that come with it.
    of_x_errors = of_chances[local_terms(changes.shape[1])[::3]]
    return deviation(changes, 8 * of_x_errors**2 + _weak_variance(covariance))
