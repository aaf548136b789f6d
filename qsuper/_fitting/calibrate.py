"""What the counts that were measured with no gate tell about the bench."""

import math
from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import Apparatus, directions
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign, preparation_side, select_rows, stated_apparatus, with_readout_matrices
from qsuper._designs.dataset import Dataset, filled_values, has_time_each_row, seen_mask
from qsuper._dynamics.scan import FLIPS_UP_TO
from qsuper._dynamics.series import ALWAYS_SPECTRAL
from qsuper._fitting.simulate import predict
from qsuper._likelihoods.multinomial import Multinomial, WithLoss
from qsuper._maps.factors import zero_map
from qsuper._models.bench import SLIGHT_TILT, Bench
from qsuper._models.calibration import NoGate, joint_readout
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._noise.kinds import DetectorNoise
from qsuper._noise.table import DETECTOR_NOISES, detector_stages
from qsuper._optimise.constraints import Constraint
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import minimise
from qsuper._selection import chance
from qsuper._selection.decisions import Candidate, Larger, if_significant
from qsuper._stages.blocks import Block, Blocks
from qsuper._stages.chain import Chain
from qsuper._support.arrays import Array, products


class Run(NamedTuple):
    """Circuits with no gate. `attempts` exceeds the sum of a row's counts where shots were lost."""

    design: CountsDesign
    counts: Array
    attempts: Array


class Calibration(NamedTuple):
    best: Iterate | None = None
    """The optimum of the calibration's counts alone, if some of the bench is fitted again with the gate."""
    bench: Bench | None = None
    """What its parameters belong to."""
    settled: Calibrated | None = None
    """What the calibration fixes by itself."""
    blocks: Blocks = {}
    """The parameters to start from."""

    def at(self, best: Iterate) -> "Calibration":
        return self._replace(best=best, blocks=best.blocks)

    def refitted(self, blocks: Blocks) -> "Calibration":
        """Return the calibration at the optimum of these blocks, whose terms may differ from its own."""
        assert self.best is not None
        return self.at(_fitted(self.best.objective, blocks))

    @property
    def has_tilts(self) -> bool:
        return self.bench is not None and self.bench.has_tilts(self.blocks["bench"])

    def result(self, blocks: Blocks) -> Calibrated | None:
        """Return all that is known of the bench, given its fitted parameters."""
        if self.bench is None or "bench" not in blocks:
            return self.settled
        states, axes, readout = self.bench.apparatus(blocks["bench"])
        detectors = detector_stages(blocks, 2 ** len(readout))
        if detectors:
            readout = Chain(products(readout[None])[0].T, detectors).values.T
        meant_states = self.bench.stated.states if self.settled is None else self.settled.states[0]
        meant_axes = self.bench.stated.axes if self.settled is None else self.settled.axes[0]
        return Calibrated(readout, np.array([meant_states, states]), np.array([meant_axes, axes])).physical()


def runs_without_gate(data: Dataset, design: CountsDesign) -> list[Run]:
    """Return the circuits that have no gate: the calibration's, those of no repeats, and those at time 0."""
    runs = []
    calibration = data.calibration
    if calibration is not None:
        assert isinstance(calibration.design, CountsDesign)
        runs.append(_run(calibration, calibration.design, np.arange(calibration.design.shape[0])))
    if not design.repeats.all():
        rows = np.flatnonzero(design.repeats == 0)
        runs.append(_run(data, select_rows(design, rows), rows))
    if data.times is not None and not data.times.all():
        row_times = data.times if has_time_each_row(data) else np.repeat(data.times, design.shape[0])
        rows = np.flatnonzero(row_times == 0)
        runs.append(_run(data, select_rows(design, rows % design.shape[0]), rows))
    return [run for run in runs if run.attempts.any()]


