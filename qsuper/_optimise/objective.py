"""The loss that a fit minimises, and its gradient and Fisher information at one iterate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._maps.factors import zero_map
from qsuper._maps.pauli_channel import NO_RATES, Rates
from qsuper._models.parameters import SCAN, Parameters
from qsuper._optimise.constraints import Constraint
from qsuper._optimise.parametrisations import Parametrisation
from qsuper._stages.blocks import Blocks, Change, CoreStep, Gradient
from qsuper._stages.chain import Chain
from qsuper._stages.core import FusedCore
from qsuper._support.arrays import Array, dagger, energy, interleaved
from qsuper._support.cached import cached_property
from qsuper._support.linalg import times
from qsuper.sensing._operators.block_passes import ColumnSteps
from qsuper.sensing._operators.preconditioner import Preconditioner


class _Saved(NamedTuple):
    """Something costly, with the likelihood and the loss of the point at which it was made."""

    likelihood: Likelihood
    loss: float
    value: Any


class _Prior(NamedTuple):
    """The Gaussian priors of the blocks' values, end to end."""

    deviations: Array
    """Each value's distance from its prior's centre, in widths."""
    inverse_widths: Array


@dataclass(frozen=True, eq=False)
class Objective:
    """loss = likelihood(model(parameters)) + that of the calibration + the priors of the blocks - offset.

    Attributes:
        model: A Model; or for a calibration, which has no core, NoGate.
        calibration: Further counts, which depend on the bench alone.
        offset: The least loss that the calibration can have, so that only the gate's own misfit is judged.
        pulls: For some terms of the blocks, a constant slope that is added to half the loss.
    """

    model: Any
    likelihood: Likelihood
    constraint: Constraint
    calibration: "Objective | None" = None
    offset: float = 0.0
    pulls: dict[str, Rates] = field(default_factory=dict)
    _saved: dict[bytes, _Saved] = field(default_factory=dict)

    def at(self, parameters: Parameters) -> "Iterate":
        """Return the iterate at these parameters, with those that the user has fixed put right."""
        blocks = parameters.blocks
        for name, known in self.fixed_values(parameters).items():
            values = np.where(np.isnan(known), blocks[name].values, known)
            blocks = {**blocks, name: blocks[name]._replace(values=values)}
        return Iterate(self, self.constraint.around(parameters.core), blocks)

    def fixed_values(self, parameters: Parameters) -> dict[str, Array]:
        """Return for each block of a generator's terms the known values, and NaN for the others; or nothing."""
        blocks = parameters.terms
        if not blocks or not self.model.terms.fixed:
            return {}
        return {name: self.model.terms.fixed_values(name, block.terms) for name, block in blocks.items()}

    def of_rows(self, kept: Array) -> "Objective":
        """Return the objective of only these rows of the data."""
        return replace(self, model=self.model.of_rows(kept), likelihood=self.likelihood.of_rows(kept))

    def parameter_count(self, parameters: Parameters) -> int:
        """Return the number of free real parameters.

        A rate at zero is not free. Near full rank the floor only repeats what the core can do.
        """
        dim = self.model.dim
        of_core = self.constraint.parameter_count(dim, parameters.rank)
        of_floor = sum(int(np.count_nonzero(block.values)) for block in parameters.floor.values())
        of_scan = sum(len(block.values) for name, block in parameters.blocks.items() if name in SCAN)
        fixed = sum(np.count_nonzero(np.nan_to_num(known)) for known in self.fixed_values(parameters).values())
        most = self.constraint.parameter_count(dim, self.constraint.full_rank(dim))
        return min(of_core + of_floor + of_scan - int(fixed), most)

    def dof(self, parameters: Parameters) -> int:
        """Return how many values are left over after the parameters."""
        return self.likelihood.count - self.parameter_count(parameters)

    @cached_property
    def signal(self) -> float:
        """The size of the data, in the units of the loss."""
        return self.likelihood.energy(self.likelihood.values)

    def shared(self, key: bytes, loss: float, closeness: float, make: Callable[[], Any]) -> Any:
        """Return `make()`, or what it last gave for this key if the loss then was within a share of this one."""
        saved = self._saved.get(key)
        if saved and saved.likelihood is self.likelihood and abs(loss - saved.loss) < closeness * saved.loss:
            return saved.value
        value = make()
        self._saved[key] = _Saved(self.likelihood, loss, value)
        return value


