"""The extreme eigenvectors of back-projected values, without their N^2 x N^2 matrix."""

from collections.abc import Callable

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._support.arrays import Array, complex_normal, dagger
from qsuper._support.krylov import ritz_pairs
from qsuper._support.linalg import times
from qsuper.sensing._operators.preconditioner import Preconditioner

_LANCZOS_STEPS = 12


def leading_operators(
    back_project: Callable[[Array], Array],
    metric: Preconditioner,
    known: Array,
    count: int,
    positive: bool,
    rng: np.random.Generator,
) -> Factors:
    """Return up to `count` eigenvectors of a back-projection, as operators weighted by their eigenvalues.

    They lie outside the span of `known`, (r, N, N), in the metric of the inputs. The largest eigenvalues are taken if
    `positive`, and else the largest in size.
    """
    dim = known.shape[-1]
    root, inverse_root = metric.halves
    known_rows = times(known, root).reshape(len(known), dim**2)
    span = np.linalg.qr(known_rows.T)[0].T

    def outside(operator: Array) -> Array:
        overlaps = (span @ operator.ravel().conj()).conj()
        return operator - (overlaps @ span).reshape(operator.shape)

    def whitened(vector: Array) -> Array:
        operator = times(outside(vector), dagger(inverse_root))
        return outside(times(back_project(operator), inverse_root))

    steps = min(_LANCZOS_STEPS + 4 * count, max(dim**2 - len(span), 1))
    start = outside(complex_normal(rng, 1, dim, dim))
    eigenvalues, vectors = ritz_pairs(whitened, start, steps)
    best = np.argsort(-eigenvalues if positive else -abs(eigenvalues))[:count]
    return Factors(times(vectors[best, 0], dagger(inverse_root)), eigenvalues[best])
