"""What every likelihood offers. Values are (rows, columns)."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array, energy, inner

_VALUES_AT_ONCE = 2048  # the slopes of so many stay in the cache while they are widened to double precision


class Weights(NamedTuple):
    """The Fisher information of the values themselves: W = diag(diagonal) + coupling s s^T within each row.

    s marks the cells that have weight. No diagonal means ones.
    """

    diagonal: Array | None
    coupling: Array | None = None

    def of_rows(self, rows: Array | slice) -> "Weights":
        diagonal = None if self.diagonal is None else self.diagonal[rows]
        coupling = None if self.coupling is None else self.coupling[rows]
        return Weights(diagonal, coupling)

    def weigh(self, values: Array) -> Array:
        """Return W times the values, (rows, columns)."""
        if self.diagonal is None:
            return values
        weighted = self.diagonal * values
        if self.coupling is not None:
            seen = self.diagonal > 0
            weighted += seen * self.coupling * (seen * values).sum(axis=-1, keepdims=True)
        return weighted

    def gram(self, jacobian: Array) -> Array:
        """Return J^T W J, (parameters, parameters), for J of shape (columns, rows, parameters)."""
        whitened = jacobian if self.diagonal is None else np.sqrt(self.diagonal.T)[:, :, None] * jacobian
        flat = np.asarray(whitened, float).reshape(-1, jacobian.shape[2], order="A")  # any order of values will do
        if self.coupling is None or self.diagonal is None:
            return flat.T @ flat
        sums = np.einsum("rc,crp->rp", self.diagonal > 0, jacobian)
        return flat.T @ flat + sums.T @ (self.coupling * sums)

    def gram_of(self, slopes: list[Array]) -> Array:
        """Return `gram` for a list of each parameter's slopes, (rows, columns). J is never copied as a whole."""
        rows, columns = slopes[0].shape
        step = max(_VALUES_AT_ONCE // columns, 1)
        gram = np.zeros((len(slopes), len(slopes)))
        for first in range(0, rows, step):
            some = slice(first, first + step)
            gram += self.of_rows(some).gram(np.array([own[some] for own in slopes]).T)
        return gram


class Likelihood(ABC):
    """The loss is minus twice the log-likelihood, short of a perfect match, times `variance`."""

    values: Array
    seen: Array | None
    """False for each value that is missing; None if none is."""
    count: int
    """How many independent numbers were measured."""
    variance: float | None
    """The loss that noise adds for each of them; None if nothing was stated."""
    typical_weights: Array | None
    """The information of each value, whatever the prediction."""
    is_stiff = False
    """Whether some values weigh thousands of times more than most."""

    @abstractmethod
    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        """Return the loss, and the score, (rows, columns), which is minus half its gradient in the prediction."""

    @abstractmethod
    def weights(self, predicted: Array) -> Weights:
        """Return the Fisher information of the values at a prediction."""

    @abstractmethod
    def residual(self, predicted: Array) -> Array:
        """Return the measured minus the predicted values, (rows, columns), with zero where they are missing."""

    @abstractmethod
    def expected_count(self, predicted: Array) -> float:
        """Return the mean loss that noise gives, over `variance`. It is below `count` if some values cannot vary."""

    @abstractmethod
    def of_rows(self, kept: Array) -> "Likelihood":
        """Return the likelihood of the rows that a mask or a list of indices selects."""

    def at_prediction(self, predicted: Array, held_back: int) -> "Likelihood | None":
        """Return the likelihood with the stated errors taken again at a prediction; None if that changes nothing."""
        return None

    def standard_error(self, predicted: Array, loss: float, dof: float) -> float:
        """Return the standard error of one value as the residual shows it, or NaN without degrees of freedom."""
        return math.sqrt(loss / dof) if dof > 0 else math.nan

    def energy(self, values: Array) -> float:
        """Return the loss that a residual of these values would typically cause."""
        return energy(values) if self.typical_weights is None else inner(values, self.typical_weights * values)
