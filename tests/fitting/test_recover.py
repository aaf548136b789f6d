"""Recovery from expectation values."""

import devices
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import qsuper as qs
from qsuper._measurement.operators import operator_of
from qsuper._starts.variable_projection import ColumnSpace
from qsuper.sensing._paper.precision import Precision

MAPS = {"channel": qs.random_channel, "lindbladian": qs.random_lindbladian}
TRUTH, DESIGN = qs.random_channel(8, 3, seed=0), qs.BlockwiseDesign.random(8, rank=3, seed=0)
DATA = qs.Dataset(DESIGN, qs.simulate(TRUTH, DESIGN, noise=1e-4, seed=0).values)


def error(data, truth, **options):
    return qs.frobenius_error(qs.recover(data, **options).superoperator, truth)


def codes(data, **options):
    with pytest.warns(qs.FitWarning):
        fit = qs.recover(data, **options)
    assert not fit.ok and "NOT OK" in str(fit)
    return [warning.code for warning in fit.warnings]


@pytest.mark.parametrize("method", ["auto", "als-n", "als-i", "als-p", pytest.param("als-n2", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("family", ["pauli", "dense"])
def test_noiseless_recovery(rng, method, kind, family):
    observables = ref.random_labels(rng, 56, 3) if family == "pauli" else ref.random_hermitians(rng, 34, 6)
    design = qs.BlockwiseDesign(observables)
    truth = MAPS[kind](design.dim, 3, seed=rng)
    assert error(qs.simulate(truth, design), truth, rank=3, method=method) < 1e-7


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1), st.integers(2, 9), st.integers(1, 4), st.sampled_from(["general", "channel"]))
def test_planned_designs_recover_any_channel(seed, dim, rank, kind):
    truth = qs.random_channel(dim, rank, seed=seed)
    fit = qs.recover(
        qs.simulate(truth, qs.BlockwiseDesign.random(dim, rank=rank, seed=seed), noise=1e-6, seed=seed), kind=kind
    )
    assert fit.rank == rank and qs.frobenius_error(fit.superoperator, truth) < 1e-4


def test_row_gradient_matches_finite_differences(rng):
    model = operator_of(DESIGN)
    problem = ColumnSpace(model.observables, model.anchor_blocks(DATA.values), None, 1e-3, rng)
    left, step = ref.normal(rng, 2, 1, 3, 8)
    behind, here, ahead = (problem._slope(left + shift * step, Precision(24, 1)) for shift in (-1e-6, 0, 1e-6))
    assert np.vdot(here.gradient, step).real == pytest.approx((ahead.loss - behind.loss) / 2e-6, rel=1e-5)


def test_refinement_halves_the_error_and_uses_sigma(rng):
    assert error(DATA, TRUTH) < 0.5 * error(DATA, TRUTH, rank=3, method="als-n")
    uneven = qs.simulate(TRUTH, DESIGN, noise=np.where(rng.random(DESIGN.shape) < 0.1, 1e-2, 1e-4), seed=0)
    assert error(uneven, TRUTH, rank=3) < 2 * error(DATA, TRUTH)


@pytest.mark.parametrize("share", [1e-2, 1e-4, 1e-9])
def test_an_exactly_known_identity_raises_no_false_alarm(share):
    sigma = np.where(np.array(DESIGN.observables) == "III", share * 1e-4, 1e-4)[None]
    data = qs.simulate(TRUTH, DESIGN, noise=np.broadcast_to(sigma, DESIGN.shape), seed=0)
    assert error(data, TRUTH, rank=3) < 1.1 * error(DATA, TRUTH)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_rank_finds_weak_operators_and_stops(noise):
    truth = devices.weak_errors(3)
    data = qs.Dataset(DESIGN, qs.simulate(truth, DESIGN, noise=noise, seed=1).values)
    for options in ({}, {"rank": 6}, {"rank": 5, "method": "als-n"}):
        fit = qs.recover(data, **options)
        np.testing.assert_allclose(fit.superoperator.weights, [0.99, 0.005, 0.005], atol=5e-4)
    evidence = {trial.rank: trial.significance for trial in qs.recover(data).rank_evidence}
    assert evidence[3] > 1 > evidence.get(4, 0)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["auto", "als-i"])
def test_scaling_the_data_scales_the_answer(scale, method):
    plain, scaled = (qs.recover(qs.Dataset(DESIGN, DATA.values * s), rank=3, method=method) for s in (1, scale))
    assert qs.frobenius_error(scaled.superoperator, scale * plain.superoperator) < 1e-8
    assert len(scaled.loss_history) == len(plain.loss_history)


