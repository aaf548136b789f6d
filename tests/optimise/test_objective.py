"""Every combination of design, likelihood and constraint has the right gradient and information."""

import numpy as np
import pytest
from problems import CASES, direction_from, iterate_of, simulated

from qsuper._designs.dataset import with_changes
from qsuper._maps.factors import dual_on_identity
from qsuper._optimise.optimiser import _narrowed
from qsuper._optimise.preconditioning import ConstrainedInverse

MORE = [("dense", "channel"), ("dense", "general"), ("qutrit", "channel"), ("calibrated", "channel")]


@pytest.mark.parametrize("floored", [False, True])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("name", "kind"), [*CASES, *MORE])
def test_gradient_and_information(rng, name, kind, masked, floored):
    data, core = simulated(name, kind, 3 if name == "qutrit" else 4)
    if masked:
        data = with_changes(data, values=np.ma.MaskedArray(data.values, rng.random(data.values.shape) < 0.2))
    iterate = iterate_of(data, kind, core, rng if floored else None)
    direction = direction_from(iterate, rng)
    slope = (iterate.moved(1e-7 * direction).loss - iterate.moved(-1e-7 * direction).loss) / 4e-7
    assert iterate.gradient @ direction == pytest.approx(slope, rel=1e-4)
    matrix = iterate.information(np.eye(iterate.core_size))
    product = iterate.information_times(direction)
    assert np.linalg.norm(matrix @ direction - product) < 1e-9 * np.linalg.norm(product)
    blocks = matrix[iterate.core_size :, iterate.core_size :]
    np.testing.assert_allclose(iterate.block_information(), blocks, atol=1e-9 * abs(matrix).max())


def test_steps_in_single_precision_follow_those_in_double(rng):
    data, core = simulated("counts", "channel", dim=32)
    iterate = iterate_of(data, "channel", core, rng, groups=1)
    narrow = _narrowed(iterate)
    assert narrow.gradient.dtype == np.float32
    assert np.linalg.norm(narrow.gradient - iterate.gradient) < 1e-4 * np.linalg.norm(iterate.gradient)
    step = -1e-7 * narrow.gradient
    moved = narrow.moved(step)
    assert moved.loss - narrow.loss == pytest.approx(iterate.moved(step.astype(float)).loss - iterate.loss, rel=1e-3)
    assert abs(dual_on_identity(moved.around.canonical()) - np.eye(32)).max() < 1e-13


@pytest.mark.parametrize("kind", ["channel", "lindbladian"])
def test_the_approximate_inverse_keeps_the_trace_in_single_precision(rng, kind):
    data, core = simulated("blockwise", kind, dim=64)
    iterate = iterate_of(data, kind, core)
    step = ConstrainedInverse(iterate)(iterate.steps(1e-50 * rng.normal(size=iterate.size)))
    assert np.linalg.norm(iterate.around.tangent(step) - step) < 1e-4 * np.linalg.norm(step)
