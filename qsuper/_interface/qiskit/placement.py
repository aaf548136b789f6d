"""A gate on its physical qubits. It is compiled once and as written, and so is each piece that goes around it."""

import copy
from collections.abc import Sequence
from typing import Any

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


def _without_idle_bits(circuit: Any) -> Any:
    if not circuit.num_clbits or any(step.clbits or step.is_control_flow() for step in circuit.data):
        return circuit
    bare = require("qiskit").QuantumCircuit(circuit.qubits, global_phase=circuit.global_phase)
    for step in circuit.data:
        bare.append(step.operation, step.qubits)
    return bare


class Placement:
    """`inputs` and `outputs` give the physical qubit of each of the circuit's own, before and after the gate."""

    def __init__(self, circuit: Any, count: int, backend: Any, qubits: Any) -> None:
        qiskit = require("qiskit")
        if not isinstance(circuit, qiskit.QuantumCircuit):
            raise TypeError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
        if backend is not None and not hasattr(backend, "target"):
            raise TypeError(f"backend must be a Qiskit backend; got {type(backend).__name__}.")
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

    def waiting(self, duration: float, unit: str) -> "Placement":
        """The same qubits, with a delay in place of the gate."""
        other = copy.copy(self)
        other.gate = self.gate.copy_empty_like()
        if duration:
            other.gate.delay(duration, self.inputs, unit=unit)
        return other

    def compiled(self, pieces: Sequence[tuple[Any, Sequence[int]]], optimise: bool) -> list[tuple[Any, list[int]]]:
        """Each circuit on its physical qubits, and where routing has moved every physical qubit."""
        qiskit, wide = require("qiskit"), []
        for piece, places in pieces:
            whole = qiskit.QuantumCircuit(qiskit.QuantumRegister(self.width, "q"), piece.clbits, *piece.cregs)
            wide.append(whole.compose(piece, places, piece.clbits))
        if self._backend is not None:
            options = {"optimization_level": int(optimise), "layout_method": "trivial", "seed_transpiler": 0}
            wide = qiskit.transpile(wide, self._backend, num_processes=1, **options)
        return [
            (one, list(range(self.width)) if one.layout is None else one.layout.routing_permutation()) for one in wide
        ]

    def preparations(self, pieces: Sequence[Any], places: Sequence[int]) -> list[Any]:
        """Circuits from |0...0> that end on these qubits. Routing them backwards leaves any swaps at the start."""
        if self._backend is None:
            return [one for one, _ in self.compiled([(piece, places) for piece in pieces], optimise=True)]
        backwards = self.compiled([(piece.inverse(), places) for piece in pieces], optimise=True)
        forwards = [(one.inverse(), range(one.num_qubits)) for one, _ in backwards]
        return [one for one, _ in self.compiled(forwards, optimise=True)]
