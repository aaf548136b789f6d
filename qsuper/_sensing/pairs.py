"""The values of a pair design, applied factor by factor."""

import numpy as np

from qsuper._sensing.pauli import PauliObservables
from qsuper._sensing.protocol import LinearModel, Tangent
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul
from qsuper._values.factors import Factors
from qsuper._values.hermitians import Hermitians, PauliStrings
from qsuper._values.pairs import PairDesign

_PHASES = np.array([1, -1j, -1, 1j])
_CHUNK_BYTES = 2**21


def _act(side: Hermitians, kets: Array, chosen: slice, conjugate: bool = False) -> Array:
    """Operator m of the side, or its complex conjugate, on each of kets[m], of shape (M or 1, k, N)."""
    if not isinstance(side, PauliStrings):
        return matmul(kets, side.given[chosen] if conjugate else side.given[chosen].swapaxes(1, 2))
    x, z, index = side.x[chosen, None], side.z[chosen, None], np.arange(side.dim)
    phases = _PHASES[(np.bitwise_count(x & z) + 2 * np.bitwise_count(z & index)) & 3]
    return (phases.conj() if conjugate else phases)[:, None] * np.take_along_axis(kets, (index ^ x)[:, None], axis=2)


class _PairModel(LinearModel):
    def __init__(self, design: PairDesign) -> None:
        self.dim, self.shape = design.dim, design.shape
        self.states, self.observables = design._states, design._observables

    def _shares(self, weights: Array | None) -> Array:
        return self.observables.squared_norms * (1.0 if weights is None else weights) / (2 * self.dim**3)

    def frame(self, point: Factors, weights: Array | None) -> Array:
        assert not isinstance(self.states, np.ndarray)
        return self._shares(weights) @ self.states.squared_norms / self.dim * np.eye(self.dim, dtype=complex)


class KetPairs(_PairModel):
    kets: Array

    def __init__(self, design: PairDesign) -> None:
        super().__init__(design)
        self.kets = np.asarray(design.states)

    def images(self, operators: Array) -> Array:
        return matmul(self.kets, operators.reshape(-1, self.dim).T).reshape(len(self.kets), -1, self.dim)

    def around(self, partners: Array, rough: bool = False) -> Tangent:
        return _KetTangent(self, _act(self.observables, self.images(partners), slice(None)))

    def frame(self, point: Factors, weights: Array | None) -> Array:
        return matmul(self.kets.T * self._shares(weights), self.kets.conj())


class _KetTangent(Tangent):
    def __init__(self, model: KetPairs, measured: Array) -> None:
        self._model, self._measured = model, measured.reshape(len(measured), -1)

    def forward(self, step: Array) -> Array:
        images = self._model.images(step).reshape(self._measured.shape)
        return np.einsum("mi,mi->m", self._measured.view(float), images.view(float))

    def adjoint(self, weights: Array) -> Array:
        dim = self._model.dim
        return matmul(self._measured.T, weights[:, None] * self._model.kets.conj()).reshape(-1, dim, dim)


class MatrixPairs(_PairModel):
    """Pairs with a dense side. The products O_m Y rho_m are kept: they take r times the room of that side."""

    def around(self, partners: Array, rough: bool = False) -> Tangent:
        assert not isinstance(self.states, np.ndarray)
        count, (rank, dim, _) = self.shape[0], partners.shape
        rows = np.empty((count, rank, dim, dim), np.complex64 if rough else complex)
        size = float(np.linalg.norm(partners)) or 1.0
        scale = size * float(self.states.squared_norms.max() * self.observables.squared_norms.max()) ** 0.5
        columns = (partners / scale).swapaxes(1, 2).reshape(1, -1, dim)
        step = max(1, _CHUNK_BYTES // partners.nbytes)
        for first in range(0, count, step):
            chosen = slice(first, first + step)
            measured = _act(self.observables, columns, chosen).reshape(-1, rank, dim, dim).swapaxes(2, 3)
            product = _act(self.states, measured.reshape(-1, rank * dim, dim), chosen, conjugate=True)
            rows[chosen] = product.reshape(-1, rank, dim, dim)
        return _MatrixTangent(rows.reshape(count, -1).view(rows.real.dtype), scale, partners.shape)


class _MatrixTangent(Tangent):
    """Rows hold interleaved real and imaginary parts, so one pass over them serves complex values too."""

    def __init__(self, rows: Array, scale: float, shape: tuple[int, ...]) -> None:
        self._rows, self._scale, self._shape = rows, scale, shape

    def _product(self, few: Array, matrix: Array) -> Array:
        size = float(abs(few).max()) or 1.0
        return np.multiply(matmul((few / size).astype(matrix.dtype), matrix), size * self._scale, dtype=float)

    def forward(self, step: Array) -> Array:
        return self._product(np.ascontiguousarray(step).reshape(1, -1).view(float), self._rows.T)[0]

    def adjoint(self, weights: Array) -> Array:
        return self._product(weights[None], self._rows).view(complex).reshape(self._shape)

    def complex_forward(self, step: Array) -> Array:
        real, imaginary = self._product(np.array([step, -1j * step]).reshape(2, -1).view(float), self._rows.T)
        return real + 1j * imaginary

    def complex_adjoint(self, weights: Array) -> Array:
        real, imaginary = self._product(np.array([weights.real, weights.imag]), self._rows).view(complex)
        return (real + 1j * imaginary).reshape(self._shape)


class PauliPairs(_PairModel):
    """Q X P is the Pauli string Q (x) conj(P) on the entries of X, a single ket on twice the qubits.

    One ket would leave the kernel's lanes idle. So the two lowest bits of each X mask are taken off
    and applied to the ket beforehand, with or without a factor -i: eight kets, a quarter of the masks.
    """

    def __init__(self, design: PairDesign) -> None:
        super().__init__(design)
        states, observables = self.states, self.observables
        assert isinstance(states, PauliStrings) and isinstance(observables, PauliStrings)
        x, z = observables.x * self.dim + states.x, observables.z * self.dim + states.z
        turns = np.bitwise_count(x & z & 3) + 2 * np.bitwise_count(states.x & states.z)
        self.strings = PauliObservables(x & ~3, z, self.dim**2)
        self.entries = (4 * (turns & 1) + (x & 3), np.arange(len(x)))
        self.signs = 1.0 - (turns & 2)

    def around(self, partners: Array, rough: bool = False) -> Tangent:
        flat = partners.reshape(len(partners), -1)
        shifted = np.array([flat[:, np.arange(self.dim**2) ^ low] for low in range(4)])
        return _PauliTangent(self, np.concatenate([shifted, -1j * shifted]))


class _PauliTangent(Tangent):
    def __init__(self, model: PauliPairs, kets: Array) -> None:
        self._model, self._kets = model, kets

    def forward(self, step: Array) -> Array:
        model, left = self._model, np.broadcast_to(step.reshape(len(step), -1), self._kets.shape)
        return model.signs * model.strings.expect(left, self._kets)[model.entries]

    def adjoint(self, weights: Array) -> Array:
        model, spread = self._model, np.zeros((len(self._kets), len(weights)))
        spread[model.entries] = model.signs * weights
        return model.strings.weigh(spread, self._kets).sum(axis=0).reshape(-1, model.dim, model.dim)


def pair_model(design: PairDesign) -> LinearModel:
    if isinstance(design._states, np.ndarray):
        return KetPairs(design)
    if isinstance(design._states, PauliStrings) and isinstance(design._observables, PauliStrings):
        return PauliPairs(design)
    return MatrixPairs(design)
