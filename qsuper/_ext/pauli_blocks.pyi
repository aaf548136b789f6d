from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

AVX2: bool

def elements(
    x: _Array, z: _Array, column: _Array, left: _Array, right: _Array, out: _Array, rough: bool, threads: int
) -> None: ...
def images(
    x: _Array, z: _Array, column: _Array, weights: _Array, kets: _Array, out: _Array, rough: bool, threads: int
) -> None: ...
