"""The two ends of the chain for each kind of design, in plain NumPy and on the kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from qsuper._designs.apparatus import by_row, directions, is_mixed
from qsuper._designs.design import Design
from qsuper._designs.hermitians import PauliStrings
from qsuper._maps import pauli_basis
from qsuper._maps.bits import excited
from qsuper._maps.factors import Factors
from qsuper._maps.hermitian_basis import vectors
from qsuper._maps.paulis import MATRICES
from qsuper._measurement.circuits import Circuits
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.operators import operator_of
from qsuper._measurement.readings import Observed, ObservedMatrices, ObservedStrings
from qsuper._models.bench import Bench
from qsuper._noise.table import OUTER_NOISE, detector_stages, outer_rates
from qsuper._stages.blocks import Blocks
from qsuper._stages.chain import NO_START, Stage
from qsuper._stages.core import FusedCore
from qsuper._stages.measurements import Bases, Effects, PauliExpectations
from qsuper._stages.qubitwise import Misreading, OnEachQubit, Table
from qsuper._support.arrays import Array, products
from qsuper._support.cached import cached_property
from qsuper._support.memory import require_memory
from qsuper.sensing._operators.preconditioner import Preconditioner
from qsuper.sensing._operators.protocol import Linearisation, MeasurementOperator, ValuesOperator, distinct

PLAIN_UP_TO = 16
"""Up to this dimension the plain path is affordable for any design, and for a gate gives the whole Jacobian."""

Ends = tuple[Array, list[Stage], list[Stage]]
"""The start of a chain, the stages that prepare its states, and those that measure them."""

_TO_PARITIES = np.array([[1.0, 1], [1, -1]])


class Experiment(ABC):
    """All that surrounds the gate. `rows` picks rows of the design's measurement operator."""

    operator: MeasurementOperator
    on_qubits: bool
    """Whether it measures each qubit apart, so that noise may be expected to respect them."""
    _weighted: tuple[Array, Preconditioner] | None = None

    def states(self, rows: Array) -> Array:
        """Return the states as they were meant, (rows, N^2)."""
        used, places = np.unique(self.operator.inputs.of_row[rows], return_inverse=True)
        return vectors(self.operator.inputs.matrices(used))[places]

    def preconditioner(self, weights: Array | None) -> Preconditioner:
        """Return the moments of the input states under these weights. The last is kept, as a fit's seldom change."""
        if weights is None:
            return self.operator.unweighted_preconditioner
        if self._weighted is None or self._weighted[0] is not weights:
            self._weighted = (weights, self.operator.preconditioner(weights))
        return self._weighted[1]

    @abstractmethod
    def ends(self, blocks: Blocks, rows: Array) -> Ends:
        """Return the ends of the plain chain. Its start is empty where the states are fixed."""

    @abstractmethod
    def fuses(self, blocks: Blocks) -> bool:
        """Return whether the kernels know these blocks."""

    @abstractmethod
    def kernel(self, core: Factors, blocks: Blocks, single: bool) -> FusedCore:
        """Return the first stage of the kernels' path, for all rows."""

    @abstractmethod
    def event_values(self, core: Factors, single: bool, flipped: int | None = None) -> Array:
        """Return what that stage gives beside a floor, (rows, columns). One qubit may start `flipped`."""

    def flips(self, blocks: Blocks) -> Table | None:
        """Return the chance that each qubit starts in the opposite state; None if there is no such chance."""
        return None

    @abstractmethod
    def after_kernel(self, blocks: Blocks, rows: Array) -> list[Stage]:
        """Return the exact stages that follow the kernel: the outer noise, and the readout."""

    @property
    @abstractmethod
    def observed(self) -> Observed:
        """The readings: the expectations that come before any misreading of bits, for all rows."""

    def after_readings(self, blocks: Blocks, rows: Array) -> list[Stage]:
        """Return the stages that turn the readings into the values."""
        return []

    @abstractmethod
    def readings(self, rows: Array) -> list[Stage]:
        """Return the stages that take the readings from states, (rows, N^2). They need `readings_around`."""

    @abstractmethod
    def readings_around(self, single: bool) -> Callable[[Array, bool], Linearisation] | None:
        """Return the kernel that gives the readings of a map from its Kraus operators, or None if there is none."""


