"""Counts from imperfect apparatus, from any states and measurements, and with lost shots."""

import hardware
import numpy as np
import pytest
import reference as ref
from problems import direction_from, iterate_of
from scipy.linalg import expm

import qsuper as qs
from qsuper._maps.factors import canonical
from qsuper._maps.superoperator import factors_of


def run(rng, matrix, settings, readout, shots, tilt=0.0):
    """The first qubit's X+ is prepared too far round Y."""
    states, turn = hardware.prepared(settings[0]), ref.on_site(expm(-0.5j * tilt * ref.Y), 0, len(readout))
    for row in np.flatnonzero([label.startswith("X+") for label in settings[0]]):
        states[row] = turn @ states[row] @ ref.dagger(turn)
    table = hardware.chances(hardware.applied(matrix, states), settings[1], readout)
    return qs.Dataset(qs.CountsDesign(*settings), hardware.counts(rng, table, shots))


def experiment(rng, tilt=0.0):
    (matrix, target), readout = hardware.noisy_gate(rng, 2, 0.008), hardware.misreading(rng, 2)
    plan = qs.CountsDesign.for_calibration(4)
    known = run(rng, np.eye(16), (plan.preparations, plan.bases), readout, 10_000, tilt)
    data = run(rng, matrix, hardware.all_settings(2), readout, 4000, tilt)
    return qs.Dataset(data.design, data.values, calibration=known), hardware.infidelity(matrix, target), target, readout


@pytest.mark.parametrize("tilt", [0, 0.25])
def test_the_apparatus_is_fitted_printed_and_saved(rng, tmp_path, tilt):
    data, infidelity, target, readout = experiment(rng, tilt)
    fit = qs.recover(data)
    assert fit.ok and 0.8 < (1 - qs.process_fidelity(fit.superoperator, target)) / infidelity < 1.2
    assert "P(1|0)" in str(fit) and ("states off" in str(fit)) == bool(tilt)
    qs.save(tmp_path / "fit.npz", fit)
    qs.save(tmp_path / "design.npz", qs.load(tmp_path / "fit.npz").calibrated(data.design))
    design = qs.load(tmp_path / "design.npz")
    # Only the sum of a flip and a misreading is well known.
    basis_states = qs.load(tmp_path / "fit.npz").calibrated(qs.CountsDesign(["Z+ Z+", "Z- Z-"], ["ZZ"] * 2))
    np.testing.assert_allclose(qs.predict(np.eye(4), basis_states), ref.tensor(readout).T[[0, 3]], atol=0.003)
    assert hardware.divergence(data.values, qs.predict(fit.superoperator, design)) < 1.2 * 3 / 8000
    rebuilt = qs.CountsDesign(design.preparations, design.bases, readout=design.readout)
    np.testing.assert_allclose(qs.predict(fit.superoperator, rebuilt), qs.predict(fit.superoperator, design), atol=1e-9)


def test_intervals_redraw_the_calibration(rng):
    data, infidelity, target, readout = experiment(rng)
    thin = qs.Dataset(data.calibration.design, rng.binomial(data.calibration.values, 0.02))
    known = qs.Dataset(qs.CountsDesign(data.design.preparations, data.design.bases, readout=readout), data.values)
    wide, narrow = (
        qs.bootstrap(one, qs.recover(one), lambda k: 1 - qs.process_fidelity(k, target), samples=15)
        for one in (qs.Dataset(data.design, data.values, calibration=thin), known)
    )
    assert wide.standard_error > 1.5 * narrow.standard_error and wide.low < infidelity < wide.high


@pytest.mark.parametrize("case", ["tilted", "mixed", "own axes", "joint", "lost"])
def test_gradient_matches_finite_differences(rng, case):
    data = experiment(rng, 0.25 * (case == "tilted"))[0]
    preparations, bases = data.design.preparations, data.design.bases
    if case == "mixed":
        preparations = 0.9 * hardware.prepared(preparations) + np.eye(4) / 40
    if case == "own axes":
        turn = ref.tensor([ref.random_unitary(rng, 2)] * 2)
        bases = [turn @ ref.outcome_kets(basis).T for basis in bases]
    design = qs.CountsDesign(preparations, bases, readout=0.9 * np.eye(4) + 0.025 if case == "joint" else None)
    data = qs.Dataset(design, data.values, shots=4400 if case == "lost" else None, calibration=data.calibration)
    core = canonical(factors_of(qs.random_channel(4, 2, seed=0))).scaled(0.9 if case == "lost" else 1)
    iterate = iterate_of(data, "channel", core, rng)
    direction, chain = direction_from(iterate, rng), iterate.prediction
    slope = (iterate.moved(1e-6 * direction).loss - iterate.moved(-1e-6 * direction).loss) / 4e-6
    assert iterate.gradient @ direction == pytest.approx(slope, rel=1e-4)
    image, weights = chain.derivative(iterate.change(direction)), rng.normal(size=chain.values.shape)
    assert np.vdot(image, weights) == pytest.approx(iterate.flat(chain.adjoint(weights)) @ direction, rel=1e-6)


