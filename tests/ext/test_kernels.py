"""Each kernel against a few lines of NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import reference as ref
from scipy.linalg import hadamard
from scipy.sparse import csr_array

from qsuper._ext import (
    dense,
    deviance,
    grouped,
    hermitian,
    matmul,
    normal,
    outcomes,
    parities,
    pauli,
    pauli_blocks,
    pauli_pairs,
    product,
    qubitwise,
    rows,
    sparse,
    substitution,
    transpose,
    walsh,
)
from qsuper._support.arrays import interleaved

SHAPES = [(1, 1, 1), (1, 5, 2), (2, 4, 3), (3, 9, 1), (5, 6, 3), (4, 17, 4), (3, 3, 5)]
BANDS = [(4, 3, 6), (5, 9, 7), (7, 2, 2), (8, 1, 8), (9, 1, 1)]


@pytest.fixture(params=[1, 3])
def threads(request):
    return request.param


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize(("dim", "count"), [(2, 1), (4, 3), (8, 9), (64, 17), (512, 5)])
def test_grouped_turns(rng, threads, dtype, dim, count):
    phases, kets = ref.normal(rng, dim).astype(dtype), ref.normal(rng, count, dim).astype(dtype)
    for back, expected in ((False, (phases * kets) @ hadamard(dim)), (True, phases * (kets @ hadamard(dim)))):
        out = kets.copy()
        grouped.turn(interleaved(phases), back, interleaved(out), threads)
        assert np.linalg.norm(out - expected) < 20 * np.finfo(dtype).eps * np.linalg.norm(expected)


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize(("qubits", "states", "rank"), [(1, 1, 1), (2, 9, 2), (3, 4, 5), (5, 17, 3)])
def test_grouped_projection(rng, threads, dtype, qubits, states, rank):
    labels = np.array(ref.random_labels(rng, 4**qubits, qubits))
    masks = np.r_[0, 1 + np.sort(rng.choice(2**qubits - 1, qubits, replace=False))].astype(np.longlong)
    strings = ref.paulis(labels[np.isin(ref.masks(labels)[0], masks)])
    left, right = ref.normal(rng, 2, states, rank, 2**qubits).astype(dtype)
    values = np.einsum("sbi,mij,sbj->sm", left.conj(), strings, right, optimize=True).real
    expected = np.einsum("sm,mij,saj->sai", values, strings, left, optimize=True)
    out = np.empty_like(left)
    grouped.project(masks, interleaved(left), interleaved(right), interleaved(out), threads)
    assert np.linalg.norm(out - expected) < 50 * np.finfo(dtype).eps * np.linalg.norm(expected)


def test_conjugate_blocks(rng, threads):
    values, states = rng.normal(size=(7, 11)), np.array([[0, 1, 3, 5], [2, 2, 2, 2], [0, 2, 4, 6]], np.longlong)
    signs, out = np.array([1.0, 0, -1]), np.empty((3, 11), complex)
    rows.conjugates(values, states, signs, interleaved(out), threads)
    head, tail, real, imaginary = values[states.T]
    mean = (head + tail) / 2 * abs(signs)[:, None]
    assert np.allclose(out, real - mean + 1j * signs[:, None] * (imaginary - mean))


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (65, 33)])
def test_transpose(rng, threads, dtype, shape):
    source, out = ref.normal(rng, *shape).astype(dtype), np.empty(shape[::-1], dtype)
    transpose.transpose(interleaved(source), interleaved(out), threads)
    assert np.array_equal(out, source.T)


@pytest.fixture(params=[np.complex128, np.complex64])
def dtype(request):
    return request.param


def close(actual, expected, dtype=complex):
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= 100 * np.finfo(dtype).eps * np.linalg.norm(expected)


def strings(rng, qubits, ordered):
    """The kernels' first three arguments for 41 strings with repeats, and their matrices."""
    labels = [*ref.random_labels(rng, 40, qubits, repeats=True), "I" * qubits]
    x, z = ref.masks(labels)
    order = np.argsort(x) if ordered else np.arange(len(x))
    return (x[order], z[order], order), ref.paulis(labels)


