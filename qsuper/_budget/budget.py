"""What is wrong with a gate, or what drives a generator, in a physicist's terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qsuper._budget.gate import GateBudget, gate_budget
from qsuper._budget.gate_errors import standard_errors
from qsuper._budget.generator import GeneratorBudget, generator_budget
from qsuper._budget.scatter import Scatter
from qsuper._maps import factors as algebra
from qsuper._maps import paulis
from qsuper._maps.factors import Factors
from qsuper._maps.metrics import process_fidelity
from qsuper._maps.pauli_channel import DEPOLARISATION, Rates
from qsuper._maps.superoperator import Superoperator, as_superoperator, require_same_dim
from qsuper._support.arrays import Array, dagger
from qsuper._support.threads import using_threads


def _has_qubits(superoperator: Superoperator) -> bool:
    return paulis.qubit_count(superoperator.dim) is not None and set(superoperator.dims or (2,)) == {2}


def _is_generator(superoperator: Superoperator) -> bool:
    """A channel leaves a state its trace, and a generator gives it none."""
    core = superoperator._parts[0]
    sizes = core.weights * np.linalg.norm(core.rows, axis=1) ** 2
    return abs(sizes.sum()) <= abs(sizes).sum() / 10


def _as_unitary(target: Superoperator) -> Array:
    spectrum = algebra.canonical(target._factors)
    unitary = spectrum.roots()[0] if spectrum.size else np.zeros((target.dim,) * 2)
    if max(abs(dagger(unitary) @ unitary - np.eye(target.dim)).max(), abs(spectrum.weights[1:]).sum()) > 1e-3:
        raise ValueError(f"target must be a unitary, since the error is K∘target^-1; got {target!r}.")
    return unitary


def _split(dim: int, count: int) -> tuple[int, ...] | None:
    return (size,) * count if (size := round(dim ** (1 / count))) ** count == dim else None


def _lowest_levels(channel: Superoperator, target: Superoperator) -> Array:
    """The places of the target's basis states among the channel's."""
    count = len(target.dims) if target.dims else paulis.qubit_count(target.dim) or 1
    outer = channel.dims or _split(channel.dim, count) or (channel.dim,)
    inner = target.dims if len(target.dims or ()) == len(outer) else _split(target.dim, len(outer))
    if inner is None or any(small > large or small < 2 for small, large in zip(inner, outer, strict=True)):
        require_same_dim(channel, target)
    return np.arange(math.prod(outer)).reshape(outer)[tuple(map(slice, inner or ()))].ravel()


def _of_gate(channel: Superoperator, target: Superoperator, scatter: Scatter | None) -> GateBudget:
    unitary = _as_unitary(target)
    if target.dim != channel.dim:
        levels, (operators, weights) = _lowest_levels(channel, target), channel._factors
        kept: Any = (..., *np.ix_(levels, levels))
        channel = Superoperator._from_factors(Factors(operators[kept], weights), target.dims)
        if scatter is not None:  # the floor's terms belong to the whole space, so only their sum carries over
            total = sum(
                (part.values.sum(axis=1, keepdims=True) for part in scatter.floor.values()),
                np.zeros((scatter.size, 1)),
            )
            floor = {"pauli": Rates(np.array([DEPOLARISATION]), total)}
            scatter = Scatter(scatter.kraus[kept], scatter.steps[kept], floor, scatter.even)
    infidelity = 1 - process_fidelity(channel, target)
    budget = gate_budget(channel._parts, unitary, infidelity, _has_qubits(channel))
    return budget if scatter is None else replace(budget, standard_errors=standard_errors(budget, scatter, unitary))


def error_budget(map_or_fit: Any, target: Any = None) -> GateBudget | GeneratorBudget:
    """What is wrong with a gate, or what a Lindbladian consists of. It prints as a short table of what stands out.

    For a channel the result has `infidelity`, `incoherent`, `coherent`, `hamiltonian`, `pauli`, `rates`, `decay`,
    `leakage` and `unitary`. `target` is a unitary, by default the identity. A smaller one acts on the lowest levels of
    each subsystem. For a Lindbladian the result has `hamiltonian`, `t1`, `t2`, `jumps`, `shifts` and `lifetimes`.
    For a Fit, `standard_errors` has the same fields.

    >>> round(error_budget(Superoperator([np.eye(2), np.diag([1, -1])], [0.98, 0.02])).pauli["Z"], 9)
    0.02
    """
    superoperator = as_superoperator("map_or_fit", getattr(map_or_fit, "superoperator", map_or_fit))
    scatter = getattr(map_or_fit, "_scatter", None)
    budget: GateBudget | GeneratorBudget
    with using_threads():
        if not _is_generator(superoperator):
            gate = as_superoperator("target", np.eye(superoperator.dim) if target is None else target)
            budget = _of_gate(superoperator, gate, scatter)
        elif target is not None:
            raise ValueError("target compares gates, but the map is a Lindbladian. Leave it out.")
        else:
            scan = getattr(map_or_fit, "_scan", None)
            named = scan["hamiltonian"].terms.tolist() if scan else []
            budget = generator_budget(superoperator._factors, _has_qubits(superoperator), scatter, named)
    numbers = getattr(map_or_fit, "_numbers", ())
    return replace(budget, _qubits=numbers) if len(numbers) == len(budget._qubits) else budget
