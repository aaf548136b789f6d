from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

AVX2: bool

def hadamard(table: _Array, threads: int) -> None: ...
def twirl(spectrum: _Array, matrix: _Array, threads: int) -> None: ...
def combine(x: _Array, z: _Array, weights: _Array, out: _Array, threads: int) -> None: ...