@pytest.mark.parametrize(("ordered", "scale"), [(True, 1), (False, 1e-45), (True, 1e45)])
@pytest.mark.parametrize(("qubits", "states", "rank"), SHAPES + BANDS[:3])
def test_pauli_expectations_and_their_adjoint(threads, dtype, qubits, states, rank, ordered, scale):
    rng = np.random.default_rng(0)
    masks, matrices = strings(rng, qubits, ordered)
    kets = ref.normal(rng, 3, states, rank, 2**qubits).astype(dtype)
    (left, right, images), (left_parts, right_parts, out) = kets, kets.view(kets.real.dtype)
    values, weights = np.ones((states, 41)), rng.normal(size=(states, 41))
    of_left, of_right = (np.einsum("mij,saj->msai", matrices, side, optimize=True) for side in (left, right))
    expected = np.einsum("sai,msai->sm", left.conj(), of_right).real
    pauli.expect(*masks, left_parts, right_parts, scale, values, threads)
    close(values, scale * expected, dtype)
    pauli.weigh(*masks, weights / scale, scale, right_parts, out, threads)
    close(images, np.einsum("sm,msai->sai", weights, of_right), dtype)
    for given, factor, weighted in ((None, 2, 2 * expected), (weights / scale, scale, weights * expected)):
        pauli.reweigh(*masks, given, factor, left_parts, right_parts, out, threads)
        close(images, np.einsum("sm,msai->sai", weighted, of_left), dtype)


@pytest.mark.parametrize(("qubits", "states", "rank"), BANDS)
def test_pauli_strings_that_fill_their_bands(dtype, qubits, states, rank):
    rng, dim = np.random.default_rng(12), 2**qubits
    x, z = np.sort(rng.integers(dim, size=3 * dim)), rng.integers(dim, size=3 * dim)
    left, right, images = kets = ref.normal(rng, 3, states, rank, dim).astype(dtype)
    partners = x[:, None] ^ np.arange(dim)
    phases = (-1j) ** np.bitwise_count(x & z)[:, None] * hadamard(dim)[z]
    values = np.einsum("sai,mi,sami->sm", left.conj(), phases, right[..., partners]).real
    pauli.reweigh(x, z, np.arange(len(x)), None, 1, *kets.view(kets.real.dtype), 1)
    close(images, np.einsum("sm,mi,sami->sai", values, phases, left[..., partners]), dtype)


@pytest.mark.parametrize(("ordered", "scale", "rows"), [(True, 1, 1), (False, 1e-45, 2), (True, 1e45, 3), (True, 0, 1)])
@pytest.mark.parametrize(("qubits", "blocks", "rank"), SHAPES)
def test_pauli_elements_and_their_adjoint(threads, dtype, qubits, blocks, rank, ordered, scale, rows):
    rng, single, dim = np.random.default_rng(9), dtype is np.complex64, 2**qubits
    masks, matrices = strings(rng, qubits, ordered)
    left, right = scale * ref.normal(rng, blocks, rank, dim), scale * ref.normal(rng, rows, rank, dim)
    weights, images = scale * ref.normal(rng, rows, blocks, 41), np.ones((rows, blocks, rank, dim), complex)
    values = np.ones_like(weights)
    pauli_blocks.elements(*masks, left, right, values, single, threads)
    close(values, np.einsum("lai,mij,kaj->klm", left.conj(), matrices, right, optimize=True), dtype)
    pauli_blocks.images(*masks, weights, right, images, single, threads)
    close(images, np.einsum("klm,mij,kaj->klai", weights, matrices, right, optimize=True), dtype)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("qubits", "rank"), [(3, 1), (4, 2), (6, 3), (7, 5)])
