from qsuper._support.arrays import Array

AVX2: bool

def by_row(
    observed: Array, predicted: Array, shots: Array, lift: float, losses: Array, pull: Array, threads: int
) -> None: ...
def squares_by_row(
    observed: Array, predicted: Array, weights: Array | None, losses: Array, pull: Array, threads: int
) -> None: ...
