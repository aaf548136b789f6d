"""The fits of all the two-qubit gates of a chip."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qsuper._budget.gate import GateBudget
from qsuper._budget.table import SHOWN
from qsuper._designs.counts import CountsDesign, select_rows
from qsuper._designs.dataset import Dataset, filled_values
from qsuper._diagnostics import findings
from qsuper._fitting.batch import fit_many_quietly
from qsuper._fitting.error_budget import error_budget
from qsuper._fitting.fit import Fit, details_of, no_fit
from qsuper._fitting.options import checked_options
from qsuper._fitting.simulate import predict
from qsuper._maps.bits import excited
from qsuper._maps.superoperator import Superoperator, factors_of
from qsuper._support.arrays import Array, dagger
from qsuper._support.cached import cached_property
from qsuper._support.optional import require

Edge = tuple[int, int]

_LEAST_CONTRAST = 0.2  # of a qubit that works; a perfect one has 1
_SWAP = np.eye(4)[[0, 2, 1, 3]]
_HADAMARDS = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
# Conjugation by these gives the error of the other direction.
_REVERSERS = {"cz": np.eye(4), "cx": _HADAMARDS, "ecr": _HADAMARDS}


class NativeGate(NamedTuple):
    name: str
    unitary: Array


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """What `qiskit_survey` found. Each attribute is keyed by a gate's qubits, as the backend lists them.

    Attributes:
        data: The Dataset of each gate.
        fits: Its Fit. Believe a budget only where the fit is ok.
        budgets: Its error budget, worst first. Labels are in Qiskit's order, so the last letter is the first qubit's.
            A gate that could not be fitted at all has that of a gate which leaves nothing of its input.
    """

    data: dict[Edge, Dataset]
    fits: dict[Edge, Fit]
    _gates: dict[Edge, NativeGate] = field(kw_only=True)

    @cached_property
    def budgets(self) -> dict[Edge, GateBudget]:
        found: dict[Edge, Any] = {}
        for edge, fit in self.fits.items():
            known = Superoperator.from_choi(np.eye(16) / 4) if fit.stop_reason == "failed" else fit
            found[edge] = error_budget(known, self._gates[edge].unitary)
        return dict(sorted(found.items(), key=lambda item: -item[1].infidelity))

    @property
    def _trusted(self) -> dict[Edge, GateBudget]:
        return {edge: budget for edge, budget in self.budgets.items() if self.fits[edge].ok}

    def noise_model(self) -> Any:
        """Return a noise model for Aer: the error of each gate whose fit is ok, and the readout of its qubits.

        The other direction of a CZ, a CX or an ECR is taken to be the same pulse.
        """
        noise = require("qiskit_aer.noise")
        info = require("qiskit.quantum_info")
        names = {gate.name for gate in self._gates.values()}
        model = noise.NoiseModel(basis_gates=sorted(names | {"id", "rz", "sx", "x"}))
        readouts = defaultdict(list)
        for edge in self._trusted:
            name, unitary = self._gates[edge]
            fit = self.fits[edge]
            error = factors_of(fit.superoperator).roots() @ dagger(unitary)
            model.add_quantum_error(noise.QuantumError(info.Kraus(list(error))), name, edge)
            if name in _REVERSERS:
                reverser = _REVERSERS[name]
                reversed_error = _SWAP @ reverser @ error @ reverser @ _SWAP
                model.add_quantum_error(noise.QuantumError(info.Kraus(list(reversed_error))), name, edge[::-1])
            for qubit, matrix in zip(edge[::-1], _own_readouts(fit), strict=True):
                readouts[qubit].append(matrix)
        for qubit, matrices in readouts.items():
            model.add_readout_error(noise.ReadoutError(np.mean(matrices, axis=0).T), [qubit])
        return model

    def __repr__(self) -> str:
        return f"<Survey: {len(self.fits)} gates, {sum(fit.ok for fit in self.fits.values())} ok>"

    def _row(self, edge: Edge) -> tuple[str, ...]:
        """Return a gate's cells in the table: its name, infidelity, coherent part and largest cause."""
        fit = self.fits[edge]
        name = f"{self._gates[edge].name} {edge[0]}, {edge[1]}"
        if not fit.ok:
            return name, "NOT OK", "", "; ".join(_briefly(warning) for warning in fit.warnings if warning.fatal)
        lines = self.budgets[edge].lines()
        totals = {line.term.field: str(line) for line in lines if line.term.key is None}
        causes = [line for line in lines if line.caption.startswith("    ")]
        largest = max(causes, key=lambda line: line.share[0], default=None)
        remarks = [] if largest is None else [f"{largest.caption.strip()}: {largest}"]
        remarks += [f"({warning.code})" for warning in fit.warnings]
        return name, totals["infidelity"], totals["coherent"], " ".join(remarks)

    def __str__(self) -> str:
        """Return a table of the gates that are not ok, and then of the worst among the others."""
        trusted = self._trusted
        doubtful = [edge for edge, fit in self.fits.items() if not fit.ok]
        shown = doubtful[: 2 * SHOWN] + list(trusted)[: 2 * SHOWN]
        rows = [("gate", "infidelity", "coherent part", "largest cause"), *map(self._row, shown)]
        widths = [max(len(row[column]) for row in rows) + 2 for column in range(len(rows[0]))]
        lines = [f"Survey of {len(self.fits)} gates, {len(doubtful)} of them not ok."]
        if trusted:
            median = np.median([budget.infidelity for budget in trusted.values()])
            lines[0] += f" Median infidelity {median:.2g}."
        lines += ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        hidden = len(self.fits) - len(shown)
        if hidden:
            lines.append(f"... and {hidden} more, in .budgets and .fits")
        return "\n".join(lines)


