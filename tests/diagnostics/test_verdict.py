"""Fits that are easy to get wrong in silence, or to refuse without reason."""

from itertools import product

import devices
import hardware
import numpy as np
import pytest
import reference as ref

import qsuper as qs

pytestmark = pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
DEPOLARISED = devices.depolarised(ref.EYE, [0.15])
TEXTBOOK = list(product(hardware.FOUR_STATES, "XYZ"))


def fidelity(fit, target=None):
    return qs.process_fidelity(fit.superoperator, target)


@pytest.mark.parametrize("states", [hardware.FOUR_STATES, tuple(ref.EIGENKETS)])
@pytest.mark.parametrize("seed", range(3))
def test_a_missing_setting_leaves_a_full_rank_map_open(states, seed):
    kept = [(state, axis) for state, axis in product(states, "XYZ") if (state[0], axis) != ("X", "X")]
    fit = qs.recover(qs.simulate(DEPOLARISED, qs.CountsDesign(*zip(*kept, strict=True)), shots=5000, seed=seed))
    assert [warning.code for warning in fit.warnings] == ["too_few_data"]


def test_twelve_values_fix_a_one_qubit_channel():
    data = qs.simulate(DEPOLARISED, qs.PairDesign(*zip(*TEXTBOOK, strict=True)), noise=0.005, seed=0)
    fit = qs.recover(data, kind="channel")
    assert fit.ok and fidelity(fit) == pytest.approx(0.85, abs=0.015)
    assert qs.frobenius_error(fit.superoperator, DEPOLARISED) < 2 * fit.error < 0.05


@pytest.mark.slow
def test_errors_taken_from_photon_counts_hide_no_operator_and_cause_no_bias(rng):
    errors = [np.eye(4), np.kron(ref.Z, ref.EYE), np.kron(ref.EYE, ref.X)]
    truth = qs.Superoperator(errors @ hardware.CNOT, [0.92, 0.05, 0.03])
    kets = np.array([ref.product_ket(" ".join(pair)) for pair in product(hardware.FOUR_STATES, repeat=2)])
    design = qs.PairDesign(np.repeat(kets, 16, axis=0), np.tile(ref.projectors(kets), (16, 1, 1)))
    found = []
    for _ in range(6):
        clicks = rng.poisson(500 * qs.predict(truth, design).clip(0))
        fit = qs.recover(qs.Dataset(design, clicks / 500, sigma=np.sqrt(clicks + 1) / 500), kind="channel")
        found.append(fidelity(fit, hardware.CNOT))
    assert np.mean(found) == pytest.approx(0.92, abs=0.004)


def test_photon_loss_is_found_in_a_cavity(rng):
    kets, parities, matrix, target = hardware.cavity_with_loss(rng)
    exact = np.einsum("mij,mji->m", parities, hardware.applied(matrix, ref.projectors(kets))).real
    values, sigma = hardware.means(rng, exact, 1000)
    fit = qs.recover(qs.Dataset(qs.PairDesign(kets, parities), values, sigma=sigma), kind="channel")
    assert fit.ok and 0.6 < (1 - fidelity(fit, target)) / hardware.infidelity(matrix, target) < 1.5


@pytest.mark.parametrize(
    ("truth", "masks", "noise"),
    [
        (devices.amplitude_damping(5, 0.05), (0, 1, 2, 3, 5, 9, 12, 17, 19, 23, 27), 0),
        (devices.amplitude_damping(5, 0.05), (0, 1, 2, 3, 5, 9, 12, 17, 19, 23, 27), 1e-4),
        pytest.param(devices.decaying_chain(6), (0, 59, 43, 62, 56, 13, 27, 54, 22, 48), 1e-4, marks=pytest.mark.slow),
    ],
    ids=["a free phase", "a free phase under noise", "a singular normal matrix"],
)
def test_paulis_with_few_x_masks(truth, masks, noise):
    bits = range(truth.dim.bit_length() - 1)
    labels = ["".join("IZXY"[2 * (x >> q & 1) + (z >> q & 1)] for q in bits) for x in masks for z in range(truth.dim)]
    design = qs.BlockwiseDesign(labels, basis=qs.BlockwiseDesign.random(truth.dim, rank=3, seed=0).basis)
    fit = qs.recover(qs.simulate(truth, design, noise=noise, seed=0), rank=truth.rank)
    assert not fit.ok and fit.error == np.inf


