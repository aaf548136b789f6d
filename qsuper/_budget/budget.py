"""What is wrong with a gate, or what drives a generator, in a physicist's terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qsuper._budget.gate import GateBudget, gate_budget
from qsuper._budget.gate_errors import standard_errors
from qsuper._budget.generator import GeneratorBudget, generator_budget
from qsuper._budget.map_covariance import MapCovariance
from qsuper._maps import factors as algebra
from qsuper._maps import paulis
from qsuper._maps.factors import Factors
from qsuper._maps.metrics import process_fidelity
from qsuper._maps.pauli_channel import DEPOLARISATION, Rates
from qsuper._maps.superoperator import (
    Superoperator,
    as_superoperator,
    factors_of,
    from_factors,
    parts_of,
    require_same_dim,
)
from qsuper._noise.dissipators import subsystems
from qsuper._noise.floored import gate_rates
from qsuper._noise.table import OUTER_NOISE
from qsuper._noise.terms import NamedFit
from qsuper._support.arrays import Array, dagger
from qsuper._support.threads import using_threads


def _has_qubits(superoperator: Superoperator) -> bool:
    return paulis.qubit_count(superoperator.dim) is not None and set(superoperator.dims or (2,)) == {2}


def _is_generator(superoperator: Superoperator) -> bool:
    """A channel leaves a state its trace, and a generator gives it none."""
    core = parts_of(superoperator)[0]
    sizes = core.weights * np.linalg.norm(core.rows, axis=1) ** 2
    return abs(sizes.sum()) <= abs(sizes).sum() / 10


def _as_unitary(target: Superoperator) -> Array:
    spectrum = algebra.canonical(factors_of(target))
    unitary = spectrum.roots()[0] if spectrum.size else np.zeros((target.dim,) * 2)
    if max(abs(dagger(unitary) @ unitary - np.eye(target.dim)).max(), abs(spectrum.weights[1:]).sum()) > 1e-3:
        raise ValueError(f"target must be a unitary, since the error is K∘target^-1; got {target!r}.")
    return unitary


def _equal_parts(dim: int, count: int) -> tuple[int, ...] | None:
    """Return the sizes of `count` equal subsystems, if the dimension splits so."""
    size = round(dim ** (1 / count))
    return (size,) * count if size**count == dim else None


def _lowest_levels(channel: Superoperator, target: Superoperator) -> Array:
    """Return the places of the target's basis states among the channel's."""
    count = len(target.dims) if target.dims else paulis.qubit_count(target.dim) or 1
    outer = channel.dims or _equal_parts(channel.dim, count) or (channel.dim,)
    inner = target.dims if len(target.dims or ()) == len(outer) else _equal_parts(target.dim, len(outer))
    if inner is None or any(small > large or small < 2 for small, large in zip(inner, outer, strict=True)):
        require_same_dim(channel, target)
    return np.arange(math.prod(outer)).reshape(outer)[tuple(map(slice, inner or ()))].ravel()


def _on_levels(covariance: MapCovariance, kept: Any) -> MapCovariance:
    """Return the covariance of a corner of the map. The floor's terms belong to the whole, so only their sum stays."""
    total = np.zeros((covariance.size, 1))
    for changes in covariance.floor.values():
        total += changes.values.sum(axis=1, keepdims=True)
    floor = {OUTER_NOISE.name: Rates(np.array([DEPOLARISATION]), total)}
    return MapCovariance(covariance.kraus[kept], covariance.steps[kept], floor, covariance.isotropic)


def _of_gate(channel: Superoperator, target: Superoperator, covariance: MapCovariance | None) -> GateBudget:
    """Return the budget of a channel against a target, with error bars if there is a covariance."""
    unitary = _as_unitary(target)
    if target.dim != channel.dim:
        levels = _lowest_levels(channel, target)
        kept: Any = (..., *np.ix_(levels, levels))
        operators, weights = factors_of(channel)
        channel = from_factors(Factors(operators[kept], weights), target.dims)
        covariance = None if covariance is None else _on_levels(covariance, kept)
    infidelity = 1 - process_fidelity(channel, target)
    has_qubits = _has_qubits(channel)
    budget = gate_budget(parts_of(channel), gate_rates(channel), unitary, infidelity, has_qubits)
    if covariance is None:
        return budget
    return replace(budget, standard_errors=standard_errors(budget, covariance, unitary))


def budget_of(
    superoperator: Superoperator,
    target: Any,
    covariance: MapCovariance | None,
    named: NamedFit | None,
    numbers: tuple[int, ...],
) -> GateBudget | GeneratorBudget:
    """Return the budget of a gate or a generator. `named` holds a generator's terms, and `numbers` name the qubits."""
    budget: GateBudget | GeneratorBudget
    with using_threads():
        if not _is_generator(superoperator):
            gate = as_superoperator("target", np.eye(superoperator.dim) if target is None else target)
            budget = _of_gate(superoperator, gate, covariance)
        elif target is not None:
            raise ValueError("target compares gates, but the map is a Lindbladian. Leave it out.")
        else:
            dims = subsystems(superoperator.dim, superoperator.dims)
            budget = generator_budget(factors_of(superoperator), dims, covariance, named)
    return budget.numbered(numbers)
