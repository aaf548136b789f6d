from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

AVX2: bool

def expect(
    x: _Array, z: _Array, column: _Array, left: _Array, right: _Array, scale: float, out: _Array, threads: int
) -> None: ...
def weigh(
    x: _Array, z: _Array, column: _Array, weights: _Array, scale: float, kets: _Array, out: _Array, threads: int
) -> None: ...
def reweigh(
    x: _Array,
    z: _Array,
    column: _Array,
    weights: _Array | None,
    scale: float,
    left: _Array,
    right: _Array,
    out: _Array,
    threads: int,
) -> None: ...
