"""The model as a user names it: `terms`, `jumps` and `guess`, checked on their own and then against the design."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.design import Design
from qsuper._maps import operators, paulis
from qsuper._maps.operators import Sparse
from qsuper._noise.dissipators import subsystems
from qsuper._noise.table import further_jumps
from qsuper._noise.terms import HAMILTONIAN, JUMPS, Terms
from qsuper._support import checks
from qsuper._support.arrays import Array


class UserModel(NamedTuple):
    hamiltonian: tuple[str, ...] | dict[str, Sparse] | None = None
    """Pauli labels, or operators by name; None leaves H free."""
    jumps: dict[str, Sparse] | None = None
    guess: dict[str, float] = {}
    dims: tuple[int, ...] | None = None
    """Those of the first Qobj among the operators."""

    @property
    def is_given(self) -> bool:
        return self.hamiltonian is not None or self.jumps is not None

    def terms_for(self, design: Design) -> Terms:
        """Return the terms, after checking that they suit the design and that every guess is for one of them."""
        own = self.hamiltonian if isinstance(self.hamiltonian, dict) else {}
        for argument, named in (("terms", own), ("jumps", self.jumps or {})):
            for name, operator in named.items():
                if operator.shape[0] != design.dim:
                    raise ValueError(
                        f"{argument}[{name!r}] must have the design's dimension, {design.dim}; got "
                        f"{operator.shape[0]}. Give it on the whole system, with identities on the other parts."
                    )
        if isinstance(self.hamiltonian, tuple) and self.hamiltonian:
            qubits = paulis.require_qubits(design.dim, "A list of terms")
            if len(self.hamiltonian[0]) != qubits:
                raise ValueError(
                    f"terms must have a letter for each of the {qubits} qubits; got {self.hamiltonian[0]!r}. "
                    "Fill it up with I."
                )
        dims = subsystems(design.dim, self.dims or design.dims)
        terms = Terms(dims, own, self.jumps, further_jumps(dims) if self.jumps is None else {})
        self._require_distinct_names(terms)
        return terms

    def numbers(self, terms: Terms) -> dict[str, Array]:
        """Return the numbers of the terms of H and of the jumps that the model starts with."""
        if isinstance(self.hamiltonian, tuple):
            hamiltonian = np.array([operators.pauli_number(label) for label in self.hamiltonian], int)
        else:
            hamiltonian = terms.own_numbers(HAMILTONIAN)
        return {HAMILTONIAN: hamiltonian, JUMPS: terms.usual_jumps}

    def _require_distinct_names(self, terms: Terms) -> None:
        listed = [term for block, numbers in self.numbers(terms).items() for term in terms.listed(block, numbers)]
        names = [term.name for term in listed]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"The name {name!r} is used twice, for a term and for a jump. Rename the term.")
        for name, value in self.guess.items():
            if name not in names:
                raise ValueError(f"guess[{name!r}] is for no term or jump. The names are {checks.brief(names)}.")
            if value < 0 and listed[names.index(name)].is_jump:
                raise ValueError(f"guess[{name!r}] is a rate, so it must be at least 0; got {value:g}.")


def _require_mapping(argument: str, value: Any, example: str) -> None:
    if not isinstance(value, Mapping):
        raise TypeError(f"{argument} must be a dictionary by name, such as {example}; got {checks.brief(value)}.")
    for name in value:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise TypeError(f"The names in {argument} must be printable text; got {checks.brief(name)}.")


def _checked_operators(argument: str, named: Any) -> dict[str, Sparse]:
    """Return sparse copies. One that is zero or a multiple of the identity is refused, since it does nothing."""
    _require_mapping(argument, named, "{'loss': a}")
    checked = {}
    for name, value in named.items():
        title = f"{argument}[{name!r}]"
        operator = operators.sparse_operator(title, value)
        size = operators.norm(operator)
        if operators.norm(operators.traceless(operator)) <= 1e-14 * size:
            raise ValueError(
                f"{title} is {'a multiple of the identity' if size else 'zero'}, so it does nothing. Remove it."
            )
        if argument == "terms":
            adjoint = operators.adjoint(operator)
            defect = operators.norm(operator - adjoint) / size
            if defect > 1e-6:
                raise ValueError(
                    f"{title} must be Hermitian; it differs from its adjoint by {defect:.2g} of its norm. "
                    "Add its adjoint to it, or pass it in jumps."
                )
            operator = (operator + adjoint) / 2
        checked[str(name)] = operator
    return checked


def _checked_labels(terms: Any) -> tuple[str, ...]:
    """Return the terms as distinct Pauli labels, none of them the identity. There may be none."""
    if isinstance(terms, list | tuple) and not terms:
        return ()
    labels = tuple(paulis.as_sequence("terms", terms))
    if not isinstance(labels[0], str):
        raise TypeError("terms must be Pauli labels, or a dictionary that names each operator, such as {'drive': H}.")
    paulis.letter_codes("terms", labels, paulis.LETTERS)
    for place, label in enumerate(labels):
        if not label.strip("I") or label in labels[:place]:
            raise ValueError(
                f"terms must not hold the identity, nor a label twice; terms[{place}] is {label!r}. Remove it."
            )
    return tuple(map(str, labels))


def _first_dims(given: Iterable[Any]) -> tuple[int, ...] | None:
    found = (checks.subsystem_dims(value) for named in given if isinstance(named, Mapping) for value in named.values())
    return next((dims for dims in found if dims is not None), None)


def checked_model(terms: Any, jumps: Any, guess: Any) -> UserModel:
    """Return the model, checked as far as it can be without the design."""
    hamiltonian: tuple[str, ...] | dict[str, Sparse] | None = None
    if terms is not None:
        hamiltonian = _checked_operators("terms", terms) if isinstance(terms, Mapping) else _checked_labels(terms)
    checked_jumps = None if jumps is None else _checked_operators("jumps", jumps)
    guess = {} if guess is None else guess
    _require_mapping("guess", guess, "{'drive': 0.3}")
    values = {name: checks.number(f"guess[{name!r}]", value, -checks.LARGEST) for name, value in guess.items()}
    return UserModel(hamiltonian, checked_jumps, values, _first_dims([terms, jumps]))
