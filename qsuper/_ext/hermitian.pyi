from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def pack(matrices: _Array, out: _Array, squared_norms: _Array, squared_defects: _Array, threads: int) -> None: ...
