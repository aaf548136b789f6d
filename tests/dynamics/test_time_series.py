"""Lindbladians from trajectories."""

import devices
import hardware
import numpy as np
import pytest
import qutip
import reference as ref
from matplotlib.figure import Figure
from scipy.linalg import expm

import qsuper as qs

TRUTH, DESIGN = devices.decaying_chain(2), qs.BlockwiseDesign.random(4, rank=2, seed=1)
TIMES = np.linspace(0.1, 1, 10)


def mesolve(generator, times):
    hamiltonian, jumps = generator.to_lindblad()
    observables, jumps = [qutip.Qobj(p) for p in ref.paulis(DESIGN.observables)], [qutip.Qobj(j) for j in jumps]
    runs = [
        qutip.mesolve(qutip.Qobj(hamiltonian), qutip.Qobj(ket), times, jumps, e_ops=observables)
        for ket in DESIGN.states
    ]
    return np.array([run.expect for run in runs]).real.transpose(2, 0, 1)


def test_round_trip_through_mesolve():
    times = [0, 0.05, 0.2, 0.3, 0.8, 2.0]
    values = mesolve(TRUTH, times)
    np.testing.assert_allclose(qs.simulate(TRUTH, DESIGN, times=times).values, values, atol=1e-4)
    fit = qs.recover(qs.Dataset(DESIGN, values, times=times))
    assert (fit.kind, fit.rank) == ("lindbladian", 4)
    np.testing.assert_allclose(mesolve(fit.superoperator, times), values, atol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_noisy_series_in_any_unit_of_time(unit):
    values = qs.simulate(TRUTH, DESIGN, times=TIMES, noise=1e-3, seed=0).values
    assert (
        qs.frobenius_error(qs.recover(qs.Dataset(DESIGN, values, times=TIMES * unit)).superoperator, TRUTH / unit)
        < 1e-3
    )


@pytest.mark.parametrize(
    ("stated", "actual", "options", "code"),
    [
        ([2.0, 4.0], [2.0, 4.0], {}, "times_too_coarse"),
        (TIMES, TIMES + 0.05 * TIMES**2, {}, "no_constant_generator"),
        (TIMES, TIMES, {"rank": 3}, "rank_too_low"),
    ],
)
def test_reports(stated, actual, options, code):
    values = qs.simulate(TRUTH, DESIGN, times=actual, noise=1e-3, seed=0).values
    with pytest.warns(qs.FitWarning, match=code):
        assert not qs.recover(qs.Dataset(DESIGN, values, times=stated), **options).ok


def evolved(hamiltonian, jumps, states, times):
    """By QuTiP, as (times, states, N, N)."""
    options, jumps = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}, [qutip.Qobj(jump) for jump in jumps]
    runs = [qutip.mesolve(qutip.Qobj(hamiltonian), qutip.Qobj(rho), times, jumps, options=options) for rho in states]
    return np.array([[state.full() for state in run.states] for run in runs]).swapaxes(0, 1)


def dissipator_error(fit, jumps):
    zero = np.zeros_like(jumps[0])
    return qs.frobenius_error(
        *(qs.Superoperator.from_lindblad(zero, j) for j in (fit.superoperator.to_lindblad()[1], jumps))
    )


LADDER = np.diag([1, 2**0.5], 1)
IDLE = [ref.on_site(jump, qubit, 2) for jump in (ref.LOWER / 40**0.5, ref.Z / 90**0.5) for qubit in range(2)]
STIFF = {
    "a detuned qubit": (3 * np.pi * ref.Z, [ref.LOWER / 50**0.5, ref.Z / 130**0.5], np.geomspace(0.05, 150, 14)),
    "a transmon": (
        2 * np.pi * np.diag([0, 0.1, -199.8]),
        [LADDER / 30**0.5, LADDER.T @ LADDER / 30**0.5],
        np.geomspace(8e-4, 10, 14),
    ),
    "two idle qubits": (2 * np.pi * np.diag([0, -0.04, -0.03, 0.35]), IDLE, np.arange(41) / 2),
}


@pytest.mark.parametrize(
    ("name", "unit", "sigma"), [*((name, 1, 0.01) for name in STIFF), ("a detuned qubit", 1e-6, 0.001)]
)
def test_stiff_generators_in_any_unit_and_with_sigma_understated(rng, name, unit, sigma):
    hamiltonian, jumps, times = STIFF[name]
    design, matrix = (
        qs.BlockwiseDesign.random(len(hamiltonian), rank=len(hamiltonian) ** 2, seed=0),
        hardware.generator_matrix(hamiltonian, jumps),
    )
    observables = design.observables if len(hamiltonian) == 3 else ref.paulis(design.observables)
    outputs = [hardware.applied(expm(time * matrix), ref.projectors(design.states)) for time in times]
    values = np.einsum("tsij,mji->tsm", outputs, observables).real
    fit = qs.recover(qs.Dataset(design, values + rng.normal(0, 0.01, values.shape), sigma=sigma, times=times * unit))
    assert fit.ok and dissipator_error(fit, np.array(jumps) / unit**0.5) < 0.1


