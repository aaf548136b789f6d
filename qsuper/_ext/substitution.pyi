from qsuper._support.arrays import Array

AVX2: bool

def solve(factor: Array, sides: Array, out: Array, threads: int) -> None: ...
