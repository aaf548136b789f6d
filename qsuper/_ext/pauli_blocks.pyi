from qsuper._support.arrays import Array

AVX2: bool

def elements(
    x: Array, z: Array, column: Array, left: Array, right: Array, out: Array, rough: bool, threads: int
) -> None: ...
def images(
    x: Array, z: Array, column: Array, weights: Array, kets: Array, out: Array, rough: bool, threads: int
) -> None: ...
