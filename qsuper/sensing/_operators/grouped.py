"""Pauli strings in whole families, on which a pass costs about as much as reading the values.

In their frame, a Walsh transform of a family's values gives the entries rho[j ^ x, j]. For each j, those of a row of
blocks are U[j ^ x] V_l[j]^H. So the normal matrix falls into N blocks of order r, and each j tells k rows of U.
"""

import math

import numpy as np

from qsuper._designs.families import Families, imbalance
from qsuper._designs.hermitians import PauliStrings
from qsuper._ext import grouped
from qsuper._support.arrays import Array, Scaled, complex_normal, dagger, interleaved, typical_size
from qsuper._support.cached import cached_property
from qsuper._support.linalg import SparseRows, thin_qr
from qsuper._support.threads import threads_for, threads_to_move
from qsuper.sensing._operators.pauli import PauliObservables, PauliStacked
from qsuper.sensing._operators.protocol import ColumnSpectrum, as_factor

_POWERS_OF_I = np.array([1, 1j, -1, -1j])
_SPECTRAL_GAP = 0.15  # about that of the plans; it sets the Chebyshev filter, and a smaller one only slows it
_FILTER_STEPS = 14
_SAMPLED_ENTRIES = 32  # values of j, whose spectra show the rank
_EDGE_MARGIN = 1.08  # chance moves the mean purity of their spectra by under 4%


def _turned(phases: Array, kets: Array, back: bool) -> Array:
    """Return `grouped.turn` of kets (..., N). It overwrites them if they are contiguous."""
    kets = np.ascontiguousarray(kets)
    rows = interleaved(kets).reshape(-1, 2 * len(phases))
    grouped.turn(interleaved(phases.astype(kets.dtype)), back, rows, threads_to_move(kets.nbytes))
    return kets


class GroupedObservables(PauliObservables):
    """The `Observables` protocol for families. In their frame each string is X^x Z^z, up to its phase and a sign.

    Attributes:
        partners: j ^ x for each family and each j, (k, N).
    """

    signs: Array

    def __init__(self, strings: PauliStrings, families: Families) -> None:
        dim = strings.dim
        z = strings.x
        x = strings.z ^ families.images()[z]
        super().__init__(x, z, dim)
        turns = families.quarter_turns()
        of_string = np.bitwise_count(x & z)
        self.signs = _POWERS_OF_I[(np.bitwise_count(strings.x & strings.z) + of_string - turns[z]) & 3].real.copy()
        self.masks = families.masks
        self.partners = families.masks[:, None] ^ np.arange(dim)
        self.fewest_blocks = 2 * len(self.masks)
        self._mask_count = len(self.masks)
        self.has_cheap_passes = 16 * len(self.masks) <= dim
        self._phases = _POWERS_OF_I[turns] / dim**0.5
        self._by_family = np.argsort(x * dim + z)
        self._to_entries = (self.signs * _POWERS_OF_I[-of_string.astype(int) & 3])[self._by_family]

    def enter(self, kets: Array) -> Array:
        return _turned(self._phases.conj(), kets, back=False)

    def leave(self, kets: Array) -> Array:
        return _turned(self._phases, kets, back=True)

    def reweigh(self, weights: Array | None, left: Scaled, right: Scaled) -> Scaled:
        if weights is not None:
            return super().reweigh(weights, left, right)
        out = np.empty(left.array.shape, left.array.dtype)
        threads = threads_for(32 * out.size * len(self.masks))
        grouped.project(self.masks, interleaved(left.array), interleaved(right.array), interleaved(out), threads)
        return Scaled(out, left.unit**2 * right.unit)

    def around(self, fixed: Array, single: bool = False) -> "_GroupedStacked":
        return _GroupedStacked(self, fixed, single)

    def row_cost(self, rank: int) -> float:
        return math.inf

    @cached_property
    def looks_random(self) -> bool:
        """Whether the masks span all the bits. Whether the frame suits a map shows only in its normal equations."""
        return imbalance(self.masks, self.dim) < 1

    def entries(self, blocks: Array) -> Array:
        """Return N times U[j ^ x] V_l[j]^H, (N, q k, L), from the blocks' values, (q, L, M)."""
        anchors, count, _ = blocks.shape
        by_family = blocks.take(self._by_family, axis=2) * self._to_entries
        along_diagonals = _turned(np.ones(self.dim), by_family, back=False).reshape(anchors, count, -1, self.dim)
        by_entry = along_diagonals[:, :, np.arange(len(self.masks)), self.partners.T]
        return by_entry.transpose(2, 0, 3, 1).reshape(self.dim, -1, count)

    def spectrum_of(self, blocks: Array) -> ColumnSpectrum:
        return _LocalSpectra(self, blocks)

    def further_columns(self, left: Array, blocks: Array, residual: ColumnSpectrum, count: int) -> Array:
        """The residual of each j has lost its own part of a further column, so all are found anew."""
        return self.spectrum_of(blocks).leading(left.shape[1] + count)


