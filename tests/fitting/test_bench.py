"""The infidelity must be the gate's own, whatever preparation and detectors do."""

import hardware
import numpy as np
import pytest
import reference as ref

import qsuper as qs
from qsuper._designs.counts import with_readout_matrices
from qsuper._designs.dataset import with_changes

ONE = qs.CountsDesign(*hardware.all_settings(1, tuple(ref.EIGENKETS)))
FLIP = np.kron(ref.X, ref.X)


def calibrated(rng, matrix, bench, shots):
    design = qs.CountsDesign.random(2**bench.qubits, rank=4, seed=rng)
    plan = qs.CountsDesign.for_calibration(design.dim)
    known = qs.Dataset(plan, bench.run(rng, None, plan, shots))
    return qs.Dataset(design, bench.run(rng, matrix, design, shots), calibration=known)


def ratio(fit, matrix, target):
    return (1 - qs.process_fidelity(fit.superoperator, target)) / hardware.infidelity(matrix, target)


@pytest.mark.thinned
@pytest.mark.parametrize("flaw", [{}, {"flip": 0.01}, {"pulse": 0.005}, {"joint": 0.01}])
def test_a_flawed_bench_is_not_blamed_on_a_cnot(rng, flaw):
    matrix, target = hardware.depolarised_cnots(2, [0], 0.01)
    fits = [qs.recover(calibrated(rng, matrix, hardware.Bench(rng, 2, **flaw), 20_000)) for _ in range(5)]
    assert not any(fit.warnings for fit in fits)
    assert np.mean([ratio(fit, matrix, target) for fit in fits]) == pytest.approx(1, abs=0.12)


def test_flips_on_the_kernels(rng):
    matrix, target = hardware.depolarised_cnots(4, [0, 1, 2], 0.01)
    fit = qs.recover(calibrated(rng, matrix, hardware.Bench(rng, 4, flip=0.01, pulse=0.001), 10_000))
    assert fit.ok and ratio(fit, matrix, target) == pytest.approx(1, abs=0.15)


def test_what_was_learnt_predicts_the_counts_and_is_saved(rng, tmp_path):
    matrix, _ = hardware.depolarised_cnots(2, [0], 0.01)
    bench = hardware.Bench(rng, 2, flip=0.02, pulse=0.01, joint=0.02)
    data = calibrated(rng, matrix, bench, 100_000)
    qs.save(tmp_path / "fit.npz", fit := qs.recover(data))
    loaded = qs.load(tmp_path / "fit.npz")
    assert str(loaded) == str(fit) and "states flipped" in str(fit)
    exact = bench.chances(hardware.applied(matrix, bench.states(data.design.preparations)), data.design.bases)
    np.testing.assert_allclose(qs.predict(loaded.superoperator, loaded.calibrated(data.design)), exact, atol=3e-3)


def test_crosstalk_in_preparation_is_pointed_out(rng):
    class Crosstalk(hardware.Bench):
        def states(self, preparations):
            turn = np.kron(ref.EYE, np.cos(0.06) * ref.EYE - 1j * np.sin(0.06) * ref.Y)
            pairs = zip(preparations, super().states(preparations), strict=True)
            return np.array([turn @ state @ ref.dagger(turn) if row[0] == "X" else state for row, state in pairs])

    data = calibrated(rng, np.eye(16), Crosstalk(rng, 2), 10_000)
    crossed = qs.CountsDesign(*hardware.all_settings(2, ("Z+", "X+")))
    known = qs.Dataset(crossed, Crosstalk(rng, 2).run(rng, None, crossed, 10_000))
    assert "unknown_bench" in [warning.code for warning in qs.recover(with_changes(data, calibration=known)).warnings]


def test_errors_on_two_qubits_are_found_and_named(rng):
    matrix, target = hardware.depolarised_cnots(4, [0, 2], 0.01)
    design, bench = qs.CountsDesign.random(16, rank=4, seed=0), hardware.Bench(rng, 4)
    fit = qs.recover(qs.Dataset(with_readout_matrices(design, bench.readout), bench.run(rng, matrix, design, 4000)))
    assert ratio(fit, matrix, target) == pytest.approx(1, abs=0.07) and not fit.floor.before
    inside = sum(rate for label, rate in fit.floor.correlated.items() if "II" in (label[:2], label[2:]))
    assert inside == pytest.approx(18 / 16 * 0.01, rel=0.3)


def test_errors_that_a_gate_spreads_are_found_before_it(rng):
    noise, _ = hardware.noisy_gate(rng, 3, 0.01, layers=1, gate=np.eye(8))
    target = ref.random_unitary(rng, 8)
    matrix, design = np.kron(target, target.conj()) @ noise, qs.CountsDesign.random(8, rank=4, seed=0)
    table = hardware.chances(hardware.applied(matrix, hardware.prepared(design.preparations)), design.bases)
    fit = qs.recover(qs.Dataset(design, hardware.counts(rng, table, 1000)))
    assert ratio(fit, matrix, target) == pytest.approx(1, abs=0.1) and sum(fit.floor.before.values()) > 0.01


