"""What the counts that were measured with no gate tell about the bench."""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import Apparatus, directions
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign, preparation_side, select_rows, stated_apparatus, with_readout_matrices
from qsuper._designs.dataset import Dataset, filled_values, has_time_each_row, seen_mask
from qsuper._likelihoods.multinomial import Multinomial, WithLoss
from qsuper._maps.factors import zero_map
from qsuper._models import detectors
from qsuper._models.bench import SLIGHT_TILT, Bench
from qsuper._models.calibration import NoGate, joint_readout
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._models.series import ALWAYS_SPECTRAL
from qsuper._models.simulate import predict
from qsuper._optimise.constraints import Constraint
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import minimise
from qsuper._selection import chance
from qsuper._stages.blocks import Blocks
from qsuper._stages.chain import Chain
from qsuper._support.arrays import Array, products

_FLIPS_UP_TO = 512  # the dimension; each qubit's flip needs a table as large as the data


class Run(NamedTuple):
    """Circuits with no gate. `attempts` exceeds the sum of a row's counts where shots were lost."""

    design: CountsDesign
    counts: Array
    attempts: Array


class Calibration(NamedTuple):
    """Attributes:
    best: The optimum of the calibration's counts alone, if some of the bench is fitted again with the gate.
    bench: What its parameters belong to.
    settled: What the calibration fixes by itself.
    blocks: The parameters to start from.
    """

    best: Iterate | None = None
    bench: Bench | None = None
    settled: Calibrated | None = None
    blocks: Blocks = {}

    def at(self, best: Iterate) -> "Calibration":
        return self._replace(best=best, blocks=best.blocks)

    def result(self, blocks: Blocks) -> Calibrated | None:
        """All that is known of the bench, given its fitted parameters."""
        if self.bench is None or "bench" not in blocks:
            return self.settled
        states, axes, readout = self.bench.apparatus(blocks["bench"])
        if stages := detectors.detector_stages(blocks, 2 ** len(readout)):
            readout = Chain(products(readout[None])[0].T, stages).values.T
        meant = self.bench.stated[:2] if self.settled is None else (self.settled.states[0], self.settled.axes[0])
        return Calibrated(readout, np.array([meant[0], states]), np.array([meant[1], axes])).physical()


def runs_without_gate(data: Dataset, design: CountsDesign) -> list[Run]:
    """Rows that lack some of their outcomes are left empty."""
    runs = []
    if (other := data.calibration) is not None:
        assert isinstance(other.design, CountsDesign)
        runs.append(_run(other, other.design, np.arange(other.design.shape[0])))
    if len(rows := np.flatnonzero(design.repeats == 0)):
        runs.append(_run(data, select_rows(design, rows), rows))
    if data.times is not None and not data.times.all():
        rows = np.flatnonzero(np.repeat(data.times, 1 if has_time_each_row(data) else design.shape[0]) == 0)
        runs.append(_run(data, select_rows(design, rows % design.shape[0]), rows))
    return [run for run in runs if run.attempts.any()]


def _run(data: Dataset, design: CountsDesign, rows: Array) -> Run:
    counts = filled_values(data).reshape(-1, design.shape[1])[rows]
    seen = seen_mask(data)
    complete = True if seen is None else seen.reshape(-1, design.shape[1])[rows].all(axis=1)
    attempts = counts.sum(axis=1) if data.shots is None else data.shots[rows % len(data.shots)]
    return Run(design, counts * np.reshape(complete, (-1, 1)), attempts * complete)


def _fitted(objective: Objective, parameters: Parameters) -> Iterate:
    return minimise(objective.at(parameters)).iterate


def _objective(stated: Apparatus, runs: list[Run]) -> Objective:
    counts, attempts = np.vstack([run.counts for run in runs]), np.concatenate([run.attempts for run in runs])
    if (counts.sum(axis=1) < attempts).any():
        likelihood: Multinomial = WithLoss(counts, attempts, None)
    else:  # behind lossy detectors, only the proportions are then known
        is_lossy = stated.readout.sum(axis=1).min() < 1 - 1e-6
        likelihood = Multinomial(counts, np.ones(counts.shape, bool) if is_lossy else None, narrow=False)
    return Objective(NoGate([run.design for run in runs], stated), likelihood, Constraint())


def _with_joint_misreading(best: Iterate) -> Iterate:
    """The fit with those joint misreadings that the counts show, if they show any."""
    objective, qubits = best.objective, range(best.objective.model.dim.bit_length() - 1)
    pairs = combinations(qubits, 2) if objective.model.dim <= PLAIN_UP_TO else pairwise(qubits)
    terms, spare = detectors.joint_terms(objective.model.dim, list(pairs)), spare_values(best)
    extension = chance.of_rates(len(terms))
    # Were they needed, they would have to lift the deviance by as much as they must gain.
    if not len(terms) or best.loss - spare < extension.most_gain / 2:
        return best
    free = _fitted(objective, best.parameters.with_terms({"joint": terms}))
    if chance.significance(best.loss, free.loss, extension, 0, 1.0) <= 1:
        return best
    shown = terms[free.blocks["joint"].values > 0]
    return _fitted(objective, best.parameters.with_terms({"joint": shown}))


