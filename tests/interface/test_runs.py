"""Runs on a backend: no shot is lost, and no count lands in the wrong row."""

from unittest import mock

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2, FakeSherbrooke
from test_qiskit import BACKEND, gate, infidelity, steps

import qsuper as qs
from qsuper._designs.counts import select_rows, with_readout_matrices
from qsuper._interface.qiskit.jobs import Runner

FLIP, ONE = steps(1, ("x", 0)), qs.CountsDesign.random(2, rank=4, seed=0)


def failing(error, at):
    class Backend(AerSimulator):
        max_circuits, jobs = 6, []

        def run(self, circuits, shots):
            broken = mock.Mock(**{"result.side_effect": error, "job_id.return_value": "job-123"})
            self.jobs.append(broken if len(self.jobs) + 1 == at else BACKEND.run(circuits, shots=shots))
            return self.jobs[-1]

    return Backend()


@pytest.mark.parametrize("qubits", [None, [[0], [1]]])
def test_an_interrupt_keeps_the_finished_jobs(qubits):
    with pytest.raises(KeyboardInterrupt, match="job-123") as caught:
        qs.qiskit_run(ONE, FLIP, failing(KeyboardInterrupt(), 3), shots=100, calibrate=False, qubits=qubits)
    kept = caught.value.dataset
    assert {data.values.sum() for data in (kept if qubits else [kept])} == {1200}


def test_a_job_that_could_not_be_fetched_is_named():
    with pytest.warns(UserWarning, match="reset.*job-123"):
        data = qs.qiskit_run(ONE, FLIP, failing(ConnectionError("reset"), 8), shots=100)
    assert data.values.sum() + data.calibration.values.sum() == 4200
    with pytest.raises(ConnectionError, match="job-123"):
        qs.qiskit_run(ONE, FLIP, failing(ConnectionError("reset"), 1), shots=100)


@pytest.mark.parametrize(
    ("design", "circuit", "options", "message"),
    [
        (ONE, None, {"times": [1e-5, 5e-5]}, "rounds to 0"),
        (ONE, FLIP, {"progress": "yes"}, "progress"),
        (ONE, FLIP, {"qubits": [[0], [0]]}, "two groups"),
        (with_readout_matrices(ONE, [np.diag([0.9, 0.8])]), FLIP, {}, "lose shots"),
        (qs.CountsDesign(["Z+ Z+"], ["ZZ"]), gate(), {"qubits": [[0, 1], [2, 4]]}, "not coupled"),
    ],
)
def test_no_shot_is_spent_before_a_refusal(design, circuit, options, message):
    backend = FakeManilaV2()
    with mock.patch.object(backend, "run") as run, pytest.raises((ValueError, TypeError), match=message):
        qs.qiskit_run(design, circuit, backend, shots=10, **options)
    assert not run.called


def test_routing_and_final_measurements_are_pointed_out():
    with pytest.warns(UserWarning, match=r"\[0, 2\].*swaps"):
        qs.qiskit_circuits(qs.CountsDesign(["Z+ Z+"], ["ZZ"]), gate(), backend=FakeManilaV2(), qubits=[0, 2])
    with pytest.warns(UserWarning, match="ends in measurements"):
        qs.qiskit_circuits(ONE, FLIP.measure_all(inplace=False))


@pytest.mark.parametrize("through", [lambda backend: backend, SamplerV2])
def test_split_jobs_on_a_seeded_simulator_are_no_copies(through):
    (backend := FakeLimaV2()).set_options(seed_simulator=1)
    design, most = qs.CountsDesign(["X+", "Y+", "X-"], ["Z"] * 3), backend.configuration().max_shots
    values = qs.qiskit_run(design, FLIP, through(backend), shots=4 * most, calibrate=False).values
    assert (values % 4).any() and values.sum() == 12 * most


def test_a_job_has_at_most_ten_million_shots():
    sizes = [len(rows) * shots for rows, shots in Runner(SamplerV2(FakeLimaV2())).jobs(300, 200_000)]
    assert sizes == 6 * [10**7]