def exact_counts(rng, matrix, design, shots):
    states = hardware.applied(matrix, hardware.prepared(design.preparations))
    return hardware.counts(rng, hardware.chances(states, design.bases), shots)


def with_reversed_axis(rng, axis, matrix, design):
    masks = [[int("".join("1" if letter == axis else "0" for letter in basis), 2)] for basis in design.bases]
    places = np.arange(design.dim) ^ np.array(masks)
    return qs.Dataset(design, np.take_along_axis(exact_counts(rng, matrix, design, 2000), places, axis=1))


@pytest.mark.thinned
@pytest.mark.parametrize("axis", "XYZ")
def test_a_calibration_does_not_hide_a_reversed_axis(rng, axis):
    known = with_reversed_axis(rng, axis, np.eye(16), qs.CountsDesign.for_calibration(4))
    data = with_reversed_axis(rng, axis, np.kron(*[hardware.CNOT] * 2), qs.CountsDesign.random(4, rank=4, seed=0))
    with pytest.warns(qs.FitWarning, match=f"calibration's counts.*the sign of {axis} is flipped"):
        qs.recover(with_changes(data, calibration=known))


def test_a_hint_names_every_slip_that_fits(rng):
    with pytest.warns(qs.FitWarning, match=r"sign of Y.*or if the sign of X.*preparations X\+ and X-"):
        qs.recover(with_reversed_axis(rng, "X", np.eye(4), ONE))


@pytest.mark.parametrize("efficiency", [(0.9, 0.9), (0.95, 0.7)])
@pytest.mark.parametrize("known", [False, True])
def test_loss_in_the_detectors_is_not_the_gates(rng, efficiency, known):
    def detected(matrix, design):
        return qs.Dataset(design, rng.binomial(exact_counts(rng, matrix, design, 10_000), efficiency), shots=10_000)

    if known:
        data = detected(FLIP, qs.CountsDesign(ONE.preparations, ONE.bases, readout=[np.diag(efficiency)]))
    else:
        data = with_changes(detected(FLIP, ONE), calibration=detected(np.eye(4), qs.CountsDesign.for_calibration(2)))
    fit = qs.recover(data)
    assert fit.ok and qs.process_fidelity(fit.superoperator, ref.X) == pytest.approx(1, abs=0.003)
    assert known or "the detectors lose" in str(fit)
    assert qs.bootstrap(data, fit, lambda k: qs.process_fidelity(k, ref.X), samples=8).high > 0.998


def test_a_gate_that_loses_shots_is_told_from_its_detectors(rng):
    plan = qs.CountsDesign.for_calibration(2)
    known = qs.Dataset(plan, rng.binomial(exact_counts(rng, np.eye(4), plan, 10_000), 0.9), shots=10_000)
    counts = rng.binomial(exact_counts(rng, FLIP, ONE, 10_000), 0.9 * 0.95)
    fit = qs.recover(qs.Dataset(ONE, counts, shots=10_000, calibration=known))
    assert qs.process_fidelity(fit.superoperator, ref.X) == pytest.approx(0.95, abs=0.006)


def test_lossy_detectors_need_the_attempts():
    design = qs.CountsDesign(["Z+"], ["Z"], readout=[np.diag([0.9, 0.7])])
    with pytest.raises(ValueError, match="detectors lose shots. Pass the attempts as shots"):
        qs.Dataset(design, [[90, 0]])


def test_a_readout_matrix_may_be_rounded(rng):
    rounded = ref.tensor(hardware.misreading(rng, 3)).round(3)
    assert abs(rounded.sum(axis=0) - 1).max() > 5e-4
    design = qs.CountsDesign(["Z- Z- Z+"], ["ZZZ"], readout=rounded)
    np.testing.assert_allclose(design.readout.sum(axis=0), 1)
    np.testing.assert_allclose(qs.predict(np.eye(8), design)[0], rounded[:, 6], atol=3e-3)


@pytest.mark.slow
def test_thermal_populations_on_aer():
    qiskit, aer = pytest.importorskip("qiskit"), pytest.importorskip("qiskit_aer")
    model, gate = aer.noise.NoiseModel(), qiskit.QuantumCircuit(2)
    model.add_all_qubit_quantum_error(aer.noise.depolarizing_error(0.01, 2), "cx")
    gate.cx(0, 1)

    def measured(design, circuit):
        warm = qiskit.QuantumCircuit(2)
        for qubit in range(2):
            warm.append(aer.noise.pauli_error([("X", 0.015), ("I", 0.985)]), [qubit])
        circuits = [one.compose(warm, front=True) for one in qs.qiskit_circuits(design, circuit)]
        result = aer.AerSimulator(noise_model=model, seed_simulator=0).run(circuits, shots=40_000).result()
        return qs.qiskit_dataset(design, result)

    known = measured(qs.CountsDesign.for_calibration(4), qiskit.QuantumCircuit(2))
    fit = qs.recover(with_changes(measured(qs.CountsDesign.random(4, rank=4, seed=0), gate), calibration=known))
    assert 1 - qs.process_fidelity(fit.superoperator, gate) == pytest.approx(0.01 * 15 / 16, rel=0.2)
