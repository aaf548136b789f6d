"""The sets of maps that a fit may range over: general, channels and Lindbladians."""

from bisect import bisect_right
from functools import partial

import numpy as np
import scipy.linalg

from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian, sum_of_products
from qsuper._solvers.charts import ChannelChart, Chart, LindbladChart
from qsuper._support.arrays import dagger
from qsuper._support.linalg import matmul, times


class Form:
    """Any map that preserves Hermiticity. Points are canonical factors."""

    name = "general"
    smallest = 1
    constrained = False
    """Whether operators have positive weights and steps must keep the trace."""

    def project(self, spectrum: Factors, size: int) -> Factors:
        """A point of at most this rank, near a map in canonical form."""
        return spectrum.take(slice(size))

    def adopt(self, spectrum: Factors) -> Factors:
        """The point of this form that a general estimate stands for."""
        return self.project(spectrum, spectrum.size)

    def reported(self, core: Factors) -> Factors:
        """A point as the user gets it: canonical, and exactly of this form."""
        return core

    def chart(self, core: Factors) -> Chart:
        return Chart(core.roots(), np.where(core.weights < 0, -1.0, 1.0))

    def parameters(self, dim: int, size: int) -> int:
        return 2 * size * dim**2 - size**2

    def largest(self, dim: int, values: int) -> int:
        """The highest rank whose parameters do not outnumber the values."""
        sizes = range(self.smallest, dim**2 + self.smallest)
        return self.smallest - 1 + bisect_right(sizes, values, key=partial(self.parameters, dim))

    def full_rank(self, dim: int) -> int:
        return dim**2 + self.smallest - 1


class ChannelForm(Form):
    name = "channel"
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

    def chart(self, core: Factors) -> Chart:
        return ChannelChart(core.roots())

    def parameters(self, dim: int, size: int) -> int:
        return super().parameters(dim, size) - dim**2


class LossyForm(ChannelForm):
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

    def chart(self, core: Factors) -> Chart:
        return Form.chart(self, core)

    def parameters(self, dim: int, size: int) -> int:
        return Form.parameters(self, dim, size)


class LindbladForm(Form):
    """Points hold two terms for the drift, then the jumps."""

    name = "lindbladian"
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

    def reported(self, core: Factors) -> Factors:
        return canonical(core)

    def chart(self, core: Factors) -> Chart:
        hamiltonian, jumps = lindblad_parts(core)
        return LindbladChart(hamiltonian, jumps.roots())

    def parameters(self, dim: int, size: int) -> int:
        return (2 * size - 3) * (dim**2 - 1) - (size - 2) ** 2


FORMS = {form.name: form for form in (Form(), ChannelForm(), LindbladForm())}
