"""Time series above N = 16, from data that SciPy or QuTiP made."""

from concurrent.futures import CancelledError
from unittest import mock

import numpy as np
import pytest
import reference as ref
import scipy.sparse
import systems
from numpy.testing import assert_allclose

import qsuper as qs
from qsuper._support import memory, progress


def generator_of(system):
    hamiltonian = sum(system.values[name] * term for name, term in system.terms.items())
    jumps = [system.values[name] ** 0.5 * jump for name, jump in system.jumps.items() if system.values[name]]
    return qs.Superoperator.from_lindblad(hamiltonian, jumps)


def measured(rng, system, states, observables, times, noise):
    values = rng.normal(system.series(states, observables, times), noise)
    return qs.Dataset(qs.GridDesign(states, observables), values, sigma=noise, times=times)


def cavity_beside_buffer():
    a, b = np.kron(systems.lowering(8), np.eye(3)), np.kron(np.eye(8), systems.lowering(3))
    terms = {"exchange": a @ a @ b.T + b @ a.T @ a.T, "drive": b + b.T}
    return systems.System(terms, {"buffer": b, "loss": a}, {"exchange": 1, "drive": -1.5, "buffer": 40, "loss": 0.05})


@pytest.mark.thinned
@pytest.mark.parametrize("kind", ["stiff", "dense"])
def test_predictions_agree_with_qutip(rng, kind):
    qutip = pytest.importorskip("qutip")
    truth = generator_of(cavity_beside_buffer()) if kind == "stiff" else qs.random_lindbladian(24, 3, seed=0)
    kets, observables, times = ref.random_unitary(rng, 24)[:2], ref.random_hermitians(rng, 3, 24), [0, 0.1, 6]
    hamiltonian, jumps = truth.to_lindblad()
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
    solver = qutip.MESolver(qutip.Qobj(hamiltonian), list(map(qutip.Qobj, jumps)), options=options)
    runs = [solver.run(qutip.Qobj(ket), times, e_ops=list(map(qutip.Qobj, observables))).expect for ket in kets]
    assert_allclose(qs.predict(truth, qs.GridDesign(kets, observables), times), np.moveaxis(runs, 2, 0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cavity", pytest.param("chain", marks=pytest.mark.slow)])
def test_short_times_without_structure(rng, tmp_path, name):
    system = systems.kerr_cavity(32) if name == "cavity" else systems.spin_chain(rng, 6)
    times = [0.005, 0.02, 0.05] if name == "cavity" else [0.03, 0.1, 0.3]
    truth = generator_of(system)
    design = qs.BlockwiseDesign.random(truth.dim, rank=4, seed=0)
    values = rng.normal(system.series(design.states, design.observables, times), 1e-4)
    qs.save(tmp_path / "fit.npz", qs.recover(qs.Dataset(design, values, sigma=1e-4, times=times)))
    fit = qs.load(tmp_path / "fit.npz")
    assert fit.ok and fit.core.rank <= 4
    assert 0.5 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2


@pytest.mark.slow
def test_a_cavity_from_wigner_functions(rng):
    cavity = systems.kerr_cavity(20)
    data = measured(rng, cavity, *systems.phase_space(rng, 20, 6, 60), [0.05, 0.1, 0.2, 0.5, 1, 2, 4], 0.01)
    fit = qs.recover(data, terms=cavity.terms, jumps=cavity.jumps)
    assert fit.ok and abs(systems.scores(fit, cavity.values)).max() < 4
    assert fit.standard_errors["kerr"] < 0.001


def test_a_cavity_beside_a_lossy_buffer(rng):
    system = cavity_beside_buffer()
    kets, observables = ref.random_unitary(rng, 24)[:3], ref.random_hermitians(rng, 12, 24)
    data = measured(rng, system, kets, observables, [0.01, 0.03, 0.1, 0.3, 1, 3], 1e-3)
    fit = qs.recover(data, terms=system.terms, jumps=system.jumps)
    assert fit.ok and abs(systems.scores(fit, system.values)).max() < 4


def hopping_scan(rng, qubits, heating=0.0):
    """Return the terms, their coefficients and each qubit's Z, while one excitation hops along detuned qubits."""
    lowers = [scipy.sparse.csr_array(ref.on_site(ref.LOWER, qubit, qubits)) for qubit in range(qubits)]
    terms = {f"g{q}": lowers[q].T @ lowers[q + 1] + lowers[q + 1].T @ lowers[q] for q in range(qubits - 1)}
    values = {name: rng.uniform(20, 40) for name in terms}
    for qubit in range(1, qubits):
        terms[f"d{qubit}"] = lowers[qubit].T @ lowers[qubit]
        values[f"d{qubit}"] = rng.uniform(-5, 5)
    jumps = systems.local_jumps(qubits) | {"heating 2": lowers[2].T.toarray()}
    levels = np.arange(2**qubits) if heating else np.r_[0, 2 ** np.arange(qubits)]

    def on_levels(operators):
        return {name: scipy.sparse.csr_array(one)[levels][:, levels].toarray() for name, one in operators.items()}

    rates = dict.fromkeys(jumps, 0.2) | {"heating 2": heating}
    chain = systems.System(on_levels(terms), on_levels(jumps), values | rates)
    spins = [np.diag(1 - 2 * (lower.T @ lower).diagonal()[levels]) for lower in lowers]
    times = np.linspace(0, 0.5, 101)
    exact = chain.series(1.0 * (levels == 2 ** (qubits - 1))[None], np.array(spins), times)
    design = qs.GridDesign(["Z-" + " Z+" * (qubits - 1)], [systems.label(qubits, "Z", q) for q in range(qubits)])
    return terms, values, qs.Dataset(design, rng.normal(exact, 0.01), sigma=0.01, times=times)


@pytest.mark.thinned
@pytest.mark.parametrize(("qubits", "seed"), [(6, 0), (6, 1), (8, 5)])
def test_one_excitation_hops_along_a_chain(tmp_path, qubits, seed):
    terms, values, data = hopping_scan(np.random.default_rng(seed), qubits)
    qs.save(tmp_path / "fit.npz", qs.recover(data, terms=terms))
    fit = qs.load(tmp_path / "fit.npz")
    assert fit.ok and "unseen" in [warning.code for warning in fit.warnings]
    couplings = [name for name in terms if name.startswith("g")]
    assert_allclose(
        [abs(fit.coefficients[name]) for name in couplings], [values[name] for name in couplings], rtol=0.01
    )


@pytest.mark.slow
def test_heating_is_found_beyond_the_subspace_of_one_excitation(rng):
    terms, _, data = hopping_scan(rng, 5, heating=0.3)
    fit = qs.recover(data, terms=terms)
    heating = sum(value for name, value in fit.coefficients.items() if name.startswith("heating"))
    assert fit.ok and heating == pytest.approx(0.3, rel=0.3)


@pytest.mark.slow
def test_a_chain_that_lacks_its_detunings_is_not_mended_by_heating():
    terms, _, data = hopping_scan(np.random.default_rng(0), 8)
    with pytest.warns(qs.FitWarning):
        fit = qs.recover(data, terms={name: term for name, term in terms.items() if name.startswith("g")})
    assert not fit.ok and not any(name.startswith("heating") for name in fit.coefficients)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 9, 19])
