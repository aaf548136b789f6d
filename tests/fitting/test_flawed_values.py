"""Values as they really come: with gaps, gross outliers, slips, and observables in any units."""

import numpy as np
import pytest
import reference as ref
import systems
from matplotlib.figure import Figure

import qsuper as qs
from benchmarks.common import counting_passes

NOISE = 1e-4
MAPS = {"channel": qs.random_channel, "general": qs.random_channel, "lindbladian": qs.random_lindbladian}


def planned(rng, dim=64, kind="channel"):
    truth, design = MAPS[kind](dim, 3, seed=rng), qs.BlockwiseDesign.random(dim, rank=3, seed=rng)
    return truth, design, rng.normal(qs.predict(truth, design), NOISE)


def spoilt(rng, values, count):
    """The values with some moved by 500 to 5,000 standard errors, and the flat places of those."""
    places = np.unique([7, *rng.choice(values.size, count - 1)])
    values = values.copy()
    values.flat[places] += rng.choice([-1, 1], len(places)) * rng.uniform(0.05, 0.5, len(places))
    return values, places


def codes(fit):
    return [one.code for one in fit.warnings]


def is_true(fit, truth):
    return fit.ok and 0.8 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 1.25


def counted_fit(data, **options):
    with counting_passes() as passes:
        return qs.recover(data, **options), len(passes)


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("share", [0.01, 0.3, "anchor"])
def test_missing_values_cost_a_few_more_passes(rng, kind, share):
    truth, design, values = planned(rng, kind=kind)
    masked = np.ma.array(values, mask=share != "anchor" and rng.random(values.shape) < share)
    if share == "anchor":
        masked[0] = np.ma.masked
    fit, passes = counted_fit(qs.Dataset(design, masked, sigma=NOISE), kind=kind)
    assert is_true(fit, truth) and fit.rank == 3 and not fit.warnings
    # So many gaps hide a weak jump from the start, and it must then be grown on the raw values.
    assert passes < (200 if (kind, share) == ("lindbladian", 0.3) else 100)


def test_a_lost_level_is_not_ok(rng):
    _, design, values = planned(rng, 16)
    masked = np.ma.array(values)
    masked[[5, 16 + 4, 31 + 4]] = np.ma.masked
    with pytest.warns(qs.FitWarning):
        qs.recover(qs.Dataset(design, masked, sigma=NOISE))


@pytest.mark.thinned
@pytest.mark.parametrize(("dim", "count"), [(4, 1), (8, 3), (64, 10), (64, 500)])
@pytest.mark.parametrize(("kind", "sigma"), [("channel", NOISE), ("general", None), ("lindbladian", NOISE)])
def test_outliers_are_found_and_cost_no_accuracy(rng, dim, count, kind, sigma):
    truth, design, values = planned(rng, dim, kind)
    bad, places = spoilt(rng, values, count)
    fit, clean = (qs.recover(qs.Dataset(design, each, sigma=sigma), kind=kind) for each in (bad, values))
    assert np.array_equal(np.ravel_multi_index(fit.outliers, values.shape), places) and codes(fit) == ["outliers"]
    assert qs.frobenius_error(fit.superoperator, truth) < 1.15 * qs.frobenius_error(clean.superoperator, truth)
    assert values[clean.outliers].size == 0 and len(clean.outliers) == 2


def test_outliers_are_named_drawn_saved_and_can_be_kept(rng, tmp_path):
    _, design, values = planned(rng)
    values[3, 5] += 1
    data = qs.Dataset(design, values, sigma=NOISE)
    qs.save(tmp_path / "fit.npz", qs.recover(data))
    fit = qs.load(tmp_path / "fit.npz")
    assert np.array_equal(fit.outliers, [[3], [5]]) and "values[3, 5]" in fit.warnings[0].message
    legend = qs.plot.residuals(fit, data, ax=Figure().subplots()).get_legend()
    assert any("1 outliers" in text.get_text() for text in legend.get_texts())
    kept = qs.recover(data, drop_outliers=False)
    assert not len(kept.outliers[0]) and kept.error > 10 * fit.error
    with pytest.raises(TypeError, match="drop_outliers"):
        qs.recover(data, drop_outliers="no")


def test_several_flaws_at_once(rng):
    truth, design, values = planned(rng)
    bad = np.ma.array(spoilt(rng, values, 20)[0], mask=rng.random(values.shape) < 0.1)
    fit = qs.recover(qs.Dataset(design, bad, sigma=NOISE / 2), kind="channel")
    assert is_true(fit, truth) and codes(fit) == ["residual_above_noise", "outliers"]


@pytest.mark.parametrize("design", ["grid", "pairs", "series", "named"])
def test_outliers_on_other_designs(rng, design):
    chain = systems.spin_chain(rng, 2)
    kets = np.concatenate([ref.random_unitary(rng, 4) for _ in range(6)])
    grid = qs.GridDesign(kets, ref.random_labels(rng, 16, 2))
    if design in ("series", "named"):
        times = [0.2, 0.5, 1, 2]
        exact = chain.series(kets, grid.observables, times)
    else:
        grid, times = qs.PairDesign.random(8, rank=3, seed=rng) if design == "pairs" else grid, None
        exact = qs.predict(qs.random_channel(grid.dim, 2, seed=rng), grid)
    values, places = spoilt(rng, rng.normal(exact, 1e-3), 3)
    fit = qs.recover(
        qs.Dataset(grid, values, sigma=1e-3, times=times), terms=chain.terms if design == "named" else None
    )
    assert fit.ok and np.array_equal(np.ravel_multi_index(fit.outliers, values.shape), places)


