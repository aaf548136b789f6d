"""The states and operators of QuTiP, Qiskit and dynamiqs, read as those libraries mean them. None is imported."""

import math
import numbers
import operator
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from qsuper._support.memory import require_memory

Dims = tuple[int, ...]

_VARY_IN_TIME = {"QobjEvo", "TimeQArray"}
_BYTES_OF_AN_ENTRY = 48  # with the copies that a check makes


def is_qobj(value: Any) -> bool:
    return hasattr(value, "full") and hasattr(value, "dims")


def _is_a(value: Any, names: Collection[str]) -> bool:
    return any(base.__name__ in names for base in type(value).__mro__)


def _is_collection(value: Any) -> bool:
    """Return whether the value is a list that may hold objects. QuTiP returns eigenstates in an array of objects."""
    is_list = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    )
    return bool(is_list) and len(value) > 0 and not isinstance(value[0], numbers.Number | str)


def _leaves(value: Any) -> Iterator[Any]:
    if _is_collection(value):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def is_ket(value: Any) -> bool:
    """Return whether the value says of itself that it is a ket: by its class, or by being one column."""
    shape: Dims = getattr(value, "shape", ())
    return _is_a(value, {"Statevector"}) or (len(shape) == 2 and shape[0] > 1 and shape[1] == 1)


def is_list_of_kets(value: Any) -> bool:
    shape: Dims = getattr(value, "shape", ())
    return all(map(is_ket, value)) if _is_collection(value) else len(shape) == 3 and shape[1] > 1 and shape[2] == 1


def _own_dims(value: Any) -> Dims | None:
    """Return the sizes of one object's subsystems, leftmost first. Qiskit lists them the other way round."""
    if isinstance(value, np.ndarray):
        return None
    if is_qobj(value):
        # A space with a limit on its excitations is smaller than the product of its dims.
        return None if value.issuper or math.prod(value.dims[0]) != value.shape[0] else tuple(map(int, value.dims[0]))
    if _is_a(value, {"QuantumState"}):
        return tuple(value.dims()[::-1])
    if _is_a(value, {"BaseOperator"}):
        return tuple(value.output_dims()[::-1])
    return tuple(value.dims) if _is_a(value, {"QArray"}) and not getattr(value, "vectorized", False) else None


def finest_dims(name: str, found: Iterable[Dims | None]) -> Dims | None:
    """Return the finest of several ways to split one system. One that is flat, or coarser, yields to the others.

    Those of another dimension are passed over, since the caller's own check says more of that.
    """
    listed = list(dict.fromkeys(dims for dims in found if dims is not None))
    listed = [dims for dims in listed if math.prod(dims) == math.prod(listed[0])]
    cuts = {dims: set(accumulate(dims, operator.mul, initial=1)) for dims in listed}
    finest = max(listed, key=lambda dims: len(cuts[dims]), default=None)
    for dims in listed:
        if finest is not None and not cuts[dims] <= cuts[finest]:
            raise ValueError(
                f"{name} must agree on the dims of the subsystems; got {list(finest)} and {list(dims)}. "
                "Take all tensor products in one order."
            )
    return finest


def subsystem_dims(name: str, value: Any) -> Dims | None:
    """Return the sizes of the subsystems that an object, or any in a list, states; None if none does."""
    return finest_dims(name, map(_own_dims, _leaves(value)))


def split_dims(name: str, value: Any) -> Dims | None:
    """Return `subsystem_dims` if there are several subsystems. A flat object says too little to change a default."""
    dims = subsystem_dims(name, value)
    return dims if dims is not None and len(dims) > 1 else None


def require_constant(name: str, value: Any) -> None:
    if _is_a(value, _VARY_IN_TIME):
        raise TypeError(
            f"{name} must be constant; got a {type(value).__name__}, which is time-dependent. Move to a frame in "
            "which it stands still, or pass its value at one time."
        )


def _entry_count(value: Any) -> int:
    """Return how many entries an object that may be sparse has as an array; zero for one that is an array."""
    if hasattr(value, "paulis"):
        return math.prod(value.dim)
    return math.prod(value.shape) if is_qobj(value) or hasattr(value, "toarray") else 0


def _as_arrays(name: str, value: Any) -> Any:
    """Return the value with each object and sparse matrix in it made dense. A Qobj's ket has one axis."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value
    require_constant(name, value)
    if is_qobj(value):
        return value.full().ravel() if value.isket else value.full()
    if hasattr(value, "toarray"):
        return value.toarray()
    if hasattr(value, "paulis"):  # Qiskit's SparsePauliOp, which NumPy would take for a list of its terms
        return value.to_matrix()
    if _is_a(value, {"QArray"}):
        return value.to_numpy()
    return [_as_arrays(name, item) for item in value] if _is_collection(value) else value


def unwrapped(name: str, value: Any) -> Any:
    """Return the value with each object and sparse matrix in it replaced by a dense array, if all fit in memory."""
    entries = sum(map(_entry_count, _leaves(value)))
    if entries:
        require_memory(_BYTES_OF_AN_ENTRY * entries, f"{name}, held densely,", "Use Pauli labels, or fewer levels.")
    return _as_arrays(name, value)
