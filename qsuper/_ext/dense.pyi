from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

AVX2: bool

def apply(matrices: _Array, kets: _Array, out: _Array, threads: int) -> None: ...
def contract(matrices: _Array, kets: _Array, out: _Array, threads: int) -> None: ...
