"""The values of a pair design, applied factor by factor."""

import numpy as np

from qsuper._designs.design import parsed_observables
from qsuper._designs.hermitians import Hermitians, PauliStrings
from qsuper._designs.pairs import PairDesign, parsed_states
from qsuper._ext import pauli_pairs
from qsuper._support.arrays import Array, Scaled, aligned_empty, interleaved, is_single, narrowed, typical_size
from qsuper._support.cached import cached_property
from qsuper._support.linalg import matmul, times
from qsuper._support.memory import ENTRIES_IN_CACHE
from qsuper._support.threads import threads_for
from qsuper.sensing._operators.protocol import Inputs, Linearisation, ValuesOperator, distinct

_PHASES = np.array([1, -1j, -1, 1j], np.complex64)
_PARTS = 8  # of a sum over strings; a fixed number, so that threads do not move the rounding


def _phases_and_sources(strings: PauliStrings, chosen: slice) -> tuple[Array, Array]:
    """Return the phases and the sources, each (chosen, N), for which (P_m v)[i] = phases[m, i] v[sources[m, i]]."""
    x = strings.x[chosen, None]
    z = strings.z[chosen, None]
    index = np.arange(strings.dim)
    quarter_turns = np.bitwise_count(x & z) + 2 * np.bitwise_count(z & index)
    return _PHASES[quarter_turns & 3], index ^ x


class _Side:
    """The states or the observables, scaled to stay within single precision."""

    def __init__(self, operators: Hermitians) -> None:
        self.operators = operators
        self.scale = float(operators.squared_norms.max() / operators.dim) ** 0.5

    @cached_property
    def _double(self) -> Array:
        return np.asarray(self.operators.given) / self.scale

    @cached_property
    def _single(self) -> Array:
        # Not from _double, which would then stay in memory too.
        return (np.asarray(self.operators.given) / self.scale).astype(np.complex64)

    def _matrices_like(self, other: Array) -> Array:
        """Return the scaled matrices, (M, N, N), in the precision of another array."""
        return self._single if is_single(other) else self._double

    def before(self, columns: Array, chosen: slice) -> Array:
        """Return each chosen operator times one matrix of columns, (chosen, N, columns)."""
        if isinstance(self.operators, PauliStrings):
            phases, sources = _phases_and_sources(self.operators, chosen)
            return phases[:, :, None] * columns[sources]
        return times(self._matrices_like(columns)[chosen], columns)

    def after(self, rows: Array, chosen: slice) -> Array:
        """Return rows[m] times the chosen operator m, (chosen, rows, N)."""
        if isinstance(self.operators, PauliStrings):
            phases, sources = _phases_and_sources(self.operators, chosen)
            return phases.conj()[:, None] * np.take_along_axis(rows, sources[:, None], axis=2)
        return matmul(rows, self._matrices_like(rows)[chosen])


class _PairOperator(ValuesOperator):
    """One observable on each state, as in equation (3.1): values (M,)."""

    def __init__(self, design: PairDesign) -> None:
        self.dim = design.dim
        self.shape = design.shape
        self.states = parsed_states(design)
        self.observables = parsed_observables(design)
        self.measured = self.observables

    @cached_property
    def inputs(self) -> Inputs:
        """The distinct states, and which of them each pair has."""
        if not isinstance(self.states, PauliStrings):
            return distinct(self.states if isinstance(self.states, np.ndarray) else self.states.given)
        keys = self.states.x * self.dim + self.states.z
        _, first, of_row = np.unique(keys, return_index=True, return_inverse=True)
        return Inputs(self.states.matrices(first), of_row)

    def depolarised(self) -> Array:
        traces = 1.0 if isinstance(self.states, np.ndarray) else self.dim * self.states.means
        return (self.observables.means * traces)[:, None]

    def _shares(self, weights: Array | None) -> Array:
        """Return the weight, (M,), that each pair's state has in `input_moments`."""
        return self.observables.squared_norms * (1.0 if weights is None else weights.ravel()) / (2 * self.dim**3)

    def input_moments(self, weights: Array | None) -> Array:
        assert not isinstance(self.states, np.ndarray)
        return self._shares(weights) @ self.states.squared_norms / self.dim * np.eye(self.dim, dtype=complex)


class KetPairs(_PairOperator):
    """Pairs whose states are kets, (M, N)."""

    kets: Array

    def __init__(self, design: PairDesign) -> None:
        super().__init__(design)
        self.kets = np.asarray(design.states)
        self._measured = _Side(self.observables)

    def images(self, operators: Array) -> Array:
        """Return the images of all the kets under the operators, (M, r, N)."""
        return matmul(self.kets, operators.reshape(-1, self.dim).T).reshape(len(self.kets), -1, self.dim)

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        bras = self._measured.after(self.images(kraus).conj(), slice(None))
        return _KetLinearisation(self, self._measured.scale * bras.conj())

    def input_moments(self, weights: Array | None) -> Array:
        return matmul(self.kets.T * self._shares(weights), self.kets.conj())


class _KetLinearisation(Linearisation):
    def __init__(self, model: KetPairs, measured: Array) -> None:
        self._model = model
        self._measured = measured.reshape(len(measured), -1)

    def forward(self, step: Array) -> Array:
        images = self._model.images(step).reshape(self._measured.shape)
        return np.einsum("mi,mi->m", self._measured.view(float), images.view(float))

    def adjoint(self, weights: Array) -> Array:
        dim = self._model.dim
        return matmul(self._measured.T, weights[:, None] * self._model.kets.conj()).reshape(-1, dim, dim)


