"""Single precision and early stops must not show in a result."""

import numpy as np
import pytest
import reference as ref

import qsuper as qs
from qsuper._optimise import preconditioning
from qsuper._starts import variable_projection
from qsuper._support import shortcuts
from qsuper.sensing._paper import precision, projection
from qsuper.sensing._paper.nesterov import Controls, sweeps

DIM = 32
MAPS = {"channel": qs.random_channel, "lindbladian": qs.random_lindbladian}
UNREFINED = [{"refine": False}, {"method": "als-i"}, {"method": "als-n"}]


def problem(family, kind="channel", noise=0.0, dim=DIM):
    rng, qubits = np.random.default_rng(0), dim.bit_length() - 1
    given = ref.random_labels(rng, 9 * dim, qubits) if family == "pauli" else ref.random_hermitians(rng, 7 * dim, dim)
    truth, design = MAPS[kind](dim, 3, seed=rng), qs.BlockwiseDesign(given)
    return truth, qs.Dataset(design, qs.simulate(truth, design, noise=noise, seed=rng).values)


@pytest.fixture(params=["pauli", "dense"])
def family(request):
    return request.param


@pytest.mark.thinned
@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("options", [{}, *UNREFINED])
def test_exact_data_give_double_precision(family, kind, options):
    truth, data = problem(family, kind)
    assert qs.frobenius_error(qs.recover(data, rank=3, **options).superoperator, truth) < 1e-9


@pytest.mark.thinned
@pytest.mark.parametrize("noise", [1e-3, 1e-7])
@pytest.mark.parametrize("options", UNREFINED)
def test_accuracy_is_that_of_double_precision(monkeypatch, family, noise, options):
    truth, data = problem(family, "lindbladian", noise)
    quick = qs.recover(data, rank=3, **options)
    monkeypatch.setattr(shortcuts, "_SINGLE_FROM", np.inf)
    plain = qs.recover(data, rank=3, **options)
    assert qs.frobenius_error(quick.superoperator, plain.superoperator) > 0
    assert qs.frobenius_error(quick.superoperator, truth) < 1.02 * qs.frobenius_error(plain.superoperator, truth)


@pytest.mark.thinned
@pytest.mark.parametrize("scale", [1e-40, 1e40])
@pytest.mark.parametrize("options", [{}, *UNREFINED])
def test_units_beyond_the_range_of_single_precision(family, scale, options):
    truth, data = problem(family, noise=1e-5)
    design, factor = data.design, scale
    if family == "dense":
        design, factor = qs.BlockwiseDesign(design.observables * scale), 1
    plain = qs.recover(data, rank=3, **options).superoperator
    scaled = qs.recover(qs.Dataset(design, scale * data.values), rank=3, **options).superoperator
    assert qs.frobenius_error(scaled, factor * plain) < 0.1 * qs.frobenius_error(plain, truth)


@pytest.mark.parametrize(("noise", "in_single"), [(1e-3, True), (1e-7, False)])
def test_the_start_ends_in_single_precision_only_where_noise_hides_that(monkeypatch, family, noise, in_single):
    project, asked = projection.project, []
    monkeypatch.setattr(variable_projection, "project", lambda *given: asked.append(given[-1]) or project(*given))
    assert qs.recover(problem(family, noise=noise)[1], rank=3).ok
    assert all(asked) == in_single


@pytest.mark.thinned
@pytest.mark.parametrize(
    ("family", "kind", "scale", "in_single"),
    [
        ("pauli", "channel", 1, True),
        ("pauli", "lindbladian", 1, True),
        ("dense", "general", 1e3, True),
        ("pauli", "general", 1e-9, True),
        ("pauli", "general", 1e-40, False),
        ("dense", "general", 1e40, False),
    ],
)
def test_conjugate_gradients_in_single_precision_reach_the_same_map(monkeypatch, family, kind, scale, in_single):
    truth, data = problem(family, kind if kind in MAPS else "channel", 1e-4, dim=64)
    if family == "dense":
        data = qs.Dataset(qs.BlockwiseDesign(data.design.observables / scale), data.values)
    else:
        data = qs.Dataset(data.design, scale * data.values)
    decide, decisions = preconditioning._fits_in_single, []
    monkeypatch.setattr(
        preconditioning, "_fits_in_single", lambda iterate: decisions.append(decide(iterate)) or decisions[-1]
    )
    quick = qs.recover(data, rank=3, kind=kind).superoperator
    monkeypatch.setattr(preconditioning, "_fits_in_single", lambda iterate: False)
    plain = qs.recover(data, rank=3, kind=kind).superoperator
    assert set(decisions) == {in_single}
    assert qs.frobenius_error(quick, plain) < 1e-3 * qs.frobenius_error(plain, scale * truth)


@pytest.mark.parametrize("refine", [False, True])
def test_a_singular_design_is_not_called_ok(refine):
    truth, data = problem("pauli", "lindbladian", 1e-5)
    # The identity's first column is |0>, and without these strings nothing takes it to |1>.
    kept = [label for label in data.design.observables if ref.masks([label])[0][0] != 1]
    with pytest.warns(qs.FitWarning, match="too_few_data|deficient_anchor"):
        qs.recover(qs.simulate(truth, qs.BlockwiseDesign(kept), noise=1e-5, seed=0), rank=3, refine=refine)


def test_single_precision_is_dropped_when_the_loss_will_not_fall():
    allowed, states = precision.Precision(1000, 1.0), []
    for loss in [1, 2, 0.5, 0.6, 0.55, 0.5, 0.1]:
        allowed.note_loss(loss)
        states.append(allowed.single)
    assert states == 5 * [True] + 2 * [False]


@pytest.mark.parametrize("curvature", np.linspace(0.05, 0.5, 10))
def test_a_turning_point_of_the_momentum_is_not_convergence(curvature):
    class Bowl:
        signal = 1.0

        def solve_right(self, left):
            return left, 1 + float(left @ left)

        def solve_left(self, right):
            return (1 - curvature) * right

    # A plain step that gains under 1% is at most this far from the bottom.
    for start in np.linspace(2, 30, 40):
        *_, last = sweeps(Bowl(), np.array([start]), Controls(tolerance=1e-2))
        assert last.loss - 1 < 1e-2 / curvature


@pytest.mark.parametrize("weights", [[0.4, 0.3, 0.3], [0.55, 0.449, 0.001]])
def test_the_start_skips_the_ranks_below_the_operators_that_stand_out(monkeypatch, weights):
    rng, sizes, descend = np.random.default_rng(0), [], variable_projection.ColumnSpace.fit
    truth = qs.Superoperator([qs.random_channel(DIM, 1, seed=rng).to_kraus()[0] for _ in weights], weights)
    data = qs.simulate(truth, qs.BlockwiseDesign.random(DIM, rank=4, seed=rng), noise=1e-5, seed=rng)

    def watched(self, start, rival=None):
        sizes.append(start.shape[1])
        return descend(self, start)

    monkeypatch.setattr(variable_projection.ColumnSpace, "fit", watched)
    fit = qs.recover(data)
    assert min(sizes) >= 2
    assert fit.ok
    assert fit.rank == 3
    assert qs.frobenius_error(fit.superoperator, truth) < 2e-4
    assert [trial.rank for trial in fit.rank_evidence][:3] == [1, 2, 3]
    assert min(trial.significance for trial in fit.rank_evidence[1:3]) > 1
