from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def multiply(a: _Array, b: _Array, out: _Array, threads: int) -> None: ...
def meet_openmp() -> int: ...
