"""What all designs have in common."""

from typing import Any

from qsuper._support import checks
from qsuper._support.frozen import Frozen
from qsuper._values.paulis import MAX_QUBITS


class Design(Frozen):
    """What to prepare and measure. `shape` is the shape of its values."""

    dim: int
    dims: tuple[int, ...] | None
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: dim {self.dim}, values of shape {self.shape}>"


def planned_size(dim: Any, rank: Any) -> tuple[int, int]:
    dim = checks.integer("dim", dim, 2, 2**MAX_QUBITS)
    return dim, checks.integer("rank", rank, 1, dim**2)
