"""Lists of Hermitian operators, as Pauli strings or as matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsuper._ext import hermitian
from qsuper._maps import pauli_basis, paulis
from qsuper._support import checks
from qsuper._support.arrays import Array, complex_normal, hermitian_part
from qsuper._support.frozen import Frozen
from qsuper._support.memory import require_memory
from qsuper._support.objects import subsystem_dims


class PauliStrings(Frozen):
    """Pauli labels, with the bit masks `x` and `z` of each. `means` holds tr(P) / N."""

    given: tuple[str, ...]
    x: Array
    z: Array
    dim: int
    dims: tuple[int, ...] | None
    squared_norms: Array
    means: Array

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        codes = paulis.letter_codes(name, labels, "IXZY")  # bit 0 is the X part and bit 1 the Z part
        count, qubits = codes.shape
        places = 1 << np.arange(qubits - 1, -1, -1, dtype=np.int64)
        self._set(given=tuple(map(str, labels)), x=(codes & 1) @ places, z=(codes >> 1) @ places)
        self._set(dim=2**qubits, dims=(2,) * qubits, squared_norms=np.full(count, 2.0**qubits))
        is_identity = ~codes.any(axis=1)
        self._set(means=is_identity.astype(float))

    def matrices(self, which: Array | slice) -> Array:
        """Return the chosen strings as matrices, (count, N, N)."""
        x = self.x[which]
        z = self.z[which]
        identities = np.broadcast_to(np.eye(self.dim), (len(x), self.dim, self.dim))
        return pauli_basis.strings_times(x, z, identities)


class HermitianMatrices(Frozen):
    """Hermitian matrices O, (count, N, N). `means` holds tr(O) / N."""

    given: Array
    dim: int
    dims: tuple[int, ...] | None
    squared_norms: Array
    means: Array

    def __init__(self, name: str, value: Any) -> None:
        source = np.require(checks.square_view(name, value, stacked=True), complex, ["C", "A"])
        count, dim, _ = source.shape
        checks.integer(f"the dimension of {name}", dim, 2)
        matrices = np.empty(source.shape, complex)
        squared_norms = np.empty(count)
        squared_defects = np.empty(count)
        hermitian.copy(source, matrices, squared_norms, squared_defects, 1)
        with np.errstate(over="ignore"):
            checks.require_in_range(name, matrices, squared_norms.sum())
        for index in np.flatnonzero(squared_defects > 1e-12 * squared_norms):
            checks.require_hermitian(f"{name}[{index}]", matrices[index])
        if not squared_norms.any():
            raise ValueError(f"{name} must not all be zero.")
        self._set(given=matrices, dim=dim, dims=subsystem_dims(name, value))
        self._set(squared_norms=squared_norms, means=np.einsum("mii->m", matrices.real) / dim)

    def matrices(self, which: Array | slice) -> Array:
        return self.given[which]


Hermitians = PauliStrings | HermitianMatrices


def parse_hermitians(name: str, value: Any) -> Hermitians:
    entries = paulis.as_sequence(name, value)
    return PauliStrings(name, entries) if isinstance(entries[0], str) else HermitianMatrices(name, entries)


def random_observables(
    rng: np.random.Generator, count: int, dim: int, on_qubits: bool = True
) -> tuple[str, ...] | Array:
    """Return distinct Pauli labels on qubits, and otherwise matrices, (count, N, N), with the norm of a Pauli.

    The identity comes first, since without it nothing would show depolarisation or loss.
    """
    qubits = paulis.qubit_count(dim)
    if qubits is not None and on_qubits:
        others = 1 + np.sort(rng.choice(dim**2 - 1, count - 1, replace=False))
        codes = paulis.digits(np.r_[0, others], 4, qubits)
        return paulis.spell(codes, paulis.LETTERS)
    require_memory(64 * count * dim**2, f"A list of {count} dense observables", "Lower dim or rank.")
    matrices = hermitian_part(complex_normal(rng, count, dim, dim))
    matrices[0] = np.eye(dim)
    # Orthogonal observables are the best conditioned, which matters most when they are nearly complete.
    # The real matrices Re O + Im O have the same inner products, so a real QR decomposition will do.
    packed = (matrices.real + matrices.imag).reshape(count, -1)
    packed = np.linalg.qr(packed.T)[0].T.reshape(count, dim, dim)
    identity_sign = np.sign(packed[0, 0, 0])
    return dim**0.5 * identity_sign * hermitian_part((1 + 1j) * packed)
