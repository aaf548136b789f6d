"""A generator's action on many states at once, by matrix products, with nothing of size N^2 x N^2.

States lie as (N, N, count), so that an operator on either side of all of them is one product. The action is linear
over the complex numbers, and so carries two Hermitian states at once, as the two parts of one matrix.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from qsuper._maps.operators import flattened
from qsuper._noise.terms import Term, single_jumps
from qsuper._stages.blocks import CoreStep, is_identity
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import SPARSE_ENTRY, SparseRows, matmul


def paired(states: Array, dtype: type) -> Array:
    """Return Hermitian states, (S, N, N), in pairs, (N, N, S / 2). An odd one out is paired with zero."""
    pairs: Array = np.array(states[::2], dtype)
    pairs[: len(states) // 2] += 1j * states[1::2]
    return np.ascontiguousarray(pairs.transpose(1, 2, 0))


def unpaired(pairs: Array, numbers: Array) -> Array:
    """Return matrices, (numbers, N, N), whose Hermitian parts are these of the states."""
    return pairs.transpose(2, 0, 1)[numbers // 2] * np.array([1, -1j])[numbers % 2, None, None]


def _on_left(operator: Array, states: Array) -> Array:
    return matmul(operator, states.reshape(len(states), -1)).reshape(states.shape)


def _on_right(operator: Array, states: Array) -> Array:
    """Return each state times the operator's adjoint."""
    if states.shape[2] < 8:  # a product for each row would be too narrow
        return _on_left(operator.conj(), states.swapaxes(0, 1)).swapaxes(0, 1)
    return matmul(operator.conj()[None], states)


def _flat(states: Array) -> Array:
    return states.reshape(-1, states.shape[2])


def split_step(step: CoreStep) -> tuple[Array, CoreStep]:
    """Return the sum of the steps beside the identity, (N, N), which moves the drift; and the steps beside jumps."""
    is_drift = is_identity(step.kraus)
    of_drift = np.tensordot(step.kraus[is_drift, 0, 0].conj(), step.steps[is_drift], 1)
    return of_drift, CoreStep(step.steps[~is_drift], step.kraus[~is_drift])


class Action(NamedTuple):
    """rho -> drift rho + rho drift^H + sum_a lefts_a rho rights_a^H + sparse(rho). The last acts on flat states."""

    drift: Array
    lefts: Array
    rights: Array
    sparse: SparseRows | None

    def scaled(self, factor: float, dtype: type) -> "Action":
        """Return the action times a real factor, for states of this type."""
        sparse = self.sparse and self.sparse._replace(entries=factor * self.sparse.entries)
        drift = factor * self.drift
        lefts = factor * self.lefts
        return Action(drift.astype(dtype), lefts.astype(dtype), self.rights.astype(dtype), sparse)

    def adjoint(self) -> "Action":
        sparse = self.sparse and self.sparse.adjoint(self.drift.size)
        return Action(dagger(self.drift), dagger(self.lefts), dagger(self.rights), sparse)

    def apply(self, states: Array) -> Array:
        """Return the images of a panel of states."""
        image = _on_left(self.drift, states)
        image += _on_right(self.drift, states)
        for left, right in zip(self.lefts, self.rights, strict=True):
            image += _on_right(right, _on_left(left, states))
        if self.sparse is not None:
            image += (self.sparse @ _flat(states)).reshape(states.shape)
        return image


def _side_gradient(effects: Array, for_left: Array, for_right: Array) -> Array:
    """Return the gradient in S of Re <effects, S for_left + for_right S^H>, (N, N)."""
    dim = len(effects)
    conjugates = effects.conj()
    of_left = matmul(conjugates.reshape(dim, -1), for_left.reshape(dim, -1).T).conj()
    return of_left + matmul(conjugates.swapaxes(0, 1).reshape(dim, -1), for_right.swapaxes(0, 1).reshape(dim, -1).T)


def drift_gradient(effects: Array, states: Array) -> Array:
    """Return the gradient in G of Re <effects, G rho + rho G^H>, (N, N)."""
    return _side_gradient(effects, states, states)


def jump_gradients(partners: Array, effects: Array, states: Array) -> Array:
    """Return for each partner K the gradient in S of Re <effects, S rho K^H + K rho S^H>, (partners, N, N)."""
    return np.array([_side_gradient(effects, _on_right(one, states), _on_left(one, states)) for one in partners])


def are_sparse(terms: list[Term]) -> bool:
    """Return whether there are jumps, and their entries take less time than two dense products for each."""
    jumps = single_jumps(terms)[0]
    return SPARSE_ENTRY * sum(jump.nnz**2 for jump in jumps) < sum(2 * jump.shape[0] ** 3 for jump in jumps)


class SparseJumps:
    """sum_k rate_k D[J_k] for some sparse jumps, such as each qubit's own decay and dephasing."""

    def __init__(self, terms: list[Term]) -> None:
        jumps, sums = single_jumps(terms)
        self._dim = jumps[0].shape[0]
        squares = [scipy.sparse.kron(jump, jump.conj(), "coo") for jump in jumps]
        keys = np.concatenate([self._dim**2 * square.row.astype(np.longlong) + square.col for square in squares])
        places, place_of = np.unique(keys, return_inverse=True)
        term_of = sums.argmax(axis=0).repeat([square.nnz for square in squares])
        self._rows, self._columns = np.divmod(places, self._dim**2)
        entries = np.concatenate([square.data for square in squares], dtype=complex)
        self._entries = scipy.sparse.csr_array((entries, (place_of, term_of)), shape=(len(places), len(terms)))
        self._drifts = flattened([term.drift for term in terms], self._dim).T
        self._gains = sums @ np.array([(abs(jump) @ abs(jump).T).sum(axis=1) for jump in jumps])

    def drift(self, rates: Array) -> Array:
        """Return -sum_k rate_k J_k^H J_k / 2, (N, N)."""
        return np.asarray(self._drifts @ rates).reshape(self._dim, self._dim)

    def gain(self, rates: Array) -> float:
        """Return a bound on the eigenvalues of sum_k rate_k J_k J_k^H."""
        return float((rates @ self._gains).max())

    def matrix(self, rates: Array) -> SparseRows | None:
        """Return rho -> sum_k rate_k J_k rho J_k^H, or None if it is zero."""
        entries = self._entries @ rates
        used = np.flatnonzero(entries)
        starts = np.searchsorted(self._rows[used], np.arange(self._dim**2 + 1)).astype(np.longlong)
        return SparseRows(entries[used], self._columns[used], starts) if len(used) else None

    def products(self, effects: Array, states: Array) -> Array:
        """Return what each entry of the matrix, if it were 1, would add to <effects, matrix(states)>."""
        return np.vecdot(_flat(effects).take(self._rows, axis=0), _flat(states).take(self._columns, axis=0))

    def gradient(self, products: Array, of_drift: Array) -> Array:
        """Return the gradient in the rates, from the `products` and the gradient in the drift."""
        return np.asarray(products @ self._entries + of_drift.conj().ravel() @ self._drifts).real
