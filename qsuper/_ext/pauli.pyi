from qsuper._support.arrays import Array

AVX2: bool

def expect(
    x: Array,
    z: Array,
    column: Array,
    left: Array,
    right: Array,
    scale: float,
    out: Array,
    threads: int,
    signs: Array | None = None,
) -> None: ...
def weigh(
    x: Array,
    z: Array,
    column: Array,
    weights: Array,
    scale: float,
    kets: Array,
    out: Array,
    threads: int,
    signs: Array | None = None,
) -> None: ...
def reweigh(
    x: Array,
    z: Array,
    column: Array,
    weights: Array | None,
    scale: float,
    left: Array,
    right: Array,
    out: Array,
    threads: int,
    signs: Array | None = None,
) -> None: ...