def test_pauli_strings_on_one_long_ket(threads, dtype, qubits, rank, ordered):
    rng, real = np.random.default_rng(10), np.finfo(dtype).dtype
    (x, z, columns), matrices = strings(rng, qubits, ordered)
    (left, right), weights, values = ref.normal(rng, 2, rank, 2**qubits), rng.normal(size=41), np.empty(41)

    def cells(kets):
        return kets.view(float).reshape(rank, -1, 32 // real.itemsize, 2).transpose(1, 0, 3, 2).astype(real, "C")

    pauli_pairs.expect(x, z, cells(left), cells(right), values, threads)
    close(values, np.einsum("ai,mij,aj->m", left.conj(), matrices[columns], right).real, dtype)
    parts = np.full((3, *cells(right).shape), np.nan, real)
    pauli_pairs.weigh(x, z, weights, cells(right), parts, threads)
    close(parts.sum(axis=0), cells(np.einsum("m,mij,aj->ai", weights, matrices[columns], right, order="C")), dtype)


@pytest.mark.parametrize(("dim", "width"), [(2, 1), (4, 8), (8, 3), (64, 21)])
def test_hadamard(threads, dim, width):
    table = np.random.default_rng(1).normal(size=(dim, width))
    expected = hadamard(dim) @ table
    walsh.hadamard(table, threads)
    close(table, expected)


@pytest.mark.parametrize(("qubits", "count", "rank"), SHAPES)
def test_twirl_and_combine(threads, dtype, qubits, count, rank):
    rng, dim = np.random.default_rng(2), 2**qubits
    labels = sorted(ref.random_labels(rng, 30, qubits, repeats=True), key=lambda label: ref.masks([label])[0][0])
    (x, z), matrices = ref.masks(labels), ref.paulis(labels)
    kets, matrix = ref.normal(rng, count, rank, dim).astype(dtype), np.zeros((rank * dim, rank * dim), dtype)
    images = np.einsum("mij,kaj->mkai", matrices, kets).reshape(-1, rank * dim)
    expected = ref.dagger(images) @ images
    walsh.twirl(hadamard(dim)[:, x] @ hadamard(dim)[z] / dim, interleaved(kets), interleaved(matrix), threads)
    close(np.triu(matrix), np.triu(expected), dtype)
    weights, sums = ref.normal(rng, count, 30), np.empty((count, dim, dim), complex)
    walsh.combine(x, z, weights, sums, threads)
    close(sums, np.tensordot(weights, matrices, 1))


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
            close(out, np.broadcast_to(a @ b, out.shape), dtype)


@pytest.mark.parametrize("order", [1, 5, 34, 200, 531])
def test_normal_equations(threads, dtype, order):
    rng = np.random.default_rng(4)
    rows, sides = ref.normal(rng, 2 * order, order), ref.normal(rng, 13, order)
    matrix, expected = np.zeros((order, order), dtype), ref.dagger(rows) @ rows
    normal.gram(rows.astype(dtype), matrix, threads)
    close(np.triu(matrix), np.triu(expected), dtype)
    assert not normal.factorise(-matrix, threads)
    assert normal.factorise(matrix, threads)
    solution = sides.astype(dtype)
    normal.solve(matrix, solution, threads)
    close(solution @ expected, sides, dtype)
    solution = np.empty_like(sides)
    substitution.solve(matrix, 1e45 * sides, solution, threads)
    close(solution @ expected, 1e45 * sides, dtype)


@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (3, 2), (4, 3), (9, 4), (14, 8), (24, 2), (32, 4), (64, 3), (96, 5)])
def test_dense_observables_and_their_adjoint(threads, dtype, dim, rank):
    rng = np.random.default_rng(8)
    matrices = ref.random_hermitians(rng, 5, dim).astype(dtype, order="C")
    kets, stacks = ref.normal(rng, rank, dim).astype(dtype), ref.normal(rng, 5, rank, dim).astype(dtype)
    images, total = np.ones_like(stacks), np.ones_like(kets)
    dense.apply(matrices, kets, images, threads)
    close(images, np.einsum("mij,aj->mai", matrices, kets), dtype)
    dense.contract(matrices, stacks, total, threads)
    close(total, np.einsum("mij,maj->ai", matrices, stacks), dtype)


@pytest.mark.parametrize("width", [1, 3, 8, 27])
def test_sparse_product(threads, dtype, width):
    rng = np.random.default_rng(10)
    matrix, factor = ref.normal(rng, 9, 6) * (rng.random((9, 6)) < 0.25), ref.normal(rng, 6, width)
    matrix[:2], matrix[2:4] = matrix[:2].real, 1j * matrix[2:4].imag
    rows, out, real = csr_array(matrix), np.ones((9, width), dtype), np.finfo(dtype).dtype
    arguments = rows.indptr.astype(int), rows.indices.astype(int), rows.data, factor.astype(dtype).view(real)
    sparse.multiply(*arguments, out.view(real), threads)
    close(out, matrix @ factor, dtype)