def _run(data: Dataset, design: CountsDesign, rows: Array) -> Run:
    """Return these rows of the data as a run. A row that lacks some of its outcomes is left empty."""
    counts = filled_values(data).reshape(-1, design.shape[1])[rows]
    seen = seen_mask(data)
    is_complete = np.ones(len(rows), bool) if seen is None else seen.reshape(-1, design.shape[1])[rows].all(axis=1)
    attempts = counts.sum(axis=1) if data.shots is None else data.shots[rows % len(data.shots)]
    return Run(design, counts * np.reshape(is_complete, (-1, 1)), attempts * is_complete)


def _objective(stated: Apparatus, runs: list[Run]) -> Objective:
    """Return the objective of counts that were measured with no gate."""
    counts = np.vstack([run.counts for run in runs])
    attempts = np.concatenate([run.attempts for run in runs])
    if (counts.sum(axis=1) < attempts).any():
        likelihood: Multinomial = WithLoss(counts, attempts, None)
    else:  # behind lossy detectors, only the proportions are then known
        is_lossy = stated.readout.sum(axis=1).min() < 1 - 1e-6
        likelihood = Multinomial(counts, np.ones(counts.shape, bool) if is_lossy else None, narrow=False)
    return Objective(NoGate([run.design for run in runs], stated), likelihood, Constraint())


def _fitted(objective: Objective, blocks: Blocks) -> Iterate:
    return minimise(objective.at(Parameters(zero_map(objective.model.dim), blocks))).iterate


class _ShotNoiseTester:
    """Tests larger models of the bench. A candidate's parameters are its iterate."""

    def challenge(self, larger: Larger, holder: Candidate) -> Candidate:
        found = _fitted(holder.parameters.objective, larger.start)
        return Candidate(found, rank=0, loss=found.loss, dof=0)

    def compare(self, larger: Larger, holder: Candidate, found: Candidate) -> float:
        assert larger.extension is not None
        return chance.significance(holder.loss, found.loss, larger.extension, dof=0, variance=1.0)


def _if_significant(best: Iterate, larger: Larger) -> Iterate:
    return if_significant(_ShotNoiseTester(), Candidate(best, rank=0, loss=best.loss, dof=0), larger).parameters


def _with_detector_noise(best: Iterate, noise: DetectorNoise) -> Iterate:
    """Return the fit with those terms of a kind of noise that the counts show, if they show any."""
    terms = noise.terms(best.objective.model.dim)
    extension = chance.of_rates(len(terms))
    # Were they needed, they would have to lift the deviance by as much as they must gain.
    if not len(terms) or best.loss - spare_values(best) < extension.most_gain / 2:
        return best
    wider = best.parameters.with_terms({noise.name: terms})
    found = _if_significant(best, Larger(f"{len(terms)} {noise.name} rates", wider.blocks, extension))
    if found is best:
        return best
    shown = found.blocks[noise.name]
    return _fitted(best.objective, best.parameters.with_terms({noise.name: shown.terms[shown.values > 0]}).blocks)


def spare_values(calibration: Iterate) -> float:
    """Return the deviance that shot noise alone would leave."""
    expected = calibration.objective.likelihood.expected_count(calibration.prediction.values)
    return max(expected - np.count_nonzero(calibration.lowest), 1.0)


def fit_bench(stated: Apparatus, runs: list[Run], *, tilted: bool | None, mixed: bool) -> Calibration:
    """Return the likeliest bench. States and axes may be `mixed`, and `tilted`; with None a test decides on tilts."""
    objective = _objective(stated, runs)
    bench = Bench(stated, stated)
    qubits = len(stated.axes)
    blocks = {"bench": bench.block(bool(tilted), mixed)}
    if isinstance(objective.likelihood, WithLoss):
        lost = 1 - objective.likelihood.counts.sum() / objective.likelihood.attempts.sum()
        for noise in DETECTOR_NOISES:
            if noise.loses_shots:  # at a rate of zero, a lost shot would be impossible
                terms = noise.terms(objective.model.dim)
                blocks[noise.name] = Block(terms, np.full(len(terms), lost / qubits))
    best = _fitted(objective, blocks)
    if tilted is None:
        with_tilts = bench.block(True, mixed, best.blocks["bench"])
        added = len(with_tilts.terms) - len(blocks["bench"].terms) - 3 * qubits  # a common rotation is not seen
        best = _if_significant(best, Larger("tilts", {**best.blocks, "bench": with_tilts}, chance.Extension(added)))
    for noise in DETECTOR_NOISES:
        if not noise.loses_shots:
            best = _with_detector_noise(best, noise)
    return Calibration(bench=bench).at(best)


