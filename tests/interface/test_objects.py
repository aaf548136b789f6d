"""Objects of QuTiP, Qiskit and dynamiqs mean here what they mean there."""

import multiprocessing
import subprocess
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import qutip
import reference as ref
import scipy.sparse
import systems
import threadpoolctl
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Operator, Statevector

import qsuper as qs
import qsuper._fitting.recover as recover_module
from qsuper._support import optional, threads


class QArray:
    """As much of dynamiqs' class as qsuper reads, for where that is not installed."""

    def __init__(self, array, dims):
        self.array, self.dims, self.shape = np.asarray(array), dims, np.shape(array)

    def to_numpy(self):
        return self.array


def as_qarray(array, dims):
    try:
        import dynamiqs
    except ImportError:
        return QArray(array, dims)
    dynamiqs.set_precision("double")
    return dynamiqs.asqarray(array, dims=dims)


KETS = {
    "qutip": lambda ket, dims: qutip.Qobj(ket, dims=[list(dims), [1] * len(dims)]),
    "qiskit": lambda ket, dims: Statevector(ket.copy(), dims=dims[::-1]),
    "dynamiqs": lambda ket, dims: as_qarray(ket[:, None], dims),
    "column": lambda ket, dims: ket[:, None],
}
OPERATORS = {
    "qutip": lambda matrix, dims: qutip.Qobj(matrix, dims=[list(dims)] * 2),
    "qiskit": lambda matrix, dims: Operator(matrix, dims[::-1], dims[::-1]),
    "dynamiqs": as_qarray,
}


def qubit_in_a_mode(rng):
    lower, a = np.kron(ref.LOWER, np.eye(3)), np.kron(np.eye(2), systems.lowering(3))
    terms = {"qubit": lower.T @ lower, "g": a.T @ lower + lower.T @ a}
    system = systems.System(terms, {"gamma": lower, "kappa": a}, {"qubit": 0.6, "g": 0.4, "gamma": 0.04, "kappa": 0.02})
    kets, observables, times = ref.random_unitary(rng, 6)[:4], ref.random_hermitians(rng, 10, 6), [0.2, 0.5, 1.2, 2.5]
    values = rng.normal(system.series(kets, observables, times), 1e-3)
    return system, qs.Dataset(qs.GridDesign(kets, observables, dims=(2, 3)), values, sigma=1e-3, times=times)


@pytest.mark.parametrize("library", KETS)
def test_kets_are_kets_everywhere(rng, library):
    unitary, observables = ref.random_unitary(rng, 6), ref.random_hermitians(rng, 6, 6)
    kets, gate = [KETS[library](column, (2, 3)) for column in unitary.T], qs.random_channel(6, 2, seed=0)
    blockwise = qs.BlockwiseDesign(observables, basis=kets)
    assert np.allclose(blockwise.basis, unitary)
    assert np.allclose(qs.predict(np.eye(6), qs.CountsDesign(kets, [kets] * 6)), np.eye(6))
    assert np.allclose(gate.apply(kets[1]), gate.apply(unitary[:, 1]))
    assert qs.process_fidelity(qs.Superoperator([unitary]), kets) == pytest.approx(1)
    for family in (qs.GridDesign, qs.PairDesign):
        design = family(kets, observables)
        assert np.allclose(qs.predict(gate, design), qs.predict(gate, family(unitary.T, observables)))
        assert design.dims == blockwise.dims == (None if library == "column" else (2, 3))


def test_eigenstates_as_qutip_returns_them():
    assert qs.predict(np.eye(2), qs.CountsDesign(["Y+"], [qutip.sigmay().eigenstates()[1]]))[0] == pytest.approx([0, 1])


@pytest.mark.parametrize("library", OPERATORS)
def test_the_dims_of_operators_count_and_must_agree(rng, library):
    wrap, (system, data) = OPERATORS[library], qubit_in_a_mode(rng)
    term = system.terms["g"]
    assert qs.Superoperator.from_lindblad(term, [wrap(term, (2, 3))]).dims == (2, 3)
    assert qs.GridDesign([DensityMatrix(np.eye(6) / 6)], [wrap(term, (2, 3))]).dims == (2, 3)
    assert qs.recover(data, terms={name: wrap(term, (6,)) for name, term in system.terms.items()}).ok
    for mixed in (
        lambda: qs.recover(data, terms={"g": wrap(term, (3, 2))}),
        lambda: qs.recover(data, terms={"g": wrap(term, (2, 3))}, jumps={"a": [wrap(term, (3, 2))]}),
        lambda: qs.Superoperator.from_lindblad(wrap(term, (2, 3)), [wrap(term, (3, 2))]),
        lambda: qs.BlockwiseDesign([wrap(term, (2, 3)), wrap(term, (3, 2))]),
        lambda: qs.GridDesign(np.eye(6), [wrap(term, (2, 3))], dims=(3, 2)),
    ):
        with pytest.raises(ValueError, match=r"dims.*\[[23], [23]\] and"):
            mixed()


@pytest.mark.parametrize("layout", ["dense", "csr", "dia"])
def test_a_qobj_in_joules(rng, layout):
    system, data = qubit_in_a_mode(rng)
    with qutip.CoreOptions(auto_tidyup=False):
        terms = {name: qutip.Qobj(term).to(layout) * 1e-34 for name, term in system.terms.items()}
    assert 1e-34 * qs.recover(data, terms=terms, jumps=system.jumps).coefficients["g"] == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize("name", ["drive on qubit 0", "qubit 3's drive"])
