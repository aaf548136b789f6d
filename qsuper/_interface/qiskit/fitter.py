"""A fitter for qiskit-experiments' ProcessTomographyAnalysis."""

from collections.abc import Sequence
from typing import Any

from qsuper._designs.dataset import Dataset
from qsuper._fitting.recover import recover
from qsuper._interface.qiskit.bases import Placed, design_of
from qsuper._support.arrays import Array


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
    preparation = Placed(preparation_basis, inputs)
    measurement = Placed(measurement_basis, outputs)
    design = design_of(preparation, measurement, preparation_data, measurement_data, readout=None)
    fit = recover(Dataset(design, outcome_data[0]), **options)
    metadata = {
        "fitter": "qsuper",
        "fitter_time": fit.seconds,
        "input_dims": (2,) * len(inputs),
        "output_dims": (2,) * len(inputs),
        "ok": fit.ok,
        "rank": fit.rank,
        "warnings": [str(warning) for warning in fit.warnings],
    }
    return fit.superoperator.to_choi(), metadata
