"""The model as a user names it: `terms`, `jumps`, `guess` and `fixed`, checked alone and against the design."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qsuper._designs.design import Design
from qsuper._maps import operators, paulis
from qsuper._maps.operators import Sparse
from qsuper._noise.dissipators import subsystems
from qsuper._noise.table import further_jumps
from qsuper._noise.terms import HAMILTONIAN, JUMPS, Terms
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.objects import finest_dims, subsystem_dims


class UserModel(NamedTuple):
    hamiltonian: tuple[str, ...] | dict[str, Sparse] | None = None
    """Pauli labels, or operators by name; None leaves H free."""
    jumps: dict[str, Sparse] | None = None
    """Those that share a name lie one below the other."""
    guess: dict[str, float] = {}
    fixed: dict[str, float] = {}
    dims: tuple[int, ...] | None = None
    """Those that the operators state."""

    @property
    def is_given(self) -> bool:
        return self.hamiltonian is not None or self.jumps is not None

    def terms_for(self, design: Design) -> Terms:
        """Return the terms, after checking that they suit the design and that every guess is for one of them."""
        own = self.hamiltonian if isinstance(self.hamiltonian, dict) else {}
        for argument, named in (("terms", own), ("jumps", self.jumps or {})):
            for name, operator in named.items():
                if operator.shape[1] != design.dim:
                    raise ValueError(
                        f"{argument}[{name!r}] must have the design's dimension, {design.dim}; got "
                        f"{operator.shape[1]}. Give it on the whole system, with identities on the other parts."
                    )
        if isinstance(self.hamiltonian, tuple) and self.hamiltonian:
            qubits = paulis.require_qubits(design.dim, "A list of terms")
            if len(self.hamiltonian[0]) != qubits:
                raise ValueError(
                    f"terms must have a letter for each of the {qubits} qubits; got {self.hamiltonian[0]!r}. "
                    "Fill it up with I."
                )
        dims = subsystems(design.dim, finest_dims("The design, terms and jumps", [design.dims, self.dims]))
        terms = Terms(dims, own, self.jumps, further_jumps(dims) if self.jumps is None else {}, self.fixed)
        if self.hamiltonian or self.guess or self.fixed:
            self._require_distinct_names(terms)
        return terms

    def numbers(self, terms: Terms) -> dict[str, Array]:
        """Return the numbers of the terms of H and of the jumps that the model starts with.

        A further default jump, such as "heating 0", is among them if the user has guessed or fixed its rate.
        """
        if isinstance(self.hamiltonian, tuple):
            hamiltonian = np.array([operators.pauli_number(label) for label in self.hamiltonian], int)
        else:
            hamiltonian = terms.own_numbers(HAMILTONIAN)
        jumps = terms.likely_jumps
        values = self.guess | self.fixed
        if values.keys() - {term.name for term in terms.listed(HAMILTONIAN, hamiltonian)}:
            others = np.r_[terms.heating, terms.rare_jumps]
            is_named = np.array([term.name in values for term in terms.listed(JUMPS, others)], bool)
            jumps = np.r_[jumps, others[is_named]]
        return {HAMILTONIAN: hamiltonian, JUMPS: jumps}

    def _require_distinct_names(self, terms: Terms) -> None:
        """Refuse a term that has a jump's name, and a guess or a fixed value that is for neither."""
        listed = [term for block, numbers in self.numbers(terms).items() for term in terms.listed(block, numbers)]
        names = [term.name for term in listed]
        of_jumps = {term.name for term in terms.listed(JUMPS, terms.usual_jumps)} | terms.own_jumps.keys()
        for name in [term.name for term in listed if not term.is_jump]:
            if name in of_jumps:
                raise ValueError(f"The name {name!r} is used twice, for a term and for a jump. Rename the term.")
        for argument, values in (("guess", self.guess), ("fixed", self.fixed)):
            for name, value in values.items():
                if name not in names:
                    raise ValueError(
                        f"{argument}[{name!r}] is for no term or jump. The names are {checks.brief(names)}."
                    )
                if value < 0 and listed[names.index(name)].is_jump:
                    raise ValueError(f"{argument}[{name!r}] is a rate, so it must be at least 0; got {value:g}.")


