"""Whole loops on Aer, with a gate that is wrong under any other qubit order."""

import json

import numpy as np
import pytest
import reference as ref
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator, noise
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments import framework, library
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.library import ProcessTomography
from qiskit_experiments.library.tomography import basis as bases
from qiskit_experiments.library.tomography.basis import Pauli6PreparationBasis, PauliPreparationBasis
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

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
    result = experiment.run(BACKEND, backend_run=True, shots=1000, analysis=None)
    data = qs.from_qiskit(result)
    assert infidelity(data, gate()) < 2e-3
    (tmp_path / "saved.json").write_text(json.dumps(result.data(), default=str))
    assert np.array_equal(qs.load(tmp_path / "saved.json").values, data.values)


def test_fitter_drops_into_the_analysis():
    experiment = ProcessTomography(gate())
    experiment.analysis.set_options(fitter=qs.qiskit_fitter, fitter_options={"rank": 2})
    results = experiment.run(BACKEND, backend_run=True, shots=500).block_for_results()
    assert results.analysis_results("process_fidelity", dataframe=True).iloc[0].value > 0.995


def test_unequal_sizes_are_refused():
    result = ProcessTomography(gate(), measurement_indices=[0]).run(BACKEND, backend_run=True, shots=10, analysis=None)
    with pytest.raises(ValueError, match="circuit 0.*unequal input and output"):
        qs.from_qiskit(result)


def test_counts_design_loop_through_a_sampler():
    design = qs.CountsDesign.random(4, rank=1, seed=0)
    result = SamplerV2(seed=1).run(qs.qiskit_circuits(design, gate()), shots=1000).result()
    assert infidelity(qs.qiskit_dataset(design, result), gate()) < 2e-3


@pytest.mark.thinned
@pytest.mark.parametrize("planned", [True, False])
def test_blockwise_loop_gives_values_within_their_errors(rng, planned):
    other = qs.BlockwiseDesign(["III", "XYZ", "IZY", "YIX"], rows=[5], basis=ref.random_unitary(rng, 8))
    design = qs.BlockwiseDesign.random(8, rank=1, seed=0) if planned else other
    with pytest.warns(UserWarning, match="entangling gates"):
        circuits = qs.qiskit_circuits(design, gate(3))
    data = qs.qiskit_dataset(design, BACKEND.run(circuits, shots=1000).result())
    assert 0.6 < np.std((data.values - qs.simulate(gate(3), design).values) / data.sigma) < 1.3
    if planned:
        assert infidelity(data, gate(3)) < 0.01


MISREAD = np.array([[0.97, 0.10], [0.03, 0.90]])
DESIGN = qs.CountsDesign.random(4, rank=2, seed=0)


def steps(qubits, *listed, bits=0):
    circuit = QuantumCircuit(qubits, bits) if bits else QuantumCircuit(qubits)
    for name, *arguments in listed:
        getattr(circuit, name)(*arguments)
    return circuit


def misreading_backend(depolarising=0.0):
    model = noise.NoiseModel(basis_gates=["cx", "rz", "sx", "x"])
    model.add_all_qubit_quantum_error(noise.depolarizing_error(depolarising, 2), "cx")
    model.add_all_qubit_readout_error(noise.ReadoutError(MISREAD.T))
    return AerSimulator(noise_model=model, seed_simulator=1)


def test_circuits_stay_on_their_qubits():
    for circuit in qs.qiskit_circuits(DESIGN, steps(2, ("swap", 0, 1)), backend=FakeManilaV2(), qubits=[3, 2]):
        read = [circuit.find_bit(step.qubits[0]).index for step in circuit.data if step.name == "measure"]
        assert read == [3, 2] and circuit.count_ops()["cx"] == 3


@pytest.mark.filterwarnings("ignore:The backend does not couple")
@pytest.mark.parametrize("case", ["routed", "transpiled", "entangled settings"])
def test_compiled_circuits_measure_the_gate(rng, case):
    backend, circuit, qubits, design = FakeManilaV2(), gate(), [4, 1], DESIGN
    if case == "transpiled":
        circuit, qubits = transpile(gate(), backend, initial_layout=qubits, seed_transpiler=0), None
    if case == "entangled settings":
        unitaries = [ref.random_unitary(rng, 4) for _ in range(24)]
        design = qs.CountsDesign([unitary[0] for unitary in unitaries[::-1]], unitaries)
    circuits = qs.qiskit_circuits(design, circuit, backend=backend, qubits=qubits)
    assert {step.name for one in circuits for step in one.data} <= {*backend.operation_names, "barrier"}
    assert infidelity(qs.qiskit_dataset(design, BACKEND.run(circuits, shots=2000).result()), gate()) < 3e-3


@pytest.mark.slow
def test_one_call_measures_a_folded_gate():
    folded = steps(2, *3 * [("cx", 0, 1)])
    data = qs.qiskit_run(qs.CountsDesign.random(4, rank=4, seed=0), folded, misreading_backend(0.05), shots=4000)
    assert 1 - infidelity(data, folded) == pytest.approx((1 + 15 * 0.95**3) / 16, abs=0.02)


@pytest.mark.slow
def test_one_call_through_a_sampler_on_a_fake_backend():
    design, flip = qs.CountsDesign.random(2, rank=2, seed=0), steps(1, ("x", 0))
    sampler = RuntimeSampler(FakeManilaV2(), options={"simulator": {"seed_simulator": 0}})
    assert infidelity(qs.qiskit_run(design, flip, sampler, shots=2000, qubits=[2]), flip) < 0.02