class Expectations(Experiment):
    """Blockwise and pair designs: y = tr(O K(rho)), with states and observables that are known."""

    operator: ValuesOperator

    def __init__(self, operator: ValuesOperator) -> None:
        self.operator = operator
        self.on_qubits = isinstance(operator.measured, PauliStrings)

    def observables_of(self, rows: Array) -> Array:
        """Return the observables under a leading axis: of rows for pairs, and of length 1 where rows share them."""
        return self._observables[rows, None] if len(self.operator.shape) == 1 else self._observables[None]

    @cached_property
    def _observables(self) -> Array:
        """The numbers of the Pauli strings, or else the matrices as vectors."""
        measured = self.operator.measured
        if not isinstance(measured, PauliStrings):
            return vectors(measured.given) / measured.dim
        places = np.arange(measured.dim.bit_length() - 1)
        x = (measured.x[:, None] >> places) & 1
        z = (measured.z[:, None] >> places) & 1
        return (x ^ (3 * z)) @ 4**places

    def ends(self, blocks: Blocks, rows: Array) -> Ends:
        observables = self.observables_of(rows)
        if self.on_qubits:
            return NO_START, [], [PauliExpectations(observables, self.operator.dim)]
        return NO_START, [], [Effects(observables[0] if len(observables) == 1 else observables)]

    def fuses(self, blocks: Blocks) -> bool:
        return self.on_qubits or OUTER_NOISE.name not in blocks

    def kernel(self, core: Factors, blocks: Blocks, single: bool) -> FusedCore:
        return FusedCore(self.operator.around, core, self.operator.shape, single)

    def event_values(self, core: Factors, single: bool, flipped: int | None = None) -> Array:
        return self.kernel(core, {}, single).apply(NO_START)

    def after_kernel(self, blocks: Blocks, rows: Array) -> list[Stage]:
        if OUTER_NOISE.name not in blocks:
            return []
        return [OUTER_NOISE.on_observables(outer_rates(blocks), self.operator.dim, self.observables_of(rows))]

    @cached_property
    def observed(self) -> Observed:
        measured = self.operator.measured
        shape = (-1, 1) if len(self.operator.shape) == 1 else (1, -1)
        if isinstance(measured, PauliStrings):
            return ObservedStrings(measured.x.reshape(shape), measured.z.reshape(shape), measured.dim)
        if len(self.operator.shape) == 1:
            matrices, which = distinct(measured.given)
            return ObservedMatrices(matrices, which.reshape(shape))
        return ObservedMatrices(measured.given, np.arange(len(measured.given)).reshape(shape))

    def readings(self, rows: Array) -> list[Stage]:
        return self.ends({}, rows)[2]

    def readings_around(self, single: bool) -> Callable[[Array, bool], Linearisation] | None:
        return self.operator.around


def _circuits(operator: CountsOperator, parities: bool, single: bool, flipped: int | None) -> Circuits:
    """Return the kernel of the circuits. It gives the parities of the bits, or else the outcomes as they are read."""
    assert operator.apparatus is not None
    states, axes, readout = operator.apparatus
    signs = np.where(np.arange(len(states)) == flipped, -1, 1)
    mixers = np.broadcast_to(_TO_PARITIES if parities else readout[:, None], (*axes.shape[:2], 2, 2))
    return Circuits(operator.prepared, operator.measured, signs[:, None, None] * states, axes, mixers, single)