def test_hermitian_copies_and_packing(threads):
    matrices = ref.normal(np.random.default_rng(5), 4, 5, 5)
    copied, packed, norms, defects = np.empty_like(matrices), np.empty((4, 5, 5)), np.empty(4), np.empty(4)
    hermitian.copy(matrices, copied, norms, defects, threads)
    assert np.array_equal(copied, matrices)
    close(norms, (abs(matrices) ** 2).sum((1, 2)))
    close(defects, (abs(matrices - ref.dagger(matrices)) ** 2).sum((1, 2)))
    hermitian.pack(matrices, packed, threads)
    part = (matrices + ref.dagger(matrices)) / 2
    close(packed, part.real + part.imag)
    single, single_packed = np.empty((4, 25), np.complex64), np.empty((4, 28), np.float32)
    hermitian.narrow(1e45 * part.reshape(4, 25), 1e-45, single, single_packed, threads)
    close(single.reshape(part.shape), part, np.complex64)
    close(single_packed[:, :25].reshape(part.shape), packed, np.float32)


def in_panels(rows, dtype):
    """Complex rows, one in each lane."""
    lanes = 64 // np.dtype(dtype).itemsize
    padded = np.pad(rows.reshape(len(rows), -1), ((0, -len(rows) % lanes), (0, 0))).astype(dtype)
    parts = np.stack([padded.real, padded.imag], axis=-1).reshape(-1, lanes, padded.shape[1], 2)
    return np.ascontiguousarray(parts.transpose(0, 2, 3, 1))


def as_reals(matrices, dtype):
    flat = np.ascontiguousarray(matrices).reshape(*matrices.shape[:2], -1)
    return flat.view(float).astype(np.finfo(dtype).dtype)


def products(table, codes):
    return np.array([ref.tensor(table[qubit, code] for qubit, code in enumerate(row)) for row in codes])


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("qubits", "width"), [(1, 2), (2, 33), (3, 40), (4, 70), (5, 64)])
def test_product_states(threads, dtype, qubits, width, ordered):
    rng = np.random.default_rng(6)
    codes, table = rng.integers(5, size=(50, qubits), dtype=np.uint8), ref.normal(rng, qubits, 5, 2)
    codes = codes[np.lexsort(codes.T[::-1])] if ordered else codes
    matrix, rows, kets = ref.normal(rng, width, 2**qubits), ref.normal(rng, 50, width), products(table, codes)
    prepared, gathered = np.full_like(in_panels(rows, dtype), np.nan), matrix.astype(dtype)
    heads = (qubits + 1) // 2
    tails = products(table[heads:], codes[:, heads:]) if heads < qubits else np.ones((50, 1))
    states = codes[:, :heads].copy(), as_reals(table[:heads], dtype), tails.astype(dtype).view(prepared.dtype)
    product.prepare(*states, gathered.view(prepared.dtype), prepared, threads)
    close(prepared, in_panels(kets @ matrix.T, dtype), dtype)
    product.unprepare(*states, in_panels(rows, dtype), gathered.view(prepared.dtype), threads)
    close(gathered, matrix + rows.T @ kets.conj(), dtype)


@pytest.mark.parametrize(("qubits", "rows", "rank"), [*SHAPES, (7, 3, 3)])
def test_product_outcomes(threads, dtype, qubits, rows, rank):
    rng, dim, real = np.random.default_rng(7), 2**qubits, np.finfo(dtype).dtype
    codes = rng.integers(4, size=(rows, qubits), dtype=np.uint8)
    turns, mixers = ref.normal(rng, qubits, 4, 2, 2), rng.random((qubits, 4, 2, 2))
    (left, right), weights = ref.normal(rng, 2, rows, rank, dim), rng.normal(size=(rows, dim))
    panels, table = in_panels(left, dtype), np.empty((rows, dim), real)
    outcomes.turn(codes, as_reals(turns, dtype), panels, threads)
    close(panels, in_panels(left @ products(turns, codes).swapaxes(1, 2), dtype), dtype)
    outcomes.read(codes, as_reals(mixers, dtype), in_panels(left, dtype), in_panels(right, dtype), table, threads)
    close(table, np.einsum("moi,mi->mo", products(mixers, codes), (left.conj() * right).real.sum(1)), dtype)
    outcomes.apply_mixers(codes, as_reals(mixers, dtype), weights.astype(real), table, threads)
    close(table, np.einsum("moi,mi->mo", products(mixers, codes), weights), dtype)
    tables = as_reals(mixers, dtype), as_reals(turns, dtype)
    outcomes.unread(codes, *tables, weights.astype(real), in_panels(left, dtype), panels, threads)
    scaled = np.einsum("moi,mi->mo", products(mixers, codes), weights)[:, None] * left
    close(panels, in_panels(scaled @ products(turns, codes).swapaxes(1, 2), dtype), dtype)


