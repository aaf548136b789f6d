"""The random design: one observable for each state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsuper._designs.design import Design
from qsuper._designs.hermitians import Hermitians, parse_hermitians
from qsuper._maps import paulis
from qsuper._maps.paulis import planned_size
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed, complex_normal, hermitian_part
from qsuper._support.memory import require_memory
from qsuper._support.objects import finest_dims, split_dims

_PAIRS_PER_UNKNOWN = 3.5


class PairDesign(Design):
    """Values tr(O_m K(rho_m)), of shape (M,): the paper's random design.

    Args:
        states: Pauli labels, Hermitian matrices (M, N, N), kets (M, N), or preparations such as "Z+ X-".
            `pauli_eigenstates` tells how to measure a Pauli "state".
        observables: Pauli labels or Hermitian matrices (M, N, N).

    >>> PairDesign(["XI", "ZZ"], ["YY", "IZ"]).shape
    (2,)
    """

    _states: Hermitians | Array

    def __init__(self, states: Any, observables: Any) -> None:
        measured = parse_hermitians("observables", observables)
        given = paulis.as_sequence("states", states)
        self._set(_states=_parse_states(given), _observables=measured)
        dims = finest_dims("states and observables", [measured.dims, split_dims("states", given)])
        self._set(dim=measured.dim, dims=dims, shape=(len(measured.given),))
        dim = self._states.shape[1] if isinstance(self._states, np.ndarray) else self._states.dim
        if (len(self.states), dim) != (*self.shape, self.dim):
            raise ValueError(
                f"states and observables must match one to one; got {len(self.states)} states of dimension {dim} "
                f"and {self.shape[0]} observables of dimension {self.dim}."
            )

    @classmethod
    def random(cls, dim: int, *, rank: int, seed: Seed = None) -> "PairDesign":
        """Return a design with enough pairs for maps up to this rank.

        On qubits they are distinct Pauli pairs, and otherwise random kets and matrices.
        """
        dim, rank = planned_size(dim, rank)
        rng = checks.generator(seed)
        count = int(_PAIRS_PER_UNKNOWN * 2 * (rank + 0.5) * dim**2)
        qubits = paulis.qubit_count(dim)
        require_memory(count * (500 if qubits else 64 * dim**2), f"A design of {count} pairs", "Lower dim or rank.")
        if qubits is None:
            kets = complex_normal(rng, count, dim)
            observables = hermitian_part(complex_normal(rng, count, dim, dim)) / dim**0.5
            return cls(kets / np.linalg.norm(kets, axis=1, keepdims=True), observables)
        # The pair of identities comes first.
        others = 1 + rng.choice(dim**4 - 1, min(count, dim**4) - 1, replace=False)
        codes = paulis.digits(np.r_[0, others], 4, 2 * qubits)
        return cls(paulis.spell(codes[:, :qubits], paulis.LETTERS), paulis.spell(codes[:, qubits:], paulis.LETTERS))

    @property
    def states(self) -> tuple[str, ...] | Array:
        return self._states if isinstance(self._states, np.ndarray) else self._states.given

    @property
    def observables(self) -> tuple[str, ...] | Array:
        return self._observables.given


def parsed_states(design: PairDesign) -> Hermitians | Array:
    """Return the states as Pauli masks or matrices, or else as kets (M, N)."""
    return design._states


def _parse_states(entries: Sequence[Any]) -> Hermitians | Array:
    """Return kets, (M, N), for kets and for labels such as "Z+ X-", and otherwise Pauli strings or matrices."""
    first = entries[0]
    if isinstance(first, str):
        if first.rstrip().endswith(("+", "-")):
            codes = paulis.state_codes("states", entries)
            require_memory(32 * len(codes) * 2 ** codes.shape[1], f"An array of {len(codes)} kets", "Use fewer pairs.")
            return paulis.product_kets(codes)
    elif checks.as_state("states[0]", first).ndim < 2:
        return checks.unit_kets("states", entries)
    return parse_hermitians("states", entries)
