"""pytest-benchmark cases. Each records its peak memory, its passes over the data and its error too."""

import inspect

import numpy as np
import pytest
import scipy.optimize  # noqa: F401  (its import would count as the memory of the first case that needs it)
from threadpoolctl import threadpool_limits

import qsuper as qs
from benchmarks import numpy_als
from benchmarks.common import counting_passes, fit_row, flawed, noisy_channel, noisy_circuit, row_problem, traced
from benchmarks.kernels import kernel_jobs
from benchmarks.open_systems import ion_chain, kerr_cavity, qubit_in_cavity, spin_chain
from qsuper._support.threads import using_threads

ROUNDS = 3
KERNELS = kernel_jobs()


def measure(benchmark, job, truth=None, rounds=ROUNDS):
    """On one core, which other load disturbs least."""
    with threadpool_limits(1):
        with counting_passes() as passes:
            result, benchmark.extra_info["mebibytes"] = traced(job)
        benchmark.extra_info["passes"] = len(passes)
        benchmark.pedantic(job, rounds=rounds)
    if truth is not None:
        assert getattr(result, "ok", True)
        benchmark.extra_info["error"] = qs.frobenius_error(getattr(result, "superoperator", result), truth)
        assert benchmark.extra_info["error"] < 0.1
    return result


@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name):
    with using_threads(1):
        measure(benchmark, KERNELS[name][0], rounds=10 * ROUNDS)


@pytest.mark.parametrize("family", ["pauli", "dense"])
@pytest.mark.parametrize("variant", ["unrefined", "default", "als-i"])
def test_six_qubits(benchmark, family, variant):
    truth, given, values = row_problem(64, family)
    options = {"unrefined": {"refine": False}, "default": {}, "als-i": {"method": "als-i"}}[variant]
    measure(benchmark, lambda: fit_row(given, values, **options), truth)


@pytest.mark.parametrize("family", ["pauli", "dense"])
def test_numpy_als(benchmark, family):
    truth, given, values = row_problem(64, family)
    matrices = numpy_als.as_matrices(given)
    measure(benchmark, lambda: numpy_als.als_i(matrices, values, 3), truth, rounds=1)


@pytest.mark.parametrize("dim", [16, 64])
def test_channel_of_unknown_rank(benchmark, dim):
    truth = qs.random_channel(dim, 3, seed=0)
    data = qs.simulate(truth, qs.BlockwiseDesign.random(dim, rank=3, seed=0), noise=1e-4, seed=0)
    measure(benchmark, lambda: qs.recover(data, kind="channel"), truth)


@pytest.mark.parametrize("dim", [64, 256])
def test_grouped(benchmark, dim):
    if "grouped" not in inspect.signature(qs.BlockwiseDesign.random).parameters:
        pytest.skip("this revision plans no families")
    truth, design = qs.random_channel(dim, 3, seed=0), qs.BlockwiseDesign.random(dim, rank=3, grouped=True, seed=0)
    data = qs.simulate(truth, design, noise=1e-4, seed=0)
    measure(benchmark, lambda: qs.recover(data, kind="channel"), truth)


@pytest.mark.parametrize("flaw", ["missing", "outliers"])
def test_flawed_values(benchmark, flaw):
    rng, truth = np.random.default_rng(0), qs.random_channel(64, 3, seed=0)
    design = qs.BlockwiseDesign.random(64, rank=3, seed=0)
    data = flawed(rng, qs.simulate(truth, design, noise=1e-4, seed=0), flaw)
    measure(benchmark, lambda: qs.recover(data, kind="channel"), truth, rounds=1)


def test_lindbladian_from_derivatives(benchmark):
    truth = qs.random_lindbladian(64, 3, seed=0)
    data = qs.simulate(truth, qs.BlockwiseDesign.random(64, rank=3, seed=0), noise=1e-4, seed=0)
    measure(benchmark, lambda: qs.recover(data, kind="lindbladian"), truth)


@pytest.mark.parametrize(("dim", "rank"), [(16, 2), (64, 3)])
def test_counts(benchmark, dim, rank):
    truth = qs.random_channel(dim, rank, seed=0)
    data = qs.simulate(truth, qs.CountsDesign.random(dim, rank=rank, seed=0), shots=4000, seed=0)
    measure(benchmark, lambda: qs.recover(data, rank=rank), truth)


def test_six_noisy_qubits(benchmark):
    truth = noisy_channel(6)
    data = qs.simulate(truth, qs.CountsDesign.random(64, rank=3, seed=0), shots=1000, seed=0)
    measure(benchmark, lambda: qs.recover(data), truth)


def test_counts_of_high_rank(benchmark):
    truth = qs.random_channel(8, 12, seed=0)
    data = qs.simulate(truth, qs.CountsDesign.random(8, rank=12, seed=0), shots=20_000, seed=0)
    measure(benchmark, lambda: qs.recover(data), truth)


def misreading(design):
    readout = [[[0.99, 0.04], [0.01, 0.96]]] * len(design.bases[0])
    return qs.CountsDesign(design.preparations, design.bases, readout=readout, repeats=design.repeats)


