"""Maximum likelihood for counts, and intervals."""

import devices
import numpy as np
import pytest
import reference as ref

import qsuper as qs
from qsuper._fitting import outcome, redraw
from qsuper._measurement.operators import operator_of
from qsuper._optimise import curvature

TRUTH, DESIGN = devices.amplitude_damping(2, 0.2), qs.CountsDesign.random(4, rank=3, seed=0)
DATA = qs.simulate(TRUTH, DESIGN, shots=4000, seed=0)


def test_unequal_shots_and_repeated_settings(rng):
    twice = qs.CountsDesign(DESIGN.preparations * 2, DESIGN.bases * 2)
    split = qs.simulate(TRUTH, twice, shots=rng.integers(100, 4000, twice.shape[0]), seed=0)
    fit, summed = qs.recover(split), qs.recover(qs.Dataset(DESIGN, sum(np.split(split.values, 2))))
    assert qs.frobenius_error(fit.superoperator, summed.superoperator) < 1e-12
    assert (fit.kind, fit.rank) == ("channel", 2) and qs.frobenius_error(fit.superoperator, TRUTH) < 0.02


def test_full_rank():
    truth = qs.random_channel(4, 16, seed=0)
    fit = qs.recover(qs.simulate(truth, qs.CountsDesign.random(4, rank=16, seed=0), shots=10**6, seed=0), rank=16)
    assert fit.rank == 16 and qs.frobenius_error(fit.superoperator, truth) < 0.01


def test_readout_enters_the_likelihood():
    design = qs.CountsDesign(DESIGN.preparations, DESIGN.bases, readout=[[[0.98, 0.1], [0.02, 0.9]], np.eye(2)])
    data = qs.simulate(TRUTH, design, shots=4000, seed=0)
    corrected, ignored = (qs.recover(d).superoperator for d in (data, qs.Dataset(DESIGN, data.values)))
    assert qs.frobenius_error(corrected, TRUTH) < 0.02 < 0.05 < qs.frobenius_error(ignored, TRUTH)


def test_diagnostics():
    with pytest.warns(qs.FitWarning, match="rank_too_low"):
        qs.recover(DATA, rank=1)
    with pytest.warns(qs.FitWarning, match="too_few_data"):
        qs.recover(
            qs.simulate(TRUTH, qs.CountsDesign(DESIGN.preparations, ["ZZ"] * len(DESIGN.bases)), shots=999, seed=0)
        )


@pytest.mark.thinned
@pytest.mark.parametrize("counted", [True, False])
def test_bootstrap_matches_the_scatter_of_real_repeats(counted):
    design, noise = (
        (DESIGN, {"shots": 4000}) if counted else (qs.BlockwiseDesign.random(4, rank=2, seed=0), {"noise": 1e-3})
    )
    repeats = [qs.simulate(TRUTH, design, seed=seed, **noise) for seed in range(20)]
    fits = list(qs.recover_many(repeats, rank=2, threads=1))
    interval = qs.bootstrap(repeats[0], fits[0], qs.process_fidelity, samples=20, level=0.99, threads=1)
    assert interval.low < qs.process_fidelity(TRUTH) < interval.high
    assert 0.5 < interval.standard_error / np.std([qs.process_fidelity(fit.superoperator) for fit in fits]) < 2


@pytest.mark.parametrize("counted", [True, False])
def test_refits_borrow_a_fisher_matrix_while_it_serves_and_end_near_their_optimum(monkeypatch, counted):
    data = DATA if counted else qs.simulate(TRUTH, qs.BlockwiseDesign.random(4, rank=2, seed=0), noise=1e-3, seed=0)
    fit, build, built = qs.recover(data), curvature.information_at, []
    monkeypatch.setattr(curvature, "information_at", lambda iterate: built.append(iterate) or build(iterate))
    quick = qs.bootstrap(data, fit, qs.process_fidelity, samples=20, threads=1)
    assert counted or len(built) < 10
    monkeypatch.setattr(redraw, "affords_matrix", lambda iterate: False)
    monkeypatch.setattr(outcome, "SETTLED", 1e-6)
    exact = qs.bootstrap(data, fit, qs.process_fidelity, samples=20, threads=1)
    assert (quick.samples - exact.samples).std() < 0.15 * exact.standard_error
    assert quick.standard_error == pytest.approx(exact.standard_error, rel=0.05)


def test_a_rate_that_the_fit_puts_at_zero_still_scatters():
    chances = np.array([[0.988, 0.004, 0.004, 0.004], [0.992, 0.004, 0, 0.004]])
    truth = qs.Superoperator(ref.paulis([a + b for a in "IXYZ" for b in "IXYZ"]), np.kron(*chances))
    data = qs.simulate(truth, DESIGN, shots=2000, seed=0)
    fit = qs.recover(data, rank=1, floor=True)
    interval = qs.bootstrap(data, fit, lambda channel: channel._floor.rates.ravel(), samples=20, threads=1)
    assert interval.estimate[4] < 1e-6  # Y on the second qubit
    assert interval.standard_error[4] > np.median(interval.standard_error) / 4


def test_published_hardware_results(hardware_data):
    folder = hardware_data / "ibm_boeblingen_2q"
    fit, target = (
        qs.recover(qs.load(folder / "counts.csv")),
        np.loadtxt(folder / "target_unitary.csv", complex, delimiter=","),
    )
    assert qs.average_gate_fidelity(fit.superoperator, target) == pytest.approx(0.927, abs=2e-3)
    assert [warning.code for warning in fit.warnings] == ["residual_above_noise"]
    for name in ("counts.csv", "qiskit_data.json"):
        fit = qs.recover(qs.load(hardware_data / "ibm_brisbane_1q" / name))
        assert qs.process_fidelity(fit.superoperator, ref.X) == pytest.approx(0.9526, abs=1e-3)


@pytest.mark.parametrize(("weak", "rank"), [(0.0, 1), (0.1, 2)])
@pytest.mark.slow
def test_ample_counts_still_find_a_weak_operator(weak, rank):
    first, second = (qs.random_channel(64, 1, seed=seed) for seed in (0, 1))
    truth = (1 - weak) * first + weak * second
    fit = qs.recover(qs.simulate(truth, qs.CountsDesign.random(64, rank=2, seed=0), shots=1000, seed=0))
    assert fit.ok and fit.core.rank == rank
    assert 0.5 < fit.error / qs.frobenius_error(fit.superoperator, truth) < 2


def test_only_random_settings_are_spared_the_search_for_an_unseen_direction():
    plan = qs.CountsDesign.random(64, rank=1, seed=0)
    assert operator_of(plan).looks_random
    for tied in (["Z" + basis[1:] for basis in plan.bases], [basis[1] + basis[1:] for basis in plan.bases]):
        assert not operator_of(qs.CountsDesign(plan.preparations, tied)).looks_random


def test_seven_qubits_in_single_precision_keep_the_trace_exactly():
    truth = qs.random_channel(128, 1, seed=0)
    fit = qs.recover(qs.simulate(truth, qs.CountsDesign.random(128, rank=1, seed=0), shots=2000, seed=0), rank=1)
    (kraus,) = fit.superoperator.to_kraus()
    assert fit.ok and qs.frobenius_error(fit.superoperator, truth) == pytest.approx(fit.error, rel=0.3)
    assert abs(kraus.conj().T @ kraus - np.eye(128)).max() < 1e-12
