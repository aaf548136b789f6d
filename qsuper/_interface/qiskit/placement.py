"""A gate on its physical qubits. It is compiled once and as written, and so is each piece that goes around it."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from qsuper._interface.qiskit.providers import transpiler_options
from qsuper._interface.qiskit.timing import in_ticks
from qsuper._maps import paulis
from qsuper._support import checks
from qsuper._support.optional import require


def _checked_qubits(qubits: Any, count: int, available: int | None) -> list[int]:
    """Return the user's physical qubits as `count` different integers below `available`."""
    highest = None if available is None else available - 1
    places = [checks.integer("each of qubits", qubit, 0, highest) for qubit in paulis.as_sequence("qubits", qubits)]
    if len(set(places)) != len(places) or len(places) != count:
        raise ValueError(
            f"qubits must list {count} different physical qubits, one for each of the design's; got {places}."
        )
    return places


def as_groups(qubits: Any) -> list[Any] | None:
    """Return the groups in a list of lists of qubits, or None for a single list."""
    listed = [] if qubits is None else list(paulis.as_sequence("qubits", qubits))
    return listed if any(isinstance(entry, Iterable) for entry in listed) else None


def _without_idle_bits(circuit: Any) -> Any:
    """Return the circuit without its classical bits if nothing uses them, and otherwise as it is."""
    if not circuit.num_clbits or any(step.clbits or step.is_control_flow() for step in circuit.data):
        return circuit
    if circuit.num_vars:  # their expressions may read the bits
        return circuit
    bare = require("qiskit").QuantumCircuit(circuit.qubits, global_phase=circuit.global_phase)
    for stretch in circuit.iter_stretches():
        bare.add_stretch(stretch)
    for step in circuit.data:
        bare.append(step.operation, step.qubits)
    return bare


def _ends_in_measurements(circuit: Any) -> bool:
    """Return whether the last step on some qubit, barriers aside, is a measurement."""
    last_step = {}
    for step in circuit.data:
        if step.name != "barrier":
            for qubit in step.qubits:
                last_step[qubit] = step.name
    return "measure" in last_step.values()


def _uncoupled(circuit: Any, places: Sequence[int], backend: Any) -> list[list[int]]:
    """Return the physical qubits of each two-qubit step that the backend does not couple."""
    if backend is None or backend.coupling_map is None:
        return []
    coupled = {frozenset(edge) for edge in backend.coupling_map}
    pairs = []
    for step in circuit.data:
        if step.is_directive():
            continue
        qubits = [places[circuit.find_bit(qubit).index] for qubit in step.qubits]
        if len(qubits) == 2 and frozenset(qubits) not in coupled:
            pairs.append(qubits)
    return pairs


def _layout(circuit: Any, count: int, backend: Any, qubits: Any) -> tuple[list[int], list[int], bool]:
    """Return the physical qubits of the circuit's wires, those of the design, and whether a layout tracks the latter.

    A circuit that is transpiled, or wider than the design, has physical qubits as its wires already.
    """
    available = getattr(backend, "num_qubits", None)
    has_layout = circuit.layout is not None
    own = circuit.layout.initial_index_layout(True) if has_layout else range(circuit.num_qubits)
    is_physical = has_layout or (qubits is not None and circuit.num_qubits > count)
    if len(own) != count and not (is_physical and qubits is not None):
        raise ValueError(f"circuit must have the design's {count} qubits; got {len(own)}.")
    wanted = own if qubits is None else qubits
    inputs = _checked_qubits(wanted, count, circuit.num_qubits if is_physical else available)

    layout_fits_design = has_layout and len(own) == count
    if layout_fits_design and inputs != list(own):
        if backend is not None and circuit.num_qubits == available:
            raise ValueError(
                f"circuit is already laid out on the qubits {list(own)}; got qubits={inputs}. Leave it out."
            )
        is_physical = False
    places = list(range(circuit.num_qubits)) if is_physical else inputs
    return places, inputs, layout_fits_design


def _width(circuit: Any, inputs: list[int], backend: Any) -> int:
    """Return the number of qubits of every compiled circuit: all the backend's, if routing may use them."""
    available = getattr(backend, "num_qubits", None)
    is_routed = backend is not None and backend.coupling_map is not None
    width = int(available) if is_routed and available else max(circuit.num_qubits, max(inputs) + 1)
    if circuit.num_qubits > width:
        raise ValueError(f"circuit has {circuit.num_qubits} qubits, and the backend only {width}.")
    return width