def test_a_wrong_sign_that_another_term_makes_up_for(seed):
    """The last qubit is seen late and faintly, so the wrong sign of its bond leaves little more than noise."""
    rng = np.random.default_rng(seed)
    x, y, z = ([ref.on_site(pauli, qubit, 4) for qubit in range(4)] for pauli in (ref.X, ref.Y, ref.Z))
    terms = {f"z{q}": z[q] for q in range(4)} | {f"g{q}": (x[q] @ x[q + 1] + y[q] @ y[q + 1]) / 2 for q in range(3)}
    jumps = {f"loss {q}": ref.on_site(ref.LOWER, q, 4) for q in range(4)}
    values = {name: rng.uniform(0.3, 1.5) * rng.choice([-1, 1]) for name in terms} | dict.fromkeys(jumps, 0.3)
    states = np.array([np.eye(16)[8], np.eye(16)[10], (np.eye(16)[0] + np.eye(16)[8]) / 2**0.5])
    data = measured(rng, systems.System(terms, jumps, values), states, np.array(x + y + z), np.linspace(0, 6, 25), 0.01)
    fit = qs.recover(data, terms=terms, jumps=jumps)
    assert fit.ok and abs(systems.scores(fit, values)).max() < 4


def test_signs_that_change_together_are_reported(rng):
    """From Fock states, reversing the detuning and the interaction of two bosonic sites changes no value."""
    a, b = np.kron(systems.lowering(3), np.eye(3)), np.kron(np.eye(3), systems.lowering(3))
    terms = {"w": b.T @ b, "U": (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b) / 2, "J": a.T @ b + b.T @ a}
    dimer = systems.System(terms, {"a": a, "b": b}, {"w": -0.5, "U": 1.2, "J": 0.8, "a": 0.1, "b": 0.1})
    observables = np.array([a.T @ a, b.T @ b, 1j * (a.T @ b - b.T @ a)])
    data = measured(rng, dimer, np.eye(9)[[6, 4, 3]], observables, np.linspace(0.2, 6, 20), 0.01)
    (warning,) = qs.recover(data, terms=terms, jumps=dimer.jumps).warnings
    assert "the sign of w, the sign of U." in warning.message


