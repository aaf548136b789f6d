"""A generator's floor for a model that only knows cores: each qubit's X, Y and Z become further partners."""

import numpy as np

from qsuper._maps.factors import sum_of_products
from qsuper._maps.floor import local_operators
from qsuper._sensing.model import Change, Derivative, Response
from qsuper._support.arrays import Array, hermitian_part


class WithDissipators(Response):
    """`whole` is the response to the sum of the core and the floor."""

    def __init__(self, whole: Response, count: int, dim: int) -> None:
        self.whole, self._paulis = whole, local_operators(count, dim)
        self.partners = np.concatenate([np.eye(dim)[None], self._paulis.reshape(-1, dim, dim)])

    @property
    def values(self) -> Array:
        return self.whole.values

    @property
    def contrasts(self) -> Array:
        return self.whole.contrasts

    def steps(self, blocks: Array) -> Array:
        steps = np.einsum("qkl,qkij->qlij", blocks, self._paulis).reshape(self.partners[1:].shape)
        return np.concatenate([-sum_of_products(self.partners[1:], steps)[None], steps])

    def blocks(self, gradient: Array) -> Array:
        """The adjoint of steps."""
        pulled = (gradient[1:] - self.partners[1:] @ gradient[0]).reshape(self._paulis.shape)
        return hermitian_part(np.einsum("qkij,qlij->qkl", self._paulis.conj(), pulled))

    def side_values(self, change: Change, rows: Array | slice) -> Array:
        steps = self.steps(change.floor)
        moving = steps.any(axis=(1, 2)) | (np.arange(len(steps)) == 0)
        return self.whole.derivative(self.partners[moving], True).forward(Change(steps[moving]))[rows]

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _Derivative(self, partners, rough)


class _Derivative(Derivative):
    def __init__(self, response: WithDissipators, partners: Array, rough: bool) -> None:
        self._response, self._count = response, len(partners)
        self._alone = response.whole.derivative(partners, rough)
        self._joint = response.whole.derivative(np.concatenate([partners, response.partners]), rough)

    def forward(self, change: Change) -> Array:
        if not change.floor.any():
            return self._alone.forward(Change(change.step))
        return self._joint.forward(Change(np.concatenate([change.step, self._response.steps(change.floor)])))

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        if not sides:
            return self._alone.adjoint(weights, sides)
        gradient = self._joint.adjoint(weights).step
        return Change(gradient[: self._count], self._response.blocks(gradient[self._count :]))
