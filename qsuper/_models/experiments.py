"""The two ends of the chain for each kind of design, in plain NumPy and on the kernels."""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache, partial

import numpy as np

from qsuper._designs.apparatus import by_row, directions, is_mixed
from qsuper._designs.design import Design
from qsuper._designs.hermitians import PauliStrings
from qsuper._maps.factors import Factors
from qsuper._maps.hermitian_basis import vectors
from qsuper._measurement.circuits import Circuits
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.operators import operator_of
from qsuper._measurement.protocol import MeasurementOperator, ValuesOperator
from qsuper._models.bench import Bench
from qsuper._models.detectors import detector_stages
from qsuper._stages.blocks import Blocks
from qsuper._stages.chain import Stage
from qsuper._stages.core import FusedCore
from qsuper._stages.measurements import Bases, Effects, PauliExpectations
from qsuper._stages.pauli_noise import OnObservables, OnParities
from qsuper._stages.qubitwise import Misreading, OnEachQubit, Table
from qsuper._support.arrays import Array, products

PLAIN_UP_TO = 16
"""Up to this dimension the plain path is affordable for any design, and can give the whole Jacobian."""

Ends = tuple[Array, list[Stage], list[Stage]]
"""The start of a chain, the stages that prepare its states, and those that measure them."""

_TO_PARITIES = np.array([[1.0, 1], [1, -1]])


class Experiment(ABC):
    """All that surrounds the gate. `rows` picks rows of the design's measurement operator."""

    operator: MeasurementOperator
    on_qubits: bool
    """Whether it measures each qubit apart, so that noise may be expected to respect them."""

    def states(self, rows: Array) -> Array:
        """As they were meant, (rows, N^2)."""
        used, places = np.unique(self.operator.inputs.of_row[rows], return_inverse=True)
        return vectors(self.operator.inputs.matrices(used))[places]

    @abstractmethod
    def ends(self, blocks: Blocks, rows: Array) -> Ends:
        """The start is empty where the states are fixed."""

    @abstractmethod
    def fuses(self, blocks: Blocks) -> bool:
        """Whether the kernels know these blocks."""

    @abstractmethod
    def kernel(self, core: Factors, blocks: Blocks, single: bool) -> Stage:
        """The first stage of the kernels' path, for all rows."""

    def flips(self, blocks: Blocks) -> Table | None:
        """The chance that a qubit starts in the opposite state, if it has any."""
        return None

    @abstractmethod
    def after_kernel(self, blocks: Blocks, rows: Array) -> list[Stage]: ...


class Expectations(Experiment):
    """Blockwise and pair designs: y = tr(O K(rho)), with states and observables that are known."""

    operator: ValuesOperator

    def __init__(self, operator: ValuesOperator) -> None:
        self.operator, self.on_qubits = operator, isinstance(operator.measured, PauliStrings)

    def _of_rows(self, observables: Array, rows: Array) -> Array:
        """Each pair has its own observable, and blockwise rows share all."""
        return observables[rows, None] if len(self.operator.shape) == 1 else observables[None]

    @cached_property
    def _observables(self) -> Array:
        """The numbers of the Pauli strings, or else the matrices as vectors."""
        measured = self.operator.measured
        if not isinstance(measured, PauliStrings):
            return vectors(measured.given) / measured.dim
        places = np.arange(measured.dim.bit_length() - 1)
        x, z = (mask[:, None] >> places & 1 for mask in (measured.x, measured.z))
        return (x ^ 3 * z) @ 4**places

    def ends(self, blocks: Blocks, rows: Array) -> Ends:
        observables = self._of_rows(self._observables, rows)
        if observables.ndim == 2:
            return np.empty(0), [], [PauliExpectations(observables, self.operator.dim)]
        return np.empty(0), [], [Effects(observables[0] if len(observables) == 1 else observables)]

    def fuses(self, blocks: Blocks) -> bool:
        return self.on_qubits or "pauli" not in blocks

    def kernel(self, core: Factors, blocks: Blocks, single: bool) -> Stage:
        return FusedCore(self.operator.around, core, self.operator.shape, single)

    def after_kernel(self, blocks: Blocks, rows: Array) -> list[Stage]:
        if "pauli" not in blocks:
            return []
        return [OnObservables(blocks["pauli"].rates, self.operator.dim, self._of_rows(self._observables, rows))]


