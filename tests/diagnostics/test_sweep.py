"""On device models, from too few observables to plenty: every fit is as accurate as it says, or is not ok."""

import numpy as np
import pytest
from devices import MODELS

import qsuper as qs
from benchmarks.errors import drawn_problem, trial
from qsuper._designs.hermitians import random_observables

NOISE = 1e-5
pytestmark = pytest.mark.filterwarnings("ignore::qsuper.FitWarning")


def relative_to_noise(fit, truth):
    return np.linalg.norm((fit.superoperator - truth).to_choi()) / (NOISE * truth.dim * fit.rank**0.5)


NOT_OK = dict.fromkeys(MODELS, ()) | {
    "toffoli, noisy target": (1,),
    "amplitude damping": (5,),
    "weak errors": (0,),
    "correlated dephasing": (0, 1, 5),
    "leaky qutrits": (5,),
    "lossy cavity": (0, 5),
    "decaying chain": (0,),
}
"""The designs that fall short: the first have few observables, and the last has no generic basis."""

BORDERLINE = {("correlated dephasing", 1), ("pure dephasing", 0), ("toffoli, noisy target", 5)}
"""The data fix the first only if the fit keeps a faint floor. The second has so few values that a start may miss it.
In the third, only positivity closes a flat valley, which the verdict may not credit."""


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_never_wrong_in_silence(rng, name):
    truth, kind = MODELS[name]
    basis = qs.BlockwiseDesign.random(truth.dim, rank=1, seed=rng).basis
    for index, share in enumerate([2.3, 3.3, 4.3, 5.5, 7, 7]):
        observables = random_observables(rng, min(int(share * truth.dim), truth.dim**2), truth.dim)
        design = qs.BlockwiseDesign(observables, basis=None if index == 5 else basis)
        values = qs.simulate(truth, design, noise=NOISE, seed=rng).values
        data = qs.Dataset(design, values, sigma=NOISE if rng.random() < 0.5 else None)
        fit = qs.recover(data, kind=str(rng.choice(["general", kind])))
        assert fit.ok == (index not in NOT_OK[name]) or (name, index) in BORDERLINE, (share, fit)
        if fit.ok:
            assert qs.frobenius_error(fit.superoperator, truth) < 3 * fit.error, (share, fit)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "toffoli, all noisy"])
@pytest.mark.parametrize("stated", [False, True])
def test_planned_experiments_raise_no_false_alarm(rng, name, stated):
    truth, kind = MODELS[name]
    design = qs.BlockwiseDesign.random(truth.dim, rank=4, seed=rng)
    values = qs.simulate(truth, design, noise=NOISE, seed=rng).values
    fit = qs.recover(qs.Dataset(design, values, sigma=NOISE if stated else None), kind=kind)
    assert not fit.warnings and relative_to_noise(fit, truth) < 5


@pytest.mark.slow
def test_the_stated_error_is_the_true_one_over_all_designs():
    trials = [trial(seed, most_qubits=3) for seed in range(500, 560)]
    ratios = [found.ratio for found in trials if found.ok]
    assert 0.8 < np.median(ratios) < 1.2 and np.mean(np.less(ratios, 2)) >= 0.95 and max(ratios) < 4
    assert np.mean([found.ok for found in trials if found.planned]) >= 0.95


@pytest.mark.slow
def test_rates_of_a_floor_that_no_value_sees_enter_the_error():
    found = trial(10095)
    assert "pairs, 4 qubits, lindbladian" in found.description
    assert not found.ok and "too_few_data" in found.description


@pytest.mark.parametrize("seed", [5225, 5321, 10193])
def test_a_hamiltonian_and_a_floor_that_make_up_for_each_other_enter_the_error(seed):
    """Series on one qubit that lack some observables. Each part alone seems to be known 30 times better."""
    found = trial(seed)
    assert 0.3 < found.ratio < 2 or not found.ok


@pytest.mark.parametrize("seed", [70019, 70331])
def test_a_series_whose_fit_sits_in_a_dip_of_the_noise_is_not_ok(seed):
    """H commutes with the one observable that is measured."""
    found = trial(seed)
    assert "series" in found.description and not found.ok and "too_few_data" in found.description


def test_decay_that_no_pair_tells_from_a_pauli_floor_enters_the_error():
    truth, data, kind, _ = drawn_problem(10239)
    floored = qs.recover(data, kind=kind, rank=1, floor=True)
    assert floored.ok and 0.5 < qs.frobenius_error(floored.superoperator, truth) / floored.error < 2
    at_the_true_rank = qs.recover(data, kind=kind)
    assert at_the_true_rank.rank == truth.rank and [one.code for one in at_the_true_rank.warnings] == ["too_few_data"]


def test_noise_that_one_spare_value_tells_widens_the_error():
    found = trial(20052)
    assert "1 qubits" in found.description and "sigma None" in found.description
    assert found.ok and found.ratio < 3


@pytest.mark.parametrize(("seed", "code"), [(30145, "deficient_anchor"), (30039, "too_few_data")])
def test_a_general_map_that_a_floor_could_stand_in_for(seed, code):
    found = trial(seed)
    assert "as general" in found.description
    assert not found.ok and code in found.description
