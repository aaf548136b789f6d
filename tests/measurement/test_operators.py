"""Every model against dense algebra, and every operator against its adjoint."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qsuper as qs
from qsuper._fitting.simulate import predict
from qsuper._measurement.operators import operator_of
from qsuper._support.linalg import NormalEquations, exceeds_spectrum
from qsuper.sensing._operators.block_passes import ByRows, ByStates

SEEDS = st.integers(0, 2**32 - 1)
FAMILIES = st.sampled_from(["pauli", "dense"])
SCALES = st.sampled_from([1, 1e-45, 1e45])


def assert_close(actual, expected, single):
    assert actual.dtype == expected.dtype
    assert_allclose(actual, expected, rtol=0, atol=(1e-5 if single else 1e-12) * abs(expected).max())


def side(rng, family, count, qubits):
    """What to give a design, and the matrices that it stands for."""
    if family == "pauli":
        labels = ref.random_labels(rng, count, qubits, repeats=True)
        return labels, ref.paulis(labels)
    if family == "kets":
        kets = ref.normal(rng, count, 2**qubits)
        kets /= np.linalg.norm(kets, axis=1, keepdims=True)
        return kets, ref.projectors(kets)
    matrices = ref.random_hermitians(rng, count, 2**qubits)
    return matrices, matrices


def signed_map(rng, dim, rank=3):
    return qs.Superoperator(ref.normal(rng, rank, dim, dim), rng.normal(size=rank))


def assert_adjoint(rng, model, tolerance=1e-5):
    kraus, step = ref.normal(rng, 2, 2, model.dim, model.dim)
    linear, weights = model.around(kraus, single=True), rng.normal(size=model.shape)
    image, back = linear.forward(step), linear.adjoint(weights)
    scale = np.linalg.norm(image) * np.linalg.norm(weights)
    assert abs(np.vdot(weights, image) - np.vdot(back, step).real) <= tolerance * scale
    return linear, kraus, step


@given(SEEDS, FAMILIES, st.integers(1, 3), st.integers(1, 2), st.booleans())
def test_blockwise_values_blocks_and_adjoint(seed, family, qubits, rows, rotated):
    rng, dim = np.random.default_rng(seed), 2**qubits
    observables, matrices = side(rng, family, 7, qubits)
    basis = ref.random_unitary(rng, dim) if rotated else np.eye(dim)
    design = qs.BlockwiseDesign(observables, rows=list(rng.permutation(dim)[:rows]), basis=basis if rotated else None)
    truth, model = signed_map(rng, dim), operator_of(design)
    values = qs.simulate(truth, design).values
    assert_allclose(
        values, np.einsum("mij,sji->sm", matrices, ref.act(truth, ref.projectors(design.states))), atol=1e-10
    )
    for row in range(dim):
        columns, blocks = model.block_row(values, row)
        units = np.einsum("i,jl->lij", basis[:, row], basis[:, columns].conj())
        assert_allclose(blocks, np.einsum("mij,lji->lm", matrices, ref.act(truth, units)), atol=1e-10)
        mixing, variances = model.block_row(np.eye(len(values)), row)[1], rng.random(len(values))
        shared, own = model.block_row_noise(variances, row)
        covariance = np.outer(shared, shared.conj()) + np.diag(own)
        assert_allclose(covariance, (mixing * variances) @ ref.dagger(mixing), atol=1e-12)
    assert_adjoint(rng, model)


@given(SEEDS, FAMILIES, st.integers(1, 3), st.sampled_from([{"rows": 1}, {"rows": 2}, {}]), st.booleans())
def test_both_orders_of_summation_agree(seed, family, qubits, layout, single):
    rng, dim = np.random.default_rng(seed), 2**qubits
    order = rng.permutation(dim).tolist()
    layout = layout or {"blocks": list(zip(order, order[1:] + order[:1], strict=True))}
    model = operator_of(
        qs.BlockwiseDesign(side(rng, family, 7, qubits)[0], basis=ref.random_unitary(rng, dim), **layout)
    )
    (kraus, step), weights = ref.normal(rng, 2, 2, dim, dim), rng.normal(size=model.shape)
    expected = ByStates(model, kraus, False)
    for linear in (ByStates(model, kraus, single), ByRows(model, kraus, single)):
        assert_close(linear.forward(step), expected.forward(step), single)
        assert_close(linear.adjoint(weights), expected.adjoint(weights), single)
        assert_close(linear.normal(step, weights), expected.adjoint(weights * expected.forward(step)), single)


@given(SEEDS, FAMILIES, st.integers(1, 3), st.integers(1, 3), st.integers(1, 4), st.booleans(), SCALES)
def test_stacked_operator_and_its_normal_equations(seed, family, qubits, anchors, blocks, single, scale):
    rng, dim = np.random.default_rng(seed), 2**qubits
    given_observables, matrices = side(rng, family, 9, qubits)
    if family == "dense":
        given_observables = matrices = matrices / scale**0.5
    observables = operator_of(qs.BlockwiseDesign(given_observables)).observables
    fixed, free = scale * ref.normal(rng, anchors, 2, dim), scale * ref.normal(rng, blocks, 2, dim)
    weights = scale * ref.normal(rng, anchors, blocks, 9)
    stacked, images = observables.around(fixed, single), np.einsum("mij,kaj->kmai", matrices, fixed)
    assert_close(stacked.forward(free), np.einsum("lai,kmai->klm", free.conj(), images), single)
    assert_close(stacked.adjoint(weights), np.einsum("klm,kmai->lai", weights, images), single)
    assert_close(stacked.pull_back(weights, free), np.einsum("klm,mij,laj->kai", weights, matrices, free), single)
    rows = images.reshape(-1, 2 * dim)
    assert_close(
        stacked.normal_unit * np.triu(stacked.normal()).astype(complex), np.triu(ref.dagger(rows) @ rows), single
    )
    assert_close(observables.combine(weights[0], single), np.tensordot(weights[0], matrices, 1), single)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("order", "count"), [(10, 40), (300, 3), (300, 40)])
def test_normal_equations_in_any_units(rng, order, count, single):
    rows, sides = ref.normal(rng, 3 * order, order), 1e-40 * ref.normal(rng, count, order)
    matrix, kept = ref.dagger(rows) @ rows, sides.copy()
    equations = NormalEquations(lambda: matrix.astype(np.complex64 if single else complex), 1e60)
    assert_close(equations.solve(sides) @ (1e60 * matrix), kept, single)
    assert np.array_equal(sides, kept)
    top = np.linalg.eigvalsh(matrix)[-1]
    assert exceeds_spectrum(1.01 * top, np.triu(matrix)) and not exceeds_spectrum(0.99 * top, np.triu(matrix))


@pytest.mark.parametrize("states", ["pauli", "dense", "kets"])
@pytest.mark.parametrize("observables", ["pauli", "dense"])
@pytest.mark.parametrize("qubits", [1, 3])
def test_pair_values_and_adjoint(rng, states, observables, qubits):
    (inputs, rhos), (outputs, matrices) = side(rng, states, 60, qubits), side(rng, observables, 60, qubits)
    design, truth = qs.PairDesign(inputs, outputs), signed_map(rng, 2**qubits)
    assert_allclose(
        qs.simulate(truth, design).values, np.einsum("mij,mji->m", matrices, ref.act(truth, rhos)), atol=1e-10
    )
    linear, kraus, step = assert_adjoint(rng, operator_of(design))
    forms = np.einsum("mij,ajk,mkl,ail->m", matrices, step, rhos, kraus.conj())
    assert_allclose(linear.complex_forward(step), forms, atol=1e-3)
    weights = ref.normal(rng, 60)
    assert np.vdot(linear.complex_adjoint(weights), step) == pytest.approx(np.vdot(weights, forms), rel=1e-4)


@given(SEEDS, st.integers(1, 3), st.booleans(), st.booleans())
def test_count_probabilities(seed, qubits, as_kets, misread):
    rng, dim = np.random.default_rng(seed), 2**qubits
    preparations = [" ".join(rng.choice(list(ref.EIGENKETS), qubits)) for _ in range(30)]
    bases = ["".join(rng.choice(list("XYZ"), qubits)) for _ in range(30)]
    kets = np.array([ref.product_ket(preparation) for preparation in preparations])
    readout = [[[1 - a, b], [a, 1 - b]] for a, b in rng.uniform(0, 0.2 * misread, (qubits, 2))]
    design = qs.CountsDesign(kets if as_kets else preparations, bases, readout=readout if misread else None)
    truth, outcomes = signed_map(rng, dim), np.array([ref.outcome_kets(basis) for basis in bases])
    ideal = np.einsum("soi,sij,soj->so", outcomes.conj(), ref.act(truth, ref.projectors(kets)), outcomes)
    assert_allclose(predict(truth, design), ideal @ ref.tensor(np.array(readout)).T, atol=1e-10)
