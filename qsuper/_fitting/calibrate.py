"""What the counts that were measured with no gate tell about the bench."""

from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import Apparatus
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import zero_map
from qsuper._models.bench import Bench
from qsuper._models.calibration import NoGate, joint_readout
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Blocks, Parameters
from qsuper._models.series import ALWAYS_SPECTRAL
from qsuper._models.simulate import predict
from qsuper._optimise.constraints import Constraint
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import minimise
from qsuper._selection import chance
from qsuper._support.arrays import Array

Run = tuple[CountsDesign, Array]


class Calibration(NamedTuple):
    """Attributes:
    objective: That of the calibration's counts, if some of the bench is fitted again with the gate.
    blocks: Those parameters, at the optimum of the calibration alone.
    loss: The loss there.
    bench: What they are parameters of.
    settled: What the calibration fixes by itself.
    """

    objective: Objective | None = None
    blocks: Blocks = {}
    loss: float = 0.0
    bench: Bench | None = None
    settled: Calibrated | None = None

    def result(self, blocks: Blocks) -> Calibrated | None:
        """All that is known of the bench, given its fitted parameters."""
        if self.bench is None:
            return self.settled
        stated, (states, axes, readout) = self.bench.stated, self.bench.apparatus(blocks["bench"])
        if self.bench.has_tilts(blocks["bench"]):
            return Calibrated(readout, np.array([stated.states, states]), np.array([stated.axes, axes]))
        return Calibrated(readout) if self.settled is None else self.settled._replace(readout=readout)


def _runs_without_gate(data: Dataset, design: CountsDesign) -> list[Run]:
    """Rows that lack some of their outcomes are left empty."""
    runs = []
    if (other := data.calibration) is not None:
        assert isinstance(other.design, CountsDesign)
        runs.append((other.design, other._filled * (other._seen is None or other._seen.all(axis=1, keepdims=True))))
    if data.times is not None and not data.times.all():
        rows = np.flatnonzero(np.repeat(data.times, 1 if data._has_time_each_row else design.shape[0]) == 0)
        counts = data._filled * (data._seen is None or data._seen.all(axis=-1, keepdims=True))
        runs.append((design._rows(rows % design.shape[0]), counts.reshape(-1, design.shape[1])[rows]))
    return runs


def _fitted(objective: Objective, blocks: Blocks) -> Iterate:
    return minimise(objective.at(Parameters(zero_map(objective.model.dim), blocks))).iterate


def fit_bench(stated: Apparatus, runs: list[Run], tilted: bool | None) -> Calibration:
    """`tilted` tells whether the states and axes may move; by default they may if the counts reject them."""
    likelihood = Multinomial(np.vstack([counts for _, counts in runs]), narrow=False)
    objective, bench = (
        Objective(NoGate([run for run, _ in runs], stated), likelihood, Constraint()),
        Bench(stated, stated),
    )
    best = _fitted(objective, {"bench": bench.block(bool(tilted))})
    if tilted is None:
        free = _fitted(objective, {"bench": bench.block(True, best.blocks["bench"])})
        added = free.size - best.size - 3 * len(stated.axes)  # a common rotation is not seen
        best = free if chance.significance(best.loss, free.loss, chance.Extension(added), 0, 1.0) > 1 else best
    return Calibration(objective, best.blocks, best.loss, bench)


def calibrate(data: Dataset, design: CountsDesign, like: Blocks | None) -> Calibration:
    if not (runs := _runs_without_gate(data, design)):
        return Calibration()
    stated, has_joint = design._apparatus, design.readout is not None and design.readout.ndim == 2
    are_products = all(run._prepared.table is not None and run._measured.table is not None for run, _ in runs)
    if stated is None or has_joint or not are_products:
        ideal = [predict(np.eye(design.dim), run._with_readout(None)) for run, _ in runs]
        return Calibration(settled=Calibrated(joint_readout(np.vstack(ideal), np.vstack([c for _, c in runs]))))
    # Only the plain path has the slopes of the tilts, so elsewhere the calibration fixes those by itself.
    is_plain = design.dim <= (PLAIN_UP_TO if data.times is None else ALWAYS_SPECTRAL)
    found = fit_bench(stated, runs, Bench(stated, stated).has_tilts(like["bench"]) if like and is_plain else None)
    settled = found.result(found.blocks)
    if is_plain or settled is None or not settled.axes.size:
        return found
    moved = settled.applied(design)._apparatus
    assert moved is not None
    return fit_bench(moved, [(settled.applied(run), counts) for run, counts in runs], False)._replace(settled=settled)
