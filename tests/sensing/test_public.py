"""The public engine, against the definitions in plain NumPy."""

import numpy as np
import pytest
import reference as ref
from scipy.sparse.linalg import lsqr, svds

import qsuper as qs
from qsuper import sensing

METHODS = ["als-i", "als-n", "als-p", "als-n2"]


def matrices_of(given):
    if isinstance(given[0], str):
        return ref.paulis(given)
    return ref.projectors(given) if np.ndim(given) == 2 else np.asarray(given)


def design_of(name, rng, dim):
    qubits, count = dim.bit_length() - 1, 9
    kets = ref.normal(rng, count, dim)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    layout, family = name.split()
    measured = ref.random_labels(rng, count, qubits) if family == "pauli" else ref.random_hermitians(rng, count, dim)
    if layout == "blockwise":
        return qs.BlockwiseDesign(measured, basis=ref.random_unitary(rng, dim))
    if layout == "rows":
        return qs.BlockwiseDesign(measured, rows=[2, 0])
    if layout == "grid":
        return qs.GridDesign(kets, measured)
    if layout == "mixed":
        return qs.GridDesign((ref.projectors(kets) + np.eye(dim) / dim) / 2, measured)
    return qs.PairDesign(kets if layout == "kets" else measured[::-1], measured)


@pytest.mark.parametrize("dim", [4, 64])
@pytest.mark.parametrize("family", ["pauli", "dense"])
@pytest.mark.parametrize("layout", ["blockwise", "rows", "grid", "mixed", "kets", "pairs"])
def test_the_operator_and_its_adjoint(rng, layout, family, dim):
    design = design_of(f"{layout} {family}", rng, dim)
    x, y = ref.normal(rng, 2, 2, dim, dim)
    outputs = sum(a @ matrices_of(design.states) @ ref.dagger(b) for a, b in zip(x, y, strict=True))
    indices = "mij,mji->m" if len(design.shape) == 1 else "mij,sji->sm"
    exact = np.einsum(indices, matrices_of(design.observables), outputs, optimize=True).ravel()
    operator, weights = sensing.operator(design, y), ref.normal(rng, exact.size)
    assert operator @ x.ravel() == pytest.approx(exact, abs=1e-12 * abs(exact).max())
    assert np.vdot(operator.H @ weights, x) == pytest.approx(np.vdot(weights, exact), rel=1e-10)
    assert operator.T @ weights == pytest.approx((operator.H @ weights.conj()).conj())


def test_the_operator_works_in_scipy():
    design, kraus = qs.BlockwiseDesign.random(64, rank=2, seed=0), qs.random_channel(64, 2, seed=0).to_kraus()
    values = qs.predict(qs.Superoperator(kraus), design)
    found = lsqr(sensing.operator(design, kraus), values.ravel(), atol=1e-9, btol=1e-9)[0]
    assert np.linalg.norm(found - kraus.ravel()) < 1e-4

    small = sensing.operator(qs.BlockwiseDesign.random(4, rank=2, seed=0), qs.random_channel(4, 2, seed=0).operators)
    largest = np.sort(svds(small, 2, v0=np.ones(32), return_singular_vectors=False))[::-1]
    assert largest == pytest.approx(np.linalg.svd(small @ np.eye(32), compute_uv=False)[:2])


@pytest.mark.parametrize("dim", [4, 64])
@pytest.mark.parametrize("name", ["blockwise pauli", "blockwise dense", "rows pauli", "rows dense"])
def test_the_loss_and_the_normal_matrix_of_a_row(rng, name, dim):
    design, truth = design_of(name, rng, dim), qs.random_channel(dim, 2, seed=0)
    anchors, observables = [0, 2][: design.rows], matrices_of(design.observables)
    columns = truth.to_kraus() if design.basis is None else truth.to_kraus() @ design.basis
    true_right = columns.transpose(2, 1, 0)
    left, right = ref.normal(rng, len(anchors), dim, 2), ref.normal(rng, dim, dim, 2)

    def blocks(u, v):
        return np.einsum("mij,kja,lia->klm", observables, u, v.conj(), optimize=True)

    row = sensing.BlockRow(design, qs.predict(truth, design))
    expected = np.linalg.norm(blocks(left, right) - blocks(true_right[anchors], true_right)) ** 2
    assert row.loss(left.reshape(-1, 2), right.reshape(-1, 2)) == pytest.approx(expected)
    images = (observables[:, None] @ left).reshape(-1, 2 * dim)
    assert np.allclose(row.normal_matrix(left.reshape(-1, 2)), ref.dagger(images) @ images)
    found = row.reconstruct(true_right[anchors].reshape(-1, 2), true_right.reshape(-1, 2))
    assert qs.frobenius_error(found, truth) < 1e-10


def problem(dim, rank=2, noise=1e-4, **options):
    truth, design = qs.random_channel(dim, rank, seed=0), qs.BlockwiseDesign.random(dim, rank=rank, seed=0, **options)
    return truth, design, qs.simulate(truth, design, noise=noise, seed=0).values


