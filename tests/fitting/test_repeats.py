"""Circuits that apply the gate several times."""

import hardware
import numpy as np
import pytest
import reference as ref
from problems import direction_from, iterate_of
from qiskit.quantum_info import pauli_basis
from scipy.linalg import expm

import qsuper as qs
from qsuper._interface.cli import main
from qsuper._maps.factors import canonical
from qsuper._maps.superoperator import factors_of

SX, CZ = expm(-0.25j * np.pi * ref.X), np.diag([1, 1, 1, -1.0])


def chances(bench, matrix, design):
    states = bench.states(design.preparations)
    for count in np.unique(design.repeats):
        rows = design.repeats == count
        states[rows] = hardware.applied(np.linalg.matrix_power(matrix, count), states[rows])
    return bench.chances(states, design.bases)


def experiment(rng, target, strength, design):
    qubits = len(target).bit_length() - 1
    matrix, _ = hardware.noisy_gate(rng, qubits, strength, layers=1, gate=target)
    table = chances(hardware.Bench(rng, qubits, flip=0.005, pulse=5e-4), matrix, design)
    truth = qs.error_budget(qs.Superoperator.from_super(matrix.conj()), target)
    return qs.Dataset(design, hardware.counts(rng, table, 1000)), truth


def own_ladder(lengths):
    preparations, bases = hardware.all_settings(1, tuple(ref.EIGENKETS))
    return qs.CountsDesign(preparations * len(lengths), bases * len(lengths), repeats=np.repeat(lengths, 18))


def test_predictions_follow_the_repeats():
    design = qs.CountsDesign(4 * ["Z+"], 4 * ["Z"], repeats=[0, 1, 2, 7])
    assert qs.predict(SX, design)[:, 1] == pytest.approx([0, 0.5, 1, 0.5])
    large = qs.CountsDesign(2 * ["Z+ " * 5], 2 * ["ZZZZZ"], repeats=[0, 1])
    assert qs.predict(np.eye(32)[::-1], large).argmax(axis=1).tolist() == [0, 31]


def test_the_gradient_matches_finite_differences(rng):
    data, _ = experiment(rng, CZ, 1e-3, qs.CountsDesign.random(4, rank=1, max_repeats=5, seed=0, circuits=90))
    iterate = iterate_of(data, "channel", canonical(factors_of(qs.random_channel(4, 2, seed=0))), rng)
    direction = direction_from(iterate, rng)
    slope = (iterate.moved(1e-7 * direction).loss - iterate.moved(-1e-7 * direction).loss) / 4e-7
    assert iterate.gradient @ direction == pytest.approx(slope, rel=1e-4)
    image = iterate.prediction.derivative(iterate.change(direction))
    np.testing.assert_allclose((iterate.jacobian(iterate.prediction) @ direction).T, image, atol=1e-9)


@pytest.mark.parametrize(("dim", "most"), [(2, 180), (3, 240), (4, 320), (8, 640)])
def test_a_plan_has_its_own_calibration_and_both_parities(dim, most):
    design, again = (qs.CountsDesign.random(dim, rank=4, max_repeats=128, seed=3) for _ in range(2))
    assert design.shape[0] <= most and {0, 1, 2, 127, 128} <= set(design.repeats.tolist())
    assert np.array_equal(design.preparations, again.preparations) and np.array_equal(design.repeats, again.repeats)


def test_a_good_cz_is_measured_through_a_worse_bench(rng):
    data, truth = experiment(rng, CZ, 1e-3, qs.CountsDesign.random(4, rank=4, max_repeats=128, seed=0))
    fit = qs.recover(data)
    found = qs.error_budget(fit, CZ)
    bars = found.standard_errors
    assert not fit.warnings and abs(found.incoherent - truth.incoherent) < 3 * bars.incoherent < 0.15 * truth.incoherent
    assert abs(found.hamiltonian["ZI"] - truth.hamiltonian["ZI"]) < 3 * bars.hamiltonian["ZI"] < 4e-4
    assert bars.hamiltonian["XI"] > 10 * bars.hamiltonian["ZI"]  # it does not commute with the gate
    interval = qs.bootstrap(data, fit, lambda gate: qs.error_budget(gate, CZ).incoherent, samples=10)
    assert 0.4 < interval.standard_error / bars.incoherent < 2


@pytest.mark.parametrize("lengths", [[0, *2 ** np.arange(13)], range(21), [1, 2, 4, 8, 16, 32, 64]])
def test_a_lab_may_choose_its_own_ladder(rng, lengths):
    data, truth = experiment(rng, SX, 1e-4, own_ladder(list(lengths)))
    found = qs.error_budget(fit := qs.recover(data), SX)
    assert (
        fit.ok and abs(found.hamiltonian["X"] - truth.hamiltonian["X"]) < 3.5 * found.standard_errors.hamiltonian["X"]
    )
    assert abs(found.incoherent - truth.incoherent) < 3.5 * found.standard_errors.incoherent < 4e-4


