"""Maps from QuTiP, from Qiskit, and from files with few digits."""

import hardware
import numpy as np
import pytest
import qutip
import reference as ref
from qiskit import QuantumCircuit, quantum_info, transpile
from qiskit.circuit.library import CXGate
from qiskit.transpiler import CouplingMap

import qsuper as qs
from qsuper import Superoperator

TRUTH = qs.random_channel(4, 3, seed=0)
READERS = [Superoperator.from_choi, Superoperator.from_super, Superoperator.from_ptm, Superoperator.from_chi]


def objects():
    ours = Superoperator(TRUTH.operators, dims=(2, 2)).to_qutip()
    yield from (ours, qutip.to_choi(ours), qutip.to_chi(ours), qutip.to_superpauli(ours))
    for name in ("Kraus", "Choi", "SuperOp", "PTM", "Chi", "Stinespring"):
        yield getattr(quantum_info, name)(TRUTH.to_qiskit())


@pytest.mark.parametrize("read", READERS)
def test_objects_carry_their_own_convention(read):
    for value in objects():
        assert qs.frobenius_error(read(value), TRUTH) < 1e-9 > qs.frobenius_error(value, TRUTH)


def test_kraus_lists_and_standard_gates():
    for wrap in (np.array, qutip.Qobj, quantum_info.Operator):
        assert qs.frobenius_error([wrap(operator) for operator in TRUTH.operators], TRUTH) < 1e-12
    assert qs.process_fidelity(CXGate().to_matrix(), CXGate()) == pytest.approx(1)
    assert qs.frobenius_error(TRUTH @ CXGate(), TRUTH @ Superoperator([CXGate().to_matrix()])) < 1e-12


@pytest.mark.parametrize("layout", [None, [4, 0, 2]])
def test_transpiled_circuits_act_on_their_original_qubits(layout):
    circuit = QuantumCircuit(3)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    circuit.cx(2, 0)
    circuit.swap(0, 1)
    device = {} if layout is None else {"coupling_map": CouplingMap.from_line(30), "initial_layout": layout}
    compiled = transpile(circuit, basis_gates=["cx", "rz", "sx"], seed_transpiler=0, **device)
    assert qs.frobenius_error(compiled, circuit) < 1e-7


@pytest.mark.parametrize("form", ["choi", "super", "ptm", "chi"])
@pytest.mark.parametrize("damage", [lambda m: m.round(6), lambda m: m.round(4), lambda m: m.astype(np.complex64)])
def test_rounded_maps(form, damage):
    read = getattr(Superoperator, f"from_{form}")(damage(getattr(TRUTH, f"to_{form}")()))
    assert len(read.to_kraus()) == 3 and qs.process_fidelity(TRUTH, read) == pytest.approx(1, abs=1e-3)


def test_a_rounded_unitary_and_a_weak_operator(rng):
    unitary = ref.random_unitary(rng, 4)
    assert qs.process_fidelity(unitary, unitary.round(4)) == pytest.approx(1, abs=1e-6)
    assert Superoperator.from_choi(Superoperator([ref.EYE, ref.Z], [1, 1e-9]).to_choi()).rank == 2


def test_qutip_propagators_at_default_tolerances():
    hamiltonian = qutip.tensor(qutip.sigmax(), qutip.sigmaz()) + qutip.tensor(qutip.sigmaz(), qutip.qeye(2))
    lower = qutip.tensor(qutip.sigmam(), qutip.qeye(2))
    pair = [qutip.propagator(hamiltonian, 1, [rate * lower]) for rate in (0.1, 0.2)]
    assert qs.process_fidelity(*pair) == pytest.approx(qutip.process_fidelity(*pair), abs=1e-3)
    assert len(Superoperator.from_qutip(pair[0]).to_kraus()) > 1


def test_fidelities_of_maps_that_lose_or_gain_trace():
    assert qs.average_gate_fidelity(Superoperator([np.diag([1, 0.8])])) == pytest.approx((1.64 + 3.24) / 6)
    for operator in (40 * hardware.CNOT, np.diag([1.2, 0.3])):
        with pytest.warns(UserWarning, match="gains trace"):
            qs.process_fidelity(Superoperator([operator]))


def test_whatever_is_saved_loads(tmp_path):
    first, second = qutip.enr_destroy([3, 3], 2)
    for value in (Superoperator.from_qutip(qutip.liouvillian(first.dag() * first, [second])), Superoperator([first])):
        qs.save(tmp_path / "map.npz", value)
        assert qs.frobenius_error(qs.load(tmp_path / "map.npz"), value) < 1e-12
    with pytest.raises(ValueError, match="was not written"), np.errstate(over="ignore"):
        qs.save(tmp_path / "infinite.npz", TRUTH * 1e200 * 1e200)
