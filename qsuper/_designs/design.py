"""What all designs have in common."""

from qsuper._maps.paulis import qubit_count
from qsuper._support.frozen import Frozen


class Design(Frozen):
    """What to prepare and measure. `shape` is the shape of its values."""

    dim: int
    dims: tuple[int, ...] | None
    shape: tuple[int, ...]

    @property
    def _qubits(self) -> int | None:
        """Plain matrices whose size is a power of two are taken to act on qubits."""
        return qubit_count(self.dim) if set(self.dims or (2,)) == {2} else None

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: dim {self.dim}, values of shape {self.shape}>"
