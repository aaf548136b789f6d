from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def multiply(starts: _Array, columns: _Array, entries: _Array, dense: _Array, out: _Array, threads: int) -> None: ...
