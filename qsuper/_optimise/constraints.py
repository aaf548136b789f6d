"""The sets of maps that a fit may range over: general, channels and Lindbladians."""

from bisect import bisect_right
from functools import partial

import numpy as np

from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian, sum_of_products
from qsuper._optimise.parametrisations import HamiltonianAndJumps, Isometry, Parametrisation, nearest_isometry
from qsuper._support.arrays import dagger
from qsuper._support.linalg import matmul, times


class Constraint:
    """Any map that preserves Hermiticity. Cores are canonical factors, and `size` is a rank."""

    name = "general"
    smallest = 1
    is_physical = False
    """Whether operators have positive weights and steps must keep the trace."""

    def project(self, spectrum: Factors, size: int) -> Factors:
        """A core of at most this rank, near a map in canonical form."""
        return spectrum.take(slice(size))

    def adopt(self, spectrum: Factors) -> Factors:
        """The core that a general estimate stands for."""
        return self.project(spectrum, spectrum.size)

    def reported(self, core: Factors) -> Factors:
        """A core as the user gets it: canonical, and exactly within the constraint."""
        return core

    def around(self, core: Factors) -> Parametrisation:
        return Parametrisation(core.roots(), np.where(core.weights < 0, -1.0, 1.0))

    def parameter_count(self, dim: int, size: int) -> int:
        return 2 * size * dim**2 - size**2

    def largest(self, dim: int, values: int) -> int:
        """The highest rank whose parameters do not outnumber the values."""
        sizes = range(self.smallest, dim**2 + self.smallest)
        return self.smallest - 1 + bisect_right(sizes, values, key=partial(self.parameter_count, dim))

    def full_rank(self, dim: int) -> int:
        return dim**2 + self.smallest - 1


class Channel(Constraint):
    """Completely positive and trace preserving."""

    name = "channel"
    is_physical = True

    def project(self, spectrum: Factors, size: int) -> Factors:
        kraus = spectrum.take(spectrum.weights > 0).take(slice(size)).roots()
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
        kraus = spectrum.take(spectrum.weights > 0).take(slice(size)).roots()
        if len(kraus) == 0:
            return super().project(spectrum, size)
        eigenvalues, vectors = np.linalg.eigh(sum_of_products(kraus, kraus))
        kraus = times(kraus, matmul(vectors * np.maximum(eigenvalues, 1) ** -0.5, dagger(vectors)))
        return canonical(Factors(kraus, np.ones(len(kraus))))

    def reported(self, core: Factors) -> Factors:
        return self.adopt(core)

    def around(self, core: Factors) -> Parametrisation:
        return Constraint.around(self, core)

    def parameter_count(self, dim: int, size: int) -> int:
        return Constraint.parameter_count(self, dim, size)


class Lindbladian(Constraint):
    """Cores hold two terms for the drift, then the jumps."""

    name = "lindbladian"
    smallest = 2
    is_physical = True

    def project(self, spectrum: Factors, size: int) -> Factors:
        hamiltonian, jumps = lindblad_parts(spectrum)
        return lindbladian(hamiltonian, jumps.take(jumps.weights > 0).take(slice(max(size - 2, 0))))

    def adopt(self, spectrum: Factors) -> Factors:
        """A drift in the span of the identity and the jumps adds one to the rank, not two.

        Noise leaves the dissipator with eigenvalues of both signs, so a jump must stand out from the negative ones.
        """
        rates = lindblad_parts(spectrum)[1].weights
        clear = np.count_nonzero(rates > 10 * max(-rates.min(initial=0), 1e-9 * abs(spectrum.weights).max(initial=0)))
        return self.project(spectrum, spectrum.size + bool(clear >= spectrum.size - 1 > 0))

    def reported(self, core: Factors) -> Factors:
        return canonical(core)

    def around(self, core: Factors) -> Parametrisation:
        hamiltonian, jumps = lindblad_parts(core)
        return HamiltonianAndJumps(hamiltonian, jumps.roots())

    def parameter_count(self, dim: int, size: int) -> int:
        return (2 * size - 3) * (dim**2 - 1) - (size - 2) ** 2


CONSTRAINTS = {kind.name: kind for kind in (Constraint(), Channel(), Lindbladian())}