def spare_values(calibration: Iterate) -> float:
    """The deviance that shot noise alone would leave."""
    expected = calibration.objective.likelihood.expected_count(calibration.prediction.values)
    return max(expected - np.count_nonzero(calibration.lowest), 1.0)


def fit_bench(stated: Apparatus, runs: list[Run], *, tilted: bool | None, mixed: bool) -> Calibration:
    """States and axes may be `mixed`, and `tilted`; with None they are tilted if the counts reject them."""
    objective, bench = _objective(stated, runs), Bench(stated, stated)
    start = Parameters(zero_map(objective.model.dim), {"bench": bench.block(bool(tilted), mixed)})
    if isinstance(objective.likelihood, WithLoss):
        lost = 1 - objective.likelihood.counts.sum() / objective.likelihood.attempts.sum()
        start = start.with_terms({"loss": detectors.loss_terms(objective.model.dim)})
        start.blocks["loss"].values[:] = lost / len(stated.axes)  # at zero, a lost shot would be impossible
    best = _fitted(objective, start)
    if tilted is None:
        wider = dict(best.blocks) | {"bench": bench.block(True, mixed, best.blocks["bench"])}
        free = _fitted(objective, Parameters(start.core, wider))
        added = free.size - best.size - 3 * len(stated.axes)  # a common rotation is not seen
        best = free if chance.significance(best.loss, free.loss, chance.Extension(added), 0, 1.0) > 1 else best
    return Calibration(bench=bench).at(_with_joint_misreading(best))


def calibrate(data: Dataset, design: CountsDesign, like: Blocks | None) -> Calibration:
    """`like` fixes the terms of the bench, which the counts otherwise choose."""
    stated, has_joint = stated_apparatus(design), design.readout is not None and design.readout.ndim == 2
    is_amplified = len(np.unique(design.repeats[design.repeats > 0])) > 1
    if not (runs := runs_without_gate(data, design)):
        if not is_amplified or stated is None or has_joint:
            return Calibration()
        # What does not grow with the repeats is the bench's.
        bench = Bench(stated, stated)
        return Calibration(
            bench=bench, blocks=like or {"bench": bench.block(True, preparation_side(design).table is not None)}
        )
    are_products = all(
        preparation_side(run.design).table is not None and stated_apparatus(run.design) is not None for run in runs
    )
    if stated is None or has_joint or not are_products:
        ideal = np.vstack([predict(np.eye(design.dim), with_readout_matrices(run.design, None)) for run in runs])
        counts = np.vstack([np.column_stack([run.counts, run.attempts - run.counts.sum(axis=1)]) for run in runs])
        return Calibration(settled=Calibrated(joint_readout(ideal, counts)))
    # Only the plain path has the slopes of the tilts, so elsewhere the calibration fixes those by itself.
    is_plain = design.dim <= (PLAIN_UP_TO if data.times is None else ALWAYS_SPECTRAL)
    mixed = preparation_side(design).table is not None and (
        is_plain or (data.times is None and design.dim <= _FLIPS_UP_TO)
    )
    if like and is_plain:
        objective = _objective(stated, runs)
        return Calibration(bench=Bench(stated, stated)).at(_fitted(objective, Parameters(zero_map(design.dim), like)))
    found = fit_bench(stated, runs, tilted=None, mixed=mixed)
    if not is_plain and found.bench is not None and found.bench.has_tilts(found.blocks["bench"]):
        tilts = found.result({"bench": found.blocks["bench"]})
        assert tilts is not None
        settled = Calibrated(stated.readout, directions(tilts.states), directions(tilts.axes))
        moved = Apparatus(settled.states[1], settled.axes[1], stated.readout)
        runs = [run._replace(design=settled.applied(run.design)) for run in runs]
        found = fit_bench(moved, runs, tilted=False, mixed=mixed)._replace(settled=settled)
    if is_amplified and found.best and found.bench and not found.bench.has_tilts(found.blocks["bench"]):
        # Tilts that are too slight for the calibration still matter beside a gate that is measured so well.
        slight = dict(found.blocks) | {"bench": found.bench.block(True, mixed, found.blocks["bench"], SLIGHT_TILT)}
        found = found.at(_fitted(found.best.objective, Parameters(zero_map(design.dim), slight)))
    if like and found.best is not None:
        found = found.at(_fitted(found.best.objective, Parameters(zero_map(design.dim), like)))
    return found


def misfit(calibration: Iterate) -> tuple[float, float]:
    """The deviance over that of shot noise; and the share of the signal that is left beyond it."""
    likelihood, values = calibration.objective.likelihood, calibration.prediction.values
    spare, even = spare_values(calibration), np.broadcast_to(values.mean(axis=1, keepdims=True), values.shape)
    told = likelihood.evaluate(even)[0] - spare
    return calibration.loss / spare, math.sqrt(max(calibration.loss - spare, 0) / told) if told > 0 else 0.0
