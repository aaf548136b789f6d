"""The values of a grid. It is a product of its two sides, so the pairs are never formed."""

import numpy as np
import scipy.sparse

from qsuper._designs.design import parsed_observables
from qsuper._designs.grid import GridDesign
from qsuper._maps.factors import ROUNDING
from qsuper._support.arrays import Array, Scaled, narrowed, widened
from qsuper._support.cached import cached_property
from qsuper._support.linalg import matmul
from qsuper.sensing._operators.blockwise import observables_of
from qsuper.sensing._operators.protocol import Inputs, Linearisation, ValuesOperator


class GridOperator(ValuesOperator):
    """Every observable on every state: values (S, M).

    Attributes:
        kets: The states, (Q, N). A density matrix is a sum over several, which carry the roots of its populations.
        owners: The state that each ket belongs to, (Q,).
    """

    def __init__(self, design: GridDesign) -> None:
        self.measured = parsed_observables(design)
        self.observables = observables_of(self.measured)
        self.dim = design.dim
        self.shape = design.shape
        self._states = design.states
        self.kets = design.states
        self.owners = np.arange(len(design.states))
        if design.states.ndim == 3:
            populations, vectors = np.linalg.eigh(design.states)
            self.owners, levels = np.nonzero(populations > ROUNDING)
            self.kets = vectors[self.owners, :, levels] * np.sqrt(populations[self.owners, levels, None])

    @cached_property
    def _sums(self) -> scipy.sparse.csr_array:
        """The matrix, (S, Q), that adds up the kets of each state."""
        return scipy.sparse.csr_array((np.ones(len(self.owners)), (self.owners, np.arange(len(self.owners)))))

    def by_state(self, values: Array) -> Array:
        """Return the values of the states, (S, M), from those of the kets, (Q, M)."""
        return values if len(values) == self.shape[0] else self._sums @ values

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self._states, np.arange(self.shape[0]))

    def depolarised(self) -> Array:
        return np.broadcast_to(self.observables.means, self.shape)

    def input_moments(self, weights: Array | None) -> Array:
        shares = self.state_shares(weights)
        return self.observables.gain / (2 * self.dim) * matmul(self.kets.T * shares[self.owners], self.kets.conj())

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        return _Linearisation(self, kraus, single)


class _Linearisation(Linearisation):
    def __init__(self, grid: GridOperator, kraus: Array, single: bool) -> None:
        self._grid = grid
        self._single = single
        self._kets = grid.kets.astype(np.complex64 if single else complex)
        self._fixed = self._images(kraus)

    def _images(self, operators: Array) -> Scaled:
        """Return the images of the kets under the operators, (Q, r, N)."""
        narrow, unit = narrowed(np.asarray(operators, complex), self._single)
        images = matmul(self._kets, narrow.reshape(-1, self._grid.dim).T)
        return Scaled(images.reshape(len(images), -1, self._grid.dim), unit)

    def forward(self, step: Array) -> Array:
        return self._grid.by_state(self._grid.observables.expect(self._fixed, self._images(step)))

    def adjoint(self, weights: Array) -> Array:
        grid = self._grid
        images, unit = grid.observables.weigh(weights[grid.owners], self._fixed)
        operators = matmul(images.reshape(len(images), -1).T, self._kets.conj())
        return widened(operators, unit).reshape(-1, grid.dim, grid.dim)
