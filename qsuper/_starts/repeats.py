"""A start for a repeated gate: its frame from the shortest circuits, and then ever longer ones."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.spread import covariance_root
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import Factors, canonical
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import ROUGH, minimise
from qsuper._selection.decisions import Candidate, try_starts
from qsuper._selection.floors import first_terms
from qsuper._selection.policy import Wanted
from qsuper._selection.thresholds import CLEARLY, SWAMPED
from qsuper._stages.blocks import Blocks
from qsuper._starts.start import RANDOM_BLUR, Start
from qsuper._starts.stretches import GROWTH, stretch_ends, through_stretches
from qsuper._support.arrays import complex_normal, dagger

_TRIES = 12


def _settled(objective: Objective, parameters: Parameters) -> Parameters:
    iterate = minimise(objective.at(parameters), ROUGH).iterate
    return iterate.parameters.with_core(iterate.around.canonical())


def _best_root(objective: Objective, parameters: Parameters) -> Parameters:
    """Return the optimum from the best root of the shortest circuits. Their k repeats leave phases open by 2 pi / k."""
    shortest = int(objective.model.repeats.min())
    if shortest <= 1:
        return _settled(objective, parameters)
    basis = scipy.linalg.schur(parameters.core.operators[0], output="complex")[1]
    factors = np.exp(2j * np.pi * np.arange(shortest) / shortest)
    for ket in 2 * list(basis.T[:, :, None]):
        core = parameters.core
        moved = ket @ (dagger(ket) @ core.operators)
        roots = [parameters.with_core(Factors(core.operators + (z - 1) * moved, core.weights)) for z in factors]
        parameters = min(roots, key=lambda root: objective.at(root).loss)
    return _settled(objective, parameters)


def _frame(short: Objective, bench: Blocks, wanted: Wanted, rng: np.random.Generator) -> Parameters:
    """Return the best fit of the shortest circuits from random channels, once one explains the counts or two agree."""
    assert isinstance(short.likelihood, Multinomial)
    blurred = replace(short, likelihood=short.likelihood.blurred(RANDOM_BLUR), calibration=None, offset=0.0)
    dim = short.model.dim
    terms = first_terms(short) if wanted.allows_floor else {}
    rank = wanted.cap or (1 if wanted.allows_floor else 2)

    def attempt() -> Candidate:
        drawn = short.constraint.project(canonical(Factors(complex_normal(rng, 2, dim, dim), np.ones(2))), 2)
        core = short.constraint.project(_settled(blurred, Parameters(drawn)).core, rank)
        start = Parameters(core, bench).with_terms(terms)
        for block in start.floor.values():
            block.values[:] = 1e-3 / len(block.values)  # at zero, the gate would make some outcomes impossible
        found = _settled(short, start)
        return Candidate(found, rank, short.at(found).loss, short.likelihood.count)

    return try_starts((attempt() for _ in range(_TRIES)), lambda fit: fit.variance < CLEARLY**2)[0].parameters


def _is_foreseen(known: Iterate, longer: Objective) -> bool:
    """Return whether the shorter circuits predict the longer ones so well that no phase can have wound round."""
    undamped = {name: block._replace(values=0 * block.values) for name, block in known.parameters.floor.items()}
    ahead = longer.at(known.parameters.with_floor(undamped))
    moves = ahead.jacobian(ahead.prediction) @ covariance_root(known, 1.0)[0]
    return math.sqrt(np.mean(np.sum(moves**2, axis=(0, 2)))) < SWAMPED


def _ambiguity(whole: Objective, ends: list[float], fits: list[Parameters]) -> Diagnostic | None:
    """Return a finding if the repeats leave open how often a phase has wound round. `fits` has one for each end."""
    repeats = whole.model.repeats
    divisor = int(np.gcd.reduce(repeats))
    if divisor > 1:
        return findings.common_divisor(divisor)
    for last, end, fit in zip(ends, ends[1:], fits, strict=False):
        if end <= GROWTH * last:
            continue
        if not _is_foreseen(whole.of_rows(repeats <= last).at(fit), whole.of_rows(repeats == end)):
            return findings.gap_in_repeats(int(last), int(end))
    return None


def repeats_start(whole: Objective, bench: Blocks, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start for a repeated gate, from stretches of ever more repeats."""
    repeats = whole.model.repeats
    lengths, rows = np.unique(repeats, return_counts=True)
    is_enough = np.cumsum(rows) * (whole.likelihood.values.shape[1] - 1) >= 3 * whole.model.dim**2
    ends = stretch_ends(repeats, lengths[is_enough].min(initial=lengths[-1]))
    frame = _frame(whole.of_rows(repeats <= ends[0]), bench, wanted, rng)
    fits = through_stretches(whole, repeats, ends[1:], frame, _best_root)
    ambiguity = _ambiguity(whole, ends, fits)
    return Start(fits[-1], design_warning=lambda core, failed: ambiguity)
