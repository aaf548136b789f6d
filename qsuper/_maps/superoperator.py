"""A Hermiticity-preserving linear map on matrices, in factored form."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from qsuper._maps import dense, foreign
from qsuper._maps import factors as algebra
from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import NO_RATES, Rates
from qsuper._support import checks
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.frozen import Frozen
from qsuper._support.objects import finest_dims, is_list_of_kets, subsystem_dims

_ROUNDED = 3e-3  # how far from unitary a matrix typed with three decimals may be


class Superoperator(Frozen):
    """The map rho -> sum_a weights[a] A_a rho A_a^H. It is immutable.

    Args:
        operators: The A_a, of shape (r, N, N).
        weights: Real numbers of either sign, (r,). Ones by default.
        dims: The sizes of the subsystems, for QuTiP and Qiskit. By default a Qobj's own.

    >>> flip = Superoperator([[[1, 0], [0, 1]], [[0, 1], [1, 0]]], [0.9, 0.1])
    >>> flip.apply([[1, 0], [0, 0]]).real
    array([[0.9, 0. ],
           [0. , 0.1]])
    """

    operators: Array
    weights: Array
    dims: tuple[int, ...] | None

    __array_ufunc__ = None  # so that a NumPy scalar times a map reaches __rmul__

    def __init__(self, operators: Any, weights: Any = None, *, dims: Sequence[int] | None = None) -> None:
        stack = checks.square_matrices("operators", operators, stacked=True)
        signed = np.ones(len(stack)) if weights is None else checks.real_array("weights", weights)
        if signed.shape != (len(stack),):
            raise ValueError(f"weights must have shape ({len(stack)},), one for each operator; got {signed.shape}.")
        self._set(operators=stack, weights=signed, dims=checked_dims(dims, operators, stack.shape[1]))

    @property
    def _factors(self) -> Factors:
        return Factors(self.operators, self.weights)

    @property
    def _parts(self) -> tuple[Factors, Rates]:
        return self._factors, NO_RATES

    @property
    def dim(self) -> int:
        return self.operators.shape[1]

    @property
    def rank(self) -> int:
        """The number of terms. For a fitted map, whose operators are orthogonal, it is the Choi rank."""
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<Superoperator: dim {self.dim}, rank {self.rank}>"

    def apply(self, rho: Any) -> Array:
        """Return the image of a matrix (N, N), a stack of them (..., N, N), or the projector on a ket (N,)."""
        matrices = checks.as_state("rho", rho)
        if matrices.shape == (self.dim,):
            matrices = np.outer(matrices, matrices.conj())
        if matrices.shape[-2:] != (self.dim, self.dim):
            raise ValueError(f"rho must have shape (..., {self.dim}, {self.dim}); got shape {matrices.shape}.")
        image = np.zeros_like(matrices)
        for operator, weight in zip(self.operators, self.weights, strict=True):
            image += weight * operator @ matrices @ dagger(operator)
        return image

    def __add__(self, other: Any) -> "Superoperator":
        other = _operand(self, other)
        if other is None:
            return NotImplemented
        return from_factors(self._factors.plus(other._factors), self.dims or other.dims)

    def __sub__(self, other: Any) -> "Superoperator":
        other = _operand(self, other)
        if other is None:
            return NotImplemented
        return self + -other

    def __matmul__(self, first: Any) -> "Superoperator":
        """second @ first applies first, and then second."""
        first = _operand(self, first)
        if first is None:
            return NotImplemented
        return self._after(first)

    def _after(self, first: "Superoperator") -> "Superoperator":
        return from_factors(algebra.composed(self._factors, first._factors), self.dims or first.dims)

    def _scaled(self, factor: float) -> "Superoperator":
        return from_factors(self._factors.scaled(factor), self.dims)

    def __neg__(self) -> "Superoperator":
        return self * -1

    def __mul__(self, factor: float) -> "Superoperator":
        if not isinstance(factor, numbers.Number):
            return NotImplemented
        return self._scaled(checks.number("factor", factor, -math.inf))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Superoperator":
        return self * (1 / checks.number("divisor", divisor, -math.inf))

    @classmethod
    def from_lindblad(cls, H: Any, jumps: Any = ()) -> "Superoperator":
        """Return the generator rho -> -i[H, rho] + sum_J (J rho J^H - {J^H J, rho} / 2), of rank len(jumps) + 2."""
        hamiltonian = checks.square_matrices("H", H, stacked=False)
        checks.require_hermitian("H", hamiltonian)
        dissipator = algebra.zero_map(len(hamiltonian))
        stack = checks.complex_array("jumps", jumps)
        if stack.size:
            stack = checks.square_matrices("jumps", stack, stacked=True, dim=len(hamiltonian))
            dissipator = Factors(stack, np.ones(len(stack)))
        generator = algebra.lindbladian(hermitian_part(hamiltonian), dissipator)
        return from_factors(generator, subsystem_dims("H and jumps", [H, jumps]))

    def to_lindblad(self, *, tolerance: float = 1e-8) -> tuple[Array, Array]:
        """Return (H, jumps): H is Hermitian and traceless, and the jumps (j, N, N) are traceless and orthogonal.

        Raises ValueError if that generator is further from the map than `tolerance`, relative to its norm.
        """
        hamiltonian, jumps = algebra.lindblad_parts(self._factors)
        norm = algebra.frobenius_norm(self._factors)
        jumps = jumps.take(jumps.weights > 100 * algebra.ROUNDING * norm)
        defect = algebra.distance(algebra.lindbladian(hamiltonian, jumps), self._factors)
        if norm and defect > checks.number("tolerance", tolerance, 0) * norm:
            leak = np.linalg.norm(algebra.dual_on_identity(self._factors), 2)
            raise ValueError(
                f"The map has no Lindblad form: it differs from one by {defect / norm:.2g} of its norm (tolerance "
                f"{tolerance:g}), and changes the trace at a rate up to {leak:.2g}. Fit it with kind='lindbladian'."
            )
        return hamiltonian, jumps.roots()

    def to_kraus(self, *, tolerance: float = 1e-8) -> Array:
        """Return orthogonal Kraus operators, (k, N, N), largest first.

        Raises ValueError if the negative part of the Choi matrix exceeds `tolerance`, relative to its norm.
        """
        spectrum = algebra.canonical(self._factors)
        negative = np.linalg.norm(np.minimum(spectrum.weights, 0))
        norm = np.linalg.norm(spectrum.weights)
        if negative > checks.number("tolerance", tolerance, 0) * norm:
            raise ValueError(
                f"The map has no Kraus form, as it is not completely positive: its Choi matrix has the eigenvalue "
                f"{spectrum.weights.min():.3g}, and its negative part is {negative / norm:.2g} of its norm "
                f"(tolerance {tolerance:g}). Fit it with kind='channel'."
            )
        return spectrum.take(spectrum.weights > 0).roots()

    @classmethod
    def from_choi(cls, choi: Any) -> "Superoperator":
        """Return the map of a Choi matrix, input (x) output. Eigenvalues at the level of rounding are dropped."""
        if foreign.knows_its_form(choi):
            return as_superoperator("choi", choi)
        matrix = dense.checked_matrix("choi", choi)[0]
        return from_factors(dense.imported_factors("choi", matrix, dense.rounding_of(choi)))

    def to_choi(self) -> Array:
        """Return the Choi matrix sum_a w_a vec(A_a) vec(A_a)^H, (N^2, N^2).

        vec stacks columns. The trace is N for a channel.
        """
        return dense.choi(self._factors)

    @classmethod
    def from_super(cls, matrix: Any) -> "Superoperator":
        """Return the map of a matrix, (N^2, N^2), that acts on column-stacked states."""
        if foreign.knows_its_form(matrix):
            return as_superoperator("matrix", matrix)
        choi = dense.reshuffled(dense.checked_matrix("matrix", matrix)[0])
        return from_factors(dense.imported_factors("the Choi matrix of matrix", choi, dense.rounding_of(matrix)))

    def to_super(self) -> Array:
        """Return the matrix S, (N^2, N^2), with vec(K(rho)) = S vec(rho)."""
        return dense.reshuffled(self.to_choi())

    @classmethod
    def from_ptm(cls, ptm: Any) -> "Superoperator":
        """Return the map of a Pauli transfer matrix, (N^2, N^2)."""
        if foreign.knows_its_form(ptm):
            return as_superoperator("ptm", ptm)
        matrix = checks.real_array("ptm", dense.checked_matrix("ptm", ptm)[0])
        choi = dense.reshuffled(dense.in_pauli_basis(matrix, "from_ptm", inverse=True))
        return from_factors(dense.imported_factors("the Choi matrix of ptm", choi, dense.rounding_of(ptm)))

    def to_ptm(self) -> Array:
        """Return the real Pauli transfer matrix tr(P_i K(P_j)) / N, (N^2, N^2), in IXYZ order."""
        return np.ascontiguousarray(dense.in_pauli_basis(self.to_super(), "to_ptm").real)

    @classmethod
    def from_chi(cls, chi: Any) -> "Superoperator":
        """Return the map of a chi matrix, (N^2, N^2), whose trace is 1 for a channel."""
        if foreign.knows_its_form(chi):
            return as_superoperator("chi", chi)
        matrix, dim = dense.checked_matrix("chi", chi)
        choi = dim * dense.in_pauli_basis(matrix, "from_chi", inverse=True)
        return from_factors(dense.imported_factors("chi", choi, dim * dense.rounding_of(chi)))

    def to_chi(self) -> Array:
        """Return the matrix, (N^2, N^2), with K(rho) = sum_ij chi[i, j] P_i rho P_j, in IXYZ order."""
        return dense.in_pauli_basis(self.to_choi(), "to_chi") / self.dim

    @classmethod
    def from_qutip(cls, value: Any) -> "Superoperator":
        """Return the map of a QuTiP superoperator in any representation, an operator, or a list of Kraus operators."""
        return from_factors(*foreign.from_qutip(value))

    def to_qutip(self) -> Any:
        """Return a QuTiP superoperator, with this map's dims."""
        return foreign.to_qutip(self.to_super(), self.dims or (self.dim,))

    @classmethod
    def from_qiskit(cls, value: Any) -> "Superoperator":
        """Return the map of a Qiskit channel in any representation, a PauliLindbladMap, an operator, gate or circuit.

        A transpiled circuit is read through its layout, so the map acts on the original qubits.
        """
        return from_factors(*foreign.from_qiskit(value))

    def to_qiskit(self) -> Any:
        """Return Qiskit's Kraus if no weight is negative, else its Choi."""
        return foreign.to_qiskit(self._factors, self.dims)


