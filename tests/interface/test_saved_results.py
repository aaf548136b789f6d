"""Every kind of result is saved and opens again: it prints the same, and gives the same budget."""

import io
import os
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hardware
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from test_files import FIXTURES, assert_same
from test_survey import Chip

import qsuper as qs
from benchmarks.common import noisy_channel
from qsuper._fitting.fit import details_of

pytestmark = pytest.mark.filterwarnings("ignore::qsuper.FitWarning", "ignore:channel gains trace")


def values(family, dim, kind="general", noise=1e-4, times=None, **options):
    def make(rng):
        draw = qs.random_lindbladian if kind == "lindbladian" else qs.random_channel
        design = family.random(dim, rank=3, seed=rng)
        data = qs.simulate(draw(dim, 3, seed=rng), design, noise=noise, times=times, seed=rng)
        return data, qs.recover(data, kind=kind, **options)

    return make


def misread(rng, truth, design, **options):
    """The counts, behind a readout that the design does not state."""
    readout = hardware.misreading(rng, len(design.bases[0]))
    real = qs.CountsDesign(design.preparations, design.bases, readout=readout, repeats=design.repeats)
    return qs.simulate(truth, real, shots=500, seed=rng, **options).values


def counts(qubits, calibrated=False, max_repeats=None, **options):
    def make(rng):
        design = qs.CountsDesign.random(2**qubits, rank=2, seed=rng, max_repeats=max_repeats)
        plan = qs.CountsDesign.for_calibration(2**qubits)
        bench_seed = rng.integers(2**32)
        calibration = qs.Dataset(plan, misread(np.random.default_rng(bench_seed), np.eye(2**qubits), plan))
        table = misread(np.random.default_rng(bench_seed), noisy_channel(qubits), design)
        data = qs.Dataset(design, table, calibration=calibration if calibrated else None)
        return data, qs.recover(data, **options)

    return make


def scan(**options):
    def make(rng):
        truth = qs.Superoperator.from_lindblad(np.diag([0.15, -0.15]), [[[0, 0.1], [0, 0]], np.diag([0.05, -0.05])])
        design = qs.CountsDesign(["X+", "X+", "Z-"], ["X", "Y", "Z"])
        times = np.linspace(0, 60, 21)
        data = qs.Dataset(design, misread(rng, truth, design, times=times), times=times)
        return data, qs.recover(data, **options)

    return make


def lossy(rng):
    data = qs.simulate(
        0.9 * qs.random_channel(4, 2, seed=rng), qs.CountsDesign.random(4, rank=2, seed=rng), shots=500, seed=rng
    )
    return data, qs.recover(data)


def qutrit_counts(rng):
    data = qs.simulate(
        qs.random_channel(3, 2, seed=rng), qs.CountsDesign.random(3, rank=2, seed=rng), shots=500, seed=rng
    )
    return data, qs.recover(data)


def silent(rng):
    design = qs.BlockwiseDesign.random(4, rank=1, seed=rng)
    data = qs.Dataset(design, np.zeros(design.shape))
    return data, qs.recover(data)


def failed(rng):
    data, _ = silent(rng)
    return data, next(qs.recover_many([data], rank=16))


def in_odd_units(rng):
    """The weights of the map are far below anything that a constructor takes."""
    design = qs.BlockwiseDesign.random(3, rank=2, seed=rng)
    table = qs.simulate(qs.random_channel(3, 2, seed=rng), design, noise=1e-4, seed=rng).values
    data = qs.Dataset(
        qs.BlockwiseDesign(1e15 * design.observables, basis=design.basis, rows=design.rows), 1e-40 * table
    )
    return data, qs.recover(data)


