"""Designs and datasets: what they hold, and what they refuse."""

import numpy as np
import pytest
import qutip
import reference as ref
from numpy.testing import assert_allclose

import qsuper as qs

SMALL = qs.BlockwiseDesign(["XI", "ZZ"])
COUNTS = qs.CountsDesign(["Z+", "X-"], ["X", "Z"])


def test_states_are_in_the_stated_order():
    eye = np.eye(4)
    assert_allclose(SMALL.states, np.vstack([eye, (eye[0] + eye[1:]) / 2**0.5, (eye[0] - 1j * eye[1:]) / 2**0.5]))


def test_planned_basis_is_its_shallow_circuit():
    design, unitary = qs.BlockwiseDesign.random(16, rank=2, seed=0), np.eye(16)
    for (first, last), gate in design.circuit:
        unitary = ref.tensor([np.eye(2**first), gate, np.eye(2 ** (3 - last))]) @ unitary
    assert len(design.circuit) == 6
    assert_allclose(design.basis, unitary, atol=1e-12)


def test_qobjs_stand_for_matrices():
    design = qs.BlockwiseDesign([qutip.rand_herm([2, 3], seed=0)], basis=qutip.qeye([2, 3]))
    assert design.dims == (2, 3)
    assert qs.PairDesign([qutip.basis(2, 1)], [qutip.sigmaz()]).states.shape == (1, 2)


def test_pauli_eigenstates_give_the_value_of_a_pauli_state():
    truth, (preparations, weights) = qs.random_channel(8, 2, seed=0), qs.pauli_eigenstates("YIX")
    measured = qs.simulate(truth, qs.PairDesign(preparations, ["XZY"] * 8)).values
    assert weights @ measured == pytest.approx(qs.simulate(truth, qs.PairDesign(["YIX"], ["XZY"])).values[0])


def test_empty_settings_are_dropped_with_a_warning():
    with pytest.warns(UserWarning, match=r"empty settings.*\[0\]"):
        assert qs.Dataset(COUNTS, [[0, 0], [3, 4]]).design.preparations == ("X-",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qs.BlockwiseDesign(["XI", "XQ"]), r"observables\[1\] is 'XQ'"),
        (lambda: qs.BlockwiseDesign(["XI", "X"]), r"length.*observables\[1\]"),
        (lambda: qs.BlockwiseDesign("XI"), "not one string"),
        (lambda: qs.BlockwiseDesign([]), "empty"),
        (lambda: qs.BlockwiseDesign(["X", ref.X]), "all labels or all arrays"),
        (lambda: qs.BlockwiseDesign(["X" * 40]), "1 to 14 qubits"),
        (lambda: qs.BlockwiseDesign([ref.X, ref.LOWER]), r"observables\[1\] must be Hermitian"),
        (lambda: qs.BlockwiseDesign([[[0, np.inf], [0, 0]]]), r"observables\[0, 0, 1\] is \(inf"),
        (lambda: qs.BlockwiseDesign(np.ones((2, 3, 4))), r"got shape \(2, 3, 4\)"),
        (lambda: qs.BlockwiseDesign(["X"], basis=np.ones((2, 2))), "basis must be unitary"),
        (lambda: qs.BlockwiseDesign(["X"], rows=3), "rows must be from 1 to 2"),
        (lambda: qs.BlockwiseDesign(["XX"], blocks=[(0, 1), (2, 3)]), r"components: \[0, 1\], \[2, 3\]"),
        (lambda: qs.PairDesign(["X"], ["X", "Z"]), "one to one"),
        (lambda: qs.PairDesign([[1, 1]], ["X"]), "Normalise"),
        (lambda: qs.CountsDesign(["Z0"], ["X"]), r"preparations\[0\] is 'Z0'"),
        (lambda: qs.CountsDesign(["Z+"], ["I"]), r"bases\[0\] is 'I'"),
        (lambda: qs.CountsDesign(["Z+"], ["X"], readout=[[[0.9, 0.1], [0.2, 0.8]]]), "transposing"),
        (lambda: qs.Dataset(SMALL, np.ones((2, 10))), "Transpose"),
        (lambda: qs.Dataset(SMALL, np.where(np.eye(10, 2, -7), np.nan, 1)), r"values\[7, 0\] is nan"),
        (lambda: qs.Dataset(SMALL, np.full((10, 2), 1j)), "must be real"),
        (lambda: qs.Dataset(SMALL, np.ones((10, 2)), sigma=-1), "sigma must be at least 0"),
        (lambda: qs.Dataset(SMALL, np.ones((1, 10, 2)), times=[-1]), r"times\[0\] is -1"),
        (lambda: qs.Dataset(COUNTS, [[0.5, 0.5], [1, 0]]), "not frequencies"),
        (lambda: qs.simulate(qs.random_channel(2, 1, seed=0), COUNTS), "needs shots"),
        (lambda: qs.simulate(qs.random_channel(4, 1, seed=0), SMALL, times=[1]), "must be a generator"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