class _GroupedStacked(PauliStacked):
    def __init__(self, observables: GroupedObservables, fixed: Array, single: bool) -> None:
        super().__init__(observables, fixed, single)
        self._partners = observables.partners

    def equations(self) -> "_SmallEquations":  # type: ignore[override]
        by_entry = np.ascontiguousarray(self._fixed.transpose(2, 0, 1))
        grams = dagger(by_entry) @ by_entry
        return _SmallEquations(len(grams) * grams[self._partners].sum(axis=0))


class _SmallEquations:
    """The `Equations` protocol for a matrix of N blocks, (N, r, r). A ridge keeps a singular one invertible."""

    def __init__(self, blocks: Array) -> None:
        diagonals = np.einsum("jaa->ja", blocks)
        self.scale = float(diagonals.real.mean()) or 1.0
        diagonals += 1e-14 * (diagonals.real + 1e-7 * self.scale)
        self._inverses = np.linalg.inv(blocks)

    def solve(self, sides: Array) -> Array:
        by_entry = np.ascontiguousarray(self._inverses.transpose(1, 2, 0))
        solutions = sides[:, :1] * by_entry[0]
        for slot in range(1, len(by_entry)):
            solutions += sides[:, slot, None] * by_entry[slot]
        return solutions

    def inflation(self, rng: np.random.Generator) -> float:
        return self.scale * float(abs(np.einsum("jaa->ja", self._inverses)).mean())


class _LocalSpectra:
    """The `ColumnSpectrum` protocol for the Gram matrices of the entries of each j, of order q k."""

    def __init__(self, observables: GroupedObservables, blocks: Array) -> None:
        entries = observables.entries(blocks / typical_size(blocks))
        self._grams = entries @ dagger(entries)
        self._blocks = blocks.shape[1]
        self._partners = observables.partners

    def _is_noise(self, sums: Array, squares: Array, rank: int) -> bool:
        """Return whether eigenvalues with these sums and sums of squares, for each j, are as even as those of noise."""
        rows = self._grams.shape[1] - rank
        columns = self._blocks - rank
        purity = np.mean(squares / np.maximum(sums, 1e-100) ** 2)
        return rows > 1 and columns > 1 and purity <= _EDGE_MARGIN * (rows + columns) / (rows * columns + 1)

    def may_hide_operator(self, rank: int) -> bool:
        sums = np.einsum("jaa->j", self._grams).real
        return not self._is_noise(sums, (abs(self._grams) ** 2).sum(axis=(1, 2)), rank)

    def beyond_noise(self) -> Array | None:
        falling = np.linalg.eigvalsh(self._grams[:_SAMPLED_ENTRIES])[:, ::-1]
        for rank in range(1, falling.shape[1] - 1):
            rest = falling[:, rank:]
            is_rounding = rest.sum() < 1e-13 * falling.sum()
            if is_rounding or self._is_noise(rest.sum(axis=1), (rest**2).sum(axis=1), rank):
                return self.leading(rank)
        return None

    def leading(self, count: int) -> Array:
        """The rows of U that belong to each j lie in its leading eigenspace. U is what all those projections keep."""
        families, dim = self._partners.shape
        anchors = self._grams.shape[1] // families
        rng = np.random.default_rng(0)
        # A few steps of the power method give each leading eigenspace sooner than LAPACK does.
        spaces = complex_normal(rng, anchors * families, min(count, anchors * families))
        for _ in range(2):
            spaces = np.linalg.qr(self._grams @ spaces)[0]
        # Row i of U is seen by each family at j = i ^ x, and each of those has k rows.
        rows = (dim * np.arange(anchors)[:, None, None] + self._partners).reshape(-1, dim).T
        projections = 2 / families / (1 - _SPECTRAL_GAP) * spaces @ dagger(spaces)
        own_rows = projections.reshape(dim, anchors, families, -1)[self._partners.T, :, np.arange(families)]
        entries = np.ascontiguousarray(own_rows.transpose(2, 0, 1, 3))
        columns = np.broadcast_to(rows[self._partners.T], entries.shape).astype(np.longlong, order="C")
        mean = SparseRows(
            entries.ravel(), columns.ravel(), np.arange(0, entries.size + 1, entries[0, 0].size, dtype=np.longlong)
        )

        def shifted(vectors: Array) -> Array:
            """Return the mean of the projections, with the spectrum that is not wanted moved to within +-1."""
            return mean @ vectors - vectors

        previous = np.ascontiguousarray(complex_normal(rng, anchors * dim, count))
        current = shifted(previous)
        for _ in range(_FILTER_STEPS):
            previous, current = current, 2 * shifted(current) - previous
        return as_factor(thin_qr(current)[0].T, dim)