def from_factors(factors: Factors, dims: tuple[int, ...] | None = None) -> Superoperator:
    """Return the map of these factors, which are not checked."""
    if factors.size == 0:
        factors = Factors(np.eye(factors.dim, dtype=complex)[None], np.zeros(1))
    made = Superoperator.__new__(Superoperator)
    made._set(operators=np.ascontiguousarray(factors.operators), weights=factors.weights, dims=dims)
    return made


def finished_map(canonical_form: Factors, dims: tuple[int, ...] | None) -> Superoperator:
    """Return a solver's map as users get it: its orthonormal operators are scaled to tr(A^H A) = N."""
    operators, weights = canonical_form
    return from_factors(Factors(operators * canonical_form.dim**0.5, weights / canonical_form.dim), dims)


def factors_of(superoperator: Superoperator) -> Factors:
    """Return the operators and weights of the whole map. A floor is written out for that."""
    return superoperator._factors


def parts_of(superoperator: Superoperator) -> tuple[Factors, Rates]:
    """Return the map as a few operators, and the rates of the Pauli channel that follows them."""
    return superoperator._parts


def checked_dims(dims: Any, operators: Any, dim: int) -> tuple[int, ...] | None:
    """Return the sizes of the subsystems: those given, or else the operators' own if they have any."""
    own = subsystem_dims("The operators", operators)
    if dims is None:
        return own
    if not isinstance(dims, Sequence | np.ndarray) or getattr(dims, "ndim", 1) != 1:
        raise TypeError(f"dims must be a list of subsystem sizes; got {checks.brief(dims)}.")
    sizes = tuple(checks.integer("each of dims", size, 1) for size in dims)
    if math.prod(sizes) != dim:
        raise ValueError(f"dims must multiply to the dimension, {dim}; got {checks.brief(sizes)}.")
    finest_dims("dims and the operators", [sizes, own])
    return sizes


