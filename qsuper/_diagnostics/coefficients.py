"""How far noise may have moved the coefficients of a generator's named terms."""

import math
from typing import NamedTuple

import numpy as np

from qsuper._diagnostics.spread import SINGULAR, positivity_prior
from qsuper._likelihoods.likelihood import Weights
from qsuper._maps.factors import frobenius_norm
from qsuper._maps.operators import Sparse, row_numbers
from qsuper._maps.pauli_channel import Rates
from qsuper._models.model import SAMPLED_STATES
from qsuper._noise.terms import HAMILTONIAN, JUMPS, NamedFit, overlaps, single_jumps
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.objective import Iterate
from qsuper._optimise.preconditioning import ConstrainedInverse
from qsuper._support.arrays import Array, dagger, hermitian_part, narrowed
from qsuper._support.linalg import matmul

_INVOLVED = 1e-3  # the least share that a coefficient has in a direction that no value sees, if it has any
_PRIOR = 1e4  # in reaches; it bounds a coefficient whose slopes are mere rounding


class CoefficientSpread(NamedTuple):
    """The covariance of the coefficients, in the fit's own units."""

    iterate: Iterate
    changes: dict[str, Array]
    """For each block, changes whose squares sum to the covariance, (K, terms). Those that no value sees are huge."""
    reach: dict[str, Array]
    """For each block, the standard errors from which its coefficients count as unseen."""

    def errors(self, block: str) -> Array:
        """Return the standard errors of a block's coefficients, which are infinite where they are unseen."""
        errors = np.linalg.norm(self.changes[block], axis=0)
        return np.where(errors > self.reach[block], math.inf, errors)

    @property
    def floor(self) -> dict[str, Rates]:
        """The changes as a budget takes them."""
        return {name: Rates(self.iterate.blocks[name].terms, changes) for name, changes in self.changes.items()}

    def _joined(self, by_block: dict[str, Array]) -> Array:
        return np.concatenate([by_block[name] for name in self.changes], axis=-1)

    def relative_error(self) -> float:
        """Return the relative Frobenius error of the sum of the terms, leaving out the directions that are unseen."""
        listed = list(self.iterate.objective.model.terms.each(self.iterate.parameters.rates))
        gram = overlaps([term for term, _ in listed])
        values = np.array([value for _, value in listed])
        changes = self._joined(self.changes)
        seen = changes[(abs(changes) <= self._joined(self.reach)).all(axis=1)]
        return math.sqrt(np.sum(seen @ gram * seen) / (values @ gram @ values or 1e-300))

    def named_fit(self, blocks: dict[str, Rates]) -> NamedFit:
        """Return the fitted blocks with this covariance, in the user's units. Listed terms that they lack are zero."""
        terms = self.iterate.objective.model.terms
        blocks = blocks | {name: self.iterate.blocks[name].rates for name in self.changes}
        changes = self._joined(self.changes) * [term.unit for term, _ in terms.each(blocks)]
        is_unseen = np.isinf(self._joined({name: self.errors(name) for name in self.changes}))
        changes[:, is_unseen] = 0
        return NamedFit(terms, blocks, changes.T @ changes + np.diag(np.where(is_unseen, math.inf, 0)))


def rate_reach(iterate: Iterate) -> float:
    """Return the frequency or rate that the data could not miss: half a turn in all, or ten times the generator."""
    model = iterate.objective.model
    if model.is_over_time:
        return math.pi / model.times.max()
    if iterate.core_size:
        return 10 * frobenius_norm(model.summed(iterate.parameters)) / model.dim
    return 10 * sum(abs(value) * model.speed(term) for term, value in model.terms.each(iterate.parameters.rates))


def _beside_whole_core(iterate: Iterate, variance: float) -> Array:
    """Return the information on the blocks, as the Schur complement of the whole matrix."""
    basis = iterate.around.basis()
    matrix = iterate.information(basis)
    size = len(basis)
    damping = (
        basis**2 @ positivity_prior(iterate, variance)[: iterate.core_size] + 1e-16 * matrix.diagonal()[:size].max()
    )
    core, scales = unit_diagonal(matrix[:size, :size] + np.diag(damping), 1e-13)
    across = matrix[:size, size:] / scales[:, None]
    return matrix[size:, size:] - across.T @ np.linalg.solve(core, across)


def _shares_in_core(iterate: Iterate, jumps: list[Sparse]) -> Array:
    """Return the mixtures, (jumps, r), of the core's operators that lie nearest to some jumps."""
    overlaps = [iterate.around.kraus[:, row_numbers(jump), jump.indices].conj() @ jump.data for jump in jumps]
    return np.linalg.solve(iterate.around.overlaps.T, np.transpose(overlaps)).T


