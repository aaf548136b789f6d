"""Every observable on every state."""

import hardware
import numpy as np
import pytest
import qutip
import reference as ref
import systems
from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp

import qsuper as qs
from qsuper._measurement.operators import operator_of


@pytest.mark.parametrize("paulis", [True, False])
def test_values_and_their_adjoint_on_kets_and_mixtures(rng, tmp_path, paulis):
    mixture = np.diag([0.5, 0.3, 0.2, 0, 0, 0, 0, 0])
    observables = ref.random_labels(rng, 7, 3) if paulis else ["XIZ", qutip.num(8), SparsePauliOp(["ZZI", "IXY"])]
    qs.save(tmp_path / "grid.npz", qs.GridDesign(["X+ Z- Y+", mixture, qutip.coherent(8, 1)], observables))
    design, truth = qs.load(tmp_path / "grid.npz"), qs.random_channel(8, 2, seed=0)
    expected = systems.readings(truth.apply(design.states).reshape(3, -1), design.observables)
    assert np.allclose(qs.predict(truth, design), expected) and np.array_equal(design.states[1], mixture)
    linear = operator_of(design).around(truth.operators)
    step, weights = ref.normal(rng, 2, 8, 8), rng.normal(size=design.shape)
    assert np.vdot(linear.forward(step), weights) == pytest.approx(np.vdot(step, linear.adjoint(weights)).real)


@pytest.mark.slow
def test_a_cavitys_gate_from_wigner_functions(rng):
    kets, parities = systems.phase_space(rng, 8, 40, 100)
    losses = np.array([np.eye(8), 0.1 * systems.lowering(8)])
    truth = qs.Superoperator(ref.random_unitary(rng, 8) @ (losses / np.linalg.norm(losses, axis=(0, 1))))
    datasets = [qs.simulate(truth, qs.GridDesign(kets, parities, dims=[8]), noise=1e-3, seed=k) for k in range(2)]
    for fit in qs.recover_many(datasets, kind="channel"):
        assert fit.ok and fit.rank == 2 and 0.4 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2
    interval = qs.bootstrap(datasets[1], fit, qs.process_fidelity, samples=8, level=0.999)
    assert interval.low < qs.process_fidelity(truth) < interval.high
    assert len(qs.plot.summary(fit, datasets[1], figure=Figure()).axes) > 3


@pytest.mark.slow
def test_six_qubits_from_product_states_and_paulis(rng, tmp_path):
    truth = qs.random_channel(64, 2, seed=0)
    design = qs.GridDesign(hardware.random_settings(rng, 6, 200)[0], ref.random_labels(rng, 400, 6))
    qs.save(tmp_path / "fit.npz", qs.recover(qs.simulate(truth, design, noise=1e-3, seed=0), kind="channel"))
    fit = qs.load(tmp_path / "fit.npz")
    assert fit.ok and fit.rank == 2 and 0.5 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2


def test_a_grid_that_leaves_part_of_the_map_unseen_says_so(rng):
    kets = np.eye(16)[:, :8] @ ref.random_unitary(rng, 8)[:, :8]
    half = np.vstack([kets.T, (kets.T + np.roll(kets.T, 1, axis=0)) / 2**0.5])
    data = qs.simulate(
        qs.random_channel(16, 1, seed=0), qs.GridDesign(half, ref.random_labels(rng, 150, 4)), noise=1e-3, seed=0
    )
    with pytest.warns(qs.FitWarning, match="too_few_data"):
        qs.recover(data, kind="channel")


def test_slopes_and_a_series_of_a_cavity(rng):
    cavity, times = systems.kerr_cavity(6), [0.1, 0.3, 1, 3]
    design = qs.GridDesign(*systems.phase_space(rng, 6, 4, 30))
    for values, moments in (
        (cavity.slopes(design.states, design.observables), None),
        (cavity.series(design.states, design.observables, times), times),
    ):
        data = qs.Dataset(design, values + 1e-3 * rng.standard_normal(values.shape), sigma=1e-3, times=moments)
        fit = qs.recover(data, terms=cavity.terms, jumps=cavity.jumps)
        assert fit.ok and abs(systems.scores(fit, cavity.values)).max() < 4
    assert len(qs.plot.curves(fit, data, ax=Figure().subplots()).child_axes) == 4


@pytest.mark.parametrize(
    ("states", "observables", "message"),
    [
        ([[1, 1]], ["Z"], r"states\[0\].*Normalise"),
        ([np.eye(2)], ["Z"], r"states\[0\].*trace 1"),
        (["Z+", [1, 0, 0]], ["Z"], r"states\[1\] has 3"),
        (["Z+"], ["ZZ"], "one dimension"),
        (["Z+"], [ref.LOWER], r"observables\[0\] must be Hermitian"),
    ],
)
def test_bad_grids(states, observables, message):
    with pytest.raises(ValueError, match=message):
        qs.GridDesign(states, observables)