def test_times_in_the_wrong_unit_are_refused(rng):
    cavity = systems.kerr_cavity(32)
    design = qs.GridDesign(*systems.phase_space(rng, 32, 2, 5))
    with pytest.raises(ValueError, match="same units"):
        qs.predict(generator_of(cavity), design, [1e9, 2e9])
    data = qs.Dataset(design, rng.normal(size=(2, 2, 5)), times=[1e9, 2e9])
    with pytest.raises(ValueError, match="same units"):
        qs.recover(data, terms=cavity.terms, jumps=cavity.jumps, guess={"kerr": -0.1})


def test_the_memory_of_many_times_is_announced(rng, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**27)
    design = qs.PairDesign(["X+ Z+ Z+"], ["XII"])
    data = qs.Dataset(design, rng.normal(size=(10_000, 1)), times=np.arange(10_000.0))
    with pytest.raises(MemoryError, match="fewer times"):
        qs.recover(data, terms=["ZII"])


def test_a_gate_that_is_applied_once_needs_no_memory_for_times(monkeypatch):
    data = qs.simulate(qs.random_channel(64, 1, seed=0), qs.CountsDesign.random(64, rank=1, seed=0), shots=1000, seed=0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**28)
    assert qs.recover(data, rank=1).ok


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_propagation_can_be_stopped_on_its_way(rng, is_sparse):
    truth = generator_of(systems.kerr_cavity(64)) if is_sparse else qs.random_lindbladian(64, 3, seed=0)
    design = qs.GridDesign(ref.random_unitary(rng, 64), ref.random_hermitians(rng, 1, 64))
    third_time = mock.Mock(is_set=mock.Mock(side_effect=[False, False, True]))
    with progress.stopped_by(third_time), pytest.raises(CancelledError):
        qs.predict(truth, design, [5])


@pytest.mark.parametrize("decay", [1.1, 2])
@pytest.mark.slow
def test_long_times_without_structure(rng, decay):
    """The stronger decay is too much for the linear model, so every step propagates the states."""
    truth = qs.random_lindbladian(20, 3, seed=0)
    hamiltonian, (jump,) = truth.to_lindblad()
    system = systems.System({"H": hamiltonian}, {"J": jump}, {"H": 1, "J": 1})
    times = np.array([0.05, 0.15, 0.4, 1]) * decay * 20 / np.linalg.norm(jump) ** 2
    observables = ref.random_hermitians(rng, 100, 20) / 20**0.5
    fit = qs.recover(measured(rng, system, qs.BlockwiseDesign(observables).states, observables, times, 1e-4))
    assert fit.ok and fit.core.rank == 3
    assert 0.5 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2