def test_a_blockwise_run_corrects_the_readout():
    design = qs.BlockwiseDesign.random(2, rank=1, seed=0)
    assert infidelity(qs.qiskit_run(design, steps(1, ("x", 0)), misreading_backend(), shots=4000), ref.X) < 0.02


@pytest.mark.slow
def test_a_dynamic_gate():
    reset = steps(1, ("measure", 0, 0), bits=1)
    with reset.if_test((0, 1)):
        reset.x(0)
    data = qs.qiskit_run(qs.CountsDesign.random(2, rank=2, seed=0), reset, BACKEND, shots=1000, calibrate=False)
    assert qs.frobenius_error(qs.recover(data).superoperator, [np.diag([1, 0]), ref.LOWER]) < 0.05


def test_jobs_keep_to_the_limits_and_a_failure_keeps_the_rest():
    class Limited(AerSimulator):
        max_circuits, max_shots, jobs = 40, 60, []

        def run(self, circuits, shots):
            self.jobs.append((len(circuits), shots))
            if len(self.jobs) == 5:
                raise RuntimeError("the fridge is warm")
            return BACKEND.run(circuits, shots=shots)

    limited = Limited()
    with pytest.warns(UserWarning, match="fridge.*24 of 104"):
        data = qs.qiskit_run(DESIGN, gate(), limited, shots=100, calibrate=False)
    assert limited.jobs[:2] == [(40, 60), (40, 40)] and data.values.sum() == 8000 and infidelity(data, gate()) < 0.01


def test_results_of_several_jobs_idle_bits_and_their_json(tmp_path):
    circuits, sampler = (
        qs.qiskit_circuits(DESIGN, QuantumCircuit(2, 2)),
        StatevectorSampler(seed=np.random.default_rng(0)),
    )
    results = [sampler.run(part, shots=100).result() for part in (circuits[:50], circuits[50:])]
    data = qs.qiskit_dataset(DESIGN, results)
    (tmp_path / "jobs.json").write_text(json.dumps(results, cls=RuntimeEncoder))
    assert infidelity(data, np.eye(4)) < 0.01
    assert np.array_equal(qs.load(tmp_path / "jobs.json").values, data.values)
    assert np.array_equal(qs.from_qiskit(results).values, data.values)


def test_a_parameter_sweep_is_not_merged(tmp_path):
    design = qs.CountsDesign.random(2, rank=2, seed=0)
    circuits = qs.qiskit_circuits(design, steps(1, ("rx", Parameter("t"), 0)))
    result = StatevectorSampler(seed=0).run([(circuit, [[0.0], [1.5]]) for circuit in circuits], shots=5).result()
    (tmp_path / "sweep.json").write_text(json.dumps(result, cls=RuntimeEncoder))
    for read in (lambda: qs.qiskit_dataset(design, result), lambda: qs.load(tmp_path / "sweep.json")):
        with pytest.raises(ValueError, match="parameter sweep"):
            read()


def test_the_experiment_names_its_bases(tmp_path):
    axes = bases.LocalMeasurementBasis("own", [steps(1, ("h", 0)), steps(1, ("rx", 1.0, 0)), steps(1)])
    states = bases.LocalPreparationBasis("own", [steps(1, ("ry", 2.0 * k, 0), ("rz", 1.3 * k, 0)) for k in range(4)])
    experiment = ProcessTomography(gate(), measurement_basis=axes, preparation_basis=states, analysis=None)
    result = experiment.run(BACKEND, backend_run=True, shots=1000).block_for_results()
    assert infidelity(qs.from_qiskit(result), gate()) < 3e-3
    (tmp_path / "saved.json").write_text(json.dumps(result, cls=framework.ExperimentEncoder))
    with pytest.raises(ValueError, match="LocalMeasurementBasis.*from_qiskit"):
        qs.load(tmp_path / "saved.json")


@pytest.mark.thinned
@pytest.mark.parametrize("mitigated", [False, True])
def test_readout_in_the_experiment_is_used(tmp_path, mitigated):
    flip, axes = steps(1, ("x", 0)), bases.PauliMeasurementBasis(mitigator=LocalReadoutMitigator([MISREAD]))
    experiment = (
        library.MitigatedProcessTomography(flip) if mitigated else ProcessTomography(flip, measurement_basis=axes)
    )
    result = experiment.run(misreading_backend(), shots=8000, analysis=None).block_for_results()
    (tmp_path / "saved.json").write_text(json.dumps(result, cls=framework.ExperimentEncoder))
    assert max(infidelity(data, ref.X) for data in (qs.from_qiskit(result), qs.load(tmp_path / "saved.json"))) < 0.02


@pytest.mark.parametrize("composite", [framework.ParallelExperiment, framework.BatchExperiment])
def test_composite_experiments_give_a_dataset_each(composite):
    gates = [steps(1, ("x", 0)), steps(1, ("h", 0))]
    parts = [ProcessTomography(one, physical_qubits=[2 * place]) for place, one in enumerate(gates)]
    result = composite(parts, flatten_results=False).run(BACKEND, backend_run=True, shots=1000, analysis=None)
    assert max(map(infidelity, qs.from_qiskit(result), gates)) < 3e-3


def test_delays_on_a_fake_backend_give_its_t1():
    device = FakeManilaV2()
    backend = AerSimulator.from_backend(device, seed_simulator=0)
    design = qs.CountsDesign(["Z-", "Z+", "X+", "Y+"] * 3, [axis for axis in "XYZ" for _ in range(4)])
    data = qs.qiskit_run(design, None, backend, shots=2000, qubits=[1], times=[2, 20, 60, 150])
    assert qs.error_budget(qs.recover(data)).t1[0] == pytest.approx(device.qubit_properties(1).t1 * 1e6, rel=0.15)
