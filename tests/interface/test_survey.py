"""Surveys of small simulated chips."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SuperOp
from qiskit_aer import AerSimulator, noise
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez

import qsuper as qs
from qsuper._interface.qiskit.survey import _native_gates, layers_of

EDGES = [(1, 0), (1, 2), (3, 2)]
TURN = noise.coherent_unitary_error(np.kron(np.eye(2), RZGate(0.04).to_matrix()))


class Chip(SamplerV2):
    def __init__(self, name, strengths, dead=None, fails=None):
        model, self.calls, self.fails = noise.NoiseModel(), 0, fails
        for edge, strength in zip(EDGES, strengths, strict=True):
            model.add_quantum_error(TURN.compose(noise.depolarizing_error(strength, 2)), name, edge)
        for qubit in range(4):
            model.add_readout_error([[0.9, 0.1]] * 2 if qubit == dead else [[0.99, 0.01], [0.04, 0.96]], [qubit])
        super().__init__(options={"backend_options": {"noise_model": model, "method": "density_matrix"}}, seed=0)
        self.backend = GenericBackendV2(4, [name, "rz", "sx", "x"], coupling_map=list(map(list, EDGES)), seed=0)

    def run(self, circuits, shots):
        self.calls += 1
        if self.fails and self.calls > 2:
            raise self.fails
        return super().run(circuits, shots=shots)


@pytest.mark.parametrize("name", ["cx", *(pytest.param(name, marks=pytest.mark.slow) for name in ("cz", "ecr"))])
@pytest.mark.filterwarnings("ignore:The Sampler has a seed")
def test_every_gate_gets_its_budget(name, tmp_path):
    survey = qs.qiskit_survey(Chip(name, [0.01, 0.03, 0.02]), shots=1000, max_repeats=16)
    assert list(survey.budgets) == [(1, 2), (3, 2), (1, 0)] and all(fit.ok for fit in survey.fits.values())
    assert [one.incoherent for one in survey.budgets.values()] == pytest.approx([0.028, 0.0188, 0.0094], rel=0.1)
    qs.save(tmp_path / "survey.npz", survey)
    assert str(loaded := qs.load(tmp_path / "survey.npz")) == str(survey)
    assert str(survey).splitlines()[2].startswith(f"{name} 1, 2")
    model = loaded.noise_model()
    learnt = model._local_quantum_errors[name]
    truth = TURN.compose(noise.depolarizing_error(0.03, 2)).to_quantumchannel()
    assert abs(learnt[1, 2].to_quantumchannel().data - truth.data).max() < 0.025
    if name != "cz":
        (hadamards := QuantumCircuit(2)).h([0, 1])
        hadamards.swap(0, 1)
        turn = SuperOp(Operator(hadamards))
        assert learnt[2, 1].to_quantumchannel() == turn.compose(learnt[1, 2].to_quantumchannel()).compose(turn)
    assert model._local_readout_errors[2,].probabilities[1, 0] == pytest.approx(0.04, abs=0.006)
    assert len(qs.plot.survey(survey, ax=Figure().subplots()).texts) == 4


@pytest.mark.slow
def test_a_dead_qubit_and_a_broken_gate_spoil_no_other(tmp_path):
    qs.save(tmp_path / "s.npz", qs.qiskit_survey(Chip("cz", [0.01, 0.01, 0.9], dead=0), shots=1000, max_repeats=16))
    survey = qs.load(tmp_path / "s.npz")
    assert "No response from qubit 0" in str(survey) and not survey.fits[1, 0].ok
    assert survey.fits[1, 2].ok and survey.budgets[1, 2].incoherent == pytest.approx(0.0094, rel=0.1)
    assert survey.fits[3, 2].ok and survey.budgets[3, 2].infidelity == pytest.approx(0.84, abs=0.03)
    assert (
        survey.budgets.keys() == survey.fits.keys() and (1, 0) not in survey.noise_model()._local_quantum_errors["cz"]
    )
    assert qs.plot.survey(survey, ax=Figure().subplots()).get_legend()


@pytest.mark.slow
def test_the_first_layer_outlives_the_second():
    with pytest.raises(KeyboardInterrupt) as caught:
        qs.qiskit_survey(Chip("cz", [0.01] * 3, fails=KeyboardInterrupt()), shots=100, max_repeats=2)
    assert {data.values.sum() for data in caught.value.dataset.values()} == {32000}
    with pytest.warns(UserWarning, match="not measured.*warm"):
        survey = qs.qiskit_survey(Chip("cz", [0.01] * 3, fails=OSError("warm")), shots=1000, max_repeats=2)
    assert survey.fits.keys() == caught.value.dataset.keys()


def test_layers_are_few_and_share_no_qubit():
    triangle = [(0, 1), (1, 2), (2, 0), (2, 3)]
    for edges in (list(_native_gates(FakeFez(), None)), triangle):
        layers = layers_of(edges)
        assert len(layers) == 3 and sorted(sum(layers, [])) == sorted(edges)
        assert all(len(np.unique(layer)) == 2 * len(layer) for layer in layers)
    assert list(_native_gates(FakeFez(), [0, 1, 2])) == [(0, 1), (1, 2)]


@pytest.mark.parametrize(("backend", "message"), [(AerSimulator(), "coupling map"), (Chip("cz", [0] * 3), "couples")])
def test_a_backend_without_coupled_qubits_is_refused(backend, message):
    with pytest.raises(ValueError, match=message):
        qs.qiskit_survey(backend, shots=10, qubits=[0, 2])
