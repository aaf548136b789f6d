"""What all designs have in common."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from qsuper._designs.hermitians import Hermitians
from qsuper._maps.paulis import qubit_count
from qsuper._support.frozen import Frozen

_Built = TypeVar("_Built")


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


def once_per_design(build: Callable[[Any], _Built]) -> Callable[[Design], _Built]:
    """Return `build`, with each result kept for as long as its design lives. A result must not refer to its design."""
    built: WeakKeyDictionary[Design, _Built] = WeakKeyDictionary()

    @wraps(build)
    def kept(design: Design) -> _Built:
        return built[design] if design in built else built.setdefault(design, build(design))

    return kept
