"""A posed problem, and its loss, gradient and Fisher information at one iterate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._maps.factors import zero_map
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._models.parameters import SCAN, Parameters
from qsuper._optimise.constraints import Constraint
from qsuper._optimise.parametrisations import Parametrisation
from qsuper._stages.blocks import Blocks, Change, CoreStep, Gradient
from qsuper._stages.chain import Chain
from qsuper._stages.core import FusedCore
from qsuper._support.arrays import Array, dagger, energy, interleaved
from qsuper._support.linalg import times


@dataclass(frozen=True, eq=False)
class Objective:
    """loss = likelihood(model(parameters)) + that of the calibration + the priors of the blocks - offset.

    Attributes:
        model: A Model; or for a calibration, which has no core, NoGate.
        calibration: Further counts, which depend on the bench alone.
        offset: The least loss that the calibration can have, so that only the gate's own misfit is judged.
    """

    model: Any
    likelihood: Likelihood
    constraint: Constraint
    calibration: "Objective | None" = None
    offset: float = 0.0
    _latest: dict[bytes, tuple[Likelihood, float, Any]] = field(default_factory=dict)

    def at(self, parameters: Parameters) -> "Iterate":
        return Iterate(self, self.constraint.around(parameters.core), parameters.blocks)

    def of_rows(self, kept: Array) -> "Objective":
        return replace(self, model=self.model.of_rows(kept), likelihood=self.likelihood.of_rows(kept))

    def parameter_count(self, parameters: Parameters) -> int:
        """A rate at zero is not free. Near full rank the floor only repeats what the core can do."""
        constraint, dim = self.constraint, self.model.dim
        rates = sum(int(np.count_nonzero(block.values)) for block in parameters.floor.values())
        rates += sum(len(block.values) for name, block in parameters.blocks.items() if name in SCAN)
        most = constraint.parameter_count(dim, constraint.full_rank(dim))
        return min(constraint.parameter_count(dim, parameters.rank) + rates, most)

    def dof(self, parameters: Parameters) -> int:
        """How many values are left over after the parameters."""
        return self.likelihood.count - self.parameter_count(parameters)

    @cached_property
    def signal(self) -> float:
        return self.likelihood.energy(self.likelihood.values)


class Iterate:
    """One point of an objective. Derivatives are those of half the loss.

    A direction is a flat real vector: the steps of the core, and then the values of each block in turn.
    """

    def __init__(self, objective: Objective, around: Parametrisation, blocks: Blocks) -> None:
        self.objective, self.around, self.blocks = objective, around, blocks
        self.core_size = self.size = 2 * around.kraus.size
        self.places = {}
        for name, block in blocks.items():
            self.places[name] = slice(self.size, self.size + len(block.values))
            self.size += len(block.values)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.around.core, self.blocks)

    def _of_blocks(self, attribute: str) -> Array:
        """One attribute of all the blocks, end to end."""
        joined = np.empty(self.size - self.core_size)
        for name, place in self.places.items():
            joined[place.start - self.core_size : place.stop - self.core_size] = getattr(self.blocks[name], attribute)
        return joined

    @cached_property
    def lowest(self) -> Array:
        """The lowest step that each value of the blocks may take."""
        return self._of_blocks("lower") - self._of_blocks("values")

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        """Each value's distance from its prior's centre, in widths; and 1 / width. A calibration counts its own."""
        inverse = 1 / self._of_blocks("width")
        if self._calibration is not None:
            inverse[-self._calibration.size :] = 0
        return (self._of_blocks("values") - self._of_blocks("centre")) * inverse, inverse

    @cached_property
    def _calibration(self) -> "Iterate | None":
        """Its blocks are the last ones."""
        if (other := self.objective.calibration) is None:
            return None
        return other.at(Parameters(zero_map(other.model.dim), self.parameters.bench))

    @cached_property
    def prediction(self) -> Chain:
        return self.objective.model.at(self.parameters)

    @cached_property
    def _misfit(self) -> tuple[float, Array]:
        return self.objective.likelihood.evaluate(self.prediction.values)

    @property
    def score(self) -> Array:
        return self._misfit[1]

    @cached_property
    def loss(self) -> float:
        if not self.objective.model.admits(self.parameters):
            return math.inf
        rest = energy(self._prior[0]) + (0.0 if self._calibration is None else self._calibration.loss)
        return self._misfit[0] + rest - self.objective.offset

    @cached_property
    def gradient(self) -> Array:
        gradient = -self.flat(self.prediction.adjoint(self.score))
        if self.core_size:
            self.steps(gradient)[:] = self.around.cotangent(self.steps(gradient))
        gradient[self.core_size :] += self._prior[0] * self._prior[1]
        if self._calibration is not None:
            gradient[-self._calibration.size :] += self._calibration.gradient
        return gradient

    def steps(self, direction: Array) -> Array:
        """The part of a direction that moves the core, as a view (r, N, N)."""
        return direction[: self.core_size].view(direction.dtype.char.upper()).reshape(self.around.kraus.shape)

    def change(self, direction: Array) -> Change:
        change: dict[str, Any] = {
            name: direction[place] for name, place in self.places.items() if direction[place].any()
        }
        if not change or direction[: self.core_size].any():
            change["core"] = CoreStep(self.steps(direction), self.around.kraus)
        return change

    def flat(self, gradient: Gradient) -> Array:
        """The adjoint of `change`."""
        core = interleaved(gradient["core"](self.around.kraus)).ravel() if self.core_size else np.empty(0)
        blocks = [gradient.get(name, np.zeros(len(block.values))) for name, block in self.blocks.items()]
        return np.concatenate([core, *blocks], dtype=core.dtype) if blocks else core

    def feasible(self, direction: Array) -> Array:
        """In place, a direction near this one that keeps the constraint and the bounds."""
        if self.around.keeps_trace:
            self.steps(direction)[:] = self.around.tangent(self.steps(direction))
        direction[self.core_size :] = np.maximum(direction[self.core_size :], self.lowest)
        return direction

    def moved(self, direction: Array) -> "Iterate":
        values = {name: block.values + direction[self.places[name]] for name, block in self.blocks.items()}
        blocks = {name: b._replace(values=np.maximum(values[name], b.lower)) for name, b in self.blocks.items()}
        return Iterate(self.objective, self.around.moved(self.steps(direction)), blocks)

    def restated(self, parameters: Parameters) -> "Iterate":
        """The same map on other operators, such as orthogonal ones. What was computed of it is kept."""
        other = self.objective.at(parameters)
        other.__dict__.update(prediction=self.prediction, _misfit=self._misfit, _calibration=self._calibration)
        return other

    def forget_values(self) -> None:
        """Free the arrays that are as large as the data. They are computed again if they are needed."""
        for name in ("prediction", "_misfit", "weights"):
            self.__dict__.pop(name, None)

    @cached_property
    def weights(self) -> Weights:
        return self.objective.likelihood.weights(self.prediction.values)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        objective, values = self.objective, self.prediction.values
        return objective.model.preconditioner(self.around.core, values, objective.likelihood.typical_weights)

    @cached_property
    def _known_before(self) -> Array:
        """The information on the blocks that the priors and the calibration add."""
        matrix = np.diag(self._prior[1] ** 2)
        if (other := self._calibration) is not None:
            matrix[-other.size :, -other.size :] += other.information(np.empty((0, 0)))
        return matrix

    def information_times(self, direction: Array) -> Array:
        """The Fisher information times a direction that keeps the constraint."""
        image = self.flat(self.prediction.information_times(self.change(direction), self.weights))
        image[self.core_size :] += self._known_before @ direction[self.core_size :]
        return image

    def information_in(self, frame: Array | None) -> Callable[[Array], Array]:
        """The same for a core alone, on steps (r, N, N) that stand for step @ frame. A kernel may take that in."""

        def information(steps: Array) -> Array:
            return self.steps(self.information_times(interleaved(steps).ravel())).astype(steps.dtype, copy=False)

        if frame is None:
            return information
        first, *others = self.prediction.stages
        fused = (
            isinstance(first, FusedCore) and not others and first.information_in(frame, self.around.kraus, self.weights)
        )
        return fused or (lambda y: times(information(times(y, frame.astype(y.dtype))), dagger(frame).astype(y.dtype)))

    def jacobian(self, chain: Chain, effects: Array | None = None) -> Array:
        """Of a plain chain at these parameters, (columns, rows, size). Blocks that it lacks give zeros."""
        slopes = chain.jacobian(self.around.kraus, effects)
        jacobian = np.zeros((chain.values.shape[1] if effects is None else len(effects), len(chain.values), self.size))
        for name, part in slopes.items():
            jacobian[..., self.places.get(name, slice(self.core_size))] = part
        return jacobian

    def _shared(self, key: bytes, closeness: float, make: Callable[[], Any]) -> Any:
        """What was last made for this key, if that was at a point whose loss is within a share of this one's."""
        objective = self.objective
        likelihood, loss, made = objective._latest.get(key, (None, 0.0, None))
        if likelihood is not objective.likelihood or not abs(self.loss - loss) < closeness * loss:
            objective._latest[key] = objective.likelihood, self.loss, (made := make())
        return made

    def _derivatives(self, chain: Chain, basis: Array, known: dict[tuple[str, int], Array]) -> Array:
        """As `jacobian`, by one pass along each row of the core's basis and along each term that is not `known`."""
        slopes = [chain.derivative({"core": CoreStep(self.steps(row), self.around.kraus)}) for row in basis]
        for name, block in self.blocks.items():
            for term, unit in zip(block.terms.tolist(), np.eye(len(block.terms)), strict=True):
                if (name, term) not in known:
                    known[name, term] = chain.derivative({name: unit})
                slopes.append(known[name, term])
        return np.array(slopes).T

    def information(self, basis: Array) -> Array:
        """The Fisher information as a matrix, between the rows of a basis for the core's steps and then the blocks."""
        if self.objective.model.has_jacobian:
            chain = self.prediction if self.prediction.is_plain else self.objective.model.plain(self.parameters)
            matrix = in_basis(in_basis(self.weights.gram(self.jacobian(chain)), basis).T, basis)
        else:
            matrix = self.weights.gram(self._derivatives(self.prediction, basis, self._shared(b"slopes", 0.01, dict)))
        matrix[len(basis) :, len(basis) :] += self._known_before
        return matrix

    def block_information(self) -> Array:
        """The information on the blocks alone, as a sample of the rows tells it. Points of like loss share it."""
        if not self.blocks:
            return np.empty((0, 0))
        return self._shared(self._of_blocks("terms").tobytes(), 0.2, self._sampled_information) + self._known_before

    def _sampled_information(self) -> Array:
        rows, chain = self.objective.model.sample(self.parameters, self.prediction)
        if self.objective.model.has_jacobian and chain.is_plain:
            slopes = chain.jacobian(self.around.kraus[:0])
            jacobian = np.concatenate([slopes[name] for name in self.blocks], axis=2)
        else:
            jacobian = self._derivatives(chain, np.empty((0, 0)), {})
        return len(self.score) / len(rows) * self.weights.of_rows(rows).gram(jacobian)


def in_basis(slopes: Array, basis: Array) -> Array:
    """Slopes in the coordinates of an iterate, (count, size), with the core's part along the rows of a basis."""
    return np.hstack([slopes[:, : basis.shape[1]] @ basis.T, slopes[:, basis.shape[1] :]])
