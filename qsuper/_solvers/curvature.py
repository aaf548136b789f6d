"""Three ways to turn a gradient into a step, from the cheapest to the most exact."""

from collections.abc import Callable
from itertools import islice, pairwise

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from qsuper._maps.factors import sum_of_products
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._solvers.objective import Site
from qsuper._solvers.sides import inverse_of
from qsuper._support.arrays import Array, Scaled, dagger, hermitian_part, narrowed, widened
from qsuper._support.linalg import matmul, times

_MAX_INNER_STEPS = 100
_FAST = 0.6
_WORTH_NARROWING = 64  # the dimension from which a guess works in single precision
_SINGLE_RANGE = 1e10
_FORCING = 1e-4  # an inner step that adds less than this share of the gain is lost in the outer step's own error


def damping(site: Site) -> Array:
    """The curvature that each operator has from entering the map squared, which the Fisher information lacks.

    It vanishes at the optimum for an operator that is needed, and is all that holds one that is dying away.
    """
    gradient, chart = site.steps(site.gradient), site.chart
    slopes = np.vecdot(gradient.reshape(len(gradient), -1), site.frame.divide(gradient).reshape(len(gradient), -1)).real
    strengths = np.maximum(chart.overlaps.diagonal().real, 1e-300, dtype=float)
    sizes = np.sqrt(np.maximum(slopes, 0) / strengths / site.frame.mean) / 2
    sizes[: chart.linear_slots] = 0
    return sizes


def _mixing(site: Site, dampings: Array | float) -> Array:
    """The inverse of the partners' Gram matrix: a weak operator needs a long step to move the map."""
    overlaps = site.chart.overlaps
    ridge = max(1e-12, 10 * float(np.finfo(overlaps.dtype).eps)) * overlaps.diagonal().real.astype(float)
    return np.linalg.inv(overlaps + np.diag(ridge + 1e-300 + dampings)).astype(overlaps.dtype)


def _mixed(mixing: Array, stack: Array) -> Array:
    return matmul(mixing.astype(stack.dtype), stack.reshape(len(stack), -1)).reshape(stack.shape)


class FrameGuess:
    """The inverse curvature of an even design with the same input states. Without `dampings`, the floor stays fixed."""

    def __init__(self, site: Site, dampings: Array | None = None) -> None:
        self._site, self._mixing = site, _mixing(site, 0.0 if dampings is None else dampings)
        self._sides = np.zeros((site.sides.length,) * 2)
        if site.sides.length and dampings is not None:
            jacobian = site.sides.jacobian
            self._sides = inverse_of(jacobian @ site.side_fisher() @ jacobian.T + site.sides.curvature(site.ascent))

    def __call__(self, gradient: Array) -> Array:
        site, direction = self._site, np.empty_like(gradient)
        site.steps(direction)[:] = self._core(site.steps(gradient))
        direction[site.core_length :] = self._sides @ gradient[site.core_length :]
        return direction

    def _core(self, gradient: Array) -> Array:
        return _mixed(self._mixing, self._site.frame.divide(gradient))


class ConstrainedGuess(FrameGuess):
    """The same guess with the constraint solved exactly, by a Lyapunov equation. It takes any gradient."""

    def __init__(self, site: Site, dampings: Array | None = None) -> None:
        super().__init__(site, dampings)
        self._is_exact = site.chart.keeps_trace and site.frame.is_uniform
        if not self._is_exact:
            return
        (half, inverse_half), self._rough = site.frame.halves, site.chart.partners.shape[-1] >= _WORTH_NARROWING
        whitened = times(site.chart.partners, half)
        eigenvalues, vectors = np.linalg.eigh(hermitian_part(sum_of_products(whitened, _mixed(self._mixing, whitened))))
        self._into, into_unit = narrowed(matmul(inverse_half, vectors), self._rough)
        self._out_of = dagger(self._into)
        self._partners, unit = narrowed(times(whitened, vectors), self._rough)
        self._narrow_mixing, mixing_unit = narrowed(self._mixing, self._rough)
        self._mixed = _mixed(self._narrow_mixing, self._partners)
        sums = np.maximum(eigenvalues[:, None] + eigenvalues, 1e-12 * eigenvalues[-1])
        self._over_sums = (unit**2 * mixing_unit / sums).astype(self._into.real.dtype)
        self._unit = into_unit**2 * mixing_unit

    def _core(self, gradient: Array) -> Array:
        if not self._is_exact:
            return self._site.chart.tangent(super()._core(self._site.chart.cotangent(gradient)))
        narrow, unit = narrowed(gradient, self._rough)
        step = _mixed(self._narrow_mixing, times(narrow, self._into))
        leak = sum_of_products(self._partners, step)
        step -= times(self._mixed, (leak + dagger(leak)) * self._over_sums)
        return Scaled(times(step, self._out_of), unit * self._unit).like(gradient)