def scan(rng, hamiltonian, jumps, times, qubits):
    """Counts at each time, of the same preparations but each time in other bases, with an unknown readout."""
    preparations = hardware.all_settings(qubits)[0][:: 3**qubits]
    readout, outputs = (
        hardware.misreading(rng, qubits),
        evolved(hamiltonian, jumps, hardware.prepared(preparations), times),
    )
    bases = hardware.random_settings(rng, qubits, 5 * len(preparations) * len(times))[1]
    table = hardware.chances(np.repeat(outputs, 5, axis=1).reshape(len(bases), 2**qubits, -1), bases, readout)
    design = qs.CountsDesign(np.tile(np.repeat(preparations, 5), len(times)), bases)
    return qs.Dataset(design, hardware.counts(rng, table, 4000), times=np.repeat(times, 5 * len(preparations)))


COUPLED = 0.3 * np.kron(ref.Z, ref.EYE) - 0.2 * np.kron(ref.EYE, ref.Z) + 0.1 * np.kron(ref.Z, ref.Z)


def test_couplings_and_lifetimes_from_counts_with_intervals(rng, tmp_path):
    data = scan(rng, COUPLED, IDLE, [0, 0.5, 1, 3, 9, 27], 2)
    qs.save(tmp_path / "scan.csv", data)
    fit = qs.recover(qs.load(tmp_path / "scan.csv"))
    budget, truth = qs.error_budget(fit), qs.Superoperator.from_lindblad(COUPLED, IDLE)
    assert fit.ok and "P(1|0)" in str(fit) and qs.frobenius_error(fit.superoperator, truth) < 2 * fit.error
    assert budget.hamiltonian["ZZ"] == pytest.approx(0.1, abs=1e-3)
    np.testing.assert_allclose([budget.t1, budget.t2], [[40, 40], [1 / (1 / 80 + 2 / 90)] * 2], rtol=0.05)
    found = qs.bootstrap(data, fit, lambda generator: qs.error_budget(generator).t1, samples=8, level=0.999)
    assert (found.low < 40).all() and (found.high > 40).all() and (found.standard_error < 2).all()
    lines = qs.plot.curves(fit, data, ax=Figure().subplots()).lines
    for curve, points in zip(lines[::2], lines[1::2], strict=True):
        np.testing.assert_allclose(np.interp(points.get_xdata(), *curve.get_data()), points.get_ydata(), atol=0.07)


def test_a_shared_jump_is_found_beside_the_floor(rng):
    jumps = [*IDLE, 0.15 * np.kron(ref.LOWER, ref.LOWER.T)]
    fit = qs.recover(scan(rng, COUPLED, jumps, [0, 0.5, 1, 3, 9, 27], 2))
    assert fit.ok and fit.floor is not None and fit.core.rank == 3 and dissipator_error(fit, jumps) < 0.1


def test_times_too_short_for_the_decay_are_remarked_on(rng):
    fit = qs.recover(scan(rng, COUPLED, np.array(IDLE) / 30, [0, 0.5, 1, 2], 2))
    assert fit.ok and "times_too_short" in [warning.code for warning in fit.warnings]


@pytest.mark.slow
def test_a_drift_in_counts_is_reported(rng):
    times = np.array([0, 0.5, 1, 3, 6, 9])
    data = scan(rng, COUPLED, IDLE, times + 0.02 * times**2, 2)
    with pytest.warns(qs.FitWarning, match="no_constant_generator"):
        qs.recover(qs.Dataset(data.design, data.values, times=np.repeat(times, len(data.values) // 6)))


@pytest.mark.parametrize("each_row", [True, False])
@pytest.mark.slow
def test_times_on_pairs(rng, each_row):
    design = qs.PairDesign(*hardware.random_settings(rng, 2, 600))
    times = rng.choice([0.1, 0.3, 1, 2], 600) if each_row else [0.1, 0.4, 1.5]
    fit = qs.recover(qs.simulate(TRUTH, design, times=times, noise=1e-3, seed=0))
    assert fit.rank == 4 and qs.frobenius_error(fit.superoperator, TRUTH) < 2 * fit.error < 2e-3