@pytest.mark.parametrize("qubits", [1, 3, 6])
def test_parities(threads, dtype, qubits):
    rng, real = np.random.default_rng(12), np.finfo(dtype).dtype
    letters, factors = rng.integers(1, 4, (5, qubits), np.uint8), rng.normal(size=4**qubits).astype(real)
    (table, weights), out = rng.normal(size=(2, 5, 2**qubits)).astype(real), np.empty((5, 2**qubits), real)
    places = np.arange(qubits)[::-1]
    strings = letters * 4**places @ (np.arange(2**qubits) >> places[:, None] & 1)
    parities.scale(letters, factors, table, out, threads)
    close(out, factors[strings] * table, dtype)
    parities.collect(letters, weights, table, sums := np.zeros(4**qubits))
    close(sums, np.bincount(strings.ravel(), (weights * table).ravel(), 4**qubits), dtype)


@pytest.mark.parametrize("count", [1, 3, 16, 300])
def test_deviance(threads, dtype, count):
    rng, real = np.random.default_rng(11), np.finfo(dtype).dtype
    observed, predicted = (rng.random((2, 5, count)) ** 8).astype(real)
    observed[0, 0], predicted[1, 0] = 0, -1e-7
    shots, losses, pull = np.arange(10, 15, dtype=real), np.empty(5), np.empty_like(observed)
    deviance.by_row(observed, predicted, shots, 1e-9, losses, pull, threads)
    seen, chances = observed.astype(float) + 1e-9, np.maximum(predicted.astype(float), 0) + 1e-9
    close(losses, 2 * shots * (seen * np.log(seen / chances) + chances - seen).sum(axis=1), dtype)
    close(pull, shots[:, None] * (seen / chances - 1), dtype)
    predicted[2, 0] = np.nan
    deviance.by_row(observed, predicted, shots, 1e-9, losses, pull, threads)
    assert np.isnan(losses).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("count", [1, 8, 29])
def test_squares(threads, count, is_weighted):
    observed, predicted, weights = np.random.default_rng(0).random((3, 5, count))
    losses, pull = np.empty(5), np.empty((5, count))
    deviance.squares_by_row(observed, predicted, weights if is_weighted else None, losses, pull, threads)
    close(pull, weights**is_weighted * (observed - predicted), complex)
    close(losses, (pull * (observed - predicted)).sum(axis=1), complex)


@pytest.mark.parametrize(("qubits", "rows"), [(1, 1), (3, 11)])
def test_product_flip_slopes(threads, dtype, qubits, rows):
    real, flips = np.finfo(dtype).dtype, np.array([[[-1, 0], [1, 0]], [[0, 1], [0, -1]]])
    (weights, table), slopes = (
        np.random.default_rng(8).normal(size=(2, rows, 2**qubits)),
        np.empty((rows, qubits, 2), real),
    )
    outcomes.flip_slopes(weights.astype(real), table.astype(real), slopes, threads)
    generators = np.array([[ref.on_site(flip, qubit, qubits) for flip in flips] for qubit in range(qubits)])
    close(slopes, np.einsum("mi,qbij,mj->mqb", weights, generators, table), dtype)


@pytest.mark.parametrize(
    ("qubits", "height", "width", "rows"), [(1, 2, 4, 1), (3, 2, 1, 5), (3, 4, 4, 7), (4, 2, 4, 3)]
)
@pytest.mark.parametrize("shared", [False, True])
def test_a_matrix_on_each_qubit(rng, threads, qubits, height, width, rows, shared):
    table = rng.normal(size=(qubits, 3, height, width))
    codes = rng.integers(3, size=(1 if shared else rows, qubits))
    x = rng.normal(size=(rows, width**qubits))
    out = np.empty((rows, height**qubits))
    qubitwise.apply(codes, table, x, out, threads)
    close(out, (np.array(products(table, codes)) @ x[:, :, None])[:, :, 0])
    with pytest.raises(ValueError, match="out of range"):
        qubitwise.apply(codes + 3, table, x, out, threads)
    with pytest.raises(ValueError, match="agree in shape"):
        qubitwise.apply(codes, table, x, np.empty((rows, height**qubits + 1)), threads)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "count", "width"), [(1, 1, 1), (5, 3, 64), (4, 7, 19)])
