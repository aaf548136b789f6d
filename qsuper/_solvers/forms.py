"""The sets of maps that a fit may range over: general, channels and Lindbladians."""

import numpy as np
import scipy.linalg

from qsuper._sensing.protocol import Metric
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.linalg import matmul, times
from qsuper._values.factors import Factors, canonical, lindblad_parts, lindbladian, sum_of_products


class Form:
    """Any map that preserves Hermiticity. Points are canonical factors."""

    smallest = 1
    constrained = False
    """Whether operators have positive weights and steps must keep the trace."""

    def project(self, spectrum: Factors, size: int) -> Factors:
        """A point of at most this rank, near a map in canonical form."""
        return spectrum.take(slice(size))

    def adopt(self, spectrum: Factors) -> Factors:
        """The point of this form that a general estimate stands for."""
        return self.project(spectrum, spectrum.size)

    def partners(self, point: Factors) -> Array:
        """Orthonormal operators Y such that the tangent space is the Hermitian parts of sum_a D_a rho Y_a^H."""
        return point.operators

    def parameters(self, dim: int, size: int) -> int:
        return 2 * size * dim**2 - size**2

    def largest(self, dim: int, values: int) -> int:
        sizes = np.arange(self.smallest, dim**2 + self.smallest)
        return self.smallest - 1 + int(np.count_nonzero(self.parameters(dim, sizes) <= values))  # type: ignore[arg-type]


class ChannelForm(Form):
    constrained = True

    def project(self, spectrum: Factors, size: int) -> Factors:
        kraus = spectrum.take(spectrum.weights > 0).take(slice(size)).roots()
        if len(kraus) == 0:
            kraus = np.eye(spectrum.dim, dtype=complex)[None]
        total = sum_of_products(kraus, kraus)
        eigenvalues, vectors = np.linalg.eigh(total)
        if eigenvalues[0] > 1e-2 * eigenvalues[-1]:
            kraus = times(kraus, matmul(vectors * eigenvalues**-0.5, dagger(vectors)))
        else:
            kraus = scipy.linalg.polar(kraus.reshape(-1, spectrum.dim))[0].reshape(kraus.shape)
        return canonical(Factors(kraus, np.ones(len(kraus))))

    def parameters(self, dim: int, size: int) -> int:
        return super().parameters(dim, size) - dim**2


class LindbladForm(Form):
    """Points hold two terms for the drift, then the jumps."""

    smallest = 2
    constrained = True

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

    def partners(self, point: Factors) -> Array:
        return np.concatenate([np.eye(point.dim)[None] / point.dim**0.5, point.operators[2:]])

    def parameters(self, dim: int, size: int) -> int:
        return (2 * size - 3) * (dim**2 - 1) - (size - 2) ** 2


FORMS = {"general": Form(), "channel": ChannelForm(), "lindbladian": LindbladForm()}


class Preconditioner:
    """Divides by the frame of the input states and, under a constraint, keeps to steps that preserve the trace."""

    def __init__(self, metric: Metric, partners: Array, constrained: bool) -> None:
        (self._inverse, self.root), self._partners, self._constrained = metric, partners, constrained
        if constrained:
            total = sum_of_products(partners, partners)
            eigenvalues, self._vectors = scipy.linalg.eigh(total, hermitian_part(self._inverse))
            self._sums = np.maximum(eigenvalues[:, None] + eigenvalues, 1e-12 * eigenvalues[-1])

    def multiplier(self, gradient: Array) -> Array:
        """The Lagrange multiplier of trace preservation, from a Lyapunov equation."""
        vectors, leak = self._vectors, matmul(sum_of_products(self._partners, gradient), self._inverse)
        solved = matmul(matmul(dagger(vectors), leak + dagger(leak)), vectors) / self._sums
        return matmul(matmul(vectors, solved), dagger(vectors))

    def __call__(self, gradient: Array) -> tuple[Array, Array]:
        """The gradient without its part across the constraint, and the step that it suggests."""
        if self._constrained:
            gradient = gradient - times(self._partners, self.multiplier(gradient))
        return gradient, times(gradient, self._inverse)
