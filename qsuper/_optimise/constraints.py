"""The sets of maps that a fit may range over: general, channels and Lindbladians."""

from bisect import bisect_right
from functools import partial

import numpy as np

from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian, sum_of_products
from qsuper._optimise.parametrisations import HamiltonianAndJumps, Isometry, Parametrisation, nearest_isometry
from qsuper._support.arrays import dagger
from qsuper._support.linalg import matmul, times


def _strongest_positive(spectrum: Factors, count: int) -> Factors:
    """Return the first `count` operators of positive weight, of a map in canonical form."""
    return spectrum.take(np.flatnonzero(spectrum.weights > 0)[:count])


class Constraint:
    """Any map that preserves Hermiticity. Cores are canonical factors, and `size` is a rank."""

    name = "general"
    smallest = 1
    is_physical = False
    """Whether operators have positive weights and steps must keep the trace."""

    def project(self, spectrum: Factors, size: int) -> Factors:
        """Return a core of at most this rank that obeys the constraint, near a map in canonical form."""
        return spectrum.take(slice(size))

    def adopt(self, spectrum: Factors) -> Factors:
        """Return the core within the constraint that an unconstrained estimate stands for."""
        return self.project(spectrum, spectrum.size) if self.is_physical else spectrum

    def reported(self, core: Factors) -> Factors:
        """Return a core as the user gets it: canonical, and exactly within the constraint."""
        return core

    def around(self, core: Factors) -> Parametrisation:
        """Return the coordinates in which to take steps from this core."""
        signs = np.where(core.weights < 0, -1.0, 1.0)
        return Parametrisation(core.roots(), signs)

    def parameter_count(self, dim: int, size: int) -> int:
        """Return the number of real parameters of a core of this rank."""
        return 2 * size * dim**2 - size**2

    def largest(self, dim: int, values: int) -> int:
        """Return the highest rank whose parameters do not outnumber the values."""
        sizes = range(self.smallest, dim**2 + self.smallest)
        return self.smallest - 1 + bisect_right(sizes, values, key=partial(self.parameter_count, dim))

    def full_rank(self, dim: int) -> int:
        """Return the rank at which a core can be any map within the constraint."""
        return dim**2 + self.smallest - 1


class Channel(Constraint):
    """Completely positive and trace preserving."""

    name = "channel"
    is_physical = True

    def project(self, spectrum: Factors, size: int) -> Factors:
        kraus = _strongest_positive(spectrum, size).roots()
        if len(kraus) == 0:
            kraus = np.eye(spectrum.dim, dtype=complex)[None]
        return canonical(Factors(nearest_isometry(kraus), np.ones(len(kraus))))

    def around(self, core: Factors) -> Parametrisation:
        return Isometry(core.roots())

    def parameter_count(self, dim: int, size: int) -> int:
        return super().parameter_count(dim, size) - dim**2


class LossyChannel(Channel):
    """Channels that may lose trace. The counts of lost shots keep them from gaining any, so steps need not."""

    def project(self, spectrum: Factors, size: int) -> Factors:
        """Return the strongest positive operators, scaled down on the states whose trace they would raise."""
        kraus = _strongest_positive(spectrum, size).roots()
        if len(kraus) == 0:
            return super().project(spectrum, size)
        eigenvalues, vectors = np.linalg.eigh(sum_of_products(kraus, kraus))
        shrinkage = matmul(vectors * np.maximum(eigenvalues, 1) ** -0.5, dagger(vectors))
        kraus = times(kraus, shrinkage)
        return canonical(Factors(kraus, np.ones(len(kraus))))

    def reported(self, core: Factors) -> Factors:
        return self.adopt(core)

    def around(self, core: Factors) -> Parametrisation:
        return Constraint.around(self, core)

    def parameter_count(self, dim: int, size: int) -> int:
        return Constraint.parameter_count(self, dim, size)


class Lindbladian(Constraint):
    """Generators of channels. A core holds two terms for the drift, and then the jumps."""

    name = "lindbladian"
    smallest = 2
    is_physical = True

    def project(self, spectrum: Factors, size: int) -> Factors:
        hamiltonian, jumps = lindblad_parts(spectrum)
        return lindbladian(hamiltonian, _strongest_positive(jumps, max(size - 2, 0)))

    def adopt(self, spectrum: Factors) -> Factors:
        """Return the Lindbladian that an unconstrained estimate stands for. Its rank may be one higher.

        A drift in the span of the identity and the jumps adds one to the estimate's rank, not two. Noise leaves the
        dissipator with eigenvalues of both signs, so a jump must stand out from the negative ones.
        """
        hamiltonian, jumps = lindblad_parts(spectrum)
        noise = -jumps.weights.min(initial=0)
        rounding = 1e-9 * abs(spectrum.weights).max(initial=0)
        clear_jumps = int(np.count_nonzero(jumps.weights > 10 * max(noise, rounding)))
        drift_adds_one = clear_jumps >= spectrum.size - 1 > 0
        return lindbladian(hamiltonian, _strongest_positive(jumps, max(spectrum.size - 2 + drift_adds_one, 0)))

    def reported(self, core: Factors) -> Factors:
        return canonical(core)

    def around(self, core: Factors) -> Parametrisation:
        hamiltonian, jumps = lindblad_parts(core)
        return HamiltonianAndJumps(hamiltonian, jumps.roots())

    def parameter_count(self, dim: int, size: int) -> int:
        return (2 * size - 3) * (dim**2 - 1) - (size - 2) ** 2


CONSTRAINTS = {kind.name: kind for kind in (Constraint(), Channel(), Lindbladian())}
