"""What `error` and `ok` say when sigma is right, wrong or very uneven, and where a planned design falls short."""

import warnings

import numpy as np
import pytest
import reference as ref
import systems

import qsuper as qs


def planned(rng, dim, rank=3, noise=1e-4):
    truth = qs.random_channel(dim, rank, seed=rng)
    design = qs.BlockwiseDesign.random(dim, rank=rank, seed=rng)
    return truth, design, rng.normal(qs.predict(truth, design), noise)


def ratio(fit, truth):
    return qs.frobenius_error(fit.superoperator, truth) / fit.error


@pytest.mark.parametrize("kind", ["general", "channel"])
@pytest.mark.parametrize("rank", [1, 3, 12])
def test_the_error_is_true_to_a_tenth(rng, rank, kind):
    truth, design, values = planned(rng, 64, rank)
    assert 0.9 < ratio(qs.recover(qs.Dataset(design, values, sigma=1e-4), kind=kind), truth) < 1.1


def test_the_error_is_true_with_uneven_sigma(rng):
    truth, design, exact = planned(rng, 64, noise=0)
    sigma = np.where(rng.random(design.shape[1]) < 0.2, 1e-4, 1e-3) * np.ones(design.shape)
    assert 0.8 < ratio(qs.recover(qs.Dataset(design, rng.normal(exact, sigma), sigma=sigma)), truth) < 1.2


def test_the_error_of_als_on_the_whole_map(rng):
    truth, design, values = planned(rng, 16)
    assert 0.6 < ratio(qs.recover(qs.Dataset(design, values), rank=3, method="als-n2"), truth) < 1.5


@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"rank": 3, "refine": False}], ids=str)
@pytest.mark.parametrize("dim", [8, 16, 64])
def test_a_small_sigma_does_not_blame_the_rank(rng, dim, options):
    _, design, values = planned(rng, dim)
    fit = qs.recover(qs.Dataset(design, values, sigma=5e-5), **options)
    assert fit.ok and fit.rank == 3 and [one.code for one in fit.warnings] == ["residual_above_noise"]


@pytest.mark.parametrize(("dim", "share"), [(8, 0.4), (64, 0.45)])
def test_precise_values_count_as_precise(rng, dim, share):
    truth, design, exact = planned(rng, dim, noise=0)
    sigma = np.where(rng.random(design.shape) < share, 1e-6, 1e-3)
    fit = qs.recover(qs.Dataset(design, rng.normal(exact, sigma), sigma=sigma), kind="channel")
    assert not fit.warnings and fit.error < 1e-4 and 0.6 < ratio(fit, truth) < 1.5


def test_precise_values_pin_named_terms(rng):
    chain = systems.spin_chain(rng, 2)
    kets = np.concatenate([ref.random_unitary(rng, 4) for _ in range(3)])
    design = qs.GridDesign(kets, ref.random_labels(rng, 16, 2))
    sigma = np.r_[4 * [1e-5], 8 * [1e-2]][:, None] * np.ones(16)
    data = qs.Dataset(design, rng.normal(chain.slopes(kets, design.observables), sigma), sigma=sigma)
    fit = qs.recover(data, terms=chain.terms)
    assert fit.ok and fit.standard_errors["ZZ"] < 2e-5 and abs(systems.scores(fit, chain.values)).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 16))])
def test_the_decay_of_one_level_is_right_or_not_ok(seed):
    stays, falls = np.eye(64), np.zeros((64, 64))
    stays[5, 5] = falls[0, 5] = 0.5**0.5
    truth = qs.Superoperator([stays, falls])
    data = qs.simulate(truth, qs.BlockwiseDesign.random(64, rank=2, seed=seed), noise=1e-6, seed=seed)
    with warnings.catch_warnings(action="ignore", category=qs.FitWarning):
        fit = qs.recover(data, kind="channel")
    assert not fit.ok or ratio(fit, truth) < 4


def test_a_twin_is_named():
    """No string tells the last qubit's 0 from its 1, except beside an X or Y on the first."""
    stays, falls = np.eye(8), np.zeros((8, 8))
    stays[5, 5] = falls[0, 5] = 0.5**0.5
    labels = [a + b + c for a in "IXYZ" for b in "IXYZ" for c in "IXYZ" if c != "Z" or {a, b} & {"X", "Y"}]
    design = qs.BlockwiseDesign(labels, basis=ref.random_unitary(np.random.default_rng(0), 8))
    with pytest.warns(qs.FitWarning, match="Another map"):
        qs.recover(qs.simulate(qs.Superoperator([stays, falls]), design, noise=1e-6, seed=0), kind="channel")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
def test_rates_beside_a_free_jump_scatter_as_their_bars_say():
    """The free jump lies in the span of the qubits' own decays, so the core can take over most of each."""
    chain = systems.with_shared_decay(systems.spin_chain(np.random.default_rng(0), 4), 0.1)
    design = qs.BlockwiseDesign.random(16, rank=4, seed=0)
    exact = chain.slopes(design.states, design.observables)
    scores = []
    for rng in map(np.random.default_rng, range(6)):
        fit = qs.recover(qs.Dataset(design, rng.normal(exact, 2e-3), sigma=2e-3), jumps=systems.local_jumps(4))
        scores.append(systems.scores(fit, chain.values))
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_signs_that_change_together_are_reported(rng):
    """The first qubit starts and is read along Z, and no state or observable has a Y."""
    values = {"XI": 0.5, "ZI": -0.8, "IX": 0.3, "IZ": 0.6, "ZZ": 0.4}
    jumps = systems.local_jumps(2)
    pair = systems.System(
        dict(zip(values, ref.paulis(list(values)), strict=True)), jumps, values | dict.fromkeys(jumps, 0.02)
    )
    design, times = qs.GridDesign(["Z+ X+", "Z- X-"], ["ZI", "IX", "ZX", "IZ", "ZZ"]), 0.2 * np.arange(1, 21)
    data = qs.Dataset(
        design, rng.normal(pair.series(design.states, design.observables, times), 0.01), sigma=0.01, times=times
    )
    fit = qs.recover(data, terms=list(values))
    said = " ".join(one.message for one in fit.warnings)
    assert "the sign of XI" in said
    for name, value in values.items():
        assert name in said or fit.coefficients[name] == pytest.approx(value, abs=5 * fit.standard_errors[name])
