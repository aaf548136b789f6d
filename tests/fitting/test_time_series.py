"""Lindbladians from trajectories."""

import devices
import numpy as np
import pytest
import qutip
import reference as ref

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
