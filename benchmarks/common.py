"""Test problems and measuring tools that the benchmarks share. They must also run on the last release."""

import re
import sys
import time
import tracemalloc
from contextlib import ExitStack, contextmanager
from functools import reduce
from unittest import mock

import numpy as np
from scipy.linalg import expm

import qsuper as qs
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._stages.chain import Chain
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


def _noisy_layer(rng, qubits, strength):
    """A random unitary, and then decay and dephasing of each qubit: the map, and the unitary."""
    gate = qs.random_channel(2**qubits, 1, seed=rng)
    sides = [(np.eye(2**qubit), np.eye(2 ** (qubits - qubit - 1))) for qubit in range(qubits)]
    kinds = np.array([[0, 1], [0, 0]]), np.diag([1, -1]) / 2
    jumps = [strength**0.5 * np.kron(np.kron(left, kind), right) for left, right in sides for kind in kinds]
    generator = qs.Superoperator.from_lindblad(np.zeros((2**qubits, 2**qubits)), jumps)
    return qs.Superoperator.from_super(expm(generator.to_super())) @ gate, gate.to_kraus()[0]


def chances_on_bench(gate, preparations, bases):
    """Every qubit starts in the opposite state once in 200 shots, and is misread once or twice in 100."""
    bloch = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
    states = [
        reduce(np.kron, [(np.eye(2) + 0.99 * int(label[1] + "1") * bloch[label[0]]) / 2 for label in row.split()])
        for row in preparations
    ]
    readout = [[[0.99, 0.02], [0.01, 0.98]]] * len(bases[0])
    return qs.predict(gate, qs.CountsDesign(states, bases, readout=readout)).clip(0)


def noisy_circuit(rng, qubits, shots=1000, strength=0.008):
    """Two noisy gates side by side, which are cheap to simulate: calibrated counts, the target and the infidelity."""
    spans = slice(qubits // 2), slice(qubits // 2, None)
    gates, targets = zip(*(_noisy_layer(rng, len(range(qubits)[span]), strength) for span in spans), strict=True)

    def counts(design, parts):
        first, second = (
            chances_on_bench(
                part,
                [" ".join(row.split()[span]) for row in design.preparations],
                [row[span] for row in design.bases],
            )
            for part, span in zip(parts, spans, strict=True)
        )
        table = (first[:, :, None] * second[:, None]).reshape(design.shape)
        return rng.multinomial(shots, table / table.sum(axis=1, keepdims=True))

    design = qs.CountsDesign.random(2**qubits, rank=2, seed=rng)
    plan = qs.CountsDesign.for_calibration(2**qubits)
    bare = qs.Dataset(plan, counts(plan, [np.eye(gate.dim) for gate in gates]))
    fidelity = np.prod([qs.process_fidelity(gate, target) for gate, target in zip(gates, targets, strict=True)])
    return qs.Dataset(design, counts(design, gates), calibration=bare), np.kron(*targets), 1 - fidelity


def fit_row(given, values, **options):
    """Building the design counts as part of the fit."""
    return qs.recover(qs.Dataset(qs.BlockwiseDesign(given), values), rank=3, **options)


def flawed(rng, data, flaw):
    """The same data with a tenth of the values missing, with ten gross outliers, or with half the true sigma."""
    values = np.ma.array(data.values, mask=(flaw == "missing") & (rng.random(data.values.shape) < 0.1), copy=True)
    if flaw == "outliers":
        values.flat[rng.choice(values.size, 10)] += rng.uniform(0.05, 0.5, 10)
    return qs.Dataset(data.design, values, sigma=data.sigma / 2 if flaw == "sigma" else data.sigma)


@contextmanager
def counting_passes():
    """Yield a list that gains an entry for each product of a design's operator, its adjoint, or both at once."""
    passes = []

    def counted(method):
        return lambda *arguments: passes.append(method) or method(*arguments)

    with ExitStack() as stack:
        for owner, name in (
            (Chain, "_backwards"),
            (Chain, "derivative"),
            (Gaussian, "evaluate"),
            (Multinomial, "evaluate"),
        ):
            stack.enter_context(mock.patch.object(owner, name, counted(getattr(owner, name))))
        solver = next(module for name, module in sys.modules.items() if re.fullmatch(r"qsuper.*\.krylov", name))
        stack.enter_context(mock.patch.object(solver, "tick", counted(solver.tick)))  # once in each Krylov step
        yield passes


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
