"""The floor of a generator, as a part of its core's stage."""

import numpy as np

from qsuper._stages.blocks import Change, CoreStep, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger


class WithDissipators(Stage):
    """y = core(x) + sum_k rate_k (J_k x J_k^H - {J_k^H J_k, x} / 2), for fixed jumps J, (K, N, N).

    A rate is a step of the core beside further Kraus operators: J_k beside J_k, and -J_k^H J_k beside the identity.
    `whole` is the stage of the sum.
    """

    def __init__(self, whole: Stage, name: str, jumps: Array) -> None:
        self.names = ("core", name)
        self._name = name
        self._whole, self._jumps, self._dampings = whole, jumps, dagger(jumps) @ jumps
        self._kraus = np.concatenate([np.eye(jumps.shape[-1])[None], jumps])

    def apply(self, x: Array) -> Array:
        return self._whole.apply(x)

    def dual(self, w: Array) -> Array:
        return self._whole.dual(w)

    def derivative(self, change: Change, x: Array) -> Array:
        steps = [change["core"]] if "core" in change else []
        if (rates := change.get(self._name)) is not None:
            moving = np.r_[True, rates != 0]
            own = np.concatenate([-np.tensordot(rates, self._dampings, 1)[None], rates[:, None, None] * self._jumps])
            steps.append(CoreStep(own[moving], self._kraus[moving]))
        return self._whole.derivative({"core": CoreStep(*map(np.concatenate, zip(*steps, strict=True)))}, x)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        gradient = self._whole.adjoint(w, x)
        slopes = gradient["core"](self._kraus)
        rates = (self._jumps.conj() * slopes[1:] - self._dampings.conj() * slopes[0]).real.sum(axis=(1, 2))
        return gradient | {self._name: rates}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        images = np.stack([self.derivative({self._name: unit}, x) for unit in np.eye(len(self._jumps))], axis=2)
        return self._whole.jacobian(w, x, kraus) | {self._name: (w.swapaxes(0, 1) @ images).swapaxes(0, 1)}