def _circuits(operator: CountsOperator, parities: bool, single: bool, flipped: int | None) -> Circuits:
    assert operator.apparatus is not None
    states, axes, readout = operator.apparatus
    states = states * np.where(np.arange(len(states)) == flipped, -1, 1)[:, None, None]
    mixers = np.broadcast_to(_TO_PARITIES if parities else readout[:, None], (*axes.shape[:2], 2, 2))
    return Circuits(operator.prepared, operator.measured, states, axes, mixers, single)


class Counts(Experiment):
    """y = the probability of each outcome, on a bench that may have parameters.

    On the kernels a floor acts on the parities of the bits, each of which is the expectation of a Pauli string.
    """

    operator: CountsOperator

    def __init__(self, operator: CountsOperator) -> None:
        self.operator, stated = operator, operator.apparatus
        self.bench, self.on_qubits = None if stated is None else Bench(stated, stated), stated is not None
        self._circuits = lru_cache(maxsize=2)(partial(_circuits, operator))

    def _joint_readout(self, blocks: Blocks) -> list[Stage]:
        readout = self.operator.readout
        if readout is None or (readout.ndim == 3 and self.bench is not None):
            return detector_stages(blocks, self.operator.dim)
        return [Effects(readout if readout.ndim == 2 else products(readout[None])[0])]

    def ends(self, blocks: Blocks, rows: Array) -> Ends:
        prepared, measured = self.operator.prepared[rows], self.operator.measured[rows]
        if self.bench is None:
            ideal = Bases(measured) if measured.ndim == 3 else Effects(vectors(measured) / self.operator.dim)
            return np.empty(0), [], [ideal, *self._joint_readout(blocks)]
        states, effects = self.bench.tables(blocks.get("bench"))
        measure = [OnEachQubit(effects, measured), *self._joint_readout(blocks)]
        if self.operator.state_table is None or not (states.slopes or is_mixed(self.operator.state_table)):
            return np.empty(0), [], measure
        return np.ones((len(rows), 1)), [OnEachQubit(states, prepared)], measure

    def fuses(self, blocks: Blocks) -> bool:
        if self.bench is None or self.operator.prepared.ndim > 2 or self.bench.has_tilts(blocks.get("bench")):
            return False
        # A slight tilt matters to the floor only at second order, which large designs must accept.
        least = 1 - 1e-12 if self.operator.dim <= PLAIN_UP_TO else 0.95
        has_pauli_axes = abs(directions(self.bench.stated.axes)).max(axis=-1).min() >= least
        return has_pauli_axes or "pauli" not in blocks or not blocks["pauli"].terms.any()

    def _gives_parities(self, blocks: Blocks) -> bool:
        """Where nothing acts between the core and the readout, the kernel can apply that too."""
        return bool(blocks) or (self.bench is not None and is_mixed(self.bench.stated.axes))

    def flips(self, blocks: Blocks) -> Table | None:
        if self.bench is None or not self.bench.has_flips(blocks.get("bench")):
            return None
        return self.bench.flips(blocks.get("bench"))

    def kernel(self, core: Factors, blocks: Blocks, single: bool, flipped: int | None = None) -> Stage:
        circuits = self._circuits(self._gives_parities(blocks), single, flipped)
        return FusedCore(circuits.around, core, self.operator.shape, single)

    def after_kernel(self, blocks: Blocks, rows: Array) -> list[Stage]:
        if not self._gives_parities(blocks):
            return self._joint_readout(blocks)
        assert self.bench is not None
        axes, codes, stages = self.bench.stated.axes, self.operator.measured[rows], list[Stage]()
        if "pauli" in blocks:
            letters = 1 + abs(axes).argmax(axis=-1).astype(np.uint8)
            stages.append(OnParities(blocks["pauli"].rates, by_row(letters, codes)))
        along = np.zeros((*axes.shape[:2], 4, 2))
        along[..., 0, 0], along[..., 1:, 1] = 1, directions(axes)
        mixers = self.bench.tables(blocks.get("bench"))[1].mapped(lambda effects: effects @ along)
        return [*stages, Misreading(mixers, codes), *self._joint_readout(blocks)]


def experiment_of(design: Design) -> Experiment:
    operator = operator_of(design)
    if isinstance(operator, CountsOperator):
        return Counts(operator)
    assert isinstance(operator, ValuesOperator)
    return Expectations(operator)
