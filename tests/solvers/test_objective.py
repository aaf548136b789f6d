"""Every combination of design, scatter and form has the right gradient, and the right error."""

import numpy as np
import pytest
import reference as ref

import qsuper as qs
from qsuper._fitting.pose import pose
from qsuper._judging.floors import unit_floor
from qsuper._maps.factors import canonical, dual_on_identity
from qsuper._sensing.model import Change, Point
from qsuper._solvers.charts import Chart
from qsuper._solvers.curvature import ConstrainedGuess
from qsuper._solvers.uncertainty import even_gain, exact_spread, probed_spread


def posed(name, kind, dim=4):
    truth = qs.random_lindbladian(dim, 3, seed=0) if kind == "lindbladian" else qs.random_channel(dim, 2, seed=0)
    design = {"pairs": qs.PairDesign, "counts": qs.CountsDesign}.get(name, qs.BlockwiseDesign).random(
        dim, rank=3, seed=0
    )
    if name == "dense":
        design = qs.BlockwiseDesign(ref.paulis(design.observables), basis=design.basis)
    spread = {"shots": 500} if name == "counts" else {"noise": 1e-2}
    data = qs.simulate(truth, design, times=[0.3, 1] if name == "series" else None, seed=0, **spread)
    return data, Point(canonical(truth._factors))


CASES = [
    *((name, kind) for name in ("blockwise", "pairs") for kind in ("general", "channel", "lindbladian")),
    ("counts", "channel"),
    ("series", "lindbladian"),
]


@pytest.mark.parametrize("floored", [False, True])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("name", "kind"), [*CASES, ("dense", "channel"), ("dense", "general"), ("qutrit", "channel")])
def test_gradient_matches_finite_differences(rng, name, kind, masked, floored):
    data, point = posed(name, kind, 3 if name == "qutrit" else 4)
    if floored:
        unit = unit_floor(kind, data)
        point = point._replace(floor=unit * rng.uniform(0.01, 0.05, (len(unit), 1, 1)))
    if masked:
        data = data._with(values=np.ma.MaskedArray(data.values, rng.random(data.values.shape) < 0.2))
    site = pose(data, kind).objective.at(point)
    direction = site.tangent(rng.normal(size=site.length))
    slope = (site.moved(1e-6 * direction).loss - site.moved(-1e-6 * direction).loss) / 4e-6
    assert site.gradient @ direction == pytest.approx(slope, rel=2e-3)
    image, weights = site.derivative.forward(site.change(direction)), rng.normal(size=site.pull.shape)
    assert np.vdot(image, weights) == pytest.approx(site.flat(site.derivative.adjoint(weights)) @ direction, rel=1e-4)


@pytest.mark.parametrize("entangled", [False, True])
def test_the_whole_jacobian_of_counts_matches_its_columns(rng, entangled):
    data, point = posed("counts", "channel")
    states = ref.normal(rng, len(data.values), 4)
    states = states / np.linalg.norm(states, axis=1, keepdims=True) if entangled else data.design.preparations
    design = qs.CountsDesign(states, data.design.bases, readout=[[[0.9, 0.2], [0.1, 0.8]], [[1, 0.05], [0, 0.95]]])
    point = point._replace(floor=rng.uniform(0.01, 0.05, (7, 1, 1)))
    site = pose(qs.Dataset(design, data.values), "channel").objective.at(point)
    steps = site.chart.tangents()
    assert np.allclose(steps, Chart.tangents(site.chart))
    assert np.allclose(site.derivative.columns(steps), [site.derivative.forward(Change(step)) for step in steps])


def test_steps_in_single_precision_follow_those_in_double(rng):
    data, point = posed("counts", "channel", dim=32)
    site = pose(data, "channel").objective.at(point._replace(floor=rng.uniform(0.001, 0.005, (16, 1, 1))))
    rough = site.roughened()
    assert rough.gradient.dtype == np.float32
    assert np.linalg.norm(rough.gradient - site.gradient) < 1e-4 * np.linalg.norm(site.gradient)
    step = -1e-7 * rough.gradient
    moved = rough.moved(step)
    assert moved.loss - rough.loss == pytest.approx(site.moved(step.astype(float)).loss - site.loss, rel=1e-3)
    assert abs(dual_on_identity(moved.point.core) - np.eye(32)).max() < 1e-13


@pytest.mark.parametrize("kind", ["channel", "lindbladian"])
def test_the_guess_keeps_the_trace_in_single_precision(rng, kind):
    data, point = posed("blockwise", kind, dim=64)
    site = pose(data, kind).objective.at(point)
    step = ConstrainedGuess(site)(1e-50 * rng.normal(size=site.length))
    assert np.linalg.norm(site.tangent(step) - step) < 1e-4 * np.linalg.norm(step)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_probes_agree_with_the_fisher_matrix(rng, name, kind):
    data, point = posed(name, kind)
    site = pose(data, kind).objective.at(point)
    probed = np.mean([probed_spread(site, rng).gain for _ in range(8)])
    assert probed == pytest.approx(exact_spread(site).gain, rel=0.2)


@pytest.mark.parametrize("kind", ["general", "channel", "lindbladian"])
def test_the_closed_form_agrees_with_a_probe_on_a_planned_design(rng, kind):
    data, point = posed("blockwise", kind, dim=32)
    site = pose(data, kind).objective.at(point)
    assert even_gain(site) ** 0.5 == pytest.approx(probed_spread(site, rng).gain ** 0.5, rel=0.2)
