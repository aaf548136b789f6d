"""A fitter for qiskit-experiments' ProcessTomographyAnalysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsuper._fitting.recover import recover
from qsuper._support.arrays import Array
from qsuper._values import paulis
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset

_PROJECTORS = np.einsum("si,sj->sij", paulis.KETS, paulis.KETS.conj())


def _state_codes(basis: Any, qubit: int) -> Array:
    codes = []
    for index in range(basis.index_shape([qubit])[0]):
        state = np.asarray(basis.matrix([index], [qubit]))
        matches = [
            code for code, known in enumerate(_PROJECTORS) if state.shape == (2, 2) and np.allclose(state, known)
        ]
        if not matches:
            raise ValueError(
                f"preparation_basis must hold Pauli eigenstates; state {index} of {basis.name} is not one."
            )
        codes.append(matches[0])
    return np.array(codes)


def _assignment(basis: Any, qubit: int) -> Array:
    """The readout errors that a basis with a mitigator carries in its effects."""
    if basis.index_shape([qubit]) == (3,) and basis.outcome_shape([qubit]) == (2,):
        effects = np.array([[basis.matrix([axis], outcome, [qubit]) for outcome in (0, 1)] for axis in range(3)])
        assignment = effects[0].diagonal(axis1=1, axis2=2).real
        if np.allclose(effects, np.einsum("ow,awij->aoij", assignment, _PROJECTORS.reshape(3, 2, 2, 2))):
            return assignment
    raise ValueError(f"measurement_basis must measure Z, X and Y, as PauliMeasurementBasis does; got {basis.name}.")


def qiskit_fitter(
    outcome_data: Array,
    shot_data: Array,
    measurement_data: Array,
    preparation_data: Array,
    measurement_basis: Any = None,
    preparation_basis: Any = None,
    measurement_qubits: Sequence[int] | None = None,
    preparation_qubits: Sequence[int] | None = None,
    **options: Any,
) -> tuple[Array, dict[str, Any]]:
    """Use as `experiment.analysis.set_options(fitter=qiskit_fitter)`. Its `fitter_options` go to `recover`.

    The result's fitter metadata gives `ok`, `rank` and `warnings`.
    """
    if preparation_basis is None or measurement_basis is None:
        raise ValueError(
            "qiskit_fitter needs a preparation and a measurement basis: state tomography is not supported."
        )
    if len(outcome_data) > 1 or any(name.startswith("conditional") for name in options):
        raise ValueError("qiskit_fitter does not support conditional tomography.")
    inputs = preparation_qubits or range(preparation_data.shape[1])
    outputs = measurement_qubits or range(measurement_data.shape[1])
    if len(inputs) != len(outputs):
        raise ValueError(
            f"Unequal input and output sizes are not supported; got {len(inputs)} and {len(outputs)} qubits."
        )
    codes = np.array([_state_codes(preparation_basis, qubit)[preparation_data[:, i]] for i, qubit in enumerate(inputs)])
    readout = np.array([_assignment(measurement_basis, qubit) for qubit in outputs])[::-1]
    design = CountsDesign(
        paulis.spell(codes[::-1].T, paulis.STATES, " "),
        paulis.spell(measurement_data[:, ::-1], paulis.AXES),
        readout=None if np.allclose(readout, np.eye(2)) else np.clip(readout, 0, 1),
    )
    fit = recover(Dataset(design, outcome_data[0]), **options)
    metadata = {
        "fitter": "qsuper",
        "fitter_time": fit.seconds,
        "input_dims": design.dims,
        "output_dims": design.dims,
        "ok": fit.ok,
        "rank": fit.rank,
        "warnings": [str(warning) for warning in fit.warnings],
    }
    return fit.superoperator.to_choi(), metadata