class Placement:
    """A compiled gate, and the physical qubits that it acts on.

    `inputs` and `outputs` give the physical qubit of each of the circuit's own, before and after the gate.
    Several groups of `count` qubits may each have a gate of their own, side by side in one circuit.
    """

    def __init__(self, circuit: Any, count: int, backend: Any, qubits: Any) -> None:
        """Compile a gate of `count` qubits, and warn if it ends in measurements or needs swaps."""
        qiskit = require("qiskit")
        if not isinstance(circuit, qiskit.QuantumCircuit):
            raise TypeError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
        if backend is not None and not hasattr(backend, "target"):
            raise TypeError(f"backend must be a Qiskit backend; got {type(backend).__name__}.")
        if _ends_in_measurements(circuit):
            warnings.warn(
                "circuit ends in measurements, which will count as part of the gate and dephase it. "
                "Unless that is meant, call remove_final_measurements() on it.",
                stacklevel=3,
            )
        self.count = count
        self.is_numbered = backend is not None or qubits is not None
        self._backend = backend
        places, self.inputs, layout_fits_design = _layout(circuit, count, backend, qubits)
        self.width = _width(circuit, self.inputs, backend)

        outputs = self.inputs
        if layout_fits_design:
            outputs = [places[qubit] for qubit in circuit.layout.final_index_layout()]
        piece = (_without_idle_bits(circuit), places)
        self.gate, moves = self.compiled([piece], optimise=False)[0]
        self.outputs = [moves[qubit] for qubit in outputs]

        uncoupled = _uncoupled(circuit, places, backend)
        if uncoupled or moves != sorted(moves):
            joined = uncoupled[0] if uncoupled else self.inputs
            warnings.warn(
                f"The backend does not couple all of the qubits {joined} that the gate "
                "joins, so it was routed through swaps, whose errors will count as its own. Choose coupled qubits.",
                stacklevel=3,
            )

    @classmethod
    def of_groups(cls, circuits: Sequence[Any], count: int, backend: Any, groups: Sequence[Any]) -> "Placement":
        """Return the placement of one circuit on each group of `count` qubits, side by side."""
        qiskit = require("qiskit")
        places: list[int] = []
        whole = qiskit.QuantumCircuit(count * len(groups))
        for circuit, group in zip(circuits, groups, strict=True):
            checks.instance("circuit", circuit, qiskit.QuantumCircuit)
            bare = _without_idle_bits(circuit)
            own = _checked_qubits(group, count, getattr(backend, "num_qubits", None))
            if bare.num_qubits != count or bare.layout is not None or bare.num_clbits or bare.num_identifiers:
                raise ValueError(
                    f"For several groups of qubits, circuit must have the design's {count} qubits, and no layout, "
                    "classical bits, variables or stretches. Otherwise run each group on its own."
                )
            shared = sorted(set(places) & set(own))
            if shared:
                raise ValueError(f"qubits has {shared[0]} in two groups. Run groups that overlap one after another.")
            uncoupled = _uncoupled(bare, own, backend)
            if uncoupled:
                raise ValueError(f"qubits has a group in which the gate joins {uncoupled[0]}, which are not coupled.")
            whole.compose(bare, range(len(places), len(places) + count), inplace=True)
            places += own
        placement = cls(whole, len(places), backend, places)
        placement.count = count
        return placement

    @property
    def groups(self) -> list[list[int]]:
        return self._by_group(self.inputs)

    def _by_group(self, qubits: list[int]) -> list[list[int]]:
        return [qubits[first : first + self.count] for first in range(0, len(qubits), self.count)]

    def fence(self, circuit: Any, *places: list[int]) -> None:
        """Add a barrier for each group, on its share of these lists of physical qubits.

        One barrier across the groups would make each of them wait, and decay, until the slowest is done.
        """
        for shares in zip(*map(self._by_group, places), strict=True):
            circuit.barrier(sorted(set().union(*shares)))

    def on_every_group(self, piece: Any) -> Any:
        """Return a circuit with one copy of the piece for each group, side by side."""
        whole = require("qiskit").QuantumCircuit(len(self.groups) * piece.num_qubits)
        for first in range(0, whole.num_qubits, piece.num_qubits):
            whole.compose(piece, range(first, first + piece.num_qubits), inplace=True)
        return whole

    def waiting(self, seconds: float) -> "Placement":
        """Return a placement on the same qubits, with a delay in place of the gate."""
        other = copy.copy(self)
        other.gate = self.gate.copy_empty_like()
        if seconds:
            other.gate.delay(seconds, self.inputs, unit="s")
        other.gate = in_ticks(other.gate, self._backend)
        return other

    def compiled(self, pieces: Sequence[tuple[Any, Sequence[int]]], optimise: bool) -> list[tuple[Any, list[int]]]:
        """Return each circuit compiled on its physical qubits, with where routing has moved every physical qubit."""
        qiskit = require("qiskit")
        wide = []
        for piece, places in pieces:
            whole = qiskit.QuantumCircuit(qiskit.QuantumRegister(self.width, "q"), piece.clbits, *piece.cregs)
            wide.append(whole.compose(in_ticks(piece, self._backend), places, piece.clbits))
        if self._backend is not None:
            options = transpiler_options(self._backend, optimise)
            wide = qiskit.transpile(wide, self._backend, num_processes=1, **options)
        return [(circuit, self._moves(circuit)) for circuit in wide]

    def _moves(self, circuit: Any) -> list[int]:
        if circuit.layout is None:
            return list(range(self.width))
        return circuit.layout.routing_permutation()

    def preparations(self, pieces: Sequence[Any], places: Sequence[int]) -> list[Any]:
        """Return compiled circuits that start from |0...0> and leave each piece's state on these qubits.

        They are routed backwards, which leaves any permutation at the start, where it does no harm.
        """
        pieces = [self.on_every_group(piece) for piece in pieces]
        if self._backend is None:
            forwards = [(piece, places) for piece in pieces]
        else:
            backwards = self.compiled([(piece.inverse(), places) for piece in pieces], optimise=True)
            forwards = [(circuit.inverse(), range(circuit.num_qubits)) for circuit, _ in backwards]
        return [circuit for circuit, _ in self.compiled(forwards, optimise=True)]
