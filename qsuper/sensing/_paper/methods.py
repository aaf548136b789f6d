"""The paper's four methods by name, and their controls."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.design import Design
from qsuper._support import checks
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.protocol import ValuesOperator
from qsuper.sensing._paper.als_blocks import parallel_als
from qsuper.sensing._paper.als_full import full_als
from qsuper.sensing._paper.als_rows import Result, joint_als
from qsuper.sensing._paper.nesterov import Controls

METHODS: dict[str, Callable[..., Result]] = {
    "als-n2": full_als,
    "als-p": parallel_als,
    "als-n": joint_als,
    "als-i": joint_als,
}
"""Each takes the operator, the values, the rank, the controls, a random generator and a History."""


def require_design_for(method: str, design: Design) -> None:
    if method != "als-n2" and not (isinstance(design, BlockwiseDesign) and design.rows):
        raise ValueError(f"method={method!r} needs a BlockwiseDesign with a full block row. Use 'als-n2'.")


def largest_rank(method: str, model: ValuesOperator) -> int:
    """Return the number of rows of U, which no rank can exceed."""
    if method != "als-n2" and isinstance(model, BlockwiseOperator):
        return len(model.anchors) * model.dim
    return model.dim**2


def checked_controls(caller: str, method: str, given: dict[str, Any]) -> Controls:
    """Return the controls of a method, with defaults for those that are not given. `start` is left unchecked."""
    names = [field.name for field in fields(Controls)]
    for name in given:
        if name not in names:
            raise TypeError(f"{caller}() has no option {name!r}. The paper's methods take {', '.join(names)}.")
    # In ALS-I the error of V dominates, so the last digits of U's loss buy nothing.
    defaults: dict[str, Any] = {"tolerance": 1e-2} if method == "als-i" else {}
    raw = Controls(**defaults | given)
    subset = None if raw.subset is None else checks.number("subset", raw.subset, 0, 1, exclusive=True)
    if subset is not None and method != "als-i":
        raise ValueError(f"subset belongs to method='als-i'; got method={method!r}.")
    return Controls(
        checks.optional_flag("momentum", raw.momentum) is not False,
        checks.number("beta", raw.beta, 0, 2),
        checks.number("eta", raw.eta, 1),
        checks.number("tolerance", raw.tolerance, 0, 1),
        checks.integer("max_iterations", raw.max_iterations, 1),
        checks.integer("retries", raw.retries, 0),
        raw.start,
        1.0 if method == "als-n" else subset,
    )