class MatrixPairs(_PairOperator):
    """Pairs with a dense side. The products O_m Y rho_m are kept: they take r times the room of that side."""

    def __init__(self, design: PairDesign) -> None:
        super().__init__(design)
        assert not isinstance(self.states, np.ndarray)
        self._prepared = _Side(self.states)
        self._measured = _Side(self.observables)

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        """Return the linearisation that holds the products O_m Y rho_m, which are formed a chunk at a time."""
        count = self.shape[0]
        size = float(np.linalg.norm(kraus)) or 1.0
        columns = (kraus / size).swapaxes(0, 1).reshape(self.dim, -1).astype(np.complex64 if single else complex)
        rows = np.empty((count, columns.size), columns.dtype)
        step = max(1, ENTRIES_IN_CACHE // (2 * columns.size))
        for first in range(0, count, step):
            chosen = slice(first, first + step)
            measured = self._measured.before(columns, chosen)
            measured = self._prepared.after(measured.reshape(len(measured), -1, self.dim), chosen)
            rows[chosen] = measured.reshape(len(measured), -1)
        return _MatrixLinearisation(rows, size * self._prepared.scale * self._measured.scale, self.dim)


class _MatrixLinearisation(Linearisation):
    """The linearisation as a matrix, (M, N r N). Row m holds the operators O_m Y_a rho_m side by side."""

    def __init__(self, rows: Array, scale: float, dim: int) -> None:
        self._rows = rows
        self._scale = scale
        self._dim = dim

    def _product(self, vector: Array, matrix: Array) -> Array:
        """Return scale * vector @ matrix in double precision. The product itself is in the matrix's precision."""
        size = float(abs(vector).max()) or 1.0
        product = matmul((vector / size).astype(matrix.dtype).reshape(1, -1), matrix)[0]
        return np.multiply(product, size * self._scale, dtype=complex)

    def complex_forward(self, step: Array) -> Array:
        return self._product(step.swapaxes(0, 1).conj(), self._rows.T).conj()

    def complex_adjoint(self, weights: Array) -> Array:
        side_by_side = self._product(weights, self._rows).reshape(self._dim, -1, self._dim)
        return np.ascontiguousarray(side_by_side.swapaxes(0, 1))

    def forward(self, step: Array) -> Array:
        return self.complex_forward(step).real

    def adjoint(self, weights: Array) -> Array:
        return self.complex_adjoint(weights)


class PauliPairs(_PairOperator):
    """Pairs of Pauli strings.

    Q X P is the Pauli string Q (x) conj(P) on the entries of X, which form a single ket on twice the qubits.
    """

    def __init__(self, design: PairDesign) -> None:
        super().__init__(design)
        states = self.states
        observables = self.observables
        assert isinstance(states, PauliStrings) and isinstance(observables, PauliStrings)
        x = observables.x * self.dim + states.x
        z = observables.z * self.dim + states.z
        self.order = np.lexsort([x, x & 7])
        self.masks = x[self.order], z[self.order]
        self.signs = 1.0 - 2 * (np.bitwise_count(states.x & states.z) & 1)  # conj(Y) = -Y

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        return _PauliLinearisation(self, kraus, single and self.dim > 2)


class _PauliLinearisation(Linearisation):
    def __init__(self, model: PauliPairs, kraus: Array, single: bool) -> None:
        self._model = model
        self._shape = kraus.shape
        self._single = single
        self._kets = self._as_cells(kraus)
        self._threads = threads_for(16 * kraus.size * min(model.dim**2, model.shape[0]))

    def _as_cells(self, operators: Array) -> Scaled:
        """Return the operators' entries as the kernel takes them: (cells, r, real and imaginary part, lanes)."""
        narrow, unit = narrowed(np.asarray(operators, complex), self._single)
        lanes = 8 if self._single else 4
        parts = interleaved(narrow).reshape(len(narrow), -1, lanes, 2).transpose(1, 0, 3, 2)
        cells = aligned_empty(parts.shape, parts.dtype)
        cells[:] = parts
        return Scaled(cells, unit)

    def forward(self, step: Array) -> Array:
        """Return the values, (M,), in the design's order."""
        model = self._model
        left = self._as_cells(step)
        ordered, values = np.empty((2, *model.shape))
        pauli_pairs.expect(*model.masks, left.array, self._kets.array, ordered, self._threads)
        values[model.order] = ordered
        return left.unit * self._kets.unit * model.signs * values

    def adjoint(self, weights: Array) -> Array:
        """Return the operators, (r, N, N), that the adjoint of `forward` gives for weights (M,)."""
        model = self._model
        kets, kets_unit = self._kets
        unit = typical_size(weights)
        ordered = (model.signs * weights)[model.order] / unit
        parts = aligned_empty((_PARTS, *kets.shape), kets.dtype)
        pauli_pairs.weigh(*model.masks, ordered, kets, parts, self._threads)
        total = np.ascontiguousarray(parts.sum(axis=0).transpose(1, 0, 3, 2), float)
        return unit * kets_unit * total.view(complex).reshape(self._shape)


def pair_operator(design: PairDesign) -> _PairOperator:
    """Return the operator that suits the form of the design's states and observables."""
    if isinstance(parsed_states(design), np.ndarray):
        return KetPairs(design)
    if isinstance(parsed_states(design), PauliStrings) and isinstance(parsed_observables(design), PauliStrings):
        return PauliPairs(design)
    return MatrixPairs(design)
