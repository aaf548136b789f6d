"""The Chebyshev series of a dense generator against SciPy, at sizes that take several panels and steps."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse
import systems
from numpy.testing import assert_allclose

from qsuper._dynamics import evolution
from qsuper._dynamics.action import SparseJumps
from qsuper._dynamics.evolution import Evolution, Generator, SparseFloor
from qsuper._maps.factors import Factors, lindbladian
from qsuper._maps.hermitian_basis import vectors
from qsuper._noise.terms import JUMPS, Term
from qsuper._stages.blocks import CoreStep

DIM = 18
NONE = np.empty(0)
LOWER = systems.lowering(DIM)
SPARSE = {"loss": LOWER, "turned": np.diag(np.exp(1j * np.arange(DIM - 1)), -1)}


class Case:
    """A dense H and a dense jump, beside two sparse jumps. Each state is wanted at some of the times."""

    def __init__(self, rng, times, loss, count):
        self.hamiltonian = ref.random_hermitians(rng, 1, DIM)[0]
        self.jump = 0.05 * ref.normal(rng, DIM, DIM)
        self.rates = np.array([loss, 0.1])
        self.states = ref.random_hermitians(rng, count, DIM) / DIM
        self.times = np.array(times)
        self.time_of, self.state_of = np.nonzero(rng.random((len(times), count)) < 0.8)

    def exact(self, hamiltonian=0, jump=0, rates=0):
        values = {"H": 1, "dense": 1} | dict(zip(SPARSE, self.rates + rates, strict=True))
        system = systems.System({"H": self.hamiltonian + hamiltonian}, SPARSE | {"dense": self.jump + jump}, values)
        return vectors(system.outputs(self.states, self.times)[self.time_of, self.state_of].reshape(-1, DIM, DIM))

    def stage(self, accuracy):
        jumps = SparseJumps([Term(name, scipy.sparse.csr_array(one), True) for name, one in SPARSE.items()])
        core = lindbladian(self.hamiltonian, Factors(self.jump[None], np.ones(1)))
        generator = Generator(core, SparseFloor(jumps, self.rates), self.times[-1])
        return Evolution(generator, self.states, self.state_of, self.times[self.time_of], accuracy)


@pytest.mark.thinned
@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-11])
@pytest.mark.parametrize(
    ("times", "loss"),
    [([0, 0.01], 0.1), ([0.5, 8], 0.01), ([0.02, 1.5], 5), (np.linspace(0, 2, 70), 0.1)],
    ids=["short", "long", "stiff", "many times"],
)
def test_the_states_are_as_accurate_as_was_asked(rng, times, loss, accuracy):
    case = Case(rng, times, loss, 5)
    error = case.stage(accuracy).apply(NONE) - case.exact()
    assert np.linalg.norm(error, axis=1).max() < accuracy * np.linalg.norm(vectors(case.states), axis=1).min()


@pytest.mark.thinned
@pytest.mark.parametrize("kept_bytes", [0, 2**28])
def test_derivative_and_adjoint_over_several_panels(rng, monkeypatch, kept_bytes):
    monkeypatch.setattr(evolution, "has_room_to_keep", lambda size: size <= kept_bytes)
    case = Case(rng, [0, 0.1, 0.8], 0.2, 67)
    stage = case.stage(1e-10)
    stage.apply(NONE)
    hamiltonian, jump, rates = ref.random_hermitians(rng, 1, DIM)[0], ref.normal(rng, DIM, DIM), np.array([0.3, -1])
    drift = -1j * hamiltonian - (jump.conj().T @ case.jump + case.jump.conj().T @ jump) / 2
    step = CoreStep(2 * np.array([drift, jump]), np.array([np.eye(DIM), case.jump]))

    image = stage.derivative({"core": step, JUMPS: rates}, NONE)
    ahead, behind = (case.exact(size * hamiltonian, size * jump, size * rates) for size in (1e-6, -1e-6))
    assert_allclose(image, (ahead - behind) / 2e-6, atol=1e-6)

    weights = rng.normal(size=image.shape)
    gradient = stage.adjoint(weights, NONE)
    along_step = np.vdot(gradient["core"](step.kraus), step.steps).real + gradient[JUMPS] @ rates
    assert along_step == pytest.approx(np.vdot(weights, image), rel=1e-9)