KINDS = ("general", "channel", "lindbladian")
SMALL = {
    **{f"blockwise {dim}, {kind}": values(qs.BlockwiseDesign, dim, kind) for dim in (2, 3, 8) for kind in KINDS},
    **{f"pairs {dim}, {kind}": values(qs.PairDesign, dim, kind) for dim in (3, 8) for kind in KINDS},
    **{name: values(qs.BlockwiseDesign, 8, rank=3, method=name) for name in ("als-n2", "als-p", "als-n", "als-i")},
    **{f"a floor, {kind}": values(qs.BlockwiseDesign, 8, kind, rank=3, floor=True) for kind in KINDS},
    "unrefined": values(qs.BlockwiseDesign, 16, "channel", refine=False),
    "exact": values(qs.BlockwiseDesign, 4, noise=0),
    "a rank that is too low": values(qs.BlockwiseDesign, 8, rank=1),
    "series": values(qs.BlockwiseDesign, 4, "lindbladian", times=[0.1, 0.5]),
    "series of a qutrit": values(qs.BlockwiseDesign, 3, "lindbladian", times=[0.1, 0.5], floor=True),
    "counts": counts(2),
    "counts without a floor": counts(2, floor=False),
    "calibrated counts": counts(3, calibrated=True),
    "repeats": counts(1, max_repeats=16),
    "a named scan": scan(terms=["Z"]),
    "a scan without terms": scan(terms=[]),
    "an unnamed scan": scan(),
    "lost shots": lossy,
    "counts of a qutrit": qutrit_counts,
    "no signal": silent,
    "a failed fit": failed,
    "odd units": in_odd_units,
}
LARGE = {
    **{kind: values(qs.BlockwiseDesign, 64, kind) for kind in KINDS},
    **{f"a floor, {kind}": values(qs.BlockwiseDesign, 64, kind, rank=3, floor=True) for kind in KINDS},
    "als-i": values(qs.BlockwiseDesign, 64, rank=3, method="als-i"),
    "unrefined": values(qs.BlockwiseDesign, 64, refine=False),
    "pairs": values(qs.PairDesign, 32, rank=3),
    "series": values(qs.BlockwiseDesign, 16, "lindbladian", times=[0.05, 0.1], rank=3),
    "counts": counts(6),
    "calibrated counts": counts(6, calibrated=True),
}


def reopened(folder, saved):
    qs.save(folder / "saved.npz", saved)
    loaded = qs.load(folder / "saved.npz")
    assert_same(loaded, saved)
    assert str(loaded) == str(saved)
    return loaded


def check_round_trip(folder, make, seed):
    data, fit = make(np.random.default_rng(seed))
    reopened(folder, data)
    loaded = reopened(folder, fit)
    if fit.core.weights.any():
        assert str(qs.error_budget(loaded)) == str(qs.error_budget(fit))
    if isinstance(data.design, qs.CountsDesign):
        reopened(folder, loaded.calibrated(data.design))


@pytest.mark.thinned
@pytest.mark.parametrize("name", SMALL)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_small_result_opens_again(tmp_path_factory, name, seed):
    check_round_trip(tmp_path_factory.mktemp("saved"), SMALL[name], seed)


@pytest.mark.thinned
@pytest.mark.parametrize("name", LARGE)
def test_a_large_result_opens_again(tmp_path, name):
    check_round_trip(tmp_path, LARGE[name], 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_results_open_again_over_many_seeds(tmp_path, name):
    for seed in range(1, 9):
        check_round_trip(tmp_path, SMALL[name], seed)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stuck_at", [0, 1])
def test_the_fit_of_a_stuck_qubit_opens_again(tmp_path, stuck_at, seed):
    rng = np.random.default_rng(seed)
    design = qs.CountsDesign.random(2, rank=2, seed=rng, max_repeats=2)
    chances = np.tile(np.roll([0.9999, 0.0001], stuck_at), (design.shape[0], 1))
    fit = qs.recover(qs.Dataset(design, hardware.counts(rng, chances, 300)))
    assert details_of(reopened(tmp_path, fit)).apparatus.readout.min() >= 0


def test_a_learnt_bench_need_not_be_physical(tmp_path):
    """Release 1.2 wrote such surveys."""
    stored = dict(np.load(FIXTURES / "v3-survey.npz"))
    stored["fit0.readout"][0] = [[1.00027, 0.04], [-0.00027, 0.96]]
    stored["fit0.states"][1, 0, 0] *= 1.1
    np.savez(tmp_path / "survey.npz", **stored)
    survey = qs.load(tmp_path / "survey.npz")
    assert survey.noise_model()._local_readout_errors[2,].probabilities[0].tolist() == [1, 0]
    assert survey.fits[1, 2].calibrated(survey.data[1, 2].design).readout.min() == 0
    reopened(tmp_path, survey)


@pytest.mark.slow
def test_a_survey_with_a_stuck_qubit_opens_again(tmp_path):
    survey = qs.qiskit_survey(Chip("cz", [0.01] * 3, dead=0), shots=200, max_repeats=2, qubits=[0, 1, 2])
    loaded = reopened(tmp_path, survey)
    assert [str(one) for one in loaded.budgets.values()] == [str(one) for one in survey.budgets.values()]


def test_an_empty_array_cannot_claim_a_vast_shape(tmp_path):
    forged = io.BytesIO()
    np.lib.format.write_array_header_1_0(forged, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 0)})
    with zipfile.ZipFile(FIXTURES / "v3-fit.npz") as source, zipfile.ZipFile(tmp_path / "bad.npz", "w") as target:
        for name in source.namelist():
            target.writestr(name, forged.getvalue() if name == "rank_evidence.npy" else source.read(name))
    with pytest.raises(ValueError, match="does not match its"):
        qs.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("name", ["kept.npz", "kept.csv"])
