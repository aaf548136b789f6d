"""Maps that are held as a core and a floor. Their operators are worked out on first use."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from qsuper._maps import dissipators, expansion, pauli_channel
from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian
from qsuper._maps.floor import Floor
from qsuper._maps.inner_noise import inner_map
from qsuper._maps.pauli_channel import DEPOLARISATION, NO_RATES, Rates, local_terms
from qsuper._maps.paulis import LETTERS, digits, qubit_count, spell
from qsuper._maps.superoperator import Superoperator, factors_of, from_factors
from qsuper._support.arrays import Array

_FEW_TERMS = 256  # up to here the exact rank costs little


def _labelled(rates: Rates, qubits: int) -> dict[str, float]:
    """Those above zero, the largest first."""
    order = np.argsort(-rates.values, kind="stable")[: np.count_nonzero(rates.values)]
    return dict(zip(spell(digits(rates.terms[order], 4, qubits), LETTERS), rates.values[order].tolist(), strict=True))


class Floored(Superoperator):
    """Subclasses say what the floor is, and how it joins the core."""

    _core: Superoperator

    @property
    def _floor(self) -> Floor:
        raise NotImplementedError

    def _expanded(self) -> tuple[Factors, float]:
        """The whole map in canonical form, and the share of its weight that is left out."""
        raise NotImplementedError

    @cached_property
    def _expansion(self) -> tuple[Factors, float]:
        (operators, weights), left_out = self._expanded()
        whole = from_factors(Factors(operators * self.dim**0.5, weights / self.dim))
        return factors_of(whole), left_out

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_expansion", "_parts")}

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


class FlooredGenerator(Floored):
    """core + a dissipator on each qubit, given as matrices (qubits, 3, 3)."""

    _matrices: Array

    def __init__(self, core: Superoperator, matrices: Array) -> None:
        self._set(_core=core, _matrices=np.array(matrices), dims=core.dims)

    @property
    def _floor(self) -> Floor:
        return Floor(self._matrices)

    def _expanded(self) -> tuple[Factors, float]:
        whole = factors_of(self._core).plus(dissipators.generator(self._matrices, self.dim))
        return canonical(lindbladian(*lindblad_parts(whole))), 0.0


class FlooredChannel(Floored):
    """pauli∘decay∘core∘before. `rates` holds the three under those names, and may lack the inner two."""

    _rates: dict[str, Rates]

    def __init__(self, core: Superoperator, rates: dict[str, Rates]) -> None:
        self._set(_core=core, _rates=rates, dims=core.dims)

    @property
    def _floor(self) -> Floor:
        rates = self._rates["pauli"].dense(self.dim**2)
        qubits = (qubit_count(self.dim) or 0) * (set(self.dims or (2,)) == {2})
        decay = self._rates.get("decay", NO_RATES).dense(qubits)
        local = rates[local_terms(qubits)].reshape(-1, 3) + decay[:, None] * [1 / 4, 1 / 4, 0]
        after, before = self._rates["pauli"], self._rates.get("before", NO_RATES)
        correlated = Rates(*(part[pauli_channel.weights_of(after.terms) > 1] for part in after))
        return Floor(
            local, float(rates[DEPOLARISATION]), _labelled(correlated, qubits), _labelled(before, qubits), decay
        )

    @cached_property
    def _parts(self) -> tuple[Factors, Rates]:
        return inner_map(factors_of(self._core), self._rates), self._rates["pauli"]

    def _expanded(self) -> tuple[Factors, float]:
        return expansion.expanded(*self._parts)

    @property
    def rank(self) -> int:
        count = expansion.term_count(*self._parts)
        return self._expansion[0].size if count <= _FEW_TERMS else count

    def apply(self, rho: Any) -> Array:
        inner, rates = self._parts
        image = from_factors(inner).apply(rho)
        return pauli_channel.applied(rates, image.reshape(-1, self.dim, self.dim)).reshape(image.shape)

    def to_choi(self) -> Array:
        return expansion.whole_choi(*self._parts)

    def _scaled(self, factor: float) -> Superoperator:
        return FlooredChannel(self._core._scaled(factor), self._rates)

    def _after(self, first: Superoperator) -> Superoperator:
        inner, rates = self._parts
        return FlooredChannel(from_factors(inner, self.dims)._after(first), {"pauli": rates})
