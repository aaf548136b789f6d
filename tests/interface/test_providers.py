"""What devices, providers and their records do behind the user's back is prevented, refused or pointed out."""

import json
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import qiskit
from qiskit.circuit.library import CZGate
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import JobStatus
from qiskit.result import Result
from qiskit_aer import AerSimulator, noise
from qiskit_experiments import framework, library
from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from test_qiskit import BACKEND, gate, infidelity, steps
from test_runs import FLIP, ONE
from test_survey import Chip

import qsuper as qs

pytestmark = pytest.mark.filterwarnings("error::UserWarning:test_providers")


def saved(folder, value, encoder=framework.ExperimentEncoder):
    (folder / "saved.json").write_text(json.dumps(value, cls=encoder))
    return folder / "saved.json"


def finished(experiment, backend=BACKEND, **options):
    return experiment.run(backend, backend_run=True, shots=500, analysis=None, **options).block_for_results()


def test_parallel_groups_do_not_wait_for_each_other():
    device = FakeManilaV2()
    backend = AerSimulator.from_backend(device, seed_simulator=0)
    design = qs.CountsDesign(["Z+ Z+"], ["ZZ"], repeats=[8])

    def delays(qubits):
        with mock.patch.object(backend, "run", wraps=backend.run) as run:
            qs.qiskit_run(design, steps(2, ("cx", 0, 1)), backend, shots=1, qubits=qubits, calibrate=False)
        timed = qiskit.transpile(run.call_args.args[0][0], device, optimization_level=0, scheduling_method="asap")
        waited = 0
        for step in timed.data:
            if step.name == "measure" and timed.find_bit(step.qubits[0]).index == 0:
                return waited
            if step.name == "delay" and timed.find_bit(step.qubits[0]).index == 0:
                waited += step.operation.duration

    assert device.target["cx"][0, 1].duration < device.target["cx"][2, 3].duration
    assert delays([[0, 1], [2, 3]]) == delays([0, 1])


@pytest.mark.parametrize(("rest", "words"), [(np.eye(4), "next to nothing"), (np.diag([1, 1j, 1j, -1]), "another")])
@pytest.mark.slow
def test_a_dead_gate_is_not_ok_and_not_in_the_noise_model(tmp_path, rest, words):
    chip = Chip("cz", [0.01] * 3)
    undone = noise.coherent_unitary_error(rest @ CZGate().to_matrix())
    chip._backend.options.noise_model.add_quantum_error(undone, "cz", (1, 2), warnings=False)
    with pytest.warns(UserWarning, match="has a seed"):
        qs.save(tmp_path / "survey.npz", qs.qiskit_survey(chip, shots=300, qubits=[0, 1, 2], max_repeats=4))
    survey = qs.load(tmp_path / "survey.npz")
    assert survey.fits[1, 0].ok
    assert not survey.fits[1, 2].ok
    assert words in survey.fits[1, 2].warnings[-1].message
    assert "dead_gate" in str(survey)
    assert set(survey.noise_model()._local_quantum_errors["cz"]) == {(1, 0), (0, 1)}


@pytest.mark.parametrize("path", ["twirling.enable_gates", "twirling.enable_measure", "dynamical_decoupling.enable"])
def test_a_sampler_that_changes_the_circuits_is_pointed_out(path):
    group, name = path.split(".")
    for is_on in (False, True):
        sampler = SamplerV2(FakeManilaV2(), options={group: {name: is_on}})
        with mock.patch.object(sampler, "run", BACKEND.run):
            if is_on:
                with pytest.warns(UserWarning, match=path) as caught:
                    qs.qiskit_run(ONE, FLIP, sampler, shots=10, calibrate=False)
                assert caught[0].filename == __file__
            else:
                qs.qiskit_run(ONE, FLIP, sampler, shots=10, calibrate=False)


def provider(name, **attributes):
    return type(name, (AerSimulator,), attributes)(seed_simulator=0)


def braket(kind):
    return provider("BraketAwsBackend", _device=SimpleNamespace(type=SimpleNamespace(name=kind)))


def ionq(gateset):
    return provider("IonQBackend", gateset=lambda self: gateset)


@pytest.mark.thinned
@pytest.mark.parametrize(
    ("backend", "harmless", "remedy"),
    [(ionq("qis"), ionq("native"), "native"), (braket("QPU"), braket("SIMULATOR"), "verbatim")],
)
def test_a_provider_that_drops_barriers_is_pointed_out(backend, harmless, remedy):
    with pytest.warns(UserWarning, match=f"drops barriers.*{remedy}"):
        qs.qiskit_run(ONE, FLIP, backend, shots=10, calibrate=False)
    with pytest.warns(UserWarning, match=f"drops barriers.*{remedy}"):
        qs.qiskit_circuits(ONE, FLIP, backend=backend)
    qs.qiskit_run(ONE, FLIP, harmless, shots=10, calibrate=False)


def test_iqm_is_told_to_keep_the_last_rz():
    with mock.patch("qiskit.transpile", side_effect=lambda circuits, *_, **__: circuits) as transpile:
        qs.qiskit_circuits(ONE, FLIP, backend=provider("IQMBackendBase"))
    stages = {call.kwargs["scheduling_method"] for call in transpile.call_args_list}
    assert stages == {"only_move_routing", "move_routing_exact_global_phase"}


