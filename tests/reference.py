"""Plain NumPy twins of the kernels, and device models, that share no code with the package."""

from functools import reduce

import numpy as np

EYE = np.eye(2, dtype=complex)
X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1]).astype(complex)
LOWER = np.array([[0, 1], [0, 0]], complex)
SINGLE = dict(zip("IXYZ", (EYE, X, Y, Z), strict=True))
EIGENKETS = {
    axis + sign: np.linalg.eigh(SINGLE[axis])[1][:, column] for axis in "ZXY" for sign, column in (("+", 1), ("-", 0))
}
EIGENKETS = {name: ket * np.exp(-1j * np.angle(ket[np.abs(ket) > 0.1][0])) for name, ket in EIGENKETS.items()}


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def tensor(factors):
    return reduce(np.kron, factors)


def dagger(matrices):
    return np.conj(np.swapaxes(matrices, -1, -2))


def paulis(labels):
    return np.array([tensor(SINGLE[letter] for letter in label) for label in labels])


def random_labels(rng, count, qubits, repeats=False):
    codes = rng.choice(4**qubits, count, replace=repeats)
    return ["".join("IXYZ"[digit] for digit in np.unravel_index(code, (4,) * qubits)) for code in codes]


def masks(labels):
    return [np.array([int("".join(str(int(c in on)) for c in label), 2) for label in labels]) for on in ("XY", "YZ")]


def random_hermitians(rng, count, dim):
    square = normal(rng, count, dim, dim)
    return (square + dagger(square)) / 3


def random_unitary(rng, dim):
    return np.linalg.qr(normal(rng, dim, dim))[0]


def act(superoperator, rho):
    return sum(w * a @ rho @ dagger(a) for a, w in zip(superoperator.operators, superoperator.weights, strict=True))


def projectors(kets):
    return np.einsum("si,sj->sij", kets, np.conj(kets))


def product_ket(preparation):
    return tensor(EIGENKETS[name] for name in preparation.split())


def outcome_kets(basis):
    return tensor(np.array([EIGENKETS[axis + "+"], EIGENKETS[axis + "-"]]) for axis in basis)


def on_site(operator, site, sites):
    return tensor(operator if index == site else np.eye(len(operator)) for index in range(sites))