@pytest.mark.parametrize(("lengths", "message"), [([0, 2, 4, 8], "multiple of 2"), ([0, 1, 1001], "wound round")])
def test_an_ambiguous_angle_is_said_to_be(rng, lengths, message):
    with pytest.warns(qs.FitWarning, match=f"ambiguous_repeats.*{message}"):
        qs.recover(experiment(rng, SX, 1e-4, own_ladder(lengths))[0])


def test_memory_is_pointed_out_and_widens_the_error_bars(rng):
    design, bench = qs.CountsDesign.random(2, rank=4, max_repeats=256, seed=0), hardware.Bench(rng, 1)
    idle, bars = hardware.noisy_gate(rng, 1, 2e-4, layers=1, gate=ref.EYE)[0], []
    for spread in (0, 0.01):
        turns = [expm(-1j * h * ref.Z) for h in np.linspace(-spread, spread, 9)]
        table = sum(chances(bench, np.kron(turn, turn.conj()) @ idle, design) for turn in turns)
        fit = qs.recover(qs.Dataset(design, hardware.counts(rng, table, 1000)))
        assert [warning.code for warning in fit.warnings] == ["memory"] * bool(spread)
        bars.append(qs.error_budget(fit).standard_errors.incoherent)
    assert bars[1] > 3 * bars[0] and " repeats on" in fit.warnings[0].message


def test_a_plan_goes_through_a_table_an_archive_and_a_plot(rng, tmp_path, capsys):
    assert main(["plan", "--qubits", "1", "--max-repeats", "64", "--wide"]) == 0
    assert capsys.readouterr().out.startswith("prep,basis,repeats,0,1\n")
    data = experiment(rng, SX, 1e-3, own_ladder([0, 1, 2, 5]))[0]
    for name in ("counts.csv", "counts.npz"):
        qs.save(tmp_path / name, data)
        loaded = qs.load(tmp_path / name)
        assert np.array_equal(loaded.design.repeats, data.design.repeats) and np.array_equal(loaded.values, data.values)
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    measured, *_, fitted = qs.plot.curves(qs.recover(data), data, ax=ax).lines
    assert measured.get_ydata() == pytest.approx(fitted.get_ydata(), abs=0.02)


def test_no_transpiler_cancels_the_repeats():
    qiskit = pytest.importorskip("qiskit")
    (gate := qiskit.QuantumCircuit(2)).cx(0, 1)
    design = qs.CountsDesign(["Z+ Z-"] * 3, ["ZZ"] * 3, repeats=[0, 1, 6])
    circuits = qiskit.transpile(qs.qiskit_circuits(design, gate), basis_gates=["cx", "u"], optimization_level=3)
    assert [circuit.count_ops().get("cx", 0) for circuit in circuits] == [0, 1, 6]
    data = qs.qiskit_run(design, gate, qiskit.primitives.StatevectorSampler(), shots=5)
    assert data.calibration is None and data.values.argmax(axis=1).tolist() == [1, 3, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qs.CountsDesign(["Z+"], ["Z"], repeats=[1.5]), "repeats must be whole"),
        (lambda: qs.CountsDesign(["Z+"], ["Z"], repeats=[1, 2]), "one for each of the 1 circuits"),
        (lambda: qs.CountsDesign.random(32, rank=1, max_repeats=4), "at most four qubits"),
        (lambda: qs.Dataset(qs.CountsDesign(["Z+"], ["Z"], repeats=2), [[1, 1]], times=[1]), "repeats"),
        (
            lambda: qs.recover(qs.Dataset(qs.CountsDesign(["Z+"], ["Z"], repeats=0), [[1, 1]])),
            "no circuit has the gate",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("seed", [0, 2])
def test_a_few_rates_do_not_stand_in_for_many(seed):
    paulis, chances = pauli_basis(2), 0.02 * np.random.default_rng(seed).dirichlet(np.ones(15))
    target = np.diag([1, 1, 1, -1])
    truth = qs.Superoperator([pauli.to_matrix() @ target for pauli in paulis], [0.98, *chances])
    design = qs.CountsDesign.random(4, rank=4, seed=seed, max_repeats=16)
    budget = qs.error_budget(qs.recover(qs.simulate(truth, design, shots=1000, seed=seed)), target)
    for label, chance in zip(paulis.to_labels()[1:], chances, strict=True):
        assert abs(budget.pauli[label] - chance) < 3.5 * budget.standard_errors.pauli[label]


@pytest.mark.parametrize("seed", range(4))
def test_a_ladder_of_ten_and_eleven_finds_the_right_root(seed):
    unitary = ref.random_unitary(np.random.default_rng(seed), 2)
    gate = qs.Superoperator([unitary, ref.Z @ unitary], [0.998, 0.002])
    preparations, bases = hardware.all_settings(1)
    design = qs.CountsDesign(3 * list(preparations), 3 * list(bases), repeats=np.repeat([0, 10, 11], len(bases)))
    fit = qs.recover(qs.simulate(gate, design, shots=1000, seed=seed))
    assert fit.ok and qs.frobenius_error(fit.superoperator, gate) < 3 * fit.error < 0.1
    assert "Repeats measure what accumulates" in str(qs.error_budget(fit, unitary))