def _checked_operator(title: str, value: Any) -> Sparse:
    """Return a sparse copy. One that is zero or a multiple of the identity is refused, since it does nothing."""
    operator = operators.sparse_operator(title, value)
    size = operators.norm(operator)
    if operators.norm(operators.traceless(operator)) <= 1e-14 * size:
        raise ValueError(
            f"{title} is {'a multiple of the identity' if size else 'zero'}, so it does nothing. Remove it."
        )
    return operator


def _checked_term(title: str, value: Any) -> Sparse:
    """Return a Hermitian operator. A diagonal of one sign is shifted to reach zero, since a constant does nothing."""
    operator = _checked_operator(title, value)
    adjoint = operators.adjoint(operator)
    defect = operators.norm(operator - adjoint) / operators.norm(operators.traceless(operator))
    if defect > 1e-6:
        raise ValueError(
            f"{title} must be Hermitian; it differs from its adjoint by {defect:.2g} of its norm. "
            "Add its adjoint to it, or pass it in jumps."
        )
    energies = operator.diagonal().real
    constant = np.clip(0, energies.min(), energies.max())
    return (operator + adjoint) / 2 - constant * scipy.sparse.eye_array(len(energies), format="csr")


def _is_list_of_operators(value: Any) -> bool:
    """Return False for one operator, which may itself be a list of rows."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ndarray) and value.ndim == 3
    first = value[0] if value else None
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return not isinstance(first, numbers.Number) and getattr(first, "ndim", 2) == 2


def _checked_jump(title: str, value: Any) -> Sparse:
    """Return one jump, or several that share a rate one below the other."""
    if not _is_list_of_operators(value):
        return _checked_operator(title, value)
    jumps = [_checked_operator(f"{title}[{place}]", one) for place, one in enumerate(value)]
    sizes = sorted({jump.shape[0] for jump in jumps})
    if len(sizes) != 1:
        raise ValueError(f"{title} must hold one or more jumps of one size; got the sizes {sizes}.")
    return scipy.sparse.vstack(jumps, "csr")


def _by_name(argument: str, named: Any, check: Callable[[str, Any], Any], example: str) -> dict[str, Any]:
    """Return a dictionary whose names are text, and whose values have passed a check."""
    if not isinstance(named, Mapping):
        raise TypeError(f"{argument} must be a dictionary by name, such as {example}; got {checks.brief(named)}.")
    for name in named:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise TypeError(f"The names in {argument} must be printable text; got {checks.brief(name)}.")
    return {str(name): check(f"{argument}[{name!r}]", value) for name, value in named.items()}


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


def checked_model(terms: Any, jumps: Any, guess: Any, fixed: Any) -> UserModel:
    """Return the model, checked as far as it can be without the design."""
    hamiltonian: tuple[str, ...] | dict[str, Sparse] | None = None
    if isinstance(terms, Mapping):
        hamiltonian = _by_name("terms", terms, _checked_term, "{'drive': H}")
    elif terms is not None:
        hamiltonian = _checked_labels(terms)
    number = partial(checks.number, low=-checks.LARGEST)
    return UserModel(
        hamiltonian,
        None if jumps is None else _by_name("jumps", jumps, _checked_jump, "{'loss': a}"),
        _by_name("guess", {} if guess is None else guess, number, "{'drive': 0.3}"),
        _by_name("fixed", {} if fixed is None else fixed, number, "{'drive': 0.3}"),
        subsystem_dims(
            "terms and jumps", [list(named.values()) for named in (terms, jumps) if isinstance(named, Mapping)]
        ),
    )
