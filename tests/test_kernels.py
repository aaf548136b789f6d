"""Each kernel against a few lines of NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from qsuper._ext import dense, hermitian, matmul, normal, pauli, product, walsh

SHAPES = [(1, 1, 1), (1, 5, 2), (2, 4, 3), (3, 9, 1), (5, 6, 3)]


@pytest.fixture(params=[1, 3])
def threads(request):
    return request.param


def close(actual, expected, tolerance=1e-10):
    assert_allclose(actual, expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("qubits", "states", "rank"), SHAPES)
def test_pauli_expectations_and_their_adjoint(threads, qubits, states, rank, ordered):
    rng = np.random.default_rng(0)
    labels = [*ref.random_labels(rng, 40, qubits, repeats=True), "I" * qubits]
    (x, z), matrices = ref.masks(labels), ref.paulis(labels)
    order = np.argsort(x) if ordered else np.arange(len(x))
    left, right = ref.normal(rng, 2, states, rank, 2**qubits)
    values, weights, images = np.empty((states, 41)), rng.normal(size=(states, 41)), np.empty_like(left)
    pauli.expect(x[order], z[order], order, left, right, values, threads)
    close(values, np.einsum("sai,mij,saj->sm", left.conj(), matrices, right).real)
    pauli.weigh(x[order], z[order], order, weights, right, images, threads)
    close(images, np.einsum("sm,mij,saj->sai", weights, matrices, right))


@pytest.mark.parametrize(("dim", "width"), [(2, 1), (4, 8), (8, 3), (64, 21)])
def test_hadamard(threads, dim, width):
    table = np.random.default_rng(1).normal(size=(dim, width))
    expected = hadamard(dim) @ table
    walsh.hadamard(table, threads)
    close(table, expected)


@pytest.mark.parametrize(("qubits", "count", "rank"), SHAPES)
def test_twirl_combine_and_traces(threads, qubits, count, rank):
    rng, dim = np.random.default_rng(2), 2**qubits
    labels = sorted(ref.random_labels(rng, 30, qubits, repeats=True), key=lambda label: ref.masks([label])[0][0])
    (x, z), matrices = ref.masks(labels), ref.paulis(labels)
    matrix = ref.normal(rng, rank * dim, rank * dim)
    expected = sum(np.kron(np.eye(rank), p) @ matrix @ np.kron(np.eye(rank), p) for p in matrices)
    walsh.twirl(hadamard(dim)[:, z] @ hadamard(dim)[x] / dim, matrix, threads)
    close(np.triu(matrix), np.triu(expected))
    weights, sums = ref.normal(rng, count, 30), np.empty((count, dim, dim), complex)
    walsh.combine(x, z, weights, sums, threads)
    close(sums, np.tensordot(weights, matrices, 1))
    traces = np.empty((count, 30))
    walsh.traces(x, z, sums, traces, threads)
    close(traces, np.einsum("mij,lji->lm", matrices, sums).real)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(
    "sizes", [(1, 1, 1, 1), (1, 7, 3, 2), (1, 2, 3, 9), (2, 1, 4, 7), (2, 5, 1, 4), (5, 3, 4, 1), (1, 2, 0, 2)]
)
def test_matmul_in_every_layout(threads, dtype, sizes):
    (stack, m, k, n), rng = sizes, np.random.default_rng(3)

    def draw(rng, *shape):
        entries = ref.normal(rng, *shape)
        return (entries if np.dtype(dtype).kind == "c" else entries.real).astype(dtype)

    for a in (draw(rng, stack, m, k), draw(rng, stack, k, m).transpose(0, 2, 1), draw(rng, 1, m, k + 2)[..., :k]):
        for b in (draw(rng, stack, k, n), draw(rng, 1, n, k).transpose(0, 2, 1)):
            out = np.ones((stack, m, n), dtype)
            matmul.multiply(a, b, out, threads)
            close(out, np.broadcast_to(a @ b, out.shape), 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("order", [1, 5, 33, 200, 530])
def test_normal_equations(threads, order):
    rng = np.random.default_rng(4)
    rows, sides, matrix = ref.normal(rng, 2 * order, order), ref.normal(rng, 13, order), np.zeros((order,) * 2, complex)
    normal.gram(rows, matrix, threads)
    expected = ref.dagger(rows) @ rows
    close(np.triu(matrix), np.triu(expected))
    assert not normal.factorise(-matrix, threads)
    assert normal.factorise(matrix, threads)
    solution = sides.copy()
    normal.solve(matrix, solution, threads)
    close(solution @ expected, sides)


@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (3, 2), (4, 3), (9, 4), (14, 8)])
def test_dense_observables_and_their_adjoint(threads, dim, rank):
    rng = np.random.default_rng(8)
    matrices, kets, stacks = (
        ref.random_hermitians(rng, 5, dim),
        ref.normal(rng, rank, dim),
        ref.normal(rng, 5, rank, dim),
    )
    images, total = np.ones_like(stacks), np.ones_like(kets)
    dense.apply(matrices, kets, images, threads)
    close(images, np.einsum("mij,aj->mai", matrices, kets))
    dense.contract(matrices, stacks, total, threads)
    close(total, np.einsum("mij,maj->ai", matrices, stacks))


def test_hermitian_packing(threads):
    matrices = ref.normal(np.random.default_rng(5), 4, 5, 5)
    packed, norms, defects = np.empty((4, 5, 5)), np.empty(4), np.empty(4)
    hermitian.pack(matrices, packed, norms, defects, threads)
    part = (matrices + ref.dagger(matrices)) / 2
    close(packed, part.real + part.imag)
    close(norms, (abs(matrices) ** 2).sum((1, 2)))
    close(defects, (abs(matrices - ref.dagger(matrices)) ** 2).sum((1, 2)))


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("qubits", "width"), [(1, 2), (2, 33), (4, 70)])
def test_product_states(threads, qubits, width, ordered):
    rng = np.random.default_rng(6)
    codes = rng.integers(6, size=(50, qubits), dtype=np.uint8)
    codes = codes[np.lexsort(codes.T[::-1])] if ordered else codes
    kets = np.array([ref.tensor(list(ref.EIGENKETS.values())[code] for code in row) for row in codes])
    columns, rows = ref.normal(rng, 2**qubits, width), ref.normal(rng, 50, width)
    prepared, gathered = np.empty_like(rows), np.empty_like(columns)
    product.prepare(codes, columns, prepared, threads)
    close(prepared, kets @ columns)
    product.unprepare(codes, rows, gathered, threads)
    close(gathered, ref.dagger(kets) @ rows)


@pytest.mark.parametrize(("qubits", "rows", "rank"), SHAPES)
def test_product_bases(threads, qubits, rows, rank):
    rng = np.random.default_rng(7)
    codes = rng.integers(3, size=(rows, qubits), dtype=np.uint8)
    outcomes = np.array([ref.outcome_kets(["ZXY"[code] for code in row]) for row in codes])
    kets, weights = ref.normal(rng, rows, rank, 2**qubits), rng.normal(size=(rows, 2**qubits))
    amplitudes, back, overlaps = kets.copy(), np.empty_like(kets), np.empty_like(weights)
    product.rotate(codes, amplitudes, threads)
    close(amplitudes, kets @ ref.dagger(outcomes))
    product.unrotate(codes, weights, kets, back, threads)
    close(back, (weights[:, None] * kets) @ outcomes)
    product.overlap(kets, amplitudes, overlaps, threads)
    close(overlaps, (kets.conj() * amplitudes).real.sum(1))


def test_inconsistent_arguments_are_refused(threads):
    one, kets, values = np.array([0]), np.ones((1, 1, 4), complex), np.ones((1, 1))
    square, codes = np.ones((4, 4), complex), np.zeros((1, 2), np.uint8)
    for kernel, *arguments in [
        (pauli.expect, one + 4, one, one, kets, kets, values),
        (pauli.expect, one, one - 1, one, kets, kets, values),
        (pauli.expect, one, one, one + 1, kets, kets, values),
        (pauli.expect, one, one, one, kets, kets[..., :2], values),
        (pauli.weigh, one, one, one, values, kets[..., :3], kets),
        (pauli.weigh, one, one, one, np.ones((2, 1)), kets, kets),
        (walsh.hadamard, np.ones((3, 1))),
        (walsh.twirl, np.ones((8, 8)), square),
        (walsh.combine, np.array([1, 0]), np.array([0, 0]), np.ones((1, 2), complex), square[None]),
        (walsh.traces, one, one, kets, values),
        (matmul.multiply, kets, kets, kets),
        (matmul.multiply, square[None, ::-1, ::-1], square[None], square[None].copy()),
        (normal.gram, square[:0], square),
        (normal.factorise, square[:2]),
        (normal.solve, square, np.ones((1, 3), complex)),
        (dense.apply, square[None], square, kets),
        (dense.contract, square[None], kets, square),
        (hermitian.pack, kets, np.ones((1, 1, 1)), np.ones(1), np.ones(1)),
        (product.prepare, codes + 6, square, square[:1]),
        (product.unprepare, codes, square, square),
        (product.rotate, codes + 3, kets),
        (product.overlap, kets, kets, values),
        (product.unrotate, codes, values, kets, kets),
    ]:
        with pytest.raises(ValueError, match="inconsistent"):
            kernel(*arguments, threads)
    with pytest.raises(ValueError, match="threads"):
        walsh.hadamard(np.ones((2, 2)), -threads)


def test_portable_path():
    if os.environ.get("QSUPER_PORTABLE") == "1":
        assert not (pauli.AVX2 or walsh.AVX2 or dense.AVX2)
        return
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "pauli or hadamard or twirl or dense or portable"]
    run = subprocess.run(command, env={**os.environ, "QSUPER_PORTABLE": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
