"""Whole loops on Aer, with a gate that is wrong under any other qubit order."""

import json

import numpy as np
import pytest
import reference as ref
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.library import ProcessTomography
from qiskit_experiments.library.tomography.basis import Pauli6PreparationBasis, PauliPreparationBasis

import qsuper as qs

BACKEND = AerSimulator(seed_simulator=3)


def gate(qubits=2):
    circuit = QuantumCircuit(qubits)
    circuit.ry(0.3, 0)
    circuit.s(0)
    circuit.cx(0, qubits - 1)
    return circuit


def infidelity(data, target):
    return 1 - qs.process_fidelity(qs.recover(data, kind="channel").superoperator, target)


@pytest.mark.parametrize("basis", [PauliPreparationBasis, Pauli6PreparationBasis])
def test_experiments_on_subsets_of_settings_and_qubits(rng, tmp_path, basis):
    states = basis().index_shape([0])[0]
    settings = [(rng.integers(states, size=2).tolist(), rng.integers(3, size=2).tolist()) for _ in range(70)]
    experiment = ProcessTomography(
        gate(3),
        preparation_basis=basis(),
        basis_indices=settings,
        preparation_indices=[0, 2],
        measurement_indices=[0, 2],
    )
    result = experiment.run(BACKEND, shots=1000, analysis=None)
    data = qs.from_qiskit(result)
    assert infidelity(data, gate()) < 2e-3
    (tmp_path / "saved.json").write_text(json.dumps(result.data(), default=str))
    assert np.array_equal(qs.load(tmp_path / "saved.json").values, data.values)


def test_fitter_drops_into_the_analysis():
    experiment = ProcessTomography(gate())
    experiment.analysis.set_options(fitter=qs.qiskit_fitter, fitter_options={"rank": 2})
    results = experiment.run(BACKEND, shots=500).block_for_results()
    assert results.analysis_results("process_fidelity", dataframe=True).iloc[0].value > 0.995


def test_unequal_sizes_are_refused():
    result = ProcessTomography(gate(), measurement_indices=[0]).run(BACKEND, shots=10, analysis=None)
    with pytest.raises(ValueError, match="circuit 0.*unequal input and output"):
        qs.from_qiskit(result)


def test_counts_design_loop_through_a_sampler():
    design = qs.CountsDesign.random(4, rank=1, seed=0)
    result = SamplerV2(seed=1).run(qs.qiskit_circuits(design, gate()), shots=1000).result()
    assert infidelity(qs.qiskit_dataset(design, result), gate()) < 2e-3


@pytest.mark.parametrize("planned", [True, False])
def test_blockwise_loop_gives_values_within_their_errors(rng, planned):
    other = qs.BlockwiseDesign(["III", "XYZ", "IZY", "YIX"], rows=[5], basis=ref.random_unitary(rng, 8))
    design = qs.BlockwiseDesign.random(8, rank=1, seed=0) if planned else other
    data = qs.qiskit_dataset(design, BACKEND.run(qs.qiskit_circuits(design, gate(3)), shots=1000).result())
    assert 0.6 < np.std((data.values - qs.simulate(gate(3), design).values) / data.sigma) < 1.3
    if planned:
        assert infidelity(data, gate(3)) < 0.01