def with_own_bit():
    circuit = qiskit.QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.x(0)
    return circuit


def headless(result, binary):
    """A result as Braket's: without headers, and with binary outcomes."""
    parts = []
    for index, part in enumerate(result.results):
        counts = dict(result.get_counts(index)) if binary else part.data.counts
        parts.append({"shots": part.shots, "success": True, "data": {"counts": counts}})
    return Result.from_dict(result.to_dict() | {"results": parts})


@pytest.mark.thinned
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("circuit", [gate(), with_own_bit()])
def test_a_result_without_headers_is_read(circuit, binary):
    design = qs.CountsDesign.random(2**circuit.num_qubits, rank=2, seed=0)
    backend = AerSimulator(seed_simulator=0)
    expected = qs.qiskit_run(design, circuit, backend, shots=50, calibrate=False)
    run = backend.run

    def submit(*given, **more):
        return SimpleNamespace(result=lambda: headless(run(*given, **more).result(), binary))

    with mock.patch.object(backend, "run", submit):
        data = qs.qiskit_run(design, circuit, backend, shots=50, calibrate=False)
    assert np.array_equal(data.values, expected.values)


def test_hexadecimal_counts_are_read_only_where_they_are_plain():
    result = BACKEND.run(qs.qiskit_circuits(ONE, with_own_bit()), shots=50).result()
    assert np.array_equal(qs.qiskit_dataset(ONE, result).values, qs.qiskit_dataset(ONE, result.get_counts()).values)
    for bare in ([part.data.counts for part in result.results], headless(result, binary=False)):
        with pytest.raises(ValueError, match="hexadecimal.*gate's own"):
            qs.qiskit_dataset(ONE, bare)
    plain = BACKEND.run(qs.qiskit_circuits(ONE, FLIP), shots=500).result()
    assert infidelity(qs.qiskit_dataset(ONE, [part.data.counts for part in plain.results]), FLIP) < 0.02
    with pytest.raises(ValueError, match="differ in length"):
        qs.qiskit_dataset(qs.CountsDesign(["Z+"], ["Z"]), [{"1": 3, "0 1": 2}])


def test_readout_circuits_of_unknown_qubits_are_no_calibration(tmp_path):
    order = {"measurement_indices": [1, 0], "preparation_indices": [1, 0]}
    result = finished(library.MitigatedProcessTomography(gate(), **order))
    assert qs.from_qiskit(result).calibration is not None
    assert qs.load(saved(tmp_path, result)).calibration is not None
    with pytest.warns(UserWarning, match="which qubits.*order"):
        assert qs.from_qiskit(result.data()).calibration is None
    assert qs.from_qiskit(finished(library.MitigatedProcessTomography(FLIP)).data()).calibration is not None
    apart = framework.BatchExperiment([library.LocalReadoutError([1]), library.ProcessTomography(FLIP)])
    with pytest.warns(UserWarning, match="which qubits"):
        assert qs.from_qiskit(finished(apart).data()).calibration is None


@pytest.mark.parametrize("status", [JobStatus.ERROR, JobStatus.CANCELLED])
def test_a_lost_job_of_an_experiment_is_named(tmp_path, status):
    result = finished(library.ProcessTomography(FLIP))
    qs.from_qiskit(result)
    lost = mock.Mock(**{"job_id.return_value": "job-123", "status.return_value": status})
    lost.result.side_effect = RuntimeError
    lost.backend.return_value = BACKEND
    result.add_jobs([lost])
    with pytest.warns(UserWarning, match="job-123.*failed"):
        qs.from_qiskit(result)
    with pytest.warns(UserWarning, match="job-123.*failed"):
        qs.load(saved(tmp_path, result))


def test_iq_points_are_refused(tmp_path):
    design = qs.CountsDesign(["Z+"], ["Z"])
    metadata = qs.qiskit_circuits(design, FLIP)[0].metadata
    pubs = PrimitiveResult([SamplerPubResult(DataBin(meas=np.ones((5, 1), complex)), {"circuit_metadata": metadata})])
    record = {"shots": 1, "success": True, "meas_level": 1, "meas_return": "single"}
    record |= {"data": {"memory": [[[0.1, 0.2]]]}, "header": {"metadata": metadata}}
    result = Result.from_dict({"backend_name": "chip", "job_id": "1", "success": True, "results": [record]})
    sampler = SamplerV2(FakeManilaV2(), options={"execution": {"meas_type": "kerneled"}})
    for read in (
        lambda: qs.qiskit_dataset(design, pubs),
        lambda: qs.qiskit_dataset(design, result),
        lambda: qs.from_qiskit(pubs),
        lambda: qs.from_qiskit([record]),
        lambda: qs.load(saved(tmp_path, pubs, RuntimeEncoder)),
        lambda: qs.qiskit_run(design, FLIP, sampler, shots=10),
    ):
        with pytest.raises(ValueError, match="IQ points"):
            read()
