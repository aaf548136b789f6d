"""The error budget of a map or of a fit."""

from typing import Any

from qsuper._budget.budget import budget_of
from qsuper._fitting.fit import Details, Fit, details_of
from qsuper._maps.superoperator import as_superoperator


# Which budget it is depends on the data, so a type checker must allow the fields of both.
def error_budget(map_or_fit: Any, target: Any = None) -> Any:
    """What is wrong with a gate, or what a Lindbladian consists of. It prints as a short table of what stands out.

    For a channel the result has `infidelity`, `incoherent`, `coherent`, `hamiltonian`, `pauli`, `rates`, `decay`,
    `leakage` and `unitary`. `target` is a unitary, by default the identity. A smaller one acts on the lowest levels of
    each subsystem. For a Lindbladian the result has `hamiltonian`, `t1`, `t2`, `jumps`, `shifts` and `lifetimes`.
    For a Fit, `standard_errors` has the same fields, and the table ends with the fit's warnings.

    >>> import qsuper as qs
    >>> round(error_budget(qs.Superoperator([np.eye(2), np.diag([1, -1])], [0.98, 0.02])).pauli["Z"], 9)
    0.02
    """
    superoperator = as_superoperator("map_or_fit", getattr(map_or_fit, "superoperator", map_or_fit))
    details = details_of(map_or_fit) if isinstance(map_or_fit, Fit) else Details()
    budget = budget_of(superoperator, target, details.covariance, details.named, details.qubit_numbers)
    return budget.with_notes(_notes(map_or_fit)) if isinstance(map_or_fit, Fit) else budget


def _notes(fit: Fit) -> list[str]:
    """Return what a fit says of itself that bears on its budget."""
    notes = [] if fit.ok else ["This fit is NOT OK, so these figures cannot be trusted."]
    notes += [f"Warning {warning}" for warning in fit.warnings]
    details = details_of(fit)
    if details.source == "counts" and fit.kind == "channel" and details.apparatus is None:
        notes.append("With no calibration, the infidelity includes the bench: errors of preparation and readout.")
    if details.source == "repeats":
        notes.append(
            "Repeats measure what accumulates. They miss leakage that the next gate turns back, and slow dephasing "
            "inflates the infidelity."
        )
    return notes
