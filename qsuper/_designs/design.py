"""What all designs have in common."""

from qsuper._designs.hermitians import Hermitians
from qsuper._maps.paulis import qubit_count
from qsuper._support.frozen import Frozen


class Design(Frozen):
    """What to prepare and measure. `shape` is the shape of its values."""

    dim: int
    dims: tuple[int, ...] | None
    shape: tuple[int, ...]
    _observables: Hermitians
    """A design of counts has none."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: dim {self.dim}, values of shape {self.shape}>"


def qubits_in(design: Design) -> int | None:
    """Return the number of qubits, or None for other systems. Plain matrices of size 2^n are taken to be on qubits."""
    return qubit_count(design.dim) if set(design.dims or (2,)) == {2} else None


def parsed_observables(design: Design) -> Hermitians:
    """Return the observables of a design of expectation values, as Pauli masks or as matrices."""
    return design._observables
