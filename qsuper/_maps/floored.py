"""A map that is held as a core and a floor."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from qsuper._maps import expansion, floor
from qsuper._maps.factors import Factors
from qsuper._maps.superoperator import Superoperator
from qsuper._support.arrays import Array

_FEW_TERMS = 256  # up to here the exact rank costs little


class Floored(Superoperator):
    """floor∘core for a channel, or floor + core for a generator. Its operators are worked out on first use."""

    _core: Superoperator
    _blocks: Array

    def __init__(self, core: Superoperator, blocks: Array) -> None:
        self._set(_core=core, _blocks=np.array(blocks), dims=core.dims)

    @cached_property
    def _expansion(self) -> tuple[Factors, float]:
        (operators, weights), left_out = expansion.expanded(*self._parts)
        whole = Superoperator._from_factors(Factors(operators * self.dim**0.5, weights / self.dim))
        return whole._factors, left_out

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_expansion"}

    @property
    def _parts(self) -> tuple[Factors, Array]:
        return self._core._factors, self._blocks

    @property
    def _factors(self) -> Factors:
        factors, left_out = self._expansion
        if left_out:
            warnings.warn(
                f"The map has about {self.rank:,} operators. Only the strongest {factors.size:,} are used here, which "
                f"leaves out {left_out:.2g} of its weight. Its core and floor hold all of it.",
                stacklevel=3,
            )
        return factors

    @property
    def operators(self) -> Array:  # type: ignore[override]
        return self._factors.operators

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self._factors.weights

    @property
    def dim(self) -> int:
        return self._core.dim

    @property
    def rank(self) -> int:
        if floor.is_dissipator(self._blocks) or (count := self._term_count) <= _FEW_TERMS:
            return self._expansion[0].size
        return count

    @property
    def _term_count(self) -> int:
        return expansion.term_count(self._core._factors, self._blocks.ravel())

    def apply(self, rho: Any) -> Array:
        if floor.is_dissipator(self._blocks):
            return super().apply(rho)
        image = self._core.apply(rho)
        return floor.applied(self._blocks.ravel(), image.reshape(-1, self.dim, self.dim)).reshape(image.shape)

    def to_choi(self) -> Array:
        if floor.is_dissipator(self._blocks):
            return super().to_choi()
        return expansion.whole_choi(self._core._factors, self._blocks.ravel())

    def _scaled(self, factor: float) -> Superoperator:
        if floor.is_dissipator(self._blocks):
            return super()._scaled(factor)
        return Floored(self._core._scaled(factor), self._blocks)

    def _after(self, first: Superoperator) -> Superoperator:
        if floor.is_dissipator(self._blocks):
            return super()._after(first)
        return Floored(self._core._after(first), self._blocks)
