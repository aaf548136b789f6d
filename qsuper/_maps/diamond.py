"""The diamond norm from the factors, with bounds on both sides.

For orthogonal operators with weights S, the norm is the largest trace norm of G^1/2 S G^1/2 over the states rho, where
G_ab = tr(rho A_a^H A_b). Any rho gives a lower bound. Any Y >= +-S gives an upper one, the top eigenvalue of
sum Y_ba A_a^H A_b, and the gradient at rho supplies such a Y. L-BFGS on a factor of rho closes the gap. A little of the
identity in rho keeps G invertible, and a difference is orthogonalised first so that nearby maps do not cancel.
"""

import warnings
from typing import Any, Literal, overload

import numpy as np
import scipy.linalg

from qsuper._maps.factors import Factors, canonical, sum_of_products
from qsuper._maps.superoperator import as_superoperator, factors_of
from qsuper._support import checks
from qsuper._support.arrays import Array, dagger, energy, hermitian_part, inner
from qsuper._support.descent import Slope, lbfgs
from qsuper._support.linalg import matmul, times
from qsuper._support.threads import using_threads

_MAX_ITERATIONS = 5000
_STEPS_PER_UPPER_BOUND = 4


class _Bounds:
    """The best lower and upper bounds met while |G^1/2 S G^1/2|_1 is maximised over the states rho = X X^H / tr.

    S holds the weights of the orthonormal operators A_a, and G_ab = tr(rho A_a^H A_b).
    """

    def __init__(self, spectrum: Factors, tolerance: float) -> None:
        self.spectrum = spectrum
        self.tolerance = tolerance
        # A little of the maximally mixed state keeps G invertible at optima of low rank.
        self.mixing = tolerance / 4
        self.lower = 0.0
        self.upper = np.inf

    def objective(self, root: Array) -> Slope:
        """Return minus the trace norm at X = root, with its gradient, (N, N), and the dual matrix Y, (r, r).

        Every state gives a lower bound, and the best is kept.
        """
        operators, weights = self.spectrum
        count, dim, _ = operators.shape
        scale = (1 - self.mixing) / energy(root)
        images = times(operators, root).reshape(count, -1)
        gram = scale * matmul(images.conj(), images.T) + self.mixing / dim * np.eye(count)
        triangle = scipy.linalg.cholesky(gram, check_finite=False)
        eigenvalues, vectors = np.linalg.eigh((triangle * weights) @ dagger(triangle))
        trace_norm = float(abs(eigenvalues).sum())
        self.lower = max(self.lower, trace_norm)

        dual_vectors = scipy.linalg.solve_triangular(triangle, vectors, check_finite=False)
        dual = (dual_vectors * abs(eigenvalues)) @ dagger(dual_vectors)
        ascent = sum_of_products(operators, matmul(dual.T, images).reshape(operators.shape))
        radial_part = inner(root, ascent) / energy(root) * root
        gradient = -2 * scale * (ascent - radial_part)
        return Slope(-trace_norm, gradient, lambda direction: direction * (energy(root) / 2 / trace_norm), dual)

    def certify(self, dual: Array) -> None:
        """Tighten the upper bound with a dual matrix Y, (r, r).

        Any Y above both S and -S gives an upper bound. A shift makes up for what rounding leaves it short of that.
        """
        operators, weights = self.spectrum
        slack = min(np.linalg.eigvalsh(dual + sign * np.diag(weights))[0] for sign in (1, -1))
        feasible = dual + max(0.0, -slack) * np.eye(len(weights))
        gradient = sum_of_products(operators, matmul(feasible.T, self.spectrum.rows).reshape(operators.shape))
        bound = float(np.linalg.eigvalsh(hermitian_part(gradient))[-1])
        self.upper = min(self.upper, bound)

    def finished(self, slope: Slope, _expected: float, losses: list[float]) -> bool:
        """Return whether the bounds agree within the tolerance. The upper one is renewed every few steps."""
        if len(losses) % _STEPS_PER_UPPER_BOUND == 1:
            self.certify(slope.extra)
        return self.upper - self.lower <= self.tolerance * self.lower


@overload
def diamond_norm(superoperator: Any, *, tolerance: float = ..., bounds: Literal[False] = ...) -> float: ...
@overload
def diamond_norm(superoperator: Any, *, tolerance: float = ..., bounds: Literal[True]) -> tuple[float, float]: ...
def diamond_norm(superoperator: Any, *, tolerance: float = 1e-5, bounds: bool = False) -> float | tuple[float, float]:
    """Return the largest trace norm of (K (x) id)(rho) over states. For a distance, pass `first - second`.

    The result is a lower bound within the relative `tolerance` of an upper bound; a warning says if
    the gap stayed wider. With bounds=True both are returned, as (lower, upper).

    >>> from qsuper import Superoperator
    >>> identity, flip = Superoperator([np.eye(2)]), Superoperator([[[0, 1], [1, 0]]])
    >>> round(diamond_norm(identity - flip), 4)
    2.0
    """
    tolerance = checks.number("tolerance", tolerance, 1e-10, 0.5)
    spectrum = canonical(factors_of(as_superoperator("superoperator", superoperator)))
    if spectrum.size == 0:
        return (0.0, 0.0) if bounds else 0.0
    scale = float(abs(spectrum.weights[0]))
    search = _Bounds(spectrum.scaled(1 / scale), tolerance)
    with using_threads():
        descent = lbfgs(search.objective, np.eye(spectrum.dim, dtype=complex), search.finished, _MAX_ITERATIONS)
        search.certify(descent.slope.extra)
    lower = scale * search.lower
    upper = scale * max(search.upper, search.lower)
    if bounds:
        return lower, upper
    if upper - lower > tolerance * lower:
        message = (
            f"The diamond norm lies between {lower:.10g} and {upper:.10g}, a gap above the tolerance {tolerance:g}."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return lower
