"""A gate on its physical qubits. It is compiled once and as written, and so is each piece that goes around it."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from qsuper._interface.qiskit.timing import in_ticks
from qsuper._maps import paulis
from qsuper._support import checks
from qsuper._support.optional import require


def _checked_qubits(qubits: Any, count: int, available: int | None) -> list[int]:
    highest = None if available is None else available - 1
    places = [checks.integer("each of qubits", qubit, 0, highest) for qubit in paulis.as_sequence("qubits", qubits)]
    if len(set(places)) != len(places) or len(places) != count:
        raise ValueError(
            f"qubits must list {count} different physical qubits, one for each of the design's; got {places}."
        )
    return places


def as_groups(qubits: Any) -> list[Any] | None:
    """None for a single list of qubits."""
    listed = [] if qubits is None else list(paulis.as_sequence("qubits", qubits))
    return listed if any(isinstance(entry, Iterable) for entry in listed) else None


def _without_idle_bits(circuit: Any) -> Any:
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
    last = {qubit: step.name for step in circuit.data if step.name != "barrier" for qubit in step.qubits}
    return "measure" in last.values()


def _uncoupled(circuit: Any, places: Sequence[int], backend: Any) -> list[list[int]]:
    """The physical qubits of each step that joins some which the backend does not couple."""
    if backend is None or backend.coupling_map is None:
        return []
    coupled, steps = {frozenset(edge) for edge in backend.coupling_map}, circuit.data
    joined = [[places[circuit.find_bit(q).index] for q in step.qubits] for step in steps if not step.is_directive()]
    return [qubits for qubits in joined if len(qubits) == 2 and frozenset(qubits) not in coupled]


class Placement:
    """`inputs` and `outputs` give the physical qubit of each of the circuit's own, before and after the gate.

    Several groups of `count` qubits may each have a gate of their own, side by side in one circuit.
    """

    def __init__(self, circuit: Any, count: int, backend: Any, qubits: Any) -> None:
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
        self.count, self.is_numbered = count, backend is not None or qubits is not None
        self._backend, available = backend, getattr(backend, "num_qubits", None)
        own = range(circuit.num_qubits) if circuit.layout is None else circuit.layout.initial_index_layout(True)
        is_physical = circuit.layout is not None or (qubits is not None and circuit.num_qubits > count)
        if len(own) != count and not (is_physical and qubits is not None):
            raise ValueError(f"circuit must have the design's {count} qubits; got {len(own)}.")
        self.inputs = _checked_qubits(
            own if qubits is None else qubits, count, circuit.num_qubits if is_physical else available
        )
        if circuit.layout is not None and len(own) == count and self.inputs != list(own):
            if backend is not None and circuit.num_qubits == available:
                raise ValueError(
                    f"circuit is already laid out on the qubits {list(own)}; got qubits={self.inputs}. Leave it out."
                )
            is_physical = False
        routed = backend is not None and backend.coupling_map is not None
        self.width = int(available) if routed and available else max(circuit.num_qubits, max(self.inputs) + 1)
        if circuit.num_qubits > self.width:
            raise ValueError(f"circuit has {circuit.num_qubits} qubits, and the backend only {self.width}.")
        places = list(range(circuit.num_qubits)) if is_physical else self.inputs
        outputs = self.inputs
        if circuit.layout is not None and len(own) == count:
            outputs = [places[qubit] for qubit in circuit.layout.final_index_layout()]
        ((self.gate, moves),) = self.compiled([(_without_idle_bits(circuit), places)], optimise=False)
        self.outputs = [moves[qubit] for qubit in outputs]
        if (apart := _uncoupled(circuit, places, backend)) or moves != sorted(moves):
            warnings.warn(
                f"The backend does not couple all of the qubits {apart[0] if apart else self.inputs} that the gate "
                "joins, so it was routed through swaps, whose errors will count as its own. Choose coupled qubits.",
                stacklevel=3,
            )

    @classmethod
    def of_groups(cls, circuits: Sequence[Any], count: int, backend: Any, groups: Sequence[Any]) -> "Placement":
        qiskit, places = require("qiskit"), list[int]()
        whole = qiskit.QuantumCircuit(count * len(groups))
        for circuit, group in zip(circuits, groups, strict=True):
            checks.instance("circuit", circuit, qiskit.QuantumCircuit)
            bare, own = _without_idle_bits(circuit), _checked_qubits(group, count, getattr(backend, "num_qubits", None))
            if bare.num_qubits != count or bare.layout is not None or bare.num_clbits or bare.num_identifiers:
                raise ValueError(
                    f"For several groups of qubits, circuit must have the design's {count} qubits, and no layout, "
                    "classical bits, variables or stretches. Otherwise run each group on its own."
                )
            if shared := sorted(set(places) & set(own)):
                raise ValueError(f"qubits has {shared[0]} in two groups. Run groups that overlap one after another.")
            if apart := _uncoupled(bare, own, backend):
                raise ValueError(f"qubits has a group in which the gate joins {apart[0]}, which are not coupled.")
            whole.compose(bare, range(len(places), len(places) + count), inplace=True)
            places += own
        placement = cls(whole, len(places), backend, places)
        placement.count = count
        return placement

    @property
    def groups(self) -> list[list[int]]:
        return [self.inputs[first : first + self.count] for first in range(0, len(self.inputs), self.count)]

    def on_every_group(self, piece: Any) -> Any:
        whole = require("qiskit").QuantumCircuit(len(self.groups) * piece.num_qubits)
        for first in range(0, whole.num_qubits, piece.num_qubits):
            whole.compose(piece, range(first, first + piece.num_qubits), inplace=True)
        return whole

    def waiting(self, seconds: float) -> "Placement":
        """The same qubits, with a delay in place of the gate."""
        other = copy.copy(self)
        other.gate = self.gate.copy_empty_like()
        if seconds:
            other.gate.delay(seconds, self.inputs, unit="s")
        other.gate = in_ticks(other.gate, self._backend)
        return other

    def compiled(self, pieces: Sequence[tuple[Any, Sequence[int]]], optimise: bool) -> list[tuple[Any, list[int]]]:
        """Each circuit on its physical qubits, and where routing has moved every physical qubit."""
        qiskit, wide = require("qiskit"), []
        for piece, places in pieces:
            whole = qiskit.QuantumCircuit(qiskit.QuantumRegister(self.width, "q"), piece.clbits, *piece.cregs)
            wide.append(whole.compose(in_ticks(piece, self._backend), places, piece.clbits))
        if self._backend is not None:
            options = {"optimization_level": int(optimise), "layout_method": "trivial", "seed_transpiler": 0}
            wide = qiskit.transpile(wide, self._backend, num_processes=1, **options)
        return [
            (one, list(range(self.width)) if one.layout is None else one.layout.routing_permutation()) for one in wide
        ]

    def preparations(self, pieces: Sequence[Any], places: Sequence[int]) -> list[Any]:
        """Circuits from |0...0> that end on these qubits. Routing them backwards leaves any swaps at the start."""
        pieces = [self.on_every_group(piece) for piece in pieces]
        if self._backend is None:
            return [one for one, _ in self.compiled([(piece, places) for piece in pieces], optimise=True)]
        backwards = self.compiled([(piece.inverse(), places) for piece in pieces], optimise=True)
        forwards = [(one.inverse(), range(one.num_qubits)) for one, _ in backwards]
        return [one for one, _ in self.compiled(forwards, optimise=True)]