class Counts(Experiment):
    """y = the probability of each outcome, on a bench that may have parameters.

    On the kernels a floor acts on the parities of the bits, each of which is the expectation of a Pauli string.
    """

    operator: CountsOperator

    def __init__(self, operator: CountsOperator) -> None:
        self.operator = operator
        self.on_qubits = operator.apparatus is not None
        self.bench = None if operator.apparatus is None else Bench(operator.apparatus, operator.apparatus)
        self._circuits = lru_cache(maxsize=2)(partial(_circuits, operator))

    def _joint_readout(self, blocks: Blocks) -> list[Stage]:
        """Return the stages of the readout that do not act on each qubit apart."""
        readout = self.operator.readout
        if readout is None or (readout.ndim == 3 and self.bench is not None):
            return detector_stages(blocks, self.operator.dim)
        return [Effects(readout if readout.ndim == 2 else products(readout[None])[0])]

    def ends(self, blocks: Blocks, rows: Array) -> Ends:
        measured = self.operator.measured[rows]
        if self.bench is None:
            ideal = Bases(measured) if measured.ndim == 3 else Effects(vectors(measured) / self.operator.dim)
            return NO_START, [], [ideal, *self._joint_readout(blocks)]
        states, effects = self.bench.tables(blocks.get("bench"))
        measure = [OnEachQubit(effects, measured), *self._joint_readout(blocks)]
        if self.operator.state_table is None or not (states.slopes or is_mixed(self.operator.state_table)):
            return NO_START, [], measure
        return np.ones((len(rows), 1)), [OnEachQubit(states, self.operator.prepared[rows])], measure

    @cached_property
    def _has_pauli_axes(self) -> bool:
        """A slight tilt matters to the floor only at second order, which large designs must accept."""
        assert self.bench is not None
        least = 1 - 1e-12 if self.operator.dim <= PLAIN_UP_TO else 0.95
        return bool(abs(directions(self.bench.stated.axes)).max(axis=-1).min() >= least)

    def fuses(self, blocks: Blocks) -> bool:
        if self.bench is None or self.operator.prepared.ndim > 2 or self.bench.has_tilts(blocks.get("bench")):
            return False
        return self._has_pauli_axes or not outer_rates(blocks).terms.any()

    def _gives_parities(self, blocks: Blocks) -> bool:
        """Return False where nothing acts between the core and the readout, so that the kernel can apply both."""
        assert self.bench is not None
        return bool(blocks) or is_mixed(self.bench.stated.axes) or is_mixed(self.bench.stated.states)

    def flips(self, blocks: Blocks) -> Table | None:
        if self.bench is None or not self.bench.has_flips(blocks.get("bench")):
            return None
        return self.bench.flips(blocks.get("bench"))

    def kernel(self, core: Factors, blocks: Blocks, single: bool) -> FusedCore:
        circuits = self._circuits(self._gives_parities(blocks), single, None)
        return FusedCore(circuits.around, core, self.operator.shape, single)

    def event_values(self, core: Factors, single: bool, flipped: int | None = None) -> Array:
        circuits = self._circuits(True, single, flipped)
        return FusedCore(circuits.around, core, self.operator.shape, single).apply(NO_START)

    def after_kernel(self, blocks: Blocks, rows: Array) -> list[Stage]:
        if not self._gives_parities(blocks):
            return self._joint_readout(blocks)
        stages = self.after_readings(blocks, rows)
        if OUTER_NOISE.name in blocks:
            stages.insert(0, OUTER_NOISE.on_parities(outer_rates(blocks), self._letters(rows)))
        return stages

    def _letters(self, rows: Array | slice) -> Array:
        """Return the Pauli that is nearest to each qubit's axis, (rows, qubits), with X = 1."""
        assert self.bench is not None
        letters = 1 + abs(self.bench.stated.axes).argmax(axis=-1).astype(np.uint8)
        return by_row(letters, self.operator.measured[rows])

    def _strings(self, rows: Array | slice) -> Array:
        """Return the number of the Pauli string that each parity measures, (rows, N)."""
        letters = self._letters(rows)
        return (letters * 4 ** np.arange(letters.shape[1])[::-1]) @ excited(self.operator.dim)

    @property
    def _measures_strings(self) -> bool:
        return self.bench is not None and bool(directions(self.bench.stated.axes).max(axis=-1).min() >= 1 - 1e-12)

    @cached_property
    def observed(self) -> Observed:
        """The parities of the bits; or without qubits, the outcomes."""
        measured = self.operator.measured
        dim = self.operator.dim
        if self._measures_strings:
            x, z = pauli_basis.masks(self._strings(slice(None)).ravel(), dim.bit_length() - 1)
            return ObservedStrings(x.reshape(-1, dim), z.reshape(-1, dim), dim)
        settings, of_row = np.unique(measured, axis=0, return_inverse=True) if self.bench else distinct(measured)
        require_memory(48 * len(settings) * dim**3, f"The effects of {len(settings)} bases", "Use fewer bases.")
        if self.bench is not None:
            axes = np.tensordot(by_row(directions(self.bench.stated.axes), settings), MATRICES[1:], 1)
            is_read = excited(dim).T[:, :, None, None]
            settings = np.array([products(np.where(is_read, own, MATRICES[0])) for own in axes])
        elif settings.ndim == 3:
            settings = np.einsum("sio,sjo->soij", settings, settings.conj())
        which = settings.shape[1] * of_row.reshape(-1, 1) + np.arange(settings.shape[1])
        return ObservedMatrices(settings.reshape(-1, dim, dim), which)

    def after_readings(self, blocks: Blocks, rows: Array) -> list[Stage]:
        if self.bench is None:
            return self._joint_readout(blocks)
        # A qubit's two parities are its expectations of the identity and along its axis.
        axes = self.bench.stated.axes
        from_parities = np.zeros((*axes.shape[:2], 4, 2))
        from_parities[..., 0, 0] = 1
        from_parities[..., 1:, 1] = directions(axes)
        effects = self.bench.tables(blocks.get("bench"))[1]
        misreading = Misreading(effects.mapped(lambda table: table @ from_parities), self.operator.measured[rows])
        return [misreading, *self._joint_readout(blocks)]

    def readings(self, rows: Array) -> list[Stage]:
        return [PauliExpectations(self._strings(rows), self.operator.dim)]

    def readings_around(self, single: bool) -> Callable[[Array, bool], Linearisation] | None:
        return self._circuits(True, single, None).around if self._measures_strings and self.fuses({}) else None


def experiment_of(design: Design) -> Experiment:
    """Return the two ends of the chain for a design."""
    operator = operator_of(design)
    if isinstance(operator, CountsOperator):
        return Counts(operator)
    assert isinstance(operator, ValuesOperator)
    return Expectations(operator)