def test_a_reply_is_matched_to_its_circuits():
    sampler = mock.Mock(spec=["run"])
    sampler.run.side_effect = lambda circuits, shots: StatevectorSampler(seed=0).run(circuits[::-1], shots=shots)
    assert infidelity(qs.qiskit_run(ONE, FLIP, sampler, shots=500, calibrate=False), FLIP) < 0.02
    sampler.run.side_effect = lambda circuits, shots: StatevectorSampler(seed=0).run(circuits[:1], shots=shots)
    with pytest.raises(ValueError, match="all 18 circuits; got 1"):
        qs.qiskit_run(ONE, FLIP, sampler, shots=10, calibrate=False)


def test_results_in_another_order_or_as_a_dictionary():
    circuits = qs.qiskit_circuits(ONE, FLIP)
    results = [BACKEND.run(part, shots=100).result() for part in (circuits[:9], circuits[9:])]
    values = qs.qiskit_dataset(ONE, results).values
    assert np.array_equal(qs.qiskit_dataset(ONE, [one.to_dict() for one in results[::-1]]).values, values)
    rolled = np.roll(np.arange(18), 9)
    assert np.array_equal(qs.qiskit_dataset(select_rows(ONE, rolled), results[::-1]).values, values[rolled])
    with pytest.raises(ValueError, match=r"results\[9\]"):
        qs.qiskit_dataset(ONE, [results[0], results[0]])


def test_stretches_and_variables_survive_repeats():
    design, stretched, counting = qs.CountsDesign(["Z+"] * 2, ["Z"] * 2, repeats=[2, 3]), FLIP.copy(), steps(1)
    stretched.delay(stretched.add_stretch("s"), 0)
    assert [one.count_ops()["delay"] for one in qs.qiskit_circuits(design, stretched)] == [2, 3]
    with counting.if_test(counting.add_var("flag", True)):
        counting.x(0)
    assert [one.count_ops()["if_else"] for one in qs.qiskit_circuits(design, counting)] == [2, 3]


def test_delays_in_microseconds_keep_their_length():
    backend, echo = FakeManilaV2(), steps(1, ("delay", 1, 0, "us"), ("x", 0), ("delay", 1, 0, "us"))
    circuit = qs.qiskit_circuits(ONE, echo, backend=backend, qubits=[0])[0]
    ticks = [step.operation.duration for step in circuit.data if step.name == "delay"]
    assert sum(ticks) * backend.dt == pytest.approx(2e-6, rel=0.01)


def test_a_long_route_is_imported():
    routed = transpile(gate(), FakeSherbrooke(), initial_layout=[0, 10], seed_transpiler=0, optimization_level=0)
    assert qs.process_fidelity(qs.Superoperator.from_qiskit(routed), gate()) == pytest.approx(1)


def test_groups_run_at_once_and_are_printed_under_their_numbers(tmp_path):
    model = noise.NoiseModel()
    model.add_quantum_error(noise.amplitude_damping_error(0.1).expand(noise.depolarizing_error(0, 1)), "cx", [3, 2])
    backend, design = AerSimulator(noise_model=model, seed_simulator=0), qs.CountsDesign.random(4, rank=2, seed=0)
    jobs, run = [], backend.run
    with mock.patch.object(backend, "run", lambda *given, **more: jobs.append(run(*given, **more)) or jobs[-1]):
        runs = qs.qiskit_run(design, gate(), backend, shots=2000, qubits=[[0, 1], [3, 2]], calibrate=False)
    assert infidelity(runs[0], gate()) < 2e-3
    qs.save(tmp_path / "data.npz", runs[1])
    for data in (qs.load(tmp_path / "data.npz"), qs.from_qiskit(jobs)[1]):
        qs.save(tmp_path / "fit.npz", next(qs.recover_many([data])))
        assert "decay of qubit 3" in str(qs.error_budget(qs.load(tmp_path / "fit.npz"), gate()))


def test_a_closed_dask_client_is_refused():
    client = pytest.importorskip("distributed").Client(processes=False, n_workers=1, dashboard_address=None)
    client.close()
    with pytest.raises(ValueError, match="closed"):
        qs.recover_many([], executor=client)


def test_an_empty_circuit_with_idle_bits_runs_on_groups():
    runs = qs.qiskit_run(ONE, QuantumCircuit(1, 1), BACKEND, shots=500, qubits=np.array([[1], [0]]), calibrate=False)
    assert max(infidelity(data, np.eye(2)) for data in runs) < 0.01
