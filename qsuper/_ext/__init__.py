"""Compiled kernels. Each checks its shapes, then works without the GIL on the threads it is given.

A kernel takes const inputs, an `out` array and a thread count, and checks every shape and index with guards.pxd. BLAS
sits behind blas.pxd. A SIMD loop is written once, in loops/, and reached through simd.pxd. simd.h compiles it for both
precisions, with AVX2, without it, and as plain C, by the macros that loops/precision.h explains. The busiest loops of
single precision also have an AVX-512 form, in loops/x86.h.
"""

from importlib import import_module
from importlib.util import find_spec

if find_spec(f"{__name__}.pauli") is None:
    raise ImportError(
        f"qsuper's kernels are not built in {__path__[0]}. A source checkout shadows an installed copy: "
        "run `pip install -e .` in the checkout, or start Python in another folder."
    )

try:
    import_module(f"{__name__}.matmul")
except ImportError as error:
    if "scipy_openblas" not in str(error):
        raise
    import_module("scipy_openblas32")  # a build against that wheel finds its library once the wheel has loaded it
