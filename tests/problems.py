"""Problems of every kind, at parameters with every block that they can have."""

import numpy as np
import reference as ref

import qsuper as qs
from qsuper._designs.counts import with_readout_matrices
from qsuper._designs.dataset import with_changes
from qsuper._fitting.problem import set_up
from qsuper._maps.factors import canonical
from qsuper._maps.superoperator import factors_of
from qsuper._models.parameters import Parameters
from qsuper._selection.floors import groups_for

CASES = [
    *((name, kind) for name in ("blockwise", "pairs") for kind in ("general", "channel", "lindbladian")),
    ("counts", "channel"),
    ("series", "lindbladian"),
]


def simulated(name, kind, dim=4):
    truth = qs.random_lindbladian(dim, 3, seed=0) if kind == "lindbladian" else qs.random_channel(dim, 2, seed=0)
    counted = name in ("counts", "calibrated")
    family = qs.CountsDesign if counted else qs.PairDesign if name == "pairs" else qs.BlockwiseDesign
    design = family.random(dim, rank=3, seed=0)
    if name == "dense":
        design = qs.BlockwiseDesign(ref.paulis(design.observables), basis=design.basis)
    spread = {"shots": 500} if counted else {"noise": 1e-2}
    data = qs.simulate(truth, design, times=[0.3, 1] if name == "series" else None, seed=0, **spread)
    if name == "calibrated":
        plan, readout = qs.CountsDesign.for_calibration(dim), [[[0.95, 0.1], [0.05, 0.9]]] * (dim.bit_length() - 1)
        known = qs.simulate(np.eye(dim), with_readout_matrices(plan, readout), shots=500, seed=0)
        data = with_changes(data, calibration=qs.Dataset(plan, known.values))
    return data, canonical(factors_of(truth))


def iterate_of(data, kind, core, rng=None, groups=None):
    """With `rng` it has a floor of random rates, from so many groups of terms."""
    problem = set_up(data, kind)
    parameters = Parameters(core, problem.bench)
    if rng is not None:
        for group in groups_for(problem.objective)[:groups]:
            parameters = parameters.with_terms(group.terms)
        drawn = {
            n: b._replace(values=rng.uniform(0.01, 0.1, len(b.terms)) / len(b.terms))
            for n, b in parameters.floor.items()
        }
        parameters = parameters.with_floor(drawn)
    return problem.objective.at(parameters)


def direction_from(iterate, rng):
    """One that keeps the constraint, and leaves the values on their bounds alone."""
    direction = rng.normal(size=iterate.size)
    iterate.steps(direction)[:] = iterate.around.tangent(iterate.steps(direction))
    direction[iterate.core_size :][iterate.lowest > -1e-5] = 0
    return direction