@pytest.mark.parametrize("dim", [3, 4])
@pytest.mark.parametrize("measurement", ["unitary", "povm", "product"])
def test_any_states_and_measurements(rng, dim, measurement):
    truth, count = qs.random_channel(dim, 2, seed=0), 80
    states = (
        0.9 * ref.projectors(np.array([ref.random_unitary(rng, dim)[0] for _ in range(count)])) + np.eye(dim) / dim / 10
    )
    unitaries = np.array(
        [ref.random_unitary(rng, 2 * dim if measurement == "povm" else dim)[:dim] for _ in range(count)]
    )
    if measurement == "product" and dim == 4:
        local = [ref.random_unitary(rng, 2) for _ in range(5)]
        unitaries = np.array([np.kron(local[one], local[other]) for one, other in rng.integers(5, size=(count, 2))])
    effects = np.array([ref.projectors(unitary.T) for unitary in unitaries])
    readout = 0.9 * np.eye(len(effects[0])) + 0.1 * np.roll(np.eye(len(effects[0])), 1, axis=0)
    table = np.einsum("soij,sji->so", effects, ref.act(truth, states)).real @ readout.T
    design = qs.CountsDesign(states, effects if measurement == "povm" else unitaries, readout=readout)
    np.testing.assert_allclose(qs.predict(truth, design), table, atol=1e-12)
    assert (design.dims is not None) == (measurement == "product" and dim == 4)
    fit = qs.recover(qs.Dataset(design, hardware.counts(rng, table, 10_000)))
    assert fit.ok and qs.frobenius_error(fit.superoperator, truth) < min(2 * fit.error, 0.03)


def test_a_qutrit_readout_is_calibrated(rng):
    truth, readout = (
        qs.random_channel(3, 2, seed=0),
        np.array([[0.95, 0.1, 0.02], [0.04, 0.85, 0.13], [0.01, 0.05, 0.85]]),
    )
    design, plan = qs.CountsDesign.random(3, rank=2, seed=0), qs.CountsDesign.for_calibration(3)
    known = qs.Dataset(plan, hardware.counts(rng, readout.T, 100_000))
    fit = qs.recover(
        qs.Dataset(design, hardware.counts(rng, qs.predict(truth, design) @ readout.T, 4000), calibration=known)
    )
    assert (
        qs.frobenius_error(fit.superoperator, truth) < 0.03
        and abs(fit.calibrated(design).readout - readout).max() < 0.005
    )


def test_lost_shots_give_a_map_that_loses_trace(rng):
    operator, settings = ref.random_unitary(rng, 4) @ np.diag([1, 1, 1, 0.7**0.5]), hardware.all_settings(2)
    table = hardware.chances(operator @ hardware.prepared(settings[0]) @ ref.dagger(operator), settings[1])
    counts = hardware.counts(rng, np.c_[table, (1 - table.sum(axis=1)).clip(0)], 2000)[:, :-1]
    data = qs.Dataset(qs.CountsDesign(*settings), counts, shots=2000)
    fit = qs.recover(data)
    assert fit.ok and qs.frobenius_error(fit.superoperator, [operator]) < 0.03
    assert np.linalg.norm(fit.core.to_kraus().reshape(-1, 4), 2) <= 1 + 1e-12
    kept = qs.bootstrap(data, fit, lambda k: k.apply(np.eye(4) / 4).trace().real, samples=10, level=0.999)
    assert kept.low < 0.925 < kept.high


SMALL = qs.CountsDesign(["Z+"], ["Z"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qs.CountsDesign(["Z+"], [[np.eye(2) / 2, np.eye(2) / 3]]), "POVM.*sum to the identity"),
        (lambda: qs.CountsDesign(["Z+"], [[2 * np.eye(2), -np.eye(2)]]), "lowest eigenvalue of the effects"),
        (lambda: qs.CountsDesign(["Z+"], [np.ones((2, 2))]), "unitary"),
        (lambda: qs.CountsDesign([np.eye(2)], ["Z"]), "trace of preparations"),
        (lambda: qs.Dataset(SMALL, [[7, 5]], shots=10), "row 0 has 12 counts from 10 shots"),
        (
            lambda: qs.Dataset(SMALL, [[7, 5]], calibration=qs.Dataset(qs.CountsDesign(["Z+ Z+"], ["ZZ"]), [[1] * 4])),
            "dimension, 2",
        ),
        (lambda: qs.Dataset(qs.PairDesign(["Z+"], ["Z"]), [1], shots=5), "shots belongs to counts"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
@pytest.mark.slow
def test_two_fits_of_hardware_predict_their_composition(hardware_data):
    def load(name):
        return qs.load(hardware_data / "ibm_belem_3q" / f"{name}.csv")

    fits = [
        qs.recover(
            qs.Dataset((data := load(name)).design, data.values, calibration=load(f"{name}_calibration")),
            rank=3,
            floor=True,
        )
        for name in ("first", "second")
    ]
    both = load("both")
    predicted = qs.predict(fits[1].superoperator @ fits[0].superoperator, fits[1].calibrated(both.design))
    assert hardware.divergence(both.values, predicted) < 0.032
