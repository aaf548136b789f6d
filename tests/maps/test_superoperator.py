"""Maps, their conversions and metrics, against NumPy, closed forms, QuTiP and Qiskit."""

import pickle

import devices
import numpy as np
import pytest
import qutip
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, quantum_info
from scipy.linalg import expm

import qsuper as qs
from qsuper import Superoperator

CNOT = np.eye(4)[[0, 1, 3, 2]]
CHANNELS = {
    "ry": Superoperator([expm(-0.15j * ref.Y)]),
    "cnot": Superoperator([CNOT]),
    "reversed cnot": Superoperator([np.eye(4)[[0, 3, 2, 1]]]),
    "global phase": Superoperator([np.exp(0.7j) * np.kron(expm(-0.15j * ref.Y), np.diag([1, 1j]))]),
    "depolarising": devices.depolarised(np.eye(2), [0.3]),
    "random": qs.random_channel(4, 3, seed=0),
}


@given(
    st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(1, 4), st.sampled_from(["choi", "super", "ptm", "chi"])
)
def test_dense_forms_round_trip(seed, qubits, rank, form):
    rng = np.random.default_rng(seed)
    original = Superoperator(ref.normal(rng, rank, 2**qubits, 2**qubits), rng.normal(size=rank))
    back = getattr(Superoperator, f"from_{form}")(getattr(original, f"to_{form}")())
    assert back.rank == rank and qs.frobenius_error(back, original) < 1e-12


@pytest.mark.parametrize("name", CHANNELS)
def test_conventions_match_qiskit_and_qutip(name):
    channel = CHANNELS[name]
    kraus, qubits = list(channel.to_kraus()), channel.dim.bit_length() - 1
    theirs = quantum_info.Kraus(kraus)
    assert_allclose(channel.to_choi(), quantum_info.Choi(theirs).data, atol=1e-12)
    assert_allclose(channel.to_super(), quantum_info.SuperOp(theirs).data, atol=1e-12)
    assert_allclose(channel.to_ptm(), quantum_info.PTM(theirs).data, atol=1e-12)
    assert_allclose(channel.dim * channel.to_chi(), quantum_info.Chi(theirs).data, atol=1e-12)
    assert quantum_info.Choi(channel.to_qiskit()) == quantum_info.Choi(theirs)
    for form in (quantum_info.Kraus, quantum_info.Choi, quantum_info.PTM, quantum_info.Chi, quantum_info.Stinespring):
        assert qs.frobenius_error(Superoperator.from_qiskit(form(theirs)), channel) < 1e-10
    qobj = qutip.kraus_to_super([qutip.Qobj(k, dims=[[2] * qubits] * 2) for k in kraus])
    assert_allclose(channel.to_choi(), qutip.to_choi(qobj).full(), atol=1e-12)
    for form in (qutip.to_super, qutip.to_choi, qutip.to_chi):
        imported = Superoperator.from_qutip(form(qobj))
        assert qs.frobenius_error(imported, channel) < 1e-10
        assert imported.to_qutip() == qobj


def test_qubit_order_and_dims():
    circuit = QuantumCircuit(2)
    circuit.cx(1, 0)
    assert qs.frobenius_error(circuit, CNOT) < 1e-12
    hamiltonian, jump = qutip.rand_herm([2, 3], seed=1), qutip.tensor(qutip.qeye(2), qutip.destroy(3))
    generator = Superoperator.from_lindblad(hamiltonian, [jump])
    assert generator.to_qutip() == qutip.liouvillian(hamiltonian, [jump])
    assert Superoperator.from_qiskit(generator.to_qiskit()).dims == (2, 3)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_lindblad_form(rng, scale):
    hamiltonian, jumps = scale * ref.random_hermitians(rng, 1, 5)[0], scale**0.5 * ref.normal(rng, 2, 5, 5)
    generator = Superoperator.from_lindblad(hamiltonian, jumps)
    found, operators = generator.to_lindblad()
    overlaps = np.einsum("aij,bij->ab", operators.conj(), operators) / scale
    assert len(operators) == 2 and abs(overlaps[0, 1]) < 1e-10
    assert abs(np.trace(found)) < 1e-10 * scale and abs(np.einsum("aii->a", operators)).max() < 1e-10 * scale**0.5
    assert qs.frobenius_error(Superoperator.from_lindblad(found, operators), generator) < 1e-12


def test_algebra_and_immutability(rng):
    first, second, rho = qs.random_channel(3, 2, seed=0), qs.random_lindbladian(3, 3, seed=0), ref.normal(rng, 4, 3, 3)
    assert_allclose((np.float64(2) * first - second / 4).apply(rho), 2 * ref.act(first, rho) - ref.act(second, rho) / 4)
    with pytest.raises(AttributeError):
        first.weights = [1, 1]
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(first)).operators[0] = 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qs.random_lindbladian(4, 3, seed=0).to_kraus(), "not completely positive.*eigenvalue -"),
        (lambda: CHANNELS["random"].to_lindblad(), "no Lindblad form: it differs from one by 1.7"),
        (lambda: (-devices.decaying_chain(2)).to_lindblad(), "no Lindblad form"),
        (lambda: Superoperator([np.eye(1024)]).to_choi(), "1048576 x 1048576"),
        (lambda: Superoperator([np.eye(3)]).to_ptm(), "power of two"),
        (lambda: Superoperator.from_choi(np.eye(8)), "unequal input and output"),
        (lambda: Superoperator.from_qiskit(quantum_info.Kraus([np.eye(4, 2)])), "unequal input and output"),
        (lambda: Superoperator.from_qutip([qutip.Qobj(np.eye(4, 2))]), "unequal input and output"),
        (lambda: Superoperator([np.eye(2)], [1j]), "weights must be real"),
        (lambda: Superoperator.from_lindblad(ref.LOWER), "H must be Hermitian"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_fidelities_match_qiskit():
    first, second = CHANNELS["random"], qs.random_channel(4, 2, seed=1)
    expected = quantum_info.average_gate_fidelity(first.to_qiskit(), quantum_info.Operator(CNOT))
    assert qs.average_gate_fidelity(first, CNOT) == pytest.approx(expected)
    expected = quantum_info.state_fidelity(first.to_choi() / 4, second.to_choi() / 4)
    assert qs.process_fidelity(first, second) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("other", "exact"),
    [
        (Superoperator([np.eye(16)]), 0),
        (Superoperator([ref.on_site(expm(0.2j * ref.X), 1, 4)]), 2 * np.sin(0.2)),
        (Superoperator([ref.on_site(expm(5e-9j * ref.X), 1, 4)]), 1e-8),
        (devices.depolarised(np.eye(16), [0, 1e-8, 0, 0]), 2e-8),
        (devices.amplitude_damping(4, 0.3), 0.6),
    ],
)
def test_diamond_norm_closed_forms(other, exact):
    lower, upper = qs.diamond_norm(Superoperator([np.eye(16)]) - other, bounds=True)
    assert lower <= exact * (1 + 1e-6) and exact * (1 - 1e-6) <= upper <= lower * (1 + 1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("dim", [2, 3])
def test_diamond_norm_matches_qutip(dim):
    difference = qs.random_channel(dim, 3, seed=0) - 0.7 * qs.random_channel(dim, 2, seed=1)
    assert qs.diamond_norm(difference) == pytest.approx(qutip.dnorm(difference.to_qutip(), solver="CLARABEL"), rel=1e-4)