def test_a_standard_error_of_zero_where_all_shots_agree(rng):
    design = qs.PairDesign(*zip(*product(ref.EIGENKETS, "XYZ"), strict=True))
    values, sigma = hardware.means(rng, qs.predict(ref.X, design), 100)
    fit = qs.recover(qs.Dataset(design, values, sigma=sigma), kind="channel")
    assert (sigma == 0).any() and fit.ok and fidelity(fit, ref.X) > 0.98


@pytest.mark.parametrize("name", ["row", "blocks", "pairs", "counts", "series", "als-n"])
def test_missing_values_cost_little(rng, name):
    truth, spread = qs.random_channel(8, 2, seed=0), {"noise": 1e-4}
    design = qs.BlockwiseDesign.random(8, rank=3, seed=0)
    if name == "blocks":
        design = qs.BlockwiseDesign(design.observables, blocks=[(k, (k + s) % 8) for k in range(8) for s in (1, 3)])
    if name == "pairs":
        design = qs.PairDesign.random(8, rank=2, seed=0)
    if name == "counts":
        design, spread = qs.CountsDesign.random(8, rank=2, seed=0), {"shots": 5000}
    if name == "series":
        truth, design = devices.decaying_chain(2), qs.BlockwiseDesign.random(4, rank=2, seed=0)
        spread["times"] = [0.1, 0.2, 0.4, 0.8]
    whole, options = qs.simulate(truth, design, seed=0, **spread), {"method": name} if name == "als-n" else {}
    values = np.ma.masked_invalid(np.where(rng.random(whole.values.shape) < 0.1, np.nan, whole.values))
    fit = qs.recover(qs.Dataset(design, values, sigma=whole.sigma, times=whole.times), **options)
    assert fit.ok and fit.rank == truth.rank
    assert qs.frobenius_error(fit.superoperator, truth) < 1.5 * qs.recover(whole, **options).error


def test_an_infinite_sigma_is_a_missing_value(rng, tmp_path):
    whole = qs.simulate(
        qs.random_channel(4, 2, seed=0), qs.BlockwiseDesign.random(4, rank=2, seed=0), noise=1e-4, seed=0
    )
    missing = rng.random(whole.values.shape) < 0.1
    by_sigma = qs.Dataset(whole.design, whole.values + 9 * missing, sigma=np.where(missing, np.inf, 1e-4))
    by_mask = qs.Dataset(whole.design, np.ma.MaskedArray(whole.values, missing), sigma=1e-4)
    fits = []
    for data in (by_sigma, by_mask):
        qs.save(tmp_path / "data.npz", data)
        fits.append(qs.recover(qs.load(tmp_path / "data.npz")))
    assert qs.frobenius_error(*(fit.superoperator for fit in fits)) < 0.2 * fits[0].error
    with pytest.raises(ValueError, match="nan.*mask"):
        qs.Dataset(whole.design, np.where(missing, np.nan, whole.values))


def slipped(name):
    truth = qs.random_channel(8, 2, seed=1)
    if name in ("reversed qubit order", "sign of Y", "transposed"):
        readout = [[[0.99, 0.3], [0.01, 0.7]]] * 3 if name == "transposed" else None
        design = qs.CountsDesign.random(8, rank=2, seed=0, readout=readout)
        counts = qs.simulate(truth, design, shots=1000, seed=0).values
        if name == "transposed":
            return qs.Dataset(
                qs.CountsDesign(design.preparations, design.bases, readout=np.flip(readout, (1, 2))), counts
            )
        if name == "sign of Y":
            flips = ref.masks([basis.replace("X", "Z") for basis in design.bases])[0]
            return qs.Dataset(design, np.take_along_axis(counts, np.arange(8) ^ flips[:, None], axis=1))
        return qs.Dataset(design, counts[:, [0, 4, 2, 6, 1, 5, 3, 7]])
    data = qs.simulate(truth, qs.BlockwiseDesign.random(8, rank=2, seed=0), noise=1e-3, seed=0)
    return qs.Dataset(data.design, {"unscaled": 1000, "sign of every": -1}[name] * data.values)


