"""Paulis in whole families, on every route that takes independent ones."""

import numpy as np
import pytest
import reference as ref

import qsuper as qs
from qsuper import sensing
from qsuper._designs import brickwork
from qsuper._measurement.operators import operator_of
from qsuper.sensing._operators.grouped import GroupedObservables

NOISE = 1e-4


def plan(dim, rank=3, seed=0):
    return qs.BlockwiseDesign.random(dim, rank=rank, grouped=True, seed=seed)


def is_recognised(design):
    return isinstance(operator_of(design).observables, GroupedObservables)


def true_over_stated(fit, truth):
    assert fit.ok
    return qs.frobenius_error(fit.superoperator, truth) / fit.error


def shuffled(rng, design):
    return qs.BlockwiseDesign(list(rng.permutation(design.observables)), basis=design.basis)


def test_a_plan_is_ordinary_labels_in_any_order(rng, tmp_path):
    design = plan(64)
    assert len(set(design.observables)) == design.shape[1] == 8 * 64 and design.observables == plan(64).observables
    qs.save(tmp_path / "design.npz", shuffled(rng, design))
    assert is_recognised(qs.load(tmp_path / "design.npz"))
    stranger = next(label for label in ref.random_labels(rng, 20, 6) if label not in design.observables)
    assert not is_recognised(qs.BlockwiseDesign([*design.observables[:-1], stranger]))


def test_a_family_is_two_commuting_sets():
    for number, family in enumerate(np.reshape(plan(32).observables, (-1, 32))):
        x, z = ref.masks(family)
        clashes = np.bitwise_count((x[:, None] & z) ^ (z[:, None] & x)) % 2
        sets = [
            clashes[np.ix_(*2 * [is_in])] for is_in in ([np.bitwise_count(x & z[0]) % 2 == side for side in (0, 1)])
        ]
        assert not any(each.any() for each in sets) and (number or not clashes.any())


def test_it_needs_qubits():
    with pytest.raises(ValueError, match="grouped"):
        plan(12)


@pytest.mark.parametrize("dim", [16, 64])
def test_values_and_the_engine_follow_the_definition(rng, dim):
    design, truth = shuffled(rng, plan(dim, 2)), qs.random_channel(dim, 2, seed=0)
    strings, kraus = ref.paulis(design.observables), truth.to_kraus()
    outputs = ref.act(truth, ref.projectors(design.states))
    values = (outputs.reshape(len(outputs), -1) @ strings.reshape(len(strings), -1).conj().T).real
    assert is_recognised(design) and np.allclose(qs.predict(truth, design), values)
    operator, weights = sensing.operator(design, kraus), ref.normal(rng, values.size)
    assert np.allclose(operator @ kraus.ravel(), values.ravel())
    assert np.vdot(operator.H @ weights, kraus) == pytest.approx(np.vdot(weights, values))
    row, left = sensing.BlockRow(design, values), (kraus @ design.basis)[:, :, 0].T
    images = (strings @ left).reshape(len(strings), -1)
    assert np.allclose(row.normal_matrix(left), ref.dagger(images) @ images)
    assert qs.frobenius_error(row.reconstruct(left, row.solve_right(left)), truth) < 1e-9


@pytest.mark.parametrize("method", ["als-i", "als-n", "als-p", "als-n2"])
def test_the_methods_of_the_paper(method):
    design, truth = plan(16, 2), qs.random_channel(16, 2, seed=0)
    run = sensing.als(design, qs.simulate(truth, design, noise=NOISE, seed=0).values, 2, method=method)
    assert run.converged and qs.frobenius_error(run.superoperator, truth) < 0.005


@pytest.mark.parametrize("dim", [16, 64, 256])
@pytest.mark.parametrize("kind", ["channel", "general", "lindbladian"])
def test_the_rank_is_found_and_the_error_is_true(dim, kind):
    truth = (qs.random_lindbladian if kind == "lindbladian" else qs.random_channel)(dim, 3, seed=1)
    fit = qs.recover(qs.simulate(truth, plan(dim), noise=NOISE, seed=0), kind=kind)
    assert fit.rank == 3 and 0.8 < true_over_stated(fit, truth) < 1.25
    if kind == "channel":
        kraus = fit.superoperator.to_kraus()
        assert np.allclose((ref.dagger(kraus) @ kraus).sum(axis=0), np.eye(dim), atol=1e-8)


def test_a_sparse_map_is_as_accurate_as_with_independent_paulis():
    decay = [ref.on_site(each, 2, 6) for each in (np.diag([1, 0.8]), 0.6 * ref.LOWER)]
    truth, errors = qs.Superoperator(decay, [1, 1]), []
    for design in (plan(64), qs.BlockwiseDesign.random(64, rank=3, seed=0)):
        fit = qs.recover(qs.simulate(truth, design, noise=NOISE, seed=0), kind="channel")
        errors.append(true_over_stated(fit, truth) * fit.error)
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.slow
def test_a_rank_beyond_the_plan_is_not_ok():
    with pytest.warns(qs.FitWarning):
        assert not qs.recover(qs.simulate(qs.random_channel(16, 10, seed=0), plan(16), noise=NOISE, seed=0)).ok


def test_gaps_and_outliers(rng, tmp_path):
    truth, design = qs.random_channel(64, 3, seed=0), plan(64)
    values = np.ma.array(rng.normal(qs.predict(truth, design), NOISE), mask=rng.random(design.shape) < 0.1)
    values[5, 7] = 0.9
    fit = qs.recover(qs.Dataset(design, values, sigma=NOISE), kind="channel")
    qs.save(tmp_path / "fit.npz", fit)
    assert 0.8 < true_over_stated(qs.load(tmp_path / "fit.npz"), truth) < 1.25
    assert np.array_equal(fit.outliers, [[5], [7]])


def test_a_floor():
    gate, design = qs.random_channel(64, 1, seed=0), plan(64)
    shrunk = qs.predict(gate, design) * [0.98 ** (6 - label.count("I")) for label in design.observables]
    fit = qs.recover(qs.Dataset(design, np.random.default_rng(0).normal(shrunk, NOISE), sigma=NOISE), kind="channel")
    assert fit.ok and fit.core.rank == 1
    assert qs.process_fidelity(fit.superoperator, gate) == pytest.approx(0.985**6, abs=1e-3)


def test_a_series_and_a_batch():
    truth = qs.random_lindbladian(16, 3, seed=0)
    datasets = [qs.simulate(truth, plan(16), times=[0.05, 0.1], noise=NOISE, seed=seed) for seed in range(2)]
    assert all(0.6 < true_over_stated(fit, truth) < 1.5 for fit in qs.recover_many(datasets, threads=1))


@pytest.mark.parametrize("dim", [4, 32, 256])
def test_the_basis_is_undone_by_its_circuit(rng, dim):
    design, operators = qs.BlockwiseDesign.random(dim, rank=1, seed=0), ref.normal(rng, 2, 3, dim)
    assert np.allclose(brickwork.times_inverse(operators, design.circuit), operators @ ref.dagger(design.basis))
