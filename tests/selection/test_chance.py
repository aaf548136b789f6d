"""The thresholds of chance, held against simulated noise."""

import numpy as np
import pytest
import reference as ref
from scipy.stats import binom

from qsuper._selection import chance
from qsuper._selection.thresholds import ALARM_LEVEL, RANK_LEVEL


def assert_rate(passed, level):
    """The share that passed is that of the level, within what 99.9% of such runs give."""
    low, high = binom.interval(0.999, len(passed), level)
    assert low <= np.count_nonzero(passed) <= high


@pytest.mark.parametrize("added", [1, 7, 200])
@pytest.mark.parametrize("stated", [False, True])
def test_needless_parameters_pass_at_their_level(rng, added, stated):
    dof = 0 if stated else 40
    after = 4 * rng.chisquare(40, 20_000)
    before = after + 4 * rng.chisquare(added, 20_000)
    extension = chance.Extension(added)
    variance = 4.0 if stated else None
    ratios = [chance.significance(*pair, extension, dof, variance) for pair in zip(before, after, strict=True)]
    assert_rate(np.greater(ratios, 1), RANK_LEVEL)


@pytest.mark.parametrize("count", [1, 3, 19, 150])
def test_needless_rates_pass_about_as_seldom(rng, count):
    """Each gains the square of its noise where that is positive. The threshold takes half of them to be free."""
    gains = (np.maximum(rng.standard_normal((40_000, count)), 0) ** 2).sum(axis=1)
    assert 0.4 * RANK_LEVEL < np.mean(gains > chance.of_rates(count).most_gain) < 2 * RANK_LEVEL


def top_gains(rng, order, draws):
    """What the best operator of positive weight gains from white noise in a Choi matrix of this order."""
    noise = ref.normal(rng, draws, order, order)
    noise /= noise.real.std()
    return np.linalg.eigvalsh((noise + ref.dagger(noise)) / 2)[:, -1] ** 2


@pytest.mark.slow
@pytest.mark.parametrize("order", [16, 64])
@pytest.mark.parametrize("level", [0.5, 0.05])
def test_a_needless_operator_passes_at_its_level(rng, order, level):
    passed = top_gains(rng, order, 1500) > chance.of_operators(1, 2 * order - 1, level).most_gain
    assert np.mean(passed) == pytest.approx(level, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 16, 64])
def test_an_operator_at_the_usual_level_passes_no_more_often(rng, order):
    gains = top_gains(rng, order, 2000)
    limit = chance.of_operators(1, 2 * order - 1).most_gain
    assert np.mean(gains > limit) < 2 * RANK_LEVEL
    assert limit < 1.5 * np.quantile(gains, 0.99)


@pytest.mark.parametrize(("dof", "reference"), [(3, np.inf), (100, np.inf), (30, 50)])
def test_a_variance_raises_a_false_alarm_at_its_level(rng, dof, reference):
    ratios = rng.chisquare(dof, 3_000_000) / dof
    if np.isfinite(reference):
        ratios /= rng.chisquare(reference, len(ratios)) / reference
    assert_rate(ratios > chance.variance_limit(dof, reference), ALARM_LEVEL)


def test_noise_matches_its_variance_and_twice_as_much_does_not(rng):
    losses = 0.01 * rng.chisquare(500, 2000)
    assert all(chance.matches_noise(loss, 500, 0.01) for loss in losses)
    assert not any(chance.matches_noise(2 * loss, 500, 0.01) for loss in losses)


@pytest.mark.parametrize("dof", [1, 5, 100])
def test_an_interval_from_few_spare_values_covers_95_percent(rng, dof):
    errors = rng.standard_normal(50_000)
    deviations = np.sqrt(rng.chisquare(dof, len(errors)) / dof)
    assert_rate(abs(errors) > 1.96 * chance.student_factor(dof) * deviations, 0.05)