def _on_generic_design(iterate: Iterate) -> Array:
    """There the core makes up for nothing but its own part of each jump, and a few states stand for all."""
    operator = iterate.objective.model.experiment.operator
    states = np.linspace(0, operator.shape[0] - 1, SAMPLED_STATES).astype(int)
    kets = operator.kets(states).T
    kraus = iterate.around.kraus
    jumps, sums = single_jumps([term for term, _ in iterate.objective.model.terms.each(iterate.parameters.rates)])
    shares = _shares_in_core(iterate, jumps)
    # With A = J - sum_a shares[a] K_a, the slope is <A ket|O|A ket> - Re <A^H A ket|O|ket>.
    jumped = np.array([jump @ kets for jump in jumps]) - np.tensordot(shares, matmul(kraus, kets[None]), 1)
    back = np.array([(jump.T @ own.conj()).conj() for jump, own in zip(jumps, jumped, strict=True)])
    for operator_of_core, own in zip(dagger(kraus), shares.T.conj(), strict=True):
        back -= own[:, None, None] * matmul(operator_of_core[None], jumped)
    enter = operator.observables.enter
    left, right = (
        narrowed(enter(np.stack([jumped, other], axis=1).transpose(0, 3, 1, 2).reshape(-1, 2, operator.dim)), True)
        for other in (np.broadcast_to(kets, jumped.shape), -back)
    )
    slopes = np.tensordot(sums, operator.observables.expect(left, right).reshape(len(jumps), len(states), -1), 1)
    weights = Weights(iterate.objective.likelihood.typical_weights)  # the iterate's own would take a pass
    return operator.shape[0] / len(states) * weights.of_rows(states).gram(slopes.T)


def _without_core_part(iterate: Iterate, sparse: Sparse) -> Array:
    """Return the steps of the core, (r, N, N), that take back all that it can of a jump's dissipator.

    With J = inside + outside, where `inside` lies in the span of the core, D[outside] alone is left.
    """
    kraus = iterate.around.kraus
    jump = sparse.toarray()
    (shares,) = _shares_in_core(iterate, [sparse])
    outside = jump - np.tensordot(shares, kraus, 1)
    steps = -shares.conj()[:, None, None] * (jump + outside)
    steps[0] += len(jump) ** 0.5 * (dagger(jump) @ jump - dagger(outside) @ outside)
    return steps


def _beside_large_core(iterate: Iterate) -> Array:
    """For each rate the core takes back its own part, and then gets one step to make up for the rest."""
    size = iterate.core_size
    directions = np.eye(iterate.size - size, iterate.size, size)
    for name, block in iterate.parameters.terms.items():
        listed = iterate.objective.model.terms.listed(name, block.terms)
        for term, direction in zip(listed, directions[iterate.places[name].start - size :], strict=False):
            iterate.steps(direction)[:] = sum(_without_core_part(iterate, jump) for jump in term.jumps)
    pulls = np.array([iterate.information_times(direction) for direction in directions])
    inverse = ConstrainedInverse(iterate)
    steps = np.zeros(directions.shape)
    for step, pull in zip(steps, pulls, strict=True):
        iterate.steps(step)[:] = inverse(iterate.steps(pull))
    images = np.array([iterate.information_times(step) for step in steps])
    among, scales = unit_diagonal(steps @ images.T, 1e-4)
    across = steps @ pulls.T / scales[:, None]
    return hermitian_part(directions @ pulls.T - across.T @ np.linalg.solve(among, across))


def marginal_information(iterate: Iterate, variance: float, has_matrix: bool, is_generic: bool) -> Array:
    """Return the information on the blocks when the core may make up for them."""
    if not iterate.core_size:
        return iterate.information(np.empty((0, 0)))
    if has_matrix:
        return _beside_whole_core(iterate, variance)
    if is_generic and not iterate.objective.model.is_over_time:
        return _on_generic_design(iterate)
    if is_generic and len(iterate.around.kraus) == 1:  # on a generic design, no H looks like a jump
        return iterate.block_information()
    return _beside_large_core(iterate)


def _share_within_bounds(changes: Array, rates: Array, reach: Array) -> Array:
    """Return for each change of the rates, (K, jumps), the share of it that can happen, (K,).

    Unseen rates that make up for each other can trade no more than they have, since none is negative.
    """
    unseen = np.where(abs(changes) > reach, changes, 0)
    is_trade = (unseen > 0).any(axis=1) & (unseen < 0).any(axis=1)
    shares = np.ones(len(changes))
    shares[is_trade] = rates.sum() / abs(unseen[is_trade]).max(axis=1, initial=0)
    return np.minimum(shares, 1)


def coefficient_spread(iterate: Iterate, information: Array, variance: float) -> CoefficientSpread:
    """Return the covariance of the coefficients, from the information on all the blocks."""
    model = iterate.objective.model
    unit_reach = rate_reach(iterate) or 1.0
    reach = np.full(len(information), math.inf)
    places = {}
    for name, block in iterate.parameters.terms.items():
        first = iterate.places[name].start - iterate.core_size
        places[name] = slice(first, first + len(block.terms))
        reach[places[name]] = unit_reach / model.speeds(name, block.terms)

    information = iterate.decoupled(information)
    scaled, scales = unit_diagonal(information + np.diag(variance / (_PRIOR * reach) ** 2), 0.0)
    eigenvalues, vectors = np.linalg.eigh(scaled)
    changes = (vectors * np.sqrt(variance / np.maximum(eigenvalues, 10 * SINGULAR))).T / scales
    for null in np.flatnonzero(eigenvalues < 10 * SINGULAR):
        direction = np.where(abs(vectors[:, null]) > _INVOLVED, vectors[:, null], 0) / scales
        in_reaches = abs(direction) / reach
        if in_reaches.any():
            changes[null] = 10 * direction / in_reaches[in_reaches > 0].min()
    changes[:, iterate.fixed] = 0
    if HAMILTONIAN in places and JUMPS in places:
        shares = _share_within_bounds(changes[:, places[JUMPS]], iterate.blocks[JUMPS].values, reach[places[JUMPS]])
        changes[:, places[HAMILTONIAN]] *= shares[:, None]
    return CoefficientSpread(
        iterate,
        {name: changes[:, place] for name, place in places.items()},
        {name: reach[place] for name, place in places.items()},
    )