def _briefly(finding: findings.Diagnostic) -> str:
    return finding.message.split(". ")[0] if finding.code == "dead_qubit" else finding.code


def _own_readouts(fit: Fit) -> Array:
    """Return each qubit's assignment matrix, (2, 2, 2), with any joint misreading averaged over the other qubit."""
    apparatus = details_of(fit).apparatus
    assert apparatus is not None
    readout = apparatus.physical().readout
    if readout.ndim == 3:
        return readout
    joint = readout.reshape(2, 2, 2, 2)
    return np.array([joint.sum(axis=(1, 3)), joint.sum(axis=(0, 2))]) / 2


def _dead_qubits(data: Dataset) -> list[int]:
    """Return the places of the qubits whose outcomes, with no gate, hardly follow their preparation."""
    assert isinstance(data.design, CountsDesign)
    rows = np.flatnonzero((data.design.repeats == 0) & filled_values(data).any(axis=1))
    if not len(rows):
        return []
    signs = 1 - 2.0 * excited(4).T
    counts = filled_values(data)[rows]
    seen = counts @ signs / counts.sum(1, keepdims=True)
    ideal = predict(np.eye(4), select_rows(data.design, rows)) @ signs
    ideal -= ideal.mean(axis=0)
    # A qubit's contrast is the slope of its seen expectations against the ideal ones.
    covariance = (ideal * seen).sum(axis=0)
    variance = (ideal**2).sum(axis=0)
    return np.flatnonzero(abs(covariance) < _LEAST_CONTRAST * variance).tolist()


def gate_on(survey: Survey, edge: Edge) -> NativeGate:
    return survey._gates[edge]


def fit_survey(
    gates: dict[Edge, NativeGate], data: dict[Edge, Dataset], executor: Any, progress: bool | None
) -> Survey:
    """Return the survey of these gates. A gate with a dead qubit is not fitted, and its Fit says why."""
    options = checked_options(progress=progress)
    fits = {}
    for edge, counts in data.items():
        dead = [edge[1 - place] for place in _dead_qubits(counts)]
        if dead:
            fits[edge] = no_fit(4, options.kind, options.method, findings.dead_qubits(dead))
    alive = [edge for edge in data if edge not in fits]
    fitted = fit_many_quietly([data[edge] for edge in alive], executor, options, len(alive))
    fits.update(zip(alive, fitted, strict=True))
    return Survey(data, {edge: fits[edge] for edge in data}, _gates=gates)
