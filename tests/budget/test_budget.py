"""The causes behind a map, their error bars, and how they print."""

import re

import hardware
import numpy as np
import pytest
import reference as ref
from scipy.linalg import expm

import qsuper as qs
from benchmarks.error_bars import scores
from qsuper._budget.report import with_error

CZ = np.diag([1, 1, 1, -1.0])


def turn(**angles):
    return expm(-1j * np.tensordot(list(angles.values()), ref.paulis(list(angles)), 1))


def flips(**chances):
    labels = ["I" * len(next(iter(chances))), *chances]
    return qs.Superoperator(ref.paulis(labels), [1 - sum(chances.values()), *chances.values()])


def fitted(gate, shots=4000, seed=0):
    return qs.recover(qs.simulate(gate, qs.CountsDesign.random(gate.dim, rank=4, seed=seed), shots=shots, seed=seed))


@pytest.mark.parametrize(
    "angles", [{"ZI": 1.1, "IZ": 1.1, "ZZ": 0.02}, {"ZII": 1.3, "IZI": -1.2, "IIZ": 1.4, "IZZ": 0.03}]
)
def test_large_phases_are_not_taken_for_a_coupling(angles):
    found = qs.error_budget(turn(**angles)).hamiltonian
    assert {label: found[label] for label in list(found)[: len(angles)]} == pytest.approx(angles)


def test_the_nearest_unitary():
    budget = qs.error_budget(flips(XI=0.01) @ qs.Superoperator([turn(ZX=0.1) @ CZ]), CZ)
    assert abs(np.vdot(budget.unitary, turn(ZX=0.1) @ CZ)) == pytest.approx(4) and budget.standard_errors is None


def test_rates_go_both_ways_with_qiskit():
    info = pytest.importorskip("qiskit.quantum_info")
    if not hasattr(info, "PauliLindbladMap"):
        pytest.skip("this Qiskit has no PauliLindbladMap")
    model = info.PauliLindbladMap.from_list([("XII", 0.01), ("IZY", 0.02), ("IIZ", 0.003)])
    channel = qs.Superoperator.from_qiskit(model)
    rates = qs.error_budget(channel).rates
    assert [rates[label] for label in ("XII", "IZY", "IIZ", "IIX")] == pytest.approx([0.01, 0.02, 0.003, 0], abs=1e-12)
    back = info.PauliLindbladMap.from_list(list(rates.items()))
    for label in ("ZII", "IIX", "YXZ"):
        string = ref.paulis([label])[0]
        fidelity = np.trace(string @ channel.apply(string)).real / 8
        assert [one.pauli_fidelity(info.QubitSparsePauli(label)) for one in (model, back)] == pytest.approx(
            [fidelity] * 2
        )


def test_decay_is_named_once():
    kraus = [np.kron(ref.EYE, one) for one in (np.diag([1, 0.98**0.5]), 0.02**0.5 * ref.LOWER)]
    budget = qs.error_budget(kraus)
    assert budget.decay == pytest.approx([0, 0.02], abs=1e-12)
    assert "decay of qubit 1" in str(budget) and "chance of IX" not in str(budget)


def test_loss_is_named_and_is_no_decay():
    budget = qs.error_budget([CZ * np.sqrt([1, 1, 1, 0.98])], CZ)
    assert budget.leakage == pytest.approx(0.005) and "lost or leaked" in str(budget) and "decay" not in str(budget)


def test_a_qubit_target_acts_on_the_lowest_levels():
    leaky = expm(-0.1j * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])) @ np.eye(3)[[1, 0, 2]]
    budget = qs.error_budget([leaky], ref.X)
    assert [budget.leakage, budget.infidelity] == pytest.approx([np.sin(0.1) ** 2 / 2, 1 - (1 + np.cos(0.1)) ** 2 / 4])
    assert qs.error_budget([np.kron(leaky, np.eye(3))], np.kron(ref.X, ref.EYE)).leakage == pytest.approx(
        budget.leakage
    )
    found = qs.error_budget(fitted(qs.Superoperator([leaky])), ref.X)
    assert abs(found.leakage - budget.leakage) < 3 * found.standard_errors.leakage < 0.002


