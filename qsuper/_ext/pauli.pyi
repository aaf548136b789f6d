from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

AVX2: bool

def expect(
    x: _Array, z: _Array, column: _Array, left: _Array, right: _Array, out: _Array, rough: bool, threads: int
) -> None: ...
def weigh(
    x: _Array, z: _Array, column: _Array, weights: _Array, kets: _Array, out: _Array, rough: bool, threads: int
) -> None: ...
def reweigh(
    x: _Array,
    z: _Array,
    column: _Array,
    weights: _Array | None,
    left: _Array,
    right: _Array,
    out: _Array,
    rough: bool,
    threads: int,
) -> None: ...
