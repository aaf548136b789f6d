from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

AVX2: bool

def solve(factor: _Array, sides: _Array, out: _Array, threads: int) -> None: ...