class Iterate:
    """One point of an objective. Derivatives are those of half the loss.

    A direction is a flat real vector: the steps of the core, and then the values of each block in turn.

    Attributes:
        around: The coordinates around the core.
        size: The length of a direction, of which the first `core_size` entries are the core's.
        places: Where each block lies in a direction.
    """

    def __init__(self, objective: Objective, around: Parametrisation, blocks: Blocks) -> None:
        self.objective = objective
        self.around = around
        self.blocks = blocks
        self.core_size = 2 * around.kraus.size
        self.size = self.core_size
        self.places = {}
        for name, block in blocks.items():
            self.places[name] = slice(self.size, self.size + len(block.values))
            self.size += len(block.values)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.around.core, self.blocks)

    def _of_blocks(self, attribute: str) -> Array:
        """Return one attribute of all the blocks, end to end, (size - core_size,)."""
        joined = np.empty(self.size - self.core_size)
        for name, place in self.places.items():
            joined[place.start - self.core_size : place.stop - self.core_size] = getattr(self.blocks[name], attribute)
        return joined

    @cached_property
    def lowest(self) -> Array:
        """The lowest step that each value of the blocks may take."""
        return self._of_blocks("lower") - self._of_blocks("values")

    @cached_property
    def fixed(self) -> Array:
        """The places of the values that cannot move, counted back from the end of a direction."""
        known = self.objective.fixed_values(self.parameters)
        places = [self.places[name].start + np.flatnonzero(~np.isnan(values)) for name, values in known.items()]
        return np.concatenate([np.empty(0, int), *places]) - self.size

    def decoupled(self, information: Array) -> Array:
        """Return an information that ends with the blocks', changed in place so that no fixed value pulls another."""
        if len(self.fixed):
            diagonal = information[self.fixed, self.fixed]
            information[self.fixed] = 0
            information[:, self.fixed] = 0
            information[self.fixed, self.fixed] = diagonal
        return information

    @cached_property
    def _prior(self) -> _Prior:
        """The priors of the blocks, but for those of a calibration, which counts its own."""
        inverse_widths = 1 / self._of_blocks("width")
        if self._calibration is not None:
            inverse_widths[-self._calibration.size :] = 0
        distances = self._of_blocks("values") - self._of_blocks("centre")
        return _Prior(distances * inverse_widths, inverse_widths)

    @cached_property
    def _pulls(self) -> Array | float:
        """The objective's constant slope in each value of the blocks."""
        if not (self.objective.pulls and self.blocks):
            return 0.0
        pulls = []
        for name, block in self.blocks.items():
            terms, slopes = self.objective.pulls.get(name, NO_RATES)
            pulls.append((block.terms[:, None] == terms) @ slopes)
        return np.concatenate(pulls)

    @property
    def loss_of_pulls(self) -> float:
        return 2 * float(np.sum(self._pulls * self._of_blocks("values"))) if self.objective.pulls else 0.0

    @cached_property
    def _calibration(self) -> "Iterate | None":
        """The calibration's iterate at the same bench, if there is one. Its blocks are the last of this one's."""
        calibration = self.objective.calibration
        if calibration is None:
            return None
        return calibration.at(Parameters(zero_map(calibration.model.dim), self.parameters.bench))

    @cached_property
    def prediction(self) -> Chain:
        """The model's stages at these parameters, which give the predicted values."""
        return self.objective.model.at(self.parameters)

    @cached_property
    def _misfit(self) -> tuple[float, Array]:
        """The likelihood's part of the loss, and its score."""
        return self.objective.likelihood.evaluate(self.prediction.values)

    @property
    def score(self) -> Array:
        """Minus the derivative of half the loss in each predicted value, (rows, columns)."""
        return self._misfit[1]

    @cached_property
    def loss(self) -> float:
        """The objective's value, which is infinite where the model does not admit the parameters."""
        if not self.objective.model.admits(self.parameters):
            return math.inf
        of_priors = energy(self._prior.deviations) + self.loss_of_pulls
        of_calibration = 0.0 if self._calibration is None else self._calibration.loss
        of_data, _ = self._misfit
        return of_data + (of_priors + of_calibration) - self.objective.offset

    @cached_property
    def gradient(self) -> Array:
        """The gradient, (size,), without the part that the core's constraint forbids."""
        gradient = -self.flat(self.prediction.adjoint(self.score))
        if self.core_size:
            self.steps(gradient)[:] = self.around.cotangent(self.steps(gradient))
        gradient[self.core_size :] += self._prior.deviations * self._prior.inverse_widths + self._pulls
        if self._calibration is not None:
            gradient[-self._calibration.size :] += self._calibration.gradient
        gradient[self.fixed] = 0
        return gradient

    def steps(self, direction: Array) -> Array:
        """Return the part of a direction that moves the core, as a complex view (r, N, N)."""
        complex_type = direction.dtype.char.upper()
        return direction[: self.core_size].view(complex_type).reshape(self.around.kraus.shape)

    def change(self, direction: Array) -> Change:
        """Return a direction as the stages take it: by name, and without the parts that stand still."""
        change: dict[str, Any] = {}
        for name, place in self.places.items():
            if direction[place].any():
                change[name] = direction[place]
        if not change or direction[: self.core_size].any():
            change["core"] = CoreStep(self.steps(direction), self.around.kraus)
        return change

    def flat(self, gradient: Gradient) -> Array:
        """Return the stages' gradient as a flat vector, (size,). It is the adjoint of `change`."""
        core = interleaved(gradient["core"](self.around.kraus)).ravel() if self.core_size else np.empty(0)
        blocks = [gradient.get(name, np.zeros(len(block.values))) for name, block in self.blocks.items()]
        return np.concatenate([core, *blocks], dtype=core.dtype) if blocks else core

    def feasible(self, direction: Array) -> Array:
        """Return the direction, changed in place to a near one that keeps the constraint and the bounds."""
        if self.around.keeps_trace:
            self.steps(direction)[:] = self.around.tangent(self.steps(direction))
        direction[self.core_size :] = np.maximum(direction[self.core_size :], self.lowest)
        direction[self.fixed] = 0
        return direction

    def moved(self, direction: Array) -> "Iterate":
        """Return the iterate that this direction leads to. The blocks' values stop at their bounds."""
        blocks: Blocks = {
            name: block._replace(values=np.maximum(block.values + direction[self.places[name]], block.lower))
            for name, block in self.blocks.items()
        }
        if "response" in blocks:  # it is linear, and solving for it straightens the valley
            blocks = self.objective.model.with_solved_response(
                self.objective, Parameters(self.around.core, blocks)
            ).blocks
        return Iterate(self.objective, self.around.moved(self.steps(direction)), blocks)

    def restated(self, parameters: Parameters) -> "Iterate":
        """Return the iterate of the same map on other operators, such as orthogonal ones. It keeps the prediction."""
        other = self.objective.at(parameters)
        other.__dict__.update(prediction=self.prediction, _misfit=self._misfit, _calibration=self._calibration)
        return other

    def forget_score(self) -> None:
        """Free the score, which is as large as the data and takes no pass to compute again."""
        self.__dict__.pop("_misfit", None)

    def forget_values(self) -> None:
        """Free the arrays that are as large as the data. They are computed again if they are needed."""
        for name in ("prediction", "_misfit", "weights", "_gram"):
            self.__dict__.pop(name, None)

    @cached_property
    def weights(self) -> Weights:
        """The Fisher information on the predicted values."""
        return self.objective.likelihood.weights(self.prediction.values)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """A cheap stand-in for the information on the core, from the input states alone."""
        values = self.prediction.values
        return self.objective.model.preconditioner(self.around.core, values, self.objective.likelihood.typical_weights)

    @cached_property
    def _prior_information(self) -> Array:
        """The information on the blocks that the priors and the calibration add."""
        matrix = np.diag(self._prior.inverse_widths**2)
        if self._calibration is not None:
            bench = slice(-self._calibration.size, None)
            matrix[bench, bench] += self._calibration.information(np.empty((0, 0)))
        return matrix

    def information_times(self, direction: Array) -> Array:
        """Return the Fisher information times a direction that keeps the constraint, (size,)."""
        image = self.flat(self.prediction.information_times(self.change(direction), self.weights))
        image[self.core_size :] += self._prior_information @ direction[self.core_size :]
        image[self.fixed] = 0
        return image

    def information_in(self, frame: Array | None) -> Callable[[Array], Array]:
        """Return `information_times` for a core alone, as a function of steps (r, N, N) that stand for step @ frame."""

        def information(steps: Array) -> Array:
            image = self.information_times(interleaved(steps).ravel())
            return self.steps(image).astype(steps.dtype, copy=False)

        if frame is None:
            return information

        # A kernel may take the frame in, which saves two products.
        first, *others = self.prediction.stages
        if isinstance(first, FusedCore) and not others:
            fused = first.information_in(frame, self.around.kraus, self.weights)
            if fused is not None:
                return fused

        def information_in_frame(steps: Array) -> Array:
            image = information(times(steps, frame.astype(steps.dtype)))
            return times(image, dagger(frame).astype(steps.dtype))

        return information_in_frame

    def in_columns(self) -> ColumnSteps | None:
        """Return the kernel's own coordinates for a core alone, if it has any."""
        first, *others = self.prediction.stages
        return (
            first.in_columns(self.around.kraus, self.weights) if isinstance(first, FusedCore) and not others else None
        )

    def jacobian(self, chain: Chain, effects: Array | None = None) -> Array:
        """Return the slopes, (columns, rows, size), of the values of a plain chain at these parameters.

        With `effects`, the columns are those of `effects` @ each row. Blocks that the chain lacks give zeros.
        """
        slopes = chain.jacobian(self.around.kraus, effects)
        columns = chain.values.shape[1] if effects is None else len(effects)
        jacobian = np.zeros((columns, len(chain.values), self.size))
        for name, part in slopes.items():
            jacobian[..., self.places.get(name, slice(self.core_size))] = part
        return jacobian

    def _derivatives(self, chain: Chain, basis: Array, known: dict[tuple[str, int], Array]) -> list[Array]:
        """Return the slopes, each (rows, columns), along the rows of the core's basis and the blocks' terms.

        Each takes one pass, but for the terms that are `known`. It adds the others to those.
        """
        slopes = [chain.derivative({"core": CoreStep(self.steps(row), self.around.kraus)}) for row in basis]
        for name, block in self.blocks.items():
            for term, unit in zip(block.terms.tolist(), np.eye(len(block.terms)), strict=True):
                if (name, term) not in known:
                    known[name, term] = chain.derivative({name: unit})
                slopes.append(known[name, term])
        return slopes

    @cached_property
    def _gram(self) -> Array:
        """J^T W J of the whole Jacobian, (size, size)."""
        chain = self.prediction if self.prediction.is_plain else self.objective.model.plain(self.parameters)
        return self.weights.gram(self.jacobian(chain))

    def take_slopes_from(self, wider: "Iterate") -> None:
        """Take the whole Jacobian's part in the information from the same map in a model with further terms."""
        places = [np.arange(self.core_size)]
        for name, block in self.blocks.items():
            is_same = block.terms[:, None] == wider.blocks[name].terms
            places.append(wider.places[name].start + np.nonzero(is_same)[1])
        self.__dict__["_gram"] = wider._gram[np.ix_(*2 * [np.concatenate(places)])]

    def information(self, basis: Array) -> Array:
        """Return the Fisher information as a matrix, on the rows of a basis for the core's steps, then the blocks."""
        if self.objective.model.has_jacobian:
            matrix = in_basis(self._gram, basis)  # its columns
            matrix = in_basis(matrix.T, basis)  # and its rows
        else:
            key = b"whole" + self._of_blocks("terms").tobytes()
            gram = partial(self._gram_of_derivatives, basis)
            matrix = gram() if len(basis) else self.objective.shared(key, self.loss, 0.01, gram).copy()
        matrix[len(basis) :, len(basis) :] += self._prior_information
        return self.decoupled(matrix)

    def _gram_of_derivatives(self, basis: Array) -> Array:
        known = self.objective.shared(b"slopes", self.loss, 0.01, dict)
        return self.weights.gram_of(self._derivatives(self.prediction, basis, known))

    def block_information(self) -> Array:
        """Return the information on the blocks alone, from a sample of the rows. Points of like loss share it."""
        if not self.blocks:
            return np.empty((0, 0))
        key = self._of_blocks("terms").tobytes()
        sampled = self._shared_sample(key, self._sampled_information)
        return self.decoupled(sampled + self._prior_information)

    def _shared_sample(self, key: bytes, make: Callable[[], Any]) -> Any:
        """Unlike those of counts, the weights of values do not move. So all close fits of them are alike here."""
        is_gaussian = isinstance(self.objective.likelihood, Gaussian)
        return self.objective.shared(key, self.loss + is_gaussian * 1e-3 * self.objective.signal, 0.2, make)

    def _sampled_information(self) -> Array:
        """Return the information that a sample of the rows holds on the blocks, scaled up to all the rows."""
        rows, chain = self.objective.model.sample(self.parameters, self.prediction)
        weights = self.weights.of_rows(rows)
        if self.objective.model.has_jacobian and chain.is_plain:
            slopes = chain.jacobian(self.around.kraus[:0])
            gram = weights.gram(np.concatenate([slopes[name] for name in self.blocks], axis=2))
        else:
            known = self._shared_sample(b"sampled slopes", dict)
            gram = weights.gram_of(self._derivatives(chain, np.empty((0, 0)), known))
        return len(self.score) / len(rows) * gram


def in_basis(slopes: Array, basis: Array) -> Array:
    """Return slopes in an iterate's coordinates, (count, size), with the core's part along the rows of a basis."""
    core_size = basis.shape[1]
    return np.hstack([slopes[:, :core_size] @ basis.T, slopes[:, core_size:]])
