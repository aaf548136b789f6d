"""Gates with weak noise of full rank, and maps without any."""

import devices
import hardware
import numpy as np
import pytest
import reference as ref
from scipy.linalg import expm

import qsuper as qs


def counted(rng, matrix, shots=1000):
    readout = hardware.misreading(rng, (len(matrix).bit_length() - 1) // 2)
    preparations, bases, counts = hardware.gate_counts(rng, matrix, shots, readout)
    return qs.Dataset(qs.CountsDesign(preparations, bases, readout=readout), counts)


def measured(rng, matrix, name):
    dim = round(len(matrix) ** 0.5)
    if name == "counts":
        return counted(rng, matrix)
    if name == "pairs":
        preparations, _ = hardware.random_settings(rng, 3, 1500)
        labels = ref.random_labels(rng, 1500, 3, repeats=True)
        outputs, design = hardware.applied(matrix, hardware.prepared(preparations)), qs.PairDesign(preparations, labels)
        exact = np.einsum("mij,mji->m", ref.paulis(labels), outputs).real
    else:
        design = qs.BlockwiseDesign.random(dim, rank=3, seed=rng)
        matrices = ref.paulis(design.observables)
        exact = np.einsum("mij,sji->sm", matrices, hardware.applied(matrix, ref.projectors(design.states))).real
        design = qs.BlockwiseDesign(matrices, basis=design.basis) if name == "dense" else design
    values, sigma = hardware.means(rng, exact, 4000)
    return qs.Dataset(design, values, sigma=None if name == "no sigma" else sigma)


def figures(fit, matrix, target):
    """The infidelity over the true one, and the error over the stated one."""
    error = np.linalg.norm(fit.superoperator.to_choi() - hardware.choi(matrix)) / np.linalg.norm(matrix)
    return (1 - qs.process_fidelity(fit.superoperator, target)) / hardware.infidelity(matrix, target), error / fit.error


@pytest.mark.parametrize("name", ["counts", "blockwise", "dense", "pairs", "no sigma"])
def test_a_floor_gives_the_true_infidelity_on_every_design(rng, name):
    matrix, target = hardware.noisy_gate(rng, 3, 0.006)
    fit = qs.recover(measured(rng, matrix, name), kind="channel")
    infidelity, error = figures(fit, matrix, target)
    assert fit.ok and fit.floor.rates.shape == (3, 3) and 0.85 < infidelity < 1.15 and 0.5 < error < 2


@pytest.mark.parametrize("noise", [{"layers": 12}, {"crosstalk": 0.1}, {"correlated": 0.03}], ids=str)
def test_noise_that_the_floor_does_not_describe(rng, noise):
    matrix, target = hardware.noisy_gate(rng, 3, **noise)
    fit = qs.recover(counted(rng, matrix))
    infidelity, error = figures(fit, matrix, target)
    assert fit.ok and 0.85 < infidelity < 1.15 and error < 2


def test_a_qutrit_that_leaks_and_depolarises(rng):
    leak, target = 0.2 * np.outer(np.eye(3)[2], np.eye(3)[1]), ref.random_unitary(rng, 3)
    matrix = expm(hardware.generator_matrix(np.zeros((3, 3)), [leak])) @ np.kron(target, target.conj())
    matrix = 0.98 * matrix + 0.02 / 3 * np.outer(np.eye(3), np.eye(3))
    design = qs.BlockwiseDesign.random(3, rank=3, seed=0)
    exact = np.einsum("mij,sji->sm", design.observables, hardware.applied(matrix, ref.projectors(design.states))).real
    fit = qs.recover(qs.Dataset(design, exact + rng.normal(0, 3e-3, exact.shape), sigma=3e-3), kind="channel")
    assert fit.ok and fit.core.rank == 2 and len(fit.floor) == 0
    assert fit.floor.depolarisation == pytest.approx(0.02, rel=0.3) and 0.9 < figures(fit, matrix, target)[0] < 1.1


def test_the_option_and_a_hidden_floor(rng):
    matrix, target = hardware.noisy_gate(rng, 4)
    data = counted(rng, matrix)
    with pytest.warns(qs.FitWarning, match="floor of weak noise"):
        flattering = qs.recover(data, rank=1)
    assert flattering.floor is None and flattering.core is flattering.superoperator
    assert qs.recover(data, floor=False).floor is None
    fit = qs.recover(data, rank=1, floor=True)
    assert (fit.core.rank, fit.rank) == (1, 256) and "floor    qubit 0: X" in str(fit)
    with pytest.raises(ValueError, match="floor must be 'auto', True or False; got 'yes'"):
        qs.recover(data, floor="yes")


@pytest.mark.parametrize("name", ["toffoli", "toffoli, noisy target", "amplitude damping", "weak errors"])
@pytest.mark.parametrize("counts", [True, False])
def test_a_map_of_low_rank_keeps_its_rank(name, counts):
    truth = devices.MODELS[name][0]
    design, spread = (qs.CountsDesign, {"shots": 4000}) if counts else (qs.BlockwiseDesign, {"noise": 1e-3})
    fit = qs.recover(qs.simulate(truth, design.random(8, rank=4, seed=0), seed=0, **spread), kind="channel")
    assert fit.rank == truth.rank and (fit.floor is None or name == "toffoli, noisy target")


def test_weak_noise_on_one_qubit_gives_rank_4():
    truth = devices.depolarised(devices.fourier(32), [0, 0, 0.004, 0, 0])
    fit = qs.recover(
        qs.simulate(truth, qs.BlockwiseDesign.random(32, rank=2, seed=0), noise=0.004, seed=0), kind="channel"
    )
    assert fit.rank == 4 == len(fit.superoperator.weights)


@pytest.mark.slow
def test_intervals_hold_the_infidelity_of_good_gates(rng):
    held = 0
    for _ in range(8):
        matrix, target = hardware.noisy_gate(rng, 2, 0.0005)
        data, truth = counted(rng, matrix, 10_000), 1 - hardware.infidelity(matrix, target)
        found = qs.bootstrap(
            data, qs.recover(data), lambda k, u=target: qs.process_fidelity(k, u), samples=15, seed=rng
        )
        held += found.low <= truth <= found.high
        assert found.high - found.low < 4 * (1 - truth)
    assert held >= 7


def test_intervals_for_every_entry_of_the_ptm():
    truth = devices.depolarised(ref.EYE, [0.15])
    data = qs.simulate(truth, qs.CountsDesign(*hardware.all_settings(1)), shots=1000, seed=0)
    found = qs.bootstrap(data, qs.recover(data), lambda k: k.to_ptm(), samples=20)
    assert found.samples.shape == (20, 4, 4) and 0.02 < found.high[1, 1] - found.low[1, 1] < 0.2
    assert np.mean((found.low - 1e-9 <= truth.to_ptm()) & (truth.to_ptm() <= found.high + 1e-9)) > 0.7


@pytest.mark.parametrize(("circuits", "shots", "most", "floored"), [(600, 1000, 5, True), (3000, None, 1.9, False)])
@pytest.mark.slow
def test_four_qubits_of_hardware(rng, hardware_data, circuits, shots, most, floored):
    preparations, bases, counts = hardware.read_table(hardware_data / "zhejiang_4q" / "counts.csv")
    known, _, seen = hardware.read_table(hardware_data / "zhejiang_4q" / "calibration.csv")
    labels, bits = np.array([label.split() for label in known]), np.arange(16) >> np.arange(3, -1, -1)[:, None] & 1
    readout = np.array(
        [
            [[seen[labels[:, q] == was][:, bits[q] == read].sum() for was in ("Z+", "Z-")] for read in (0, 1)]
            for q in range(4)
        ]
    )
    readout = readout / readout.sum(axis=1, keepdims=True)
    kept = [rng.multivariate_hypergeometric(row, shots) if shots else row for row in counts[:circuits]]
    fit = qs.recover(qs.Dataset(qs.CountsDesign(preparations[:circuits], bases[:circuits], readout=readout), kept))
    predicted = qs.predict(fit.superoperator, qs.CountsDesign(preparations[3000:], bases[3000:], readout=readout))
    assert 2 * 12000 * hardware.divergence(counts[3000:], predicted) / 15 < most
    assert fit.core.rank == 2 if floored else fit.core.rank > 10


@pytest.mark.parametrize("seed", range(6))
def test_noise_on_one_qubit_keeps_its_rank(seed):
    errors = ref.paulis([letter + "II" for letter in "IXYZ"])
    truth = qs.Superoperator(errors @ devices.MODELS["toffoli"][0].operators[0], [0.97, 0.01, 0.01, 0.01])
    data = qs.simulate(truth, qs.BlockwiseDesign.random(8, rank=4, seed=seed), noise=1e-5, seed=seed)
    assert qs.recover(qs.Dataset(data.design, data.values), kind="channel").rank == 4


@pytest.mark.thinned
@pytest.mark.parametrize("is_pauli", [True, False])
@pytest.mark.parametrize(("qubits", "shots"), [(4, 2000), (6, 20_000)])
def test_noise_in_a_weak_operator_does_not_pass_for_infidelity(qubits, shots, is_pauli):
    dim = 2**qubits
    gate, other = (qs.random_channel(dim, rank=1, seed=seed).to_kraus()[0] for seed in (0, 1))
    flipped = np.kron([[0, 1], [1, 0]], np.eye(dim // 2)) @ gate
    device = qs.Superoperator([gate, flipped if is_pauli else other], [0.98, 0.02])
    fit = qs.recover(qs.simulate(device, qs.CountsDesign.random(dim, rank=3, seed=0), shots=shots, seed=0))
    budget = qs.error_budget(fit, gate)
    missed = abs(budget.infidelity - 1 + qs.process_fidelity(device, gate))
    assert fit.ok and fit.rank == 2
    assert missed < 2 * budget.standard_errors.infidelity < (0.004 if is_pauli else 0.01)


@pytest.mark.thinned
@pytest.mark.parametrize("floor", ["auto", True])
@pytest.mark.parametrize("readout", [None, 6 * [[[0.99, 0.02], [0.01, 0.98]]]])
def test_the_dephasing_of_six_idle_qubits(readout, floor):
    """Most outcomes never occur, and noise in the core can pass for the few flips."""
    flips = [ref.on_site(ref.Z, qubit, 6) for qubit in range(6)]
    idle = qs.Superoperator([np.eye(64), *flips], [0.988, *6 * [0.002]])
    design = qs.CountsDesign.random(64, rank=2, readout=readout, seed=0)
    fit = qs.recover(qs.simulate(idle, design, shots=1000, seed=0), floor=floor)
    assert fit.ok and qs.error_budget(fit, np.eye(64)).incoherent == pytest.approx(0.012, rel=0.15)
