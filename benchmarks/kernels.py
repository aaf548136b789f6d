"""The hot kernels as calls without arguments, each with its count of real operations or of bytes read."""

import numpy as np
import scipy.sparse

import qsuper as qs
from benchmarks.common import observables
from qsuper._ext import propagation
from qsuper._maps.superoperator import factors_of
from qsuper._measurement.operators import operator_of
from qsuper._models.build import once
from qsuper._models.parameters import Parameters
from qsuper._support.arrays import complex_normal, narrowed
from qsuper._support.linalg import NormalEquations, gram, matmul
from qsuper._support.threads import threads_for


def propagation_job(rng, size=4096, width=40):
    """Two steps of a six-qubit generator with 24 entries in a row. All is negligible, so each has 39 products."""
    matrix = scipy.sparse.random_array((size, size), density=12 / size, format="csr", dtype=np.float32, rng=rng)
    matrix = ((matrix - matrix.T) / 48).astype(np.float32)
    panels = rng.normal(size=(4, size, width)).astype(np.float32)
    out, none = np.empty((1, *panels.shape), np.float32), np.empty(0, np.intc)
    arguments = matrix.indptr, matrix.indices, matrix.data, none, none, np.empty(0, np.float32), 1
    step = np.full(1, 74.0), 37.0, np.inf
    flops = 2 * 78 * (matrix.nnz + 2 * size) * len(panels) * width
    return lambda: propagation.advance(*arguments, *step, panels.copy(), out, threads_for(flops)), flops, "single flops"


def kernel_jobs(dim=256, rank=3):
    rng, states, order, bits = np.random.default_rng(0), 64, dim * rank, dim.bit_length() - 1
    strings = operator_of(qs.BlockwiseDesign(observables(rng, "pauli", 7 * dim, dim))).observables
    dense = operator_of(qs.BlockwiseDesign(observables(rng, "dense", 450, 64))).observables
    kets, weights = complex_normal(rng, states, rank, dim), rng.normal(size=(states, 7 * dim))
    square, few = complex_normal(rng, order, order), complex_normal(rng, 1, rank, 64)
    positive, stacked = square @ square.conj().T + np.eye(order), strings.around(kets[:1])
    counts = once(qs.CountsDesign.random(64, rank=rank, seed=0), single=True)
    channel = Parameters(factors_of(qs.random_channel(64, rank, seed=0)))
    pauli_flops = states * dim**2 * (8 * rank + bits - 1)
    twirl_flops = 8 * order**2 + rank * (rank + 1) * dim**2 * (2 * bits + 1)
    block_flops, equations = states * dim**2 * (8 * rank + 2 * bits), NormalEquations(positive.copy)
    narrow_positive, single, sides = (
        positive.astype(np.complex64),
        strings.around(kets[:1], single=True),
        square[:8].copy(),
    )
    pairs = once(qs.PairDesign.random(32, rank=rank, seed=0), single=True)
    small = Parameters(factors_of(qs.random_channel(32, rank, seed=0)))
    double, narrow = narrowed(kets, False), narrowed(kets, True)
    return {
        "matmul": (lambda: matmul(square, square), 8 * order**3, "flops"),
        "gram": (lambda: gram(square), 4 * order**3, "flops"),
        "cholesky": (lambda: NormalEquations(positive.copy), 4 * order**3 / 3, "flops"),
        "cholesky, single": (lambda: NormalEquations(narrow_positive.copy), 4 * order**3 / 3, "single flops"),
        "substitution": (lambda: equations.solve(sides), 8 * len(sides) * order**2, "flops"),
        "pauli forward": (lambda: strings.expect(double, double), pauli_flops, "flops"),
        "pauli adjoint": (lambda: strings.weigh(weights, double), pauli_flops, "flops"),
        "pauli both, single": (lambda: strings.reweigh(None, narrow, narrow), 2 * pauli_flops, "single flops"),
        "pauli blocks, single": (lambda: single.forward(kets), block_flops, "single flops"),
        "pauli pairs, single": (lambda: pairs.at(small).values, 32**4 * (8 * rank + 14), "single flops"),
        "pauli normal matrix": (stacked.normal, twirl_flops, "flops"),
        "dense images": (lambda: dense.around(few), 16 * 450 * 64**2, "bytes"),
        "dense images, single": (lambda: dense.around(few, single=True), 8 * rank * 450 * 64**2, "single flops"),
        "sparse generator, single": propagation_job(rng),
        "product circuits, single": (
            lambda: counts.at(channel).values,
            14 * 11 * len(counts.rows) * rank * 64,
            "single flops",
        ),
    }
