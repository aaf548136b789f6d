"""Maps that are held as a core and a floor. Their operators are worked out on first use."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsuper._maps import expansion, pauli_channel
from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian
from qsuper._maps.operators import Sparse
from qsuper._maps.pauli_channel import NO_RATES, Rates
from qsuper._maps.paulis import qubit_count
from qsuper._maps.superoperator import Superoperator, factors_of, from_factors
from qsuper._noise import dissipators
from qsuper._noise.floor import Floor
from qsuper._noise.table import GATE_NOISES, OUTER_NOISE, inner_map
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property

_FEW_TERMS = 256  # up to here the exact rank costs little


class Floored(Superoperator):
    """Subclasses say what the floor is, and how it joins the core."""

    _core: Superoperator

    @property
    def _floor(self) -> Floor | None:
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
    """core + a dissipator on each subsystem, given as matrices (subsystems, 3, 3), + any jumps that have names."""

    _matrices: Array | None
    _jumps: tuple[Sparse, ...]
    """Each with the root of its rate folded in."""

    def __init__(self, core: Superoperator, matrices: Array | None, jumps: Sequence[Sparse] = ()) -> None:
        matrices = None if matrices is None else np.array(matrices)
        self._set(_core=core, _matrices=matrices, _jumps=tuple(jumps), dims=core.dims)

    @property
    def _floor(self) -> Floor | None:
        return None if self._matrices is None else Floor(self._matrices)

    def _expanded(self) -> tuple[Factors, float]:
        jumps = np.reshape([jump.toarray() for jump in self._jumps], (-1, self.dim, self.dim))
        whole = factors_of(self._core).plus(
            lindbladian(np.zeros((self.dim, self.dim)), Factors(jumps, np.ones(len(jumps))))
        )
        if self._matrices is not None:
            # Before release 1.3, anything but qubits had the floor of a single ladder.
            dims = (self.dim,) if len(self._matrices) == 1 else dissipators.subsystems(self.dim, self.dims)
            whole = whole.plus(dissipators.generator(self._matrices, dims))
        return canonical(lindbladian(*lindblad_parts(whole))), 0.0


class FlooredChannel(Floored):
    """A core with noise on both sides. `rates` holds each kind's under its name."""

    _rates: dict[str, Rates]

    def __init__(self, core: Superoperator, rates: dict[str, Rates]) -> None:
        self._set(_core=core, _rates={OUTER_NOISE.name: NO_RATES} | rates, dims=core.dims)

    @property
    def _floor(self) -> Floor:
        has_qubits = set(self.dims or (2,)) == {2}
        qubits = (qubit_count(self.dim) or 0) if has_qubits else 0
        local = np.zeros((qubits, 3))
        fields: dict[str, Any] = {}
        for noise in GATE_NOISES:
            rates = self._rates.get(noise.name, NO_RATES)
            local += noise.local_paulis(rates, qubits)
            fields |= noise.floor_fields(rates, qubits)
        return Floor(local, **fields)

    @cached_property
    def _parts(self) -> tuple[Factors, Rates]:
        return inner_map(factors_of(self._core), self._rates), self._rates[OUTER_NOISE.name]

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
        return FlooredChannel(from_factors(inner, self.dims)._after(first), {OUTER_NOISE.name: rates})


def core_of(superoperator: Superoperator) -> Superoperator:
    """Return the part of low rank. Without a floor it is the whole map."""
    return superoperator._core if isinstance(superoperator, Floored) else superoperator


def floor_of(superoperator: Superoperator) -> Floor | None:
    return superoperator._floor if isinstance(superoperator, Floored) else None


def named_jumps(superoperator: Superoperator) -> tuple[Sparse, ...]:
    """Return the jumps of a generator that have names, each times the root of its rate."""
    return superoperator._jumps if isinstance(superoperator, FlooredGenerator) else ()


def gate_rates(superoperator: Superoperator) -> dict[str, Rates]:
    """Return the rates of each kind of noise in a channel's floor. Any other map has none."""
    return superoperator._rates if isinstance(superoperator, FlooredChannel) else {}