def calibrated(qubits):
    """The counts of a noisy gate, whose readout the fit must learn."""
    dim, truth = 2**qubits, noisy_channel(qubits)
    design, bare = qs.CountsDesign.random(dim, rank=3, seed=0), qs.CountsDesign.for_calibration(dim)
    calibration = qs.Dataset(bare, qs.simulate(np.eye(dim), misreading(bare), shots=2000, seed=1).values)
    counts = qs.simulate(truth, misreading(design), shots=2000, seed=0).values
    return truth, qs.Dataset(design, counts, calibration=calibration)


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_calibrated_counts(benchmark, qubits):
    truth, data = calibrated(qubits)
    measure(benchmark, lambda: qs.recover(data), truth)


@pytest.mark.parametrize("qubits", [5, 6, 7])
def test_noisy_circuit(benchmark, qubits):
    data, target, infidelity = noisy_circuit(np.random.default_rng(0), qubits)
    budget = qs.error_budget(measure(benchmark, lambda: qs.recover(data), rounds=1), target)
    assert abs(budget.infidelity - infidelity) < 4 * budget.standard_errors.infidelity


def test_repeated_gate(benchmark):
    truth, design = noisy_channel(2), qs.CountsDesign.random(4, rank=3, seed=0, max_repeats=16)
    data = qs.Dataset(design, qs.simulate(truth, misreading(design), shots=1000, seed=0).values)
    measure(benchmark, lambda: qs.recover(data), truth)


def test_ramsey_scan(benchmark):
    truth = qs.Superoperator.from_lindblad(np.diag([0.15, -0.15]), [[[0, 0.1], [0, 0]], np.diag([0.05, -0.05])])
    design = qs.CountsDesign(["X+", "X+", "Z-"], ["X", "Y", "Z"])
    data = qs.simulate(truth, design, times=np.linspace(2, 100, 50), shots=1000, seed=0)
    measure(benchmark, lambda: qs.recover(data, terms=["Z"]), truth)


def test_budget_with_error_bars(benchmark):
    truth, data = calibrated(3)
    fit, target = qs.recover(data), qs.error_budget(truth).unitary
    measure(benchmark, lambda: qs.error_budget(fit, target).standard_errors)


def test_refits(benchmark):
    data = qs.simulate(noisy_channel(2), qs.CountsDesign.random(4, rank=3, seed=0), shots=1000, seed=0)
    fit = qs.recover(data)
    measure(benchmark, lambda: qs.bootstrap(data, fit, qs.process_fidelity, samples=20))


def test_pauli_pairs(benchmark):
    truth = qs.random_channel(16, 3, seed=0)
    data = qs.simulate(truth, qs.PairDesign.random(16, rank=3, seed=0), noise=1e-4, seed=0)
    measure(benchmark, lambda: qs.recover(data, rank=3), truth)


def test_time_series(benchmark):
    truth, design = qs.random_lindbladian(8, 3, seed=0), qs.BlockwiseDesign.random(8, rank=3, seed=0)
    data = qs.simulate(truth, design, times=np.linspace(0.1, 1, 10), noise=1e-3, seed=0)
    measure(benchmark, lambda: qs.recover(data, rank=3), truth)


@pytest.mark.parametrize("dim", [32, 64])
def test_short_series(benchmark, dim):
    truth, design = qs.random_lindbladian(dim, 3, seed=0), qs.BlockwiseDesign.random(dim, rank=3, seed=0)
    data = qs.simulate(truth, design, times=[0.02, 0.05, 0.1], noise=1e-4, seed=0)
    measure(benchmark, lambda: qs.recover(data), truth, rounds=1)


@pytest.mark.parametrize("build", [kerr_cavity, qubit_in_cavity])
def test_named_series(benchmark, build):
    rng = np.random.default_rng(0)
    system = build(rng)
    data = system.dataset(system.measured(rng))
    assert measure(benchmark, lambda: qs.recover(data, terms=system.terms, jumps=system.jumps)).ok


def test_closed_ions(benchmark):
    rng = np.random.default_rng(0)
    ions = ion_chain(rng, 8, rate=0)
    data = ions.dataset(ions.measured(rng))
    assert measure(benchmark, lambda: qs.recover(data, terms=ions.terms, jumps={}), rounds=1).ok


@pytest.mark.parametrize("qubits", [6, 8])
def test_named_derivatives(benchmark, qubits):
    terms, hamiltonian, jumps = spin_chain(np.random.default_rng(0), qubits)
    truth = qs.Superoperator.from_lindblad(hamiltonian, jumps)
    data = qs.simulate(truth, qs.BlockwiseDesign.random(2**qubits, rank=2, seed=0), noise=1e-3, seed=0)
    measure(benchmark, lambda: qs.recover(data, kind="lindbladian", terms=list(terms)), truth, rounds=1)


def test_channel_on_a_grid(benchmark):
    cavity, truth = kerr_cavity(np.random.default_rng(0)), qs.random_channel(20, 1, seed=0)
    kets = np.linalg.eigh(cavity.observables[:3])[1].swapaxes(1, 2).reshape(-1, 20)
    data = qs.simulate(truth, qs.GridDesign(kets, cavity.observables), noise=1e-3, seed=0)
    measure(benchmark, lambda: qs.recover(data, kind="channel"), truth)


def test_diamond_norm(benchmark):
    difference = qs.random_channel(64, 3, seed=0) - qs.random_channel(64, 3, seed=1)
    measure(benchmark, lambda: qs.diamond_norm(difference))
