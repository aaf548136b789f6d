"""Every two-qubit gate of a chip, measured in a few parallel layers."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._diagnostics import findings
from qsuper._fitting.batch import require_running
from qsuper._fitting.fit import Fit
from qsuper._fitting.survey import Edge, NativeGate, Survey, fit_survey
from qsuper._interface.qiskit.jobs import Runner
from qsuper._interface.qiskit.placement import Placement
from qsuper._interface.qiskit.run import carry_counts, run_placed
from qsuper._maps import paulis
from qsuper._maps.metrics import process_fidelity
from qsuper._support import checks
from qsuper._support.optional import require

_LEAST_SHARE = 0.6  # of its best fidelity, that a gate must have with its target; one that does not entangle has 0.5
_LEAST_COHERENT = 0.25  # the best fidelity below which a map is mere noise, and resembles no gate at all


def _working_qubits(target: Any, qubits: Any) -> set[int]:
    """Return the wanted qubits that work, and warn of the others.

    A backend withdraws the instructions of a qubit that it knows to be faulty.
    """
    listed = range(target.num_qubits) if qubits is None else paulis.as_sequence("qubits", qubits)
    wanted = {checks.integer("each of qubits", qubit, 0, target.num_qubits - 1) for qubit in listed}
    needed = {"sx", "rz", "measure"} & set(target.operation_names)
    working = {qubit for qubit in wanted if all(target.instruction_supported(name, (qubit,)) for name in needed)}
    faulty = sorted(wanted - working)
    if faulty:
        warnings.warn(f"The backend offers no gates or readout on the qubits {faulty}, left out here.", stacklevel=4)
    return working


def _native_gates(backend: Any, qubits: Any) -> dict[Edge, Any]:
    """Return one gate for each coupled pair of working qubits: the first that the backend lists."""
    if getattr(backend, "coupling_map", None) is None:
        raise ValueError(
            f"backend must have a coupling map, which tells its gates; got {backend!r}. For a simulator, use a fake "
            "backend or AerSimulator.from_backend."
        )
    target = backend.target
    working = _working_qubits(target, qubits)
    gate_type = require("qiskit.circuit").Gate
    gates: dict[Edge, Any] = {}
    for name in target:
        gate = target.operation_from_name(name)
        if isinstance(gate, gate_type) and gate.num_qubits == 2 and not gate.params and name != "swap":
            for edge in target[name]:
                if edge is not None and working.issuperset(edge) and edge not in gates and edge[::-1] not in gates:
                    gates[edge] = gate
    if not gates:
        raise ValueError(f"qubits must include two that the backend couples by a fixed gate; got {qubits}.")
    return gates


def layers_of(edges: list[Edge]) -> list[list[Edge]]:
    """Return the edges in layers, within which no two share a qubit.

    A bipartite layout needs as many layers as its degree, and others at most one more.
    """
    rustworkx = require("rustworkx")
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(edges)
    if rustworkx.is_bipartite(graph):
        colours = rustworkx.graph_bipartite_edge_color(graph)
    else:
        greedy = rustworkx.graph_greedy_edge_color(graph)
        misra_gries = rustworkx.graph_misra_gries_edge_color(graph)
        colours = min(greedy, misra_gries, key=lambda colouring: len(set(colouring.values())))
    layers = []
    for colour in sorted(set(colours.values())):
        layers.append([edge for index, edge in enumerate(edges) if colours[index] == colour])
    return layers


def _placed(layer: list[Edge], gates: dict[Edge, Any], backend: Any) -> Placement:
    circuits = [require("qiskit").QuantumCircuit(2).compose(gates[edge]) for edge in layer]
    return Placement.of_groups(circuits, 2, backend, layer)


def _held_against(gate: NativeGate, fit: Fit) -> Fit:
    """Return the fit, which is no longer ok if its map is plainly another operation than the gate."""
    if not fit.ok:
        return fit
    best = np.linalg.eigvalsh(fit.superoperator.to_choi())[-1] / 4  # no unitary has a higher fidelity with the map
    fidelity = process_fidelity(fit.superoperator, gate.unitary)
    if best < _LEAST_COHERENT or fidelity >= _LEAST_SHARE * best:
        return fit
    is_idle = process_fidelity(fit.superoperator, np.eye(4)) >= _LEAST_SHARE * best
    return replace(fit, warnings=(*fit.warnings, findings.dead_gate(gate.name, fidelity, is_idle)))


def qiskit_survey(
    backend: Any,
    *,
    shots: int,
    qubits: Any = None,
    max_repeats: int = 128,
    executor: Any = None,
    progress: bool | None = None,
) -> Survey:
    """The error budget of every two-qubit gate of a chip. The Survey prints the worst.

    Gates that share no qubit run at once, in 320 circuits for each such layer. If a later layer fails, a warning says
    so, and the others are kept. After Ctrl-C, or if the fitting fails, the exception carries the counts as `.dataset`,
    by gate.

    Args:
        backend: A backend with a coupling map, or a SamplerV2 on one.
        shots: For each circuit.
        qubits: The physical qubits whose gates are wanted; by default all.
        max_repeats: How often the longest circuits apply a gate. About 0.25 / infidelity serves best.
        executor: Where the fits run, as for `recover_many`.
        progress: Whether to show bars; by default, on a terminal or in a notebook.
    """
    runner = Runner(backend)
    shots = checks.integer("shots", shots, 1)
    progress = checks.optional_flag("progress", progress)
    gates = _native_gates(runner.backend, qubits)
    require_running(executor)
    design = CountsDesign.random(4, rank=4, max_repeats=max_repeats, seed=0)
    layers = [(layer, _placed(layer, gates, runner.backend)) for layer in layers_of(list(gates))]
    data: dict[Edge, Dataset] = {}
    layer: list[Edge] = []
    try:
        for layer, placement in layers:
            try:
                datasets = run_placed(design, placement, runner, shots, progress)
                data.update(zip(layer, datasets, strict=True))
            except Exception as error:
                if not data:
                    raise
                notes = getattr(error, "__notes__", ())
                reason = " ".join([f"{type(error).__name__}: {error}.", *notes])
                warnings.warn(f"The gates {checks.brief(layer)} were not measured. {reason}", stacklevel=2)
        native = {edge: NativeGate(gates[edge].name, gates[edge].to_matrix()) for edge in data}
        survey = fit_survey(native, data, executor, progress)
        return replace(survey, fits={edge: _held_against(native[edge], fit) for edge, fit in survey.fits.items()})
    except BaseException as error:
        unfinished = zip(layer, getattr(error, "dataset", None) or (), strict=False)
        carry_counts(error, data | dict(unfinished))
        raise
