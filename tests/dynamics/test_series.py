"""Each way of propagating against SciPy's expm, with its derivative and its adjoint."""

import hardware
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from problems import direction_from, iterate_of
from scipy.linalg import expm

import qsuper as qs
from qsuper._dynamics import series
from qsuper._maps.superoperator import factors_of, from_factors

TIMES = np.array([0.7, 0, 0.1, 3.0, 0.7])


def never_diagonalise(monkeypatch):
    monkeypatch.setattr(series, "PLAIN_UP_TO", 1)
    monkeypatch.setattr(series, "ALWAYS_SPECTRAL", 1)


@pytest.fixture(params=["spectral", "chebyshev"])
def method(request, monkeypatch):
    if request.param == "chebyshev":
        never_diagonalise(monkeypatch)
    return request.param


def expected(generator, design):
    matrix = sum(w * np.kron(a, a.conj()) for a, w in zip(generator.operators, generator.weights, strict=True))
    counted = isinstance(design, qs.CountsDesign)
    states = hardware.prepared(design.preparations) if counted else ref.projectors(design.states)
    outputs = [hardware.applied(expm(time * matrix), states) for time in TIMES]
    if counted:
        return np.array([hardware.chances(output, design.bases, design.readout) for output in outputs])
    return np.einsum("mij,tsji->tsm", ref.paulis(design.observables), outputs).real


def design_of(rng, name, qubits):
    if name == "counts":
        return qs.CountsDesign(*hardware.random_settings(rng, qubits, 31), readout=hardware.misreading(rng, qubits))
    return qs.BlockwiseDesign(ref.random_labels(rng, 9, qubits), basis=ref.random_unitary(rng, 2**qubits))


@pytest.mark.parametrize(
    ("name", "qubits"), [("blockwise", 2), ("counts", 2), pytest.param("counts", 4, marks=pytest.mark.slow)]
)
def test_values_derivative_and_adjoint(rng, method, name, qubits):
    design, dim = design_of(rng, name, qubits), 2**qubits
    core = qs.Superoperator.from_lindblad(
        ref.random_hermitians(rng, 1, dim)[0] / dim**0.5, 0.2 / dim * ref.normal(rng, 1, dim, dim)
    )
    spread = {"shots": 10**9} if name == "counts" else {"noise": 1e-6}
    iterate = iterate_of(qs.simulate(core, design, times=TIMES, seed=0, **spread), "lindbladian", factors_of(core), rng)
    whole, chain = (
        from_factors(iterate.objective.model.summed(iterate.parameters)),
        iterate.prediction,
    )
    assert_allclose(qs.predict(whole, design, TIMES), exact := expected(whole, design), atol=1e-10)
    if name == "blockwise":
        assert_allclose(chain.values, exact.reshape(chain.values.shape), atol=1e-6 if method == "chebyshev" else 1e-10)
    direction, weights = direction_from(iterate, rng), rng.normal(size=chain.values.shape)
    ahead, behind = (iterate.moved(sign * 1e-7 * direction).prediction.values for sign in (1, -1))
    image = chain.derivative(iterate.change(direction))
    assert np.linalg.norm(image - (ahead - behind) / 2e-7) < 1e-4 * np.linalg.norm(image)
    assert np.vdot(image, weights) == pytest.approx(iterate.flat(chain.adjoint(weights)) @ direction, rel=1e-8)


def test_a_defective_generator(rng):
    """Two levels in a cascade decay at one rate, so there is no basis of eigenvectors."""
    cascade = qs.Superoperator.from_lindblad(np.zeros((4, 4)), [np.diag([1.0, 0, 0], 1), np.diag([0, 1.0, 0], 1)])
    design = design_of(rng, "blockwise", 2)
    assert_allclose(qs.predict(cascade, design, TIMES), expected(cascade, design), atol=1e-10)
    fit = qs.recover(
        qs.simulate(cascade, qs.BlockwiseDesign.random(4, rank=4, seed=0), times=TIMES, noise=1e-3, seed=0)
    )
    assert qs.frobenius_error(fit.superoperator, cascade) < 2 * fit.error < 0.02


@pytest.mark.slow
def test_a_fit_by_the_chebyshev_series(monkeypatch):
    never_diagonalise(monkeypatch)
    truth = qs.Superoperator.from_lindblad(0.3 * np.kron(ref.X, ref.Z), [0.2 * np.kron(ref.LOWER, ref.EYE)])
    data = qs.simulate(truth, qs.CountsDesign.random(4, rank=1, seed=0), times=[0.5, 2, 6], shots=1000, seed=0)
    fit = qs.recover(data)
    assert fit.rank == 3 and qs.frobenius_error(fit.superoperator, truth) < 2 * fit.error
