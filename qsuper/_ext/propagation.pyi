from qsuper._support.arrays import Array

AVX2: bool

def advance(
    starts: Array,
    columns: Array,
    entries: Array,
    targets: Array,
    origins: Array,
    sources: Array,
    group: int,
    gaps: Array,
    longest: float,
    negligible: float,
    panels: Array,
    out: Array,
    threads: int,
) -> None: ...
