"""The named terms of a generator: as a part of its core's stage, and as columns of values that are added to it."""

from collections.abc import Callable, Mapping

import numpy as np

from qsuper._maps.hermitian_basis import matrices, vectors
from qsuper._stages.blocks import Blocks, Change, CoreStep, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger, inner
from qsuper._support.linalg import add_multiple


class WithTerms(Stage):
    """The stage of a whole generator, with the derivatives in the coefficients of its terms.

    A change of a coefficient is a step of the core beside further operators. `terms` has those for each block.
    """

    def __init__(self, whole: Stage, terms: Mapping[str, list[CoreStep]]) -> None:
        self.names = tuple(dict.fromkeys([*whole.names, *terms]))
        self._whole = whole
        self._terms = terms

    def apply(self, x: Array) -> Array:
        return self._whole.apply(x)

    def dual(self, w: Array) -> Array:
        return self._whole.dual(w)

    def derivative(self, change: Change, x: Array) -> Array:
        """The first partner of every term is the identity, so their first steps are added up."""
        moving = [change["core"]] if "core" in change else []
        drifts = []
        for name, terms in self._terms.items():
            for value, term in zip(change.get(name, ()), terms, strict=False):
                if value:
                    drifts.append(CoreStep(value * term.steps[:1], term.kraus[:1]))
                    moving.append(CoreStep(value * term.steps[1:], term.kraus[1:]))
        if drifts:
            moving.append(CoreStep(np.sum([drift.steps for drift in drifts], axis=0), drifts[0].kraus))
        others = {name: move for name, move in change.items() if name not in self._terms}
        if moving:
            others["core"] = CoreStep(*map(np.concatenate, zip(*moving, strict=True)))
        return self._whole.derivative(others, x)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        gradient = self._whole.adjoint(w, x)
        every = [term for terms in self._terms.values() for term in terms]
        partners = np.concatenate([every[0].kraus[:1], *(term.kraus[1:] for term in every)])
        of_identity, *of_jumps = gradient["core"](partners)
        for name, terms in self._terms.items():
            slopes = np.array([inner(term.steps[0], of_identity) for term in terms])
            for place, term in enumerate(terms):
                slopes[place] += sum(inner(jump, of_jumps.pop(0)) for jump in term.steps[1:])
            gradient[name] = slopes
        return gradient

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        jacobian = self._whole.jacobian(w, x, kraus)
        states = matrices(x)
        for name, terms in self._terms.items():
            images = vectors(_images(terms, states)).transpose(1, 2, 0)
            jacobian[name] = (w.swapaxes(0, 1) @ images).swapaxes(0, 1)
        return jacobian


def _images(terms: list[CoreStep], states: Array) -> Array:
    """Return matrices, (terms, rows, N, N), whose Hermitian parts are each term applied to each state."""
    rows, dim, _ = states.shape
    side_by_side = states.swapaxes(0, 1).reshape(dim, -1)
    images = np.array([term.steps[0] for term in terms]) @ side_by_side
    if len(terms[0].steps) > 1:
        jumps = np.concatenate([term.steps[1:] for term in terms])
        jumped = ((jumps @ side_by_side).reshape(len(jumps), -1, dim) @ dagger(jumps)).reshape(len(jumps), dim, -1)
        if len(jumps) > len(terms):
            jumped = np.add.reduceat(jumped, np.cumsum([0, *(len(term.steps) - 1 for term in terms[:-1])]))
        images += jumped
    return images.reshape(len(terms), dim, rows, dim).swapaxes(1, 2)


class Columns(Stage):
    """y = x + sum_k theta_k V_k, where V_k, (rows, columns), holds the values of term k alone.

    `column` gives V_k from the name of a block and the number of a term. It should keep what it has computed.
    """

    def __init__(self, blocks: Blocks, column: Callable[[str, int], Array]) -> None:
        self.names = tuple(blocks)
        self._blocks = blocks
        self._column = column

    def _scaled(self, values: Mapping[str, Array]) -> list[tuple[float, Array]]:
        """Return each of these values that is not zero, with its column."""
        return [
            (float(value), self._column(name, term))
            for name, block in self._blocks.items()
            for term, value in zip(block.terms.tolist(), values.get(name, ()), strict=False)
            if value
        ]

    def _added(self, scaled: list[tuple[float, Array]], total: Array) -> Array:
        for value, column in scaled:
            add_multiple(total, value, column)
        return total

    def apply(self, x: Array) -> Array:
        return self._added(
            self._scaled({name: block.values for name, block in self._blocks.items()}), np.array(x, float)
        )

    def push(self, moved: Array) -> Array:
        return moved

    def dual(self, w: Array) -> Array:
        return w

    def derivative(self, change: Change, x: Array) -> Array:
        scaled = self._scaled(change)
        if len(scaled) == 1 and scaled[0][0] == 1:
            return scaled[0][1]  # the information asks for every column, and copies would double the memory
        return self._added(scaled, np.zeros(x.shape))

    def _of_block(self, name: str) -> list[Array]:
        return [self._column(name, term) for term in self._blocks[name].terms.tolist()]

    def adjoint(self, w: Array, x: Array) -> Gradient:
        weights = np.ascontiguousarray(w, float)
        return {name: np.array([inner(weights, column) for column in self._of_block(name)]) for name in self.names}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        by_row = w.swapaxes(0, 1)
        return {name: (by_row @ np.stack(self._of_block(name), axis=2)).swapaxes(0, 1) for name in self.names}