def test_events_and_their_slopes(rng, threads, real, rows, count, width):
    events = rng.normal(size=(rows, count, width)).astype(real)
    chances = rng.random((rows, count)).astype(real)
    x, weights = rng.normal(size=(2, rows, width)).astype(real)
    out = np.empty_like(x)
    qubitwise.mix_events(events, chances, x, 1, out, threads)
    close(out, x + np.einsum("rk,rkc->rc", chances, events - x[:, None]), real)
    slopes = np.empty_like(chances)
    qubitwise.event_slopes(events, weights, x, slopes, threads)
    close(slopes, np.einsum("rc,rkc->rk", weights, events - x[:, None]), real)
    with pytest.raises(ValueError, match="agree in shape"):
        qubitwise.event_slopes(events, weights, x, np.empty((rows, count + 1), real), threads)


def test_inconsistent_arguments_are_refused(threads):
    one, kets, values = np.array([0]), np.ones((1, 1, 4), complex), np.ones((1, 1))
    square, codes = np.ones((4, 4), complex), np.zeros((1, 2), np.uint8)
    table, panels, parts = np.ones((2, 6, 4)), np.ones((1, 4, 2, 4)), kets.view(float)
    tails = np.ones((1, 2))
    for kernel, *arguments in [
        (pauli.expect, one + 4, one, one, parts, parts, 1, values),
        (pauli.expect, one, one - 1, one, parts, parts, 1, values),
        (pauli.expect, one, one, one + 1, parts, parts, 1, values),
        (pauli.expect, one, one, one, parts, parts[..., :4], 1, values),
        (pauli.expect, one, one, one, parts[..., :5], parts[..., :5], 1, values),
        (pauli.expect, one, one, one, parts[:, :0], parts[:, :0], 1, values),
        (pauli.expect, one, one, one, parts, parts, 1, values[:0]),
        (pauli.weigh, one, one, one, values, 1, parts[..., :6], parts),
        (pauli.weigh, one, one, one, np.ones((2, 1)), 1, parts, parts),
        (pauli.weigh, one[:0], one[:0], one[:0], values[:, :0], 1, parts, parts),
        (pauli_blocks.elements, one, one + 4, one, kets, kets, kets[..., :1], True),
        (pauli_blocks.elements, one, one, one, kets, kets, kets, False),
        (pauli_blocks.elements, one, one, one, kets, square[:, None], kets[..., :1], False),
        (pauli_blocks.images, one, one, one - 1, kets[..., :1], kets, kets[None], True),
        (pauli_blocks.images, one, one, one, kets[..., :1], kets, square[None, None], False),
        (pauli.reweigh, one, one, one, np.ones((2, 1)), 1, parts, parts, parts),
        (pauli.reweigh, one, one, one + 1, None, 1, parts, parts, parts),
        (pauli.reweigh, one, one, one, None, 1, parts, parts, np.ones((4, 1, 8))),
        (sparse.multiply, np.array([0, 2]), one, square[0, :1], np.ones((4, 8)), parts[0]),
        (sparse.multiply, np.array([0, 1]), one + 4, square[0, :1], np.ones((4, 8)), parts[0]),
        (sparse.multiply, np.array([0, 1]), one, square[0, :1], np.ones((4, 8)), np.ones((4, 8))),
        (sparse.multiply, np.array([0, 1]), one, square[0, :1], np.ones((4, 3)), np.ones((1, 3))),
        (substitution.solve, square, square, square[:2]),
        (substitution.solve, square[:2], square, square),
        (walsh.hadamard, np.ones((3, 1))),
        (grouped.turn, np.ones(6), False, np.ones((1, 6))),
        (grouped.turn, np.ones(4), False, np.ones((1, 8))),
        (grouped.project, one + 4, parts, parts, parts),
        (grouped.project, one, parts, parts, np.ones((4, 1, 8))),
        (rows.conjugates, values, np.ones((1, 4), np.longlong), np.ones(1), np.ones((1, 2))),
        (rows.conjugates, values, np.zeros((1, 4), np.longlong), np.ones(1), values),
        (transpose.transpose, np.ones((2, 4)), np.ones((2, 6))),
        (walsh.twirl, np.ones((8, 8)), np.ones((1, 1, 16)), np.ones((8, 8))),
        (walsh.combine, np.array([1, 0]), np.array([0, 0]), np.ones((1, 2), complex), square[None]),
        (matmul.multiply, kets, kets, kets),
        (matmul.multiply, square[None, ::-1, ::-1], square[None], square[None].copy()),
        (normal.gram, square[:0], square),
        (normal.factorise, square[:2]),
        (normal.solve, square, np.ones((1, 3), complex)),
        (dense.apply, square[None], square, kets),
        (dense.contract, square[None], kets, square),
        (hermitian.copy, kets, kets, np.ones(1), np.ones(1)),
        (hermitian.pack, kets, np.ones((1, 1, 1))),
        (hermitian.narrow, square, 1, square.astype(np.complex64), np.ones((4, 3), np.float32)),
        (product.prepare, codes + 6, table, tails, square.view(float), panels),
        (product.prepare, codes, table, tails, np.ones((3, 8)), panels),
        (product.prepare, codes, table, tails, np.ones((4, 9)), panels),
        (product.prepare, codes, table, np.ones((1, 4)), square.view(float), panels),
        (product.prepare, codes, table, np.ones((2, 2)), square.view(float), panels),
        (pauli_pairs.expect, one + 4, one, panels[:, :1], panels[:, :1], values[0]),
        (pauli_pairs.expect, one, one, panels, panels[:, :1], values[0]),
        (pauli_pairs.expect, one, one, panels, panels, np.ones(2)),
        (pauli_pairs.weigh, one, one, values[0], panels, panels[None][:0]),
        (pauli_pairs.weigh, one, one, values[0], panels, np.ones((1, 2, 4, 2, 4))),
        (product.unprepare, codes[:0], table, tails[:0], panels[:0], square.view(float)),
        (product.unprepare, codes, table[:1], tails, panels, square.view(float)),
        (deviance.squares_by_row, values, values, np.ones((1, 2)), np.ones(1), values),
        (deviance.squares_by_row, values, values, None, np.ones(2), values),
        (deviance.by_row, values, values, np.ones(1), 0, np.ones(2), values),
        (deviance.by_row, values, np.ones((1, 2)), np.ones(1), 0, np.ones(1), values),
        (outcomes.turn, codes, table, panels),
        (outcomes.read, codes + 6, table, panels, panels, np.ones((1, 4))),
        (outcomes.read, codes, table, panels, panels, values),
        (outcomes.unread, codes, table, np.ones((2, 5, 8)), np.ones((1, 4)), panels, panels),
        (outcomes.apply_mixers, codes, table, np.ones((1, 4)), np.ones((2, 4))),
        (parities.scale, codes + 4, np.ones(16), np.ones((1, 4)), np.ones((1, 4))),
        (parities.scale, codes, np.ones(15), np.ones((1, 4)), np.ones((1, 4))),
        (outcomes.flip_slopes, np.ones((1, 4)), np.ones((1, 4)), np.ones((1, 3, 2))),
    ]:
        with pytest.raises(ValueError, match="inconsistent"):
            kernel(*arguments, threads)
    with pytest.raises(ValueError, match="threads"):
        walsh.hadamard(np.ones((2, 2)), -threads)


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"QSUPER_PORTABLE": "1"}, {"QSUPER_AVX512": "0"}], ids=["portable", "avx2"])
def test_narrower_paths(setting):
    chosen = "pauli or grouped or hadamard or twirl or dense or normal or product or deviance"
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", chosen]
    run = subprocess.run(command, env=os.environ | setting, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_the_portable_path_can_be_chosen():
    code = "from qsuper._ext import pauli; print(pauli.AVX2)"
    run = subprocess.run([sys.executable, "-c", code], env=os.environ | {"QSUPER_PORTABLE": "1"}, capture_output=True)
    assert run.stdout.strip() == b"False"
