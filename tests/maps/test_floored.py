"""A core and a floor against the same map in plain NumPy, and error budgets."""

import pickle
from itertools import product

import devices
import hardware
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator, noise
from scipy.linalg import expm

import qsuper as qs
from qsuper._maps import pauli_basis
from qsuper._maps.pauli_channel import Rates, local_terms
from qsuper._noise.floored import FlooredChannel


def labels(qubits):
    return ["".join(letters) for letters in product("IXYZ", repeat=qubits)]


def floored_and_plain(rng, qubits, rank=2, depolarisation=0.03):
    dim, rates = 2**qubits, rng.uniform(0, 0.03, (qubits, 3))
    core = qs.random_channel(dim, rank, seed=rng)
    jumps = [
        rate**0.5 * ref.on_site(pauli, q, qubits)
        for q in range(qubits)
        for rate, pauli in zip(rates[q], (ref.X, ref.Y, ref.Z), strict=True)
    ]
    forget = depolarisation * (np.outer(np.eye(dim), np.eye(dim)) / dim - np.eye(dim**2))
    matrix = expm(hardware.generator_matrix(np.zeros((dim, dim)), jumps) + forget)
    matrix = matrix @ sum(np.kron(operator, operator.conj()) for operator in core.operators)
    floor = Rates(np.r_[local_terms(qubits), 0], np.r_[rates.ravel(), depolarisation])
    return FlooredChannel(core, {"pauli": floor}), qs.Superoperator.from_choi(hardware.choi(matrix))


@pytest.mark.parametrize("qubits", [1, 2, 3, 5])
def test_pauli_coefficients(rng, qubits):
    matrices = ref.normal(rng, 2, 2**qubits, 2**qubits)
    weights = pauli_basis.coefficients(matrices)
    assert_allclose(weights, np.einsum("pij,sji->sp", ref.paulis(labels(qubits)), matrices) / 2**qubits, atol=1e-13)
    assert_allclose(pauli_basis.combined(weights), matrices, atol=1e-12)


@pytest.mark.parametrize(("qubits", "rank", "depolarisation"), [(1, 2, 0), (2, 1, 0), (3, 2, 0.03), (4, 2, 0.03)])
def test_every_method_works_on_the_whole_map(rng, tmp_path, qubits, rank, depolarisation):
    (parts, plain), dim = floored_and_plain(rng, qubits, rank, depolarisation), 2**qubits
    rho, gate, other = ref.normal(rng, dim, dim), ref.random_unitary(rng, dim), qs.random_channel(dim, 2, seed=rng)
    qs.save(tmp_path / "map.npz", parts)
    for whole in (parts, qs.load(tmp_path / "map.npz"), pickle.loads(pickle.dumps(parts))):
        assert_allclose(whole.apply(rho), plain.apply(rho), atol=1e-12)
    assert parts.rank == plain.rank == len(parts.to_kraus()) and parts.weights.sum() == pytest.approx(1)
    assert_allclose(parts.to_ptm(), plain.to_ptm(), atol=1e-12)
    assert qs.process_fidelity(parts, gate) == pytest.approx(qs.process_fidelity(plain, gate))
    assert qs.frobenius_error(parts, other) == pytest.approx(qs.frobenius_error(plain, other))
    assert_allclose(
        (2 * parts @ other - other).to_super(), (2 * plain.to_super() - np.eye(dim**2)) @ other.to_super(), atol=1e-12
    )
    for design in (qs.CountsDesign.random(dim, rank=1, seed=0), qs.PairDesign.random(dim, rank=1, seed=0)):
        assert_allclose(qs.predict(parts, design), qs.predict(plain, design), atol=1e-11)
    ours, theirs = (qs.error_budget(whole, parts._core.operators[0] if rank == 1 else gate) for whole in (parts, plain))
    assert ours.incoherent == pytest.approx(theirs.incoherent, abs=1e-4)
    assert dict(ours.pauli) == pytest.approx(dict(theirs.pauli))


def test_a_large_map_gives_its_strongest_operators_and_says_so(monkeypatch, rng):
    monkeypatch.setattr("qsuper._maps.expansion.MOST_OPERATORS", 40)
    parts, plain = floored_and_plain(rng, 3, rank=1)
    with pytest.warns(UserWarning, match="strongest 40.*leaves out") as heard:
        weights = parts.weights
    assert_allclose(weights, np.sort(plain.weights)[::-1][:40] / 8)
    assert f"{1 - weights.sum():.2g}" in str(heard[0].message)


def test_composition_applies_the_right_operand_first(rng):
    first, second, rho = qs.random_channel(3, 4, seed=0), qs.random_lindbladian(3, 6, seed=1), ref.normal(rng, 3, 3)
    assert_allclose((second @ first).apply(rho), second.apply(first.apply(rho)), atol=1e-12)
    assert (second @ first).rank <= 9


def test_the_budget_of_a_gate_with_known_errors(rng):
    target, turn, flip = ref.random_unitary(rng, 64), ref.on_site(ref.Z, 1, 6), ref.on_site(ref.Z, 4, 6)
    turned = 1j * expm(-0.02j * turn) @ target
    budget = qs.error_budget(qs.Superoperator([turned, flip @ turned], [0.99, 0.01]), target)
    found = budget.hamiltonian["IZIIII"], budget.pauli["IIIIZI"], budget.incoherent, budget.coherent
    assert found == pytest.approx((0.02, 0.01 * np.cos(0.02) ** 2, 0.01, 0.99 * np.sin(0.02) ** 2))
    assert "chance of IIIIZI" in str(budget).splitlines()[2] and len(str(budget).splitlines()) < 14
    with pytest.raises(ValueError, match="target must be a unitary"):
        qs.error_budget(np.eye(2), devices.amplitude_damping(1))


def test_the_pauli_terms_make_an_aer_noise_model():
    channel = qs.Superoperator([np.eye(4), np.kron(ref.X, ref.EYE)], [0.8, 0.2])
    circuit = QuantumCircuit(2)
    circuit.append(noise.pauli_error(list(qs.error_budget(channel).pauli.items())), [0, 1])
    circuit.measure_all()
    assert AerSimulator(seed_simulator=0).run(circuit, shots=2000).result().get_counts()["10"] == pytest.approx(
        400, abs=60
    )


@pytest.mark.parametrize("levels", [2, 3])
def test_the_budget_of_a_lindbladian(levels):
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    generator = qs.Superoperator.from_lindblad(
        0.6 * lower.T @ lower, [lower / 50**0.5, (2 / 80) ** 0.5 * lower.T @ lower]
    )
    budget = qs.error_budget(generator)
    assert (budget.t1[0], budget.t2[0]) == pytest.approx((50, 1 / (1 / 100 + 1 / 80))) and "T2 of qubit 0" in str(
        budget
    )
    assert dict(budget.hamiltonian) == pytest.approx({"Z": -0.3, "X": 0, "Y": 0} if levels == 2 else {})
