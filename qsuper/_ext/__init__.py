"""Compiled kernels. Each checks its shapes, then works without the GIL on the threads it is given."""

from importlib.util import find_spec

if find_spec(f"{__name__}.pauli") is None:
    raise ImportError(
        f"qsuper's kernels are not built in {__path__[0]}. A source checkout shadows an installed copy: "
        "run `pip install -e .` in the checkout, or start Python in another folder."
    )
