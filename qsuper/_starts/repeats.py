"""A start for a repeated gate: its frame from the shortest circuits, and then ever longer ones."""

import math
from dataclasses import replace

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.error import covariance_root
from qsuper._diagnostics.findings import Diagnostic
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import Factors, canonical
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import ROUGH, minimise
from qsuper._selection.floors import floor_terms
from qsuper._selection.select import Wanted
from qsuper._selection.thresholds import CLEARLY, SWAMPED
from qsuper._stages.blocks import Blocks
from qsuper._starts.start import Start
from qsuper._support.arrays import Array, complex_normal

GROWTH = 4
_BLUR, _TRIES = 0.3, 12


def stretches(lengths: Array, first: float, growth: float = GROWTH) -> list[float]:
    """The ends of stretches that grow by this factor, or by as little as the increasing lengths allow."""
    ends = [first]
    while len(later := lengths[lengths > ends[-1]]):
        ends.append(float(later[later <= growth * ends[-1]].max(initial=later[0])))
    return ends


def _settled(objective: Objective, parameters: Parameters) -> Iterate:
    iterate = minimise(objective.at(parameters), ROUGH).iterate
    return iterate.restated(iterate.parameters.with_core(iterate.around.canonical()))


def _frame(short: Objective, bench: Blocks, wanted: Wanted, rng: np.random.Generator) -> Iterate:
    """From random channels, until one explains the counts or two agree."""
    assert isinstance(short.likelihood, Multinomial)
    blurred = replace(short, likelihood=short.likelihood.blurred(_BLUR), calibration=None, offset=0.0)
    dim, constraint, found = short.model.dim, short.constraint, list[Iterate]()
    terms, rank = (
        next(floor_terms(short)) if wanted.allows_floor else {},
        wanted.cap or (1 if wanted.allows_floor else 2),
    )
    for _ in range(_TRIES):
        drawn = constraint.project(canonical(Factors(complex_normal(rng, 2, dim, dim), np.ones(2))), 2)
        core = constraint.project(_settled(blurred, Parameters(drawn)).parameters.core, rank)
        start = Parameters(core, bench).with_terms(terms)
        for block in start.floor.values():
            block.values[:] = 1e-3 / len(block.values)  # at zero, the gate would make some outcomes impossible
        found = sorted([*found, _settled(short, start)], key=lambda iterate: iterate.loss)
        is_explained = found[0].loss < CLEARLY**2 * short.likelihood.count
        if is_explained or (len(found) > 2 and found[1].loss < 1.01 * found[0].loss):
            break
    return found[0]


def _is_foreseen(known: Iterate, longer: Objective) -> bool:
    """Whether the shorter circuits predict the longer ones well enough that no phase can have wound round."""
    undamped = {name: block._replace(values=0 * block.values) for name, block in known.parameters.floor.items()}
    ahead = longer.at(known.parameters.with_floor(undamped))
    moves = ahead.jacobian(ahead.prediction) @ covariance_root(known, 1.0)[0]
    return math.sqrt(np.mean(np.sum(moves**2, axis=(0, 2)))) < SWAMPED


def repeats_start(whole: Objective, bench: Blocks, wanted: Wanted, rng: np.random.Generator) -> Start:
    """An error in an angle misleads once its phase has wound round, so each stretch prepares the next."""
    repeats, dim = whole.model.repeats, whole.model.dim
    lengths, rows = np.unique(repeats, return_counts=True)
    is_enough = np.cumsum(rows) * (whole.likelihood.values.shape[1] - 1) >= 3 * dim**2
    ends = stretches(lengths, lengths[np.argmax(is_enough) if is_enough.any() else -1])
    doubt = findings.common_divisor(divisor) if (divisor := int(np.gcd.reduce(lengths))) > 1 else None
    iterate = _frame(whole.of_rows(repeats <= ends[0]), bench, wanted, rng)
    for last, end in zip(ends, ends[1:], strict=False):
        if end > GROWTH * last and not doubt and not _is_foreseen(iterate, whole.of_rows(repeats == end)):
            doubt = findings.gap_in_repeats(int(last), int(end))
        iterate = _settled(whole.of_rows(repeats <= end), iterate.parameters)

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        return doubt

    return Start(iterate.parameters, flaw=flaw)