@pytest.mark.parametrize(("dim", "rank"), [(64, 3), (6, 2), (4, 3)], ids=["pauli", "dense", "two rows"])
def test_a_loop_of_ones_own(rng, dim, rank):
    truth, design, values = problem(dim, rank)
    row, left, losses = sensing.BlockRow(design, values), ref.normal(rng, design.rows * dim, rank), []
    for _ in range(60):
        right = row.solve_right(left)
        left = row.solve_left(right)
        losses.append(row.loss(left, right))
    assert right.shape == (dim**2, rank) and np.max(np.diff(losses) / losses[:-1]) < 1e-6
    assert qs.frobenius_error(row.reconstruct(left, right), truth) < 4e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dim", "rank"), [(16, 2), (6, 2), (4, 3)], ids=["pauli", "dense", "two rows"])
def test_each_method_with_a_callback_and_a_start(method, dim, rank):
    (truth, design, values), steps = problem(dim, rank), []
    cold = sensing.als(design, values, rank, method=method, start="random", callback=steps.append)
    assert cold.converged and qs.frobenius_error(cold.superoperator, truth) < 4e-3
    assert [(step.iteration, step.loss) for step in steps] == list(enumerate(cold.losses))
    assert steps[-1].left.shape == (dim * (dim if method == "als-n2" else design.rows), rank)
    assert np.array_equal(cold.losses, sensing.als(design, values, rank, method=method, start="random").losses)
    warm = sensing.als(design, values, rank, method=method, start=truth)
    assert warm.losses[0] < 1e-3 * cold.losses[0] and qs.frobenius_error(warm.superoperator, truth) < 4e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_can_end_a_run_at_a_rank_that_is_too_high(method):
    def stop(step):
        if step.iteration == 2:
            raise StopIteration

    truth, design, values = problem(16)
    run = sensing.als(design, values, 4, method=method, start=truth, callback=stop)
    assert len(run.losses) == 3 and not run.converged and run.superoperator.rank == 4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 20])
def test_it_runs_below_the_threshold(method, count):
    truth, design, values = problem(16, observables=count)
    run = sensing.als(design, values, 2, method=method, max_iterations=20)
    assert design.shape[1] == count and qs.frobenius_error(run.superoperator, truth) > 0.1


@pytest.mark.parametrize("method", ["als-i", "als-n"])
def test_six_qubits(method):
    truth, design, values = problem(64, 3)
    assert qs.frobenius_error(sensing.als(design, values, 3, method=method).superoperator, truth) < 4e-3


_, DESIGN, VALUES = problem(4)
COUNTS, ROW, J = qs.CountsDesign(["Z+"], ["Z"]), sensing.BlockRow(DESIGN, VALUES), sensing.operator(DESIGN, [np.eye(4)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sensing.operator(COUNTS, [np.eye(2)]), "design must be .* got CountsDesign"),
        (lambda: sensing.operator(DESIGN, np.eye(4)), r"Y must have shape \(count, 4, 4\)"),
        (lambda: sensing.operator(DESIGN, [np.nan * np.eye(4)]), "Y must be finite"),
        (lambda: J @ np.ones((1, 4, 4)), r"X.ravel\(\)"),
        (lambda: J.matvec(np.ones(15)), "X must be a vector of 16"),
        (lambda: J.H @ np.full(J.shape[0], np.nan), "weights must be finite"),
        (lambda: sensing.BlockRow(qs.PairDesign(["X"], ["Z"]), [1]), "design must be a BlockwiseDesign"),
        (lambda: sensing.BlockRow(DESIGN, VALUES.T), "values must have shape"),
        (lambda: sensing.BlockRow(DESIGN, np.ma.masked_less(VALUES, 0)), "values must not be masked"),
        (lambda: ROW.solve_right(np.ones((2, 4))), r"U must have shape \(4, r\)"),
        (lambda: ROW.solve_left(np.full((16, 1), np.nan)), "V must be finite"),
        (lambda: ROW.loss(np.ones((4, 1)), np.ones((16, 2))), "U and V"),
        (lambda: sensing.als(COUNTS, [[1, 0]], 1), "design must be"),
        (lambda: sensing.als(DESIGN, np.nan * VALUES, 1), "values must be finite"),
        (lambda: sensing.als(DESIGN, VALUES, 5), "rank.* from 1 to 4"),
        (lambda: sensing.als(DESIGN, VALUES, 17, method="als-n2"), "rank.* from 1 to 16"),
        (lambda: sensing.als(DESIGN, VALUES, 1, start=qs.random_channel(2, 1, seed=0)), "start must have"),
        (lambda: sensing.als(DESIGN, VALUES, 1, callback=3), "callback"),
        (lambda: sensing.als(DESIGN, VALUES, 1, tol=3), "no option 'tol'"),
        (lambda: qs.BlockwiseDesign.random(4, rank=1, observables=17), "observables.* from 1 to 16"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