def test_a_target_that_is_not_unitary_has_no_average_fidelity():
    reset = qs.Superoperator([np.diag([1, 0]), ref.LOWER])
    with pytest.warns(UserWarning, match="not unitary"):
        qs.average_gate_fidelity(reset, reset)


@pytest.mark.slow
@pytest.mark.parametrize("qubits", [1, 2])
def test_the_standard_errors_are_true(rng, qubits):
    for column in zip(*(scores(rng, qubits) for _ in range(20)), strict=True):
        assert 0.5 < np.mean(np.concatenate(column) ** 2) ** 0.5 < 1.6


def test_those_of_a_large_core_are_true():
    truth = qs.Superoperator([np.eye(32), ref.paulis(["ZIIII"])[0]], [0.95, 0.05])
    data = qs.simulate(truth, qs.BlockwiseDesign.random(32, rank=2, seed=0), noise=1e-3, seed=0)
    budget = qs.error_budget(qs.recover(data, kind="channel"))
    ratios = [h / budget.standard_errors.hamiltonian[label] for label, h in budget.hamiltonian.items()]
    assert 0.6 < np.std(ratios) < 1.4 and "rotation" not in str(budget) and "chance of ZIIII" in str(budget)


def test_only_what_stands_out_is_printed_and_a_saved_fit_keeps_it(tmp_path):
    noise = qs.Superoperator.from_super(hardware.depolarised_cnots(2, [0], 0.01)[0].conj())
    fit = fitted(qs.Superoperator([turn(ZX=0.02)]) @ noise)
    text = str(qs.error_budget(fit, hardware.CNOT))
    assert re.findall(r"rotation h of (\w+) +0\.0\d+ ± 0\.000\d+", text) == ["ZX"] and text.count("rotation") == 1
    qs.save(tmp_path / "fit.npz", fit)
    assert str(qs.error_budget(qs.load(tmp_path / "fit.npz"), hardware.CNOT)) == text


def test_a_perfect_gate_gets_upper_limits():
    assert [line.split()[1] for line in str(qs.error_budget(fitted(qs.Superoperator([CZ])), CZ)).splitlines()][
        0
    ] == "below"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.002031, 8.2e-5, "0.00203 ± 0.00008"),
        (98.64, 1.14, "98.6 ± 1.1"),
        (5432.0, 410.0, "5400 ± 400"),
        (1.5, None, "1.5"),
    ],
)
def test_rounding(value, error, text):
    assert with_error(value, error) == text


def series_fit(generator):
    design = qs.CountsDesign.random(generator.dim, rank=2, seed=0)
    return qs.recover(qs.simulate(generator, design, times=[1, 4, 16, 60], shots=1000, seed=0))


def test_a_lindbladian_names_correlated_jumps():
    zi, zz = ref.paulis(["ZI", "ZZ"])
    budget = qs.error_budget(
        series_fit(qs.Superoperator.from_lindblad(0.3 * zi, [0.1 * np.kron(ref.LOWER, ref.EYE), 0.1 * zz]))
    )
    bars = budget.standard_errors
    assert re.findall(r"(?:h of|jump) (\w+)", str(budget)) == ["ZI", "ZZ"]
    assert abs(budget.jumps["ZZ"] - 0.01) < 3 * bars.jumps["ZZ"] < 1e-3 and abs(budget.t1[0] - 100) < 3 * bars.t1[0] < 6
    assert re.search(r"T1 of qubit 1 +above", str(budget))


def test_a_qutrit_has_level_shifts_and_lifetimes():
    truth = qs.Superoperator.from_lindblad(np.diag([0, 0.3, 0.4]), [0.1 * np.diag([1, 2**0.5], 1)])
    exact, found = qs.error_budget(truth), qs.error_budget(series_fit(truth))
    assert exact.shifts == pytest.approx([0, 0.3, 0.4]) and exact.lifetimes == pytest.approx([np.inf, 100, 50])
    assert np.all(abs(found.shifts - exact.shifts) <= 3.5 * found.standard_errors.shifts)
    assert np.all(abs(found.lifetimes[1:] - [100, 50]) < 3.5 * found.standard_errors.lifetimes[1:])
    assert re.search(r"lifetime of level 0 +above", str(found))