@pytest.mark.parametrize("name", ["reversed qubit order", "sign of Y", "transposed", "unscaled", "sign of every"])
@pytest.mark.slow
def test_a_gross_residual_is_traced_to_its_slip(name):
    fit = qs.recover(slipped(name), kind="channel")
    (message,) = (warning.message for warning in fit.warnings if warning.code == "gross_residual")
    assert not fit.ok and name in message and "goes away" in message and "Measure more" not in message


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_no_valid_dataset_raises(seed):
    rng = np.random.default_rng(seed)
    qubits = 1 + seed % 3
    labels = rng.choice(ref.random_labels(rng, int(rng.integers(1, 4**qubits)), qubits), 4**qubits).tolist()
    design = [
        qs.BlockwiseDesign(labels),
        qs.BlockwiseDesign(labels, blocks=[(k, k + 1) for k in range(2**qubits - 1)]),
        qs.PairDesign(rng.choice(labels, 150).tolist(), rng.choice(labels, 150).tolist()),
        qs.CountsDesign(*hardware.random_settings(rng, qubits, 1 + seed % 7)),
    ][seed % 4]
    values = [np.ones(design.shape), rng.integers(1, 5, design.shape)][seed % 2]
    kind = "auto" if seed % 4 == 3 else str(rng.choice(["general", "channel", "lindbladian"]))
    fit = qs.recover(qs.Dataset(design, values), kind=kind)
    assert np.isfinite(fit.superoperator.operators).all() and not (fit.ok and np.isnan(fit.error))


def test_sample_standard_errors_near_certainty_keep_the_infidelity(rng):
    matrix, _ = hardware.noisy_gate(rng, 2, 0.002, layers=1, gate=hardware.CNOT)
    inputs = [" ".join(pair) for pair in product(ref.EIGENKETS, repeat=2)]
    states, labels = zip(*product(inputs, list(map("".join, product("IXYZ", repeat=2)))[1:]), strict=True)
    exact = np.einsum("sij,sji->s", hardware.applied(matrix, hardware.prepared(states)), ref.paulis(labels)).real
    found = []
    for _ in range(6):
        values, sigma = hardware.means(rng, exact, 500)
        fit = qs.recover(qs.Dataset(qs.PairDesign(states, labels), values, sigma=sigma), kind="channel")
        found.append(1 - fidelity(fit, hardware.CNOT))
    assert np.mean(found) == pytest.approx(hardware.infidelity(matrix, hardware.CNOT), rel=0.15)
    assert min(found) > hardware.infidelity(matrix, hardware.CNOT) / 2


@pytest.mark.parametrize("seed", range(4))
def test_inputs_that_never_probe_y_leave_the_fidelity_open(seed):
    truth = qs.Superoperator([ref.EYE, ref.X, ref.Z], [0.96, 0.02, 0.02])
    design = qs.CountsDesign(*hardware.all_settings(1, ("Z+", "Z-", "X+", "X-")))
    fit = qs.recover(qs.simulate(truth, design, shots=20_000, seed=seed))
    assert [warning.code for warning in fit.warnings] == ["too_few_data"]


def test_too_high_a_rank_does_no_harm(rng):
    matrix, _ = hardware.noisy_gate(rng, 2, 0.01, layers=1, gate=hardware.CNOT)
    for _ in range(3):
        *settings, counts = hardware.gate_counts(rng, matrix, 2000)
        fit = qs.recover(qs.Dataset(qs.CountsDesign(*settings), counts), rank=16)
        error = qs.frobenius_error(fit.superoperator, qs.Superoperator.from_choi(hardware.choi(matrix)))
        assert not fit.warnings and error / 2 < fit.error < 2 * error


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.thinned
def test_an_operator_that_the_anchor_misses_is_not_trusted(rank, seed):
    rng = np.random.default_rng(seed)
    truth = qs.Superoperator([ref.on_site(each, 0, 4) for each in (np.diag([1, 0.95**0.5]), 0.05**0.5 * ref.LOWER)])
    design = qs.BlockwiseDesign(ref.random_labels(rng, 160, 4))
    with pytest.warns(qs.FitWarning):
        qs.recover(qs.Dataset(design, rng.normal(qs.predict(truth, design), 1e-5)), rank=rank)