class IteratedFisher:
    """Solves with the Fisher information by conjugate gradients, until only `negligible(gain)` is left."""

    def __init__(self, site: Site, negligible: Callable[[float], float]) -> None:
        self._site, self._negligible, dampings = site, negligible, damping(site)
        self._guess, self._rough = ConstrainedGuess(site, dampings), _solves_in_single(site)
        self._diagonal = _diagonal_damping(site, dampings).astype(np.float32 if self._rough else float)
        self._sides = site.sides.curvature(site.ascent)
        self.settled, self.cost = False, 0

    def _curvature(self, direction: Array) -> Array:
        image, split = self._site.fisher(direction), self._site.core_length
        image[:split] += self._diagonal * direction[:split]
        image[split:] += self._sides @ direction[split:]
        return image

    def __call__(self, gradient: Array) -> Array:
        side, unit = narrowed(gradient, self._rough)
        solution, gains = np.zeros_like(side), []
        self.settled = True
        for iterate in islice(conjugate_gradients(self._curvature, side, self._guess), _MAX_INNER_STEPS):
            solution = iterate.solution
            gains.append(iterate.gain * unit**2)
            recent = _still_to_gain(gains)
            self.settled = len(gains) > 1 and recent <= self._negligible(sum(gains))
            if self.settled or recent <= _FORCING * sum(gains):
                break
        self.cost += len(gains)
        return widened(solution, unit)


def _solves_in_single(site: Site) -> bool:
    """Where the values are in single precision anyway, and the factors of the curvature lie well within its range."""
    model = site.objective.model
    if not model.takes_single_steps or model.dim < _WORTH_NARROWING or site.sides.length:
        return False
    return all(
        1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in (site.frame.mean, *site.chart.overlaps.diagonal().real)
    )


def _still_to_gain(gains: list[float]) -> float:
    """The tail of a geometric series while the gains fall fast. Slow ones hide much, so then a growing window."""
    ratios = [later / earlier for earlier, later in pairwise(gains)]
    if len(ratios) > 1 and (ratio := max(ratios)) < _FAST:
        return gains[-1] * ratio / (1 - ratio)
    return sum(gains[-1 - len(gains) // 5 :])


def _diagonal_damping(site: Site, dampings: Array) -> Array:
    return np.repeat(dampings * site.frame.mean, 2 * site.chart.partners[0].size)


class DenseFisher:
    """The Fisher information as a matrix. It may serve several sites, and `caution` shortens its steps."""

    def __init__(self, site: Site) -> None:
        # The sides are held in linear coordinates, in which their information changes least.
        basis, partners = site.sides.basis(), site.chart.partners
        sides = [site.sides.change(np.zeros_like(partners), row) for row in basis]
        spread = np.eye(site.core_length + len(basis), site.length)
        spread[site.core_length :, site.core_length :] = basis
        self._fisher = spread.T @ site.fisher_matrix(site.chart.tangents(), sides) @ spread

    def at(self, site: Site, caution: float) -> Callable[[Array], Array]:
        matrix = self._fisher.copy()
        split, jacobian = site.core_length, site.sides.jacobian
        matrix[split:] = jacobian @ matrix[split:]
        matrix[:, split:] = matrix[:, split:] @ jacobian.T
        matrix[split:, split:] += site.sides.curvature(site.ascent)
        diagonal = matrix.reshape(-1)[:: site.length + 1]
        diagonal[:split] += _diagonal_damping(site, damping(site))
        scales = np.sqrt(diagonal)
        scales[:split] = np.maximum(scales[:split], 1e-8 * np.sort(scales[:split])[split // 2])
        scales[scales == 0] = np.inf
        matrix *= np.outer(1 / scales, 1 / scales)
        diagonal += caution
        factor, pivots, _ = dgetrf(matrix.T, overwrite_a=True)  # lu_factor's checks would take as long again

        def solve(gradient: Array) -> Array:
            return site.tangent(dgetrs(factor, pivots, gradient / scales)[0] / scales)

        return solve
