"""Test problems and measuring tools that the benchmarks share. They must also run on the last release."""

import time
import tracemalloc

import numpy as np

import qsuper as qs
from qsuper._support.memory import keep_workspaces

NOISE = 1e-4
MAPS = {"channel": qs.random_channel, "lindbladian": qs.random_lindbladian}


def pauli_labels(rng, count, dim, repeats=False):
    codes = rng.choice(dim**2, count, replace=repeats)
    letters = str.maketrans("0123", "IXYZ")
    return tuple(np.base_repr(code, 4).zfill(int(dim).bit_length() - 1).translate(letters) for code in codes)


def uniform_hermitians(rng, *shape):
    """The paper's dense observables."""
    matrices = rng.uniform(-1, 1, (*shape, 2)).view(complex)[..., 0]
    return (matrices + matrices.conj().swapaxes(-1, -2)) / 2


def observables(rng, family, count, dim):
    return pauli_labels(rng, count, dim) if family == "pauli" else uniform_hermitians(rng, count, dim, dim)


def row_problem(dim, family="pauli", seed=0):
    """A rank-3 channel with the paper's 450 observables for each 64 dimensions, and no stated noise."""
    rng = np.random.default_rng(seed)
    truth, given = qs.random_channel(dim, 3, seed=rng), observables(rng, family, 450 * dim // 64, dim)
    return truth, given, qs.simulate(truth, qs.BlockwiseDesign(given), noise=NOISE, seed=rng).values


def noisy_channel(qubits, seed=0):
    """A random unitary, and then a chance of 1% on each qubit to decay and as much to dephase."""
    kraus = qs.random_channel(2**qubits, 1, seed=seed).to_kraus()
    noise = np.array([np.diag([1, 0.99**0.5]), [[0, 0.1], [0, 0]]])
    noise = np.array([0.99**0.5 * noise[0], noise[1], 0.1 * np.diag([1, -1]) @ noise[0]])
    for qubit in range(qubits):
        whole = [np.kron(np.kron(np.eye(2**qubit), each), np.eye(2 ** (qubits - qubit - 1))) for each in noise]
        kraus = np.concatenate([each @ kraus for each in whole])
        sizes = np.linalg.norm(kraus, axis=(1, 2)) ** 2 / 2**qubits
        kraus = kraus[sizes > 1e-5]  # three errors at once are too rare to matter
    return qs.Superoperator(kraus, np.ones(len(kraus)))


def fit_row(given, values, **options):
    """Building the design counts as part of the fit."""
    return qs.recover(qs.Dataset(qs.BlockwiseDesign(given), values), rank=3, **options)


def seconds(job, repeats=1):
    """The best time, since other load on the machine can only add to it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def traced(job):
    """The result, and the peak MiB of arrays and objects that the job allocated."""
    keep_workspaces()  # its one untouched array would otherwise count against the first job
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