@pytest.mark.slow
@pytest.mark.parametrize(("line", "words"), [(np.s_[77], "state 77"), (np.s_[:, 5], "observable 5")])
def test_a_whole_line_that_is_off_is_a_mistake(rng, line, words):
    _, design, values = planned(rng)
    values[line] *= -1
    with pytest.warns(qs.FitWarning, match=words):
        assert len(qs.recover(qs.Dataset(design, values, sigma=NOISE), kind="channel").outliers[0]) < 5


def test_an_observable_that_is_merely_noisy_stays(rng):
    _, design, values = planned(rng, 32)
    values[:, 5] += rng.normal(0, 30 * NOISE, len(values))
    fit = qs.recover(qs.Dataset(design, values), kind="channel")
    assert fit.ok and not len(fit.outliers[0])


def test_a_sparse_jump_is_no_outlier():
    stays, falls = np.eye(8), np.zeros((8, 8))
    stays[5, 5], falls[0, 5] = 0.98**0.5, 0.02**0.5
    truth = qs.Superoperator([stays, falls])
    design = qs.BlockwiseDesign.random(8, rank=3, seed=0)
    fit = qs.recover(
        qs.simulate(truth, qs.GridDesign(design.states, design.observables), noise=1e-5, seed=0), kind="channel"
    )
    assert fit.rank == 2 and not len(fit.outliers[0])


def test_the_floor_of_an_idle_gate_is_no_outlier(rng):
    """Nearly all Pauli pairs of an idle gate are zero, and only the few others show that it depolarises."""
    flips = [ref.on_site(pauli, qubit, 3) for qubit in range(3) for pauli in (ref.X, ref.Y, ref.Z)]
    truth = qs.Superoperator([np.eye(8), *flips], [0.91] + 9 * [0.01])
    labels = ref.random_labels(rng, 64, 3)
    design = qs.PairDesign([one for one in labels for _ in labels], list(labels) * 64)
    fit = qs.recover(qs.simulate(truth, design, noise=1e-3, seed=rng), kind="channel")
    assert not len(fit.outliers[0]) and qs.process_fidelity(fit.superoperator, np.eye(8)) == pytest.approx(
        0.91, abs=1e-3
    )


@pytest.mark.parametrize("kind", ["channel", "general"])
@pytest.mark.parametrize("flaw", ["positive", "units", "units, no sigma", "units, one noise"])
def test_observables_of_any_trace_and_size(rng, flaw, kind):
    truth, observables, units = (
        qs.random_channel(32, 3, seed=rng),
        ref.random_hermitians(rng, 256, 32) / 5,
        np.ones(256),
    )
    if flaw == "positive":
        halves = ref.normal(rng, 256, 32, 64)
        observables = halves @ ref.dagger(halves) / 128
    else:
        units = 10 ** rng.uniform(-1.5, 1.5, 256)
    design = qs.BlockwiseDesign(observables * units[:, None, None], basis=ref.random_unitary(rng, 32))
    sigma = NOISE * np.ones(design.shape) * (1e-2 if "one noise" in flaw else units)
    data = qs.Dataset(design, rng.normal(qs.predict(truth, design), sigma), sigma=None if "," in flaw else sigma)
    fit = qs.recover(data, kind=kind)
    assert fit.ok and fit.rank == 3 and 0.6 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 1.5


@pytest.mark.slow
def test_a_spectrum_that_falls_off_past_the_plan(rng):
    truth = qs.Superoperator([ref.random_unitary(rng, 32) for _ in range(24)], 0.5 ** np.arange(1, 25))
    data = qs.simulate(truth, qs.BlockwiseDesign.random(32, rank=6, seed=rng), noise=NOISE, seed=rng)
    fit = qs.recover(data, kind="channel")
    assert fit.core.rank > 8 and 0.5 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2


def test_a_lindbladian_keeps_the_bars_of_rates_that_it_lacks(rng):
    _, design, values = planned(rng, kind="lindbladian")
    fit, passes = counted_fit(qs.Dataset(design, values, sigma=NOISE), kind="lindbladian")
    assert fit.coefficients["decay 0"] == 0 and 0 < fit.standard_errors["decay 0"] < NOISE and passes < 20


@pytest.mark.parametrize(("rank", "noise"), [(3, 0), (3, 1e-9), (40, 0)])
def test_a_dense_map_of_low_rank_comes_in_without_all_its_eigenvectors(rng, monkeypatch, rank, noise):
    truth = qs.random_channel(32, rank, seed=rng)
    matrix = truth.to_super() + noise * ref.normal(rng, 1024, 1024)
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda given: eigh(given) if len(given) < 1024 else None)
    found = qs.Superoperator.from_super(matrix)
    assert found.rank == rank and qs.frobenius_error(found, truth) < 1e-12 + 100 * noise