def test_a_name_is_only_a_name(name):
    design, backend = qs.CountsDesign(["Z-", "X+"], ["Z", "X"]), GenericBackendV2(5, seed=0)
    data = qs.qiskit_run(design, None, backend, shots=300, times=[1, 20, 50, 100], qubits=[3], calibrate=False)
    with pytest.warns(qs.FitWarning, match=name):
        qs.recover(data, terms={name: ref.Z, "again": 2 * ref.Z})


def test_a_term_may_have_the_name_of_a_jump_that_joins(rng, tmp_path):
    qubit = systems.System({"x": ref.X}, {"down": ref.LOWER, "up": ref.LOWER.T}, {"x": 0.4, "down": 0.09, "up": 0.04})
    design, times = qs.GridDesign(["Z+", "Z-", "X+", "Y+"], ["X", "Y", "Z"]), [0.3, 0.7, 1.5, 3]
    data = qs.Dataset(design, rng.normal(qubit.series(design.states, "XYZ", times), 1e-3), sigma=1e-3, times=times)
    qs.save(tmp_path / "fit.npz", qs.recover(data, terms={"heating 0": ref.X}))
    found = qs.load(tmp_path / "fit.npz").coefficients
    assert (found["heating 0"], found["heating 0 (jump)"]) == pytest.approx((0.4, 0.04), rel=0.1)


def blas_threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threads._blas_libraries().info()}


@pytest.mark.parametrize("has_pool", [False, True])
def test_a_batch_within_a_users_limit_on_blas(monkeypatch, has_pool):
    data, during = qs.simulate(qs.random_channel(4, 1, seed=0), qs.BlockwiseDesign.random(4, rank=1, seed=0)), []
    route = recover_module._follow_route
    monkeypatch.setattr(
        recover_module, "_follow_route", lambda *given: during.extend(blas_threads().values()) or route(*given)
    )
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = blas_threads()
        list(qs.recover_many([data, data], rank=1, executor=pool if has_pool else None))
        assert blas_threads() == before and set(during) == {1}


@pytest.mark.slow
@pytest.mark.skipif("forkserver" not in multiprocessing.get_all_start_methods(), reason="there is no fork server")
def test_the_workers_of_a_fork_server_keep_their_threads():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["qsuper"])
    with ProcessPoolExecutor(1, context) as pool:
        assert pool.submit(eval, "__import__('qsuper')._support.threads._Process.forked").result() is False


def test_a_seeded_sampler_is_warned_of(recwarn):
    design = qs.CountsDesign(["X+"], ["Z"])
    qs.qiskit_run(design, QuantumCircuit(1), StatevectorSampler(seed=np.random.default_rng(0)), shots=9)
    assert not [one for one in recwarn if "seed" in str(one.message)]
    with pytest.warns(UserWarning, match="every circuit the same random numbers"):
        qs.qiskit_run(design, QuantumCircuit(1), StatevectorSampler(seed=0), shots=9)


def test_refusals_name_the_cause(rng):
    _, data = qubit_in_a_mode(rng)
    drive, turns = qutip.QobjEvo([qutip.sigmax(), lambda t: t]), np.linalg.qr(ref.normal(rng, 5, 3, 2, 2))[0]
    for call in (lambda: qs.recover(data, terms={"drive": drive}), lambda: qs.Superoperator.from_lindblad(drive)):
        with pytest.raises(TypeError, match="must be constant"):
            call()
    for call in (lambda: qs.CountsDesign(["Z+ Z- X+"] * 5, turns), lambda: qs.BlockwiseDesign(["XXX"], basis=turns[0])):
        with pytest.raises(ValueError, match="each qubit"):
            call()
    with pytest.raises(MemoryError, match="observables"):
        qs.BlockwiseDesign([scipy.sparse.eye_array(2**20)] * 2)
    with pytest.raises(ValueError, match="from 1 to 4; got 5"):
        qs.sensing.als(qs.PairDesign(["X"], ["Z"]), [1.0], 5, method="als-n2")


def test_als_takes_a_lindbladian_of_full_rank():
    data = qs.simulate(qs.random_lindbladian(2, 4, seed=0), qs.PairDesign.random(2, rank=4, seed=0), noise=1e-4, seed=0)
    assert qs.recover(data, kind="lindbladian", rank=5, method="als-n2").ok


@pytest.mark.parametrize("value", [np.array(0.4), np.float32(0.4), 0.4 + 0j, Fraction(2, 5), Decimal("0.4")])
def test_a_guess_is_any_real_scalar(rng, value):
    system, data = qubit_in_a_mode(rng)
    assert qs.recover(data, terms=system.terms, jumps=system.jumps, guess={"g": value}).ok
    with pytest.raises(TypeError, match="real number"):
        qs.recover(data, terms=system.terms, guess={"g": 0.4j})


def test_each_extra_has_the_package_that_names_it():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for extra, names in optional._INSTALL.values():
        assert all(name in " ".join(project["optional-dependencies"][extra]) for name in names.split())


@pytest.mark.slow
def test_a_type_checker_helps():
    pytest.importorskip("mypy")
    code = "import qsuper as qs\ndef f(d: qs.Dataset) -> None:\n  qs.error_budget(qs.recover(d)).infidelity\n"
    code += "  qs.recover(d, kind='chanel')"
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--config-file=", "--follow-imports=silent", "-c", code],
        capture_output=True,
        text=True,
    )
    assert done.stdout.count("error:") == 1 and "<string>:4" in done.stdout
