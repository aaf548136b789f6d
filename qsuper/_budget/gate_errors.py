"""The standard errors of a gate's budget."""

from dataclasses import replace

import numpy as np

from qsuper._budget import rotation
from qsuper._budget.gate import DUST, NOTHING, GateBudget, z_signs
from qsuper._budget.map_covariance import MapCovariance, deviation
from qsuper._budget.table import PauliTable
from qsuper._maps import pauli_basis
from qsuper._maps.pauli_channel import DEPOLARISATION, local_terms
from qsuper._support.arrays import Array, dagger, hermitian_part


def _floor_changes(
    covariance: MapCovariance, unitary: Array, has_qubits: bool
) -> tuple[Array, dict[int, Array], Array]:
    """The changes of the chance of any error, (K,); those of single Paulis; and the variance of each Pauli's."""
    dim, total, columns = len(unitary), np.zeros(covariance.size), dict[int, Array]()
    variances = np.zeros(dim**2 * has_qubits)
    for name, (terms, changes) in covariance.floor.items():
        total += changes.sum(axis=1) / (2 if name == "decay" else 1)
        if name == "decay":  # it holds X and Y errors, with a quarter of its chance each
            terms = local_terms(dim.bit_length() - 1).reshape(-1, 3)[terms, :2].ravel()
            changes = np.repeat(changes / 4, 2, axis=1)
        if name == "before":  # the gate moves these to other strings
            strings = pauli_basis.strings_times(
                *pauli_basis.masks(terms, dim.bit_length() - 1), dagger(unitary)[None].repeat(len(terms), 0)
            )
            variances += deviation(changes) ** 2 @ abs(pauli_basis.coefficients(unitary @ strings)) ** 4
            continue
        for term, column in zip(terms.tolist(), changes.T, strict=True):
            columns[term] = columns.get(term, 0) + column
    spread_out = columns.pop(DEPOLARISATION, np.zeros(covariance.size)) / dim**2
    variances += deviation(spread_out) ** 2
    for term, column in columns.items():
        variances[term : term + 1] += deviation(column + spread_out) ** 2 - deviation(spread_out) ** 2
    return total - spread_out, columns, variances


def standard_errors(budget: GateBudget, covariance: MapCovariance, target: Array) -> GateBudget:
    """To first order in the changes, and to zeroth in the floor. Only noise in the rotation is taken further."""
    covariance = covariance._replace(kraus=covariance.kraus @ dagger(target), steps=covariance.steps @ dagger(target))
    (kraus, steps, floor, even, _), dim, turn = covariance, len(target), budget.unitary @ dagger(target)
    first, weak = kraus[np.argmax(np.linalg.norm(kraus, axis=(1, 2)))], len(kraus) - 1
    size, kept = np.vdot(first, first).real, 1 - budget.incoherent
    any_error, of_paulis, chance_variances = _floor_changes(covariance, budget.unitary, bool(budget.pauli))

    # The change of the Choi matrix, applied to its leading eigenvector, gives the changes of that and of its weight.
    overlaps, step_overlaps = np.tensordot(kraus.conj(), first, 2), np.tensordot(steps.conj(), first, 2)
    moved = (np.tensordot(steps, overlaps, (1, 0)) + np.tensordot(step_overlaps, kraus, 1)) / (2 * size)
    incoherent = kept * any_error - covariance.of_core(np.tensordot(moved, first.conj(), 2).real / dim)
    turns = hermitian_part(1j * moved @ dagger(first)) * dim / size
    turns -= np.einsum("kii->k", turns)[:, None, None] * np.eye(dim) / dim
    even_turn, even_weights = even / (2 * size**2), even * weak / dim**2

    # Noise in the rotation can only add to the infidelity, by the sum of its variances.
    added = kept * (np.sum(abs(turns) ** 2) / dim + even_turn * (dim**2 - 1))
    infidelity = (1 - budget.infidelity) * any_error - covariance.along(
        np.einsum("aii->a", kraus)[:, None, None] * np.eye(dim)
    ) / dim**2
    if of_paulis:  # an error that undoes some of a large rotation helps the fidelity
        helps = abs(pauli_basis.coefficients(turn[None])[0]) ** 2
        infidelity -= sum(helps[term] * changes for term, changes in of_paulis.items())
    of_turns = added**2 + 4 * max(budget.coherent, 0) * even_turn
    totals = (
        float(deviation(infidelity, even_weights + of_turns)),
        float(deviation(incoherent, even_weights)),
        float(deviation(infidelity - incoherent, of_turns)),
    )
    is_lossy = abs(budget.leakage) > DUST
    leakage = float(deviation(covariance.along(kraus) / dim, is_lossy * even * len(kraus) / dim**2))
    empty, entries = PauliTable(NOTHING), np.full((dim, dim), (added / dim) ** 0.5)
    errors = GateBudget(*totals, empty, empty, entries, empty, NOTHING, leakage)
    if not budget.pauli:
        return errors

    slopes = np.zeros((0, dim**2))
    if len(turns):
        slopes = pauli_basis.coefficients(rotation.slopes(*rotation.logarithm(turn), turns)).real
    hamiltonian = deviation(slopes, even_turn)
    own, changes = covariance._replace(kraus=kraus @ dagger(turn), steps=steps @ dagger(turn)).in_paulis()
    of_core = (own.conj() * changes).real.sum(axis=1)
    for term, of_floor in of_paulis.items() if len(steps) else ():  # a weak operator and a rate can trade places
        chance_variances[term] += 2 * of_core[:, term] @ of_floor
    shares = abs(own) ** 2 / np.maximum(np.sum(abs(own) ** 2, axis=1, keepdims=True), 1e-300)
    random = deviation(of_core, chance_variances + 2 * even * shares.sum(axis=0) / dim**2)
    chances = np.sqrt(random**2 + (2 * budget.hamiltonian._values * hamiltonian) ** 2 + hamiltonian**4)
    chances[0] = totals[0]
    decay = covariance.along(z_signs(dim)[:, None, :, None] * kraus) / dim
    if "decay" in floor:
        decay[:, floor["decay"].terms] += floor["decay"].values
    # A fit that has no term for decay knows it about as well as the X and Y errors that come with it.
    unfitted = 0.0 if "decay" in floor else 8 * random[local_terms(decay.shape[1])[::3]] ** 2
    return replace(
        errors,
        hamiltonian=PauliTable(hamiltonian, 1),
        pauli=PauliTable(chances),
        rates=PauliTable(chances / max(1 - budget.infidelity, DUST), 1),
        decay=deviation(decay, unfitted + even_weights),
        _random=random,
        _falls=np.zeros(decay.shape[1]),
        _qubits=budget._qubits,
    )