def require_same_dim(first: Superoperator, second: Superoperator) -> None:
    if first.dim != second.dim:
        raise ValueError(f"The two maps must have one dimension; got {first.dim} and {second.dim}.")


def _operand(superoperator: Superoperator, other: Any) -> Superoperator | None:
    """Return the other operand as a map of the same dimension, or None if it is no map."""
    if not isinstance(other, Superoperator):
        imported = foreign.as_factors(other)
        if imported is None:
            return None
        other = from_factors(*imported)
    require_same_dim(superoperator, other)
    return other


def as_superoperator(name: str, value: Any) -> Superoperator:
    """Return the map of a Superoperator, a QuTiP or Qiskit object, a list of Kraus operators, or a unitary matrix."""
    if isinstance(value, Superoperator):
        return value
    if hasattr(value, "superoperator"):
        raise TypeError(f"{name} must be a map; got a {type(value).__name__}. Pass its .superoperator.")
    imported = None if is_list_of_kets(value) else foreign.as_factors(value)
    if imported is not None:
        return from_factors(*imported)
    if checks.as_matrix(name, value).ndim == 3:
        return Superoperator(checks.square_matrices(name, value, stacked=True))
    matrix = checks.unitary(name, value, allowed=_ROUNDED)
    if abs(dagger(matrix) @ matrix - np.eye(len(matrix))).max() > 1e-12:
        matrix = scipy.linalg.polar(matrix)[0]
    return Superoperator(matrix[None], dims=subsystem_dims(name, value))
