"""A detector's response: it reads contrast * value + offset.

The block "response" has the two numbers of each pair in turn. Term 2 k is the contrast of the observable whose key
is k, and term 2 k + 1 its offset. The key 0 stands for all observables.
"""

import math

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._models.model import Model
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._stages.blocks import Block, Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, energy

_MOST_PAIRS = 64  # each costs two arrays as large as the data
_VALUES_IN_A_PAIR = 8


def pairs_of(keys: Array) -> Block:
    """Return the block of a perfect detector, with a pair for each of these keys."""
    perfect = np.tile([1.0, 0], len(keys))
    return Block((2 * keys[:, None] + [0, 1]).ravel(), perfect, -math.inf, perfect)


def _keys(model: Model) -> Array:
    """Return the key of each value's observable, (1 or rows, columns)."""
    observed = model.experiment.observed
    return observed.keys[observed.which if len(observed.which) == 1 else observed.which[model.rows]]


def possible_responses(objective: Objective) -> list[Block]:
    """Return the blocks that a series of expectation values may have: one pair for all, and one for each observable."""
    if not (objective.model.is_over_time and isinstance(objective.likelihood, Gaussian)):
        return []
    keys = np.array(list(dict.fromkeys(_keys(objective.model).ravel().tolist())))
    has_own = 1 < len(keys) <= min(_MOST_PAIRS, objective.likelihood.count / _VALUES_IN_A_PAIR)
    return [pairs_of(np.zeros(1, int)), *[pairs_of(keys)] * has_own]


class Response(Stage):
    """y = contrast * x + offset, with the pair of each value's observable."""

    names = ("response",)

    def __init__(self, block: Block, model: Model) -> None:
        known = block.terms[::2] // 2
        keys = _keys(model) if known.any() else np.zeros((1, 1), int)
        order = np.argsort(known)
        self.pair_of = order[np.searchsorted(known, keys, sorter=order).clip(max=len(known) - 1)]
        if (known[self.pair_of] != keys).any():
            raise ValueError(
                "design has observables that the fit did not see, and each of those that it saw has its own contrast. "
                "For the values of a perfect detector, use qsuper.predict(fit.superoperator, design, times)."
            )
        self._count = len(known)
        self._contrast = block.values[2 * self.pair_of]
        self._offset = block.values[2 * self.pair_of + 1]

    def sums(self, values: Array) -> Array:
        """Return the sum of the values, (rows, columns), that belong to each pair."""
        return np.bincount(np.broadcast_to(self.pair_of, values.shape).ravel(), values.ravel(), self._count)

    def apply(self, x: Array) -> Array:
        return self._contrast * x + self._offset

    def push(self, moved: Array) -> Array:
        return self._contrast * moved

    def dual(self, w: Array) -> Array:
        return self._contrast * w

    def derivative(self, change: Change, x: Array) -> Array:
        return change["response"][2 * self.pair_of] * x + change["response"][2 * self.pair_of + 1]

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {"response": np.column_stack([self.sums(w * x), self.sums(w)]).ravel()}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        slopes = np.stack([self.derivative({"response": unit}, x) for unit in np.eye(2 * self._count)], axis=2)
        return {"response": (w.swapaxes(0, 1) @ slopes).swapaxes(0, 1)}


def with_solved_response(objective: Objective, parameters: Parameters) -> Parameters:
    """Return the parameters with the pairs that suit the rest best. They are linear, so that takes no descent."""
    block = parameters.blocks.get("response")
    if block is None or not objective.model.admits(parameters):
        return parameters
    x = objective.at(parameters.without("response")).prediction.values
    y = objective.likelihood.values
    weights = np.ones(x.shape) if objective.likelihood.typical_weights is None else objective.likelihood.typical_weights
    stage = Response(block, objective.model)
    total = np.maximum(stage.sums(weights), 1e-300)
    mean_x = stage.sums(weights * x) / total
    mean_y = stage.sums(weights * y) / total
    moving = x - mean_x[stage.pair_of]
    # An observable that stands still keeps its contrast.
    ridge = 1e-12 * energy(x) * weights.mean() + 1e-300
    contrast = (stage.sums(weights * moving * y) + ridge * block.values[::2]) / (
        stage.sums(weights * moving**2) + ridge
    )
    values = np.column_stack([contrast, mean_y - contrast * mean_x]).ravel()
    return parameters.with_block("response", block._replace(values=values))