def test_any_array_layout_works_and_is_left_alone():
    matrices, expected = ref.paulis(DESIGN.observables), qs.recover(DATA).superoperator
    strided = np.repeat(DATA.values, 2, axis=1)[:, ::2]
    for values in (DATA.values.tolist(), np.asfortranarray(DATA.values), strided, DATA.values.astype(np.float32)):
        before = np.array(values)
        design = qs.BlockwiseDesign(np.asfortranarray(matrices, np.complex64), basis=DESIGN.basis)
        assert error(qs.Dataset(design, values), expected) < 2e-5
        assert np.array_equal(values, before)


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("layout", ["row 5", "ring", "chords"])
def test_other_anchors_and_synchronisation(kind, layout):
    ring = [(k, (k + step) % 8) for k in range(8) for step in ((1,) if layout == "ring" else (1, 3))]
    design = qs.BlockwiseDesign(DESIGN.observables, **({"rows": [5]} if layout == "row 5" else {"blocks": ring}))
    truth = MAPS[kind](8, 3, seed=2)
    assert error(qs.simulate(truth, design), truth, refine=False) < 1e-7
    assert error(qs.simulate(truth, design, noise=1e-5, seed=0), truth) < 1e-4


def test_rank_above_the_dimension():
    truth = qs.random_channel(4, 7, seed=0)
    assert error(qs.simulate(truth, qs.BlockwiseDesign.random(4, rank=7, seed=0)), truth) < 1e-8


@pytest.mark.parametrize("dim", [3, 8])
@pytest.mark.parametrize("method", ["auto", "als-n2"])
def test_pairs(dim, method):
    truth = qs.random_channel(dim, 2, seed=0)
    assert (
        error(qs.simulate(truth, qs.PairDesign.random(dim, rank=2, seed=0), noise=1e-5, seed=0), truth, method=method)
        < 1e-4
    )


@pytest.mark.parametrize("name", ["toffoli", "amplitude damping", "closed chain", "decaying chain", "pure dephasing"])
def test_constraints_hold_exactly(name):
    truth, kind = devices.MODELS[name]
    found = qs.recover(qs.simulate(truth, DESIGN, noise=1e-3, seed=0), kind=kind).superoperator
    if kind == "channel":
        assert np.linalg.norm(sum(ref.dagger(k) @ k for k in found.to_kraus()) - np.eye(8)) < 1e-10
    else:
        hamiltonian, jumps = found.to_lindblad(tolerance=1e-10)
        assert len(jumps) == len(truth.to_lindblad()[1]) and np.allclose(hamiltonian, ref.dagger(hamiltonian))


def test_momentum_can_be_turned_off():
    fits = [qs.recover(DATA, rank=3, method="als-n", start="random", momentum=on) for on in (True, False)]
    assert len(fits[0].loss_history) != len(fits[1].loss_history)
    assert (np.diff(fits[1].loss_history) <= 0).all()


@pytest.mark.parametrize("method", ["auto", pytest.param("als-n", marks=pytest.mark.slow), "als-p"])
def test_each_diagnostic(method):
    assert "rank_too_low" in codes(DATA, rank=2, method=method)
    computational = qs.BlockwiseDesign(DESIGN.observables)
    damped = qs.simulate(devices.amplitude_damping(3), computational, noise=1e-5, seed=0)
    assert "deficient_anchor" in codes(damped, rank=2, method=method)
    repeated = qs.simulate(TRUTH, qs.BlockwiseDesign(["III", "ZII", "IZI", "ZZZ"] * 10))
    assert not {"too_few_data", "deficient_anchor"}.isdisjoint(codes(repeated, rank=3, method=method))
    assert codes(qs.Dataset(DESIGN, 0 * DATA.values), method=method) == ["too_few_data"]
    assert "wrong_kind" in codes(qs.Dataset(DESIGN, 0.9 * DATA.values), kind="channel", method=method)
    understated = qs.recover(qs.Dataset(DESIGN, DATA.values, sigma=2e-5), rank=3, method=method)
    assert understated.ok and [warning.code for warning in understated.warnings] == ["residual_above_noise"]


def test_a_fit_that_did_not_converge_says_so():
    assert codes(DATA, rank=3, method="als-n", start="random", max_iterations=2) == ["not_converged"]


@pytest.mark.parametrize("refine", [False, True])
def test_six_qubits_are_judged_too(refine):
    design = qs.BlockwiseDesign.random(64, rank=3, seed=0)
    truth = devices.weak_errors(6)
    data = qs.Dataset(design, qs.simulate(truth, design, noise=1e-5, seed=0).values)
    assert error(data, truth, refine=refine) < 1e-3
    assert codes(data, rank=2, refine=refine) == ["rank_too_low"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 2.5}, "rank must be an integer"),
        ({"rank": 9}, "at least 2 full block rows"),
        ({"rank": 1, "kind": "lindbladian"}, "at least 2 for a Lindbladian"),
        ({"kind": "unitary"}, "kind must be one of"),
        ({"subset": 0.5}, "subset belongs to"),
        ({"method": "als-n", "etta": 1}, "no option 'etta'"),
        ({"threads": 0}, "threads must be at least 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qs.recover(DATA, **options)


def test_too_few_observables_says_how_many():
    with pytest.raises(ValueError, match="at least 26 are needed.*got 20"):
        qs.recover(qs.simulate(TRUTH, qs.BlockwiseDesign(DESIGN.observables[:20])), rank=3)