def test_a_read_only_file_is_kept(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(b"precious")
    os.chmod(path, 0o444)
    with pytest.raises(PermissionError, match=f"{name}.*read-only"):
        qs.save(path, qs.CountsDesign(["Z+"], ["Z"]))
    assert path.read_bytes() == b"precious"


def interrupted(job, call):
    """Run the job with Ctrl-C at the start of this Python call, and tell whether it got that far."""
    calls = 0

    def trace(frame, event, argument):
        nonlocal calls
        calls += frame.f_code.co_name not in ("__del__", "<genexpr>")  # Python drops what a finaliser raises
        if calls == call:
            raise KeyboardInterrupt

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        job()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


@pytest.mark.parametrize("name", ["kept.npz", "kept.csv"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_point_leaves_a_whole_file_and_no_litter(tmp_path, name):
    path = Path(tmp_path, name)
    design = qs.CountsDesign(["Z+"], ["Z"])
    qs.save(path, qs.Dataset(design, [[1, 2]]))
    new = qs.Dataset(design, [[3, 4]])
    found = []
    while interrupted(lambda: qs.save(path, new), len(found) + 1):
        assert list(tmp_path.iterdir()) == [path]
        found.append(qs.load(path).values.tolist())
    old = found.count([[1, 2]])
    assert old > 30 and found[old:] == [[[3, 4]]] * (len(found) - old)
    assert qs.load(path).values.tolist() == [[3, 4]]


def test_a_shut_executor_is_refused_before_the_first_shot():
    chip = Chip("cz", [0.01] * 3)
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(ValueError, match="executor takes no work"):
        qs.qiskit_survey(chip, shots=10, executor=pool)
    assert chip.calls == 0


@pytest.mark.filterwarnings("ignore:The Sampler has a seed")
def test_counts_outlive_a_cluster_that_stops_answering():
    class Paused:
        scatter = None

        def get_executor(self, pure):
            raise TimeoutError

    with pytest.raises(TimeoutError) as caught:
        qs.qiskit_survey(Chip("cz", [0.01] * 3), shots=10, max_repeats=2, qubits=[0, 1], executor=Paused())
    assert caught.value.dataset[1, 0].values.sum() == 3200
    assert "dataset" in caught.value.__notes__[0]


def test_values_outlive_a_readout_that_cannot_be_corrected(monkeypatch):
    chip = Chip("cz", [0.01] * 3)
    solve = np.linalg.solve

    def singular_once_measured(*arguments):
        if chip.calls:
            raise np.linalg.LinAlgError
        return solve(*arguments)

    monkeypatch.setattr(np.linalg, "solve", singular_once_measured)
    with pytest.raises(np.linalg.LinAlgError) as caught:
        qs.qiskit_run(qs.BlockwiseDesign(["Z"]), QuantumCircuit(1), chip, shots=1000)
    assert caught.value.dataset.values[:2, 0] == pytest.approx([0.98, -0.92], abs=0.04)