def calibrate(data: Dataset, design: CountsDesign, like: Blocks | None, is_scan: bool = False) -> Calibration:
    """Return what the circuits with no gate tell. `like` fixes the terms of the bench, which they otherwise choose."""
    runs = runs_without_gate(data, design)
    stated = stated_apparatus(design)
    if design.readout is not None and design.readout.ndim == 2:  # a readout of all the qubits at once is no bench
        stated = None
    is_amplified = len(np.unique(design.repeats[design.repeats > 0])) > 1
    has_product_states = preparation_side(design).table is not None
    if not runs:
        if stated is None or not is_amplified:
            return Calibration()
        bench = Bench(stated, stated)  # what does not grow with the repeats is the bench's
        return Calibration(bench=bench, blocks=like or {"bench": bench.block(True, has_product_states)})
    if stated is None or not all(_is_product(run.design) for run in runs):
        return Calibration(settled=_whole_readout(runs))

    # Only the plain path has the slopes of the tilts, so elsewhere the calibration fixes those by itself.
    is_plain = design.dim <= (PLAIN_UP_TO if data.times is None else ALWAYS_SPECTRAL)
    if like and is_plain:
        return Calibration(bench=Bench(stated, stated)).at(_fitted(_objective(stated, runs), like))
    mixed = has_product_states and (is_plain or data.times is None or (is_scan and design.dim <= FLIPS_UP_TO))
    found = fit_bench(stated, runs, tilted=None, mixed=mixed)
    if found.has_tilts and not is_plain:
        found = _with_tilts_settled(found, stated, runs, mixed)
    if is_amplified and found.bench is not None and not found.has_tilts:
        # Tilts that are too slight for the calibration still matter beside a gate that is measured so well.
        slight = found.bench.block(True, mixed, found.blocks["bench"], SLIGHT_TILT)
        found = found.refitted({**found.blocks, "bench": slight})
    return found.refitted(like) if like else found


def _is_product(design: CountsDesign) -> bool:
    """Return whether a design prepares and measures each qubit apart."""
    return preparation_side(design).table is not None and stated_apparatus(design) is not None


def _whole_readout(runs: list[Run]) -> Calibrated:
    """Return one assignment matrix for all the outcomes, which takes all the blame."""
    ideal = [predict(np.eye(run.design.dim), with_readout_matrices(run.design, None)) for run in runs]
    counts = [np.column_stack([run.counts, run.attempts - run.counts.sum(axis=1)]) for run in runs]
    return Calibrated(joint_readout(np.vstack(ideal), np.vstack(counts)))


def _with_tilts_settled(tilted: Calibration, stated: Apparatus, runs: list[Run], mixed: bool) -> Calibration:
    """Return the calibration whose states and axes are fixed where a fit with tilts found them."""
    found = tilted.result({"bench": tilted.blocks["bench"]})
    assert found is not None
    settled = Calibrated(stated.readout, directions(found.states), directions(found.axes))
    moved = Apparatus(settled.states[1], settled.axes[1], stated.readout)
    runs = [run._replace(design=settled.applied(run.design)) for run in runs]
    return fit_bench(moved, runs, tilted=False, mixed=mixed)._replace(settled=settled)


def misfit(calibration: Iterate) -> tuple[float, float]:
    """Return the deviance over that of shot noise, and the share of the signal that is left beyond it."""
    values = calibration.prediction.values
    spare = spare_values(calibration)
    uniform = np.broadcast_to(values.mean(axis=1, keepdims=True), values.shape)
    told = calibration.objective.likelihood.evaluate(uniform)[0] - spare
    share = math.sqrt(max(calibration.loss - spare, 0) / told) if told > 0 else 0.0
    return calibration.loss / spare, share
