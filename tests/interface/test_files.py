"""Archives, Qiskit's JSON, and readers under fuzzing."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import systems
from hypothesis import given
from hypothesis import strategies as st

import qsuper as qs
from qsuper._interface.files.flatten import flatten

FIXTURES = Path(__file__).parents[1] / "fixtures"


def examples(seed):
    rng, design = np.random.default_rng(seed), qs.BlockwiseDesign.random(4, rank=2, seed=seed)
    generator = qs.random_lindbladian(4, 3, seed=seed)
    counts = qs.CountsDesign.random(2, rank=2, seed=seed, readout=[[[0.9, 0.2], [0.1, 0.8]]])
    return {
        "map": qs.Superoperator(ref.normal(rng, 2, 6, 6), [1, -2], dims=(2, 3)),
        "blockwise": design,
        "blocks": qs.BlockwiseDesign(ref.random_hermitians(rng, 2, 3), blocks=[(2, 1), (0, 1)]),
        "pairs": qs.PairDesign(["Z+", "Y-"], ["X", "I"]),
        "counts": qs.simulate(qs.random_channel(2, 2, seed=seed), counts, shots=50, seed=seed),
        "series": qs.simulate(
            generator, design, times=[0, 0.1], noise=rng.uniform(0.1, 1, (2, *design.shape)), seed=seed
        ),
        "fit": qs.recover(qs.Dataset(design, qs.simulate(generator, design, noise=1e-5, seed=seed).values, sigma=1)),
    }


def assert_same(first, second):
    assert type(first) is type(second) and flatten(first).keys() == flatten(second).keys()
    for name, array in flatten(first).items():
        np.testing.assert_array_equal(array, flatten(second)[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
@given(seed=st.integers(0, 2**32 - 1))
def test_save_and_load_keep_everything(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("archives") / "saved.npz"
    for saved in examples(seed).values():
        qs.save(path, saved)
        assert_same(qs.load(path), saved)


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, name) for name in ("map", "blockwise", "blocks", "pairs", "counts", "series", "fit")]
    + [(2, name) for name in ("counts", "design", "fit", "lindbladian", "scan")]
    + [(3, name) for name in ("repeats", "fit", "scan-fit", "survey")]
    + [(3, f"{name}-fit") for name in ("six-qubit", "large-generator", "large-calibrated")]
    + [(4, name) for name in ("map", "blockwise", "blocks", "pairs", "design", "fit", "survey")]
    + [(4, name) for name in ("counts", "calibrated-counts", "repeats", "scan", "series", "grid-series")]
    + [(4, f"{name}-fit") for name in ("named", "calibrated", "repeats", "scan", "generator")]
    + [(5, name) for name in ("grouped", "outliers-fit", "response", "response-fit")],
)
def test_released_files_open_whole(version, name):
    path = FIXTURES / f"v{version}-{name}.npz"
    loaded = flatten(qs.load(path))
    with np.load(path) as stored:
        assert stored["qsuper_format"] == version
        for key in (key for key in stored if key.split(".")[-1] not in ("qsuper_format", "names")):
            kept = loaded[key] if key in loaded else loaded["superoperator.pauli_rates"][:, None, None]
            np.testing.assert_array_equal(kept, stored[key])


def test_a_saved_fit_knows_its_observables_again():
    fit, data = qs.load(FIXTURES / "v5-response-fit.npz"), qs.load(FIXTURES / "v5-response.npz")
    assert np.std(fit.predict(data.design, data.times) - data.values) < 1.1 * data.sigma
    assert fit.standard_errors["drive"] == 0 and len(fit.superoperator.to_lindblad()[1]) == 2


def test_a_saved_grid_and_its_named_fit_keep_their_meaning():
    cavity = systems.kerr_cavity(3)
    data = qs.load(FIXTURES / "v4-grid-series.npz")
    fit = qs.load(FIXTURES / "v4-named-fit.npz")
    exact = cavity.series(data.design.states, data.design.observables, data.times)
    assert isinstance(data.design, qs.GridDesign) and data.times.tolist() == [0.1, 0.3, 1, 3]
    assert abs(data.values - exact).max() < 5e-3
    assert fit.ok and list(fit.coefficients) == list(cavity.values)
    assert abs(systems.scores(fit, cavity.values)).max() < 4
    assert abs(qs.predict(fit.superoperator, data.design, times=data.times) - exact).max() < 5e-3


def test_a_saved_fit_of_calibrated_counts_keeps_its_meaning():
    data = qs.load(FIXTURES / "v4-calibrated-counts.npz")
    fit = qs.load(FIXTURES / "v4-calibrated-fit.npz")
    chances = qs.predict(fit.superoperator, fit.calibrated(data.design))
    expected = chances * data.values.sum(axis=1, keepdims=True)
    assert fit.ok and data.calibration is not None
    assert np.mean((data.values - expected) ** 2 / expected) < 1.2


def test_bad_archives(tmp_path):
    path, whole = tmp_path / "bad.npz", dict(np.load(FIXTURES / "v1-series.npz"))
    for arrays, message in [
        (whole | {"qsuper_format": 6}, "version 6, newer"),
        (whole | {"values": np.array([{}])}, "never a pickle"),
        ({key: array for key, array in whole.items() if key != "sigma"}, "'sigma' is missing"),
        ({"a": 1}, "not written by qsuper"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            qs.load(path)
    path.write_bytes((FIXTURES / "v1-fit.npz").read_bytes()[:-30])
    with pytest.raises(ValueError, match="bad.npz.*truncated"):
        qs.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    qs.save(path := tmp_path / "map.npz", qs.random_channel(2, 1, seed=0))
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        qs.save(path, qs.random_channel(2, 2, seed=0))
    assert qs.load(path).rank == 1 and list(tmp_path.iterdir()) == [path]


def test_json_does_not_guess_the_preparation_basis(tmp_path):
    result = {"data": {"counts": {"0x2": 7}}, "header": {"metadata": {"p_idx": [3], "m_idx": [1], "clbits": [1]}}}
    (path := tmp_path / "result.json").write_text(json.dumps({"results": [result]}))
    with pytest.raises(ValueError, match="preparation_basis"):
        qs.load(path)
    data = qs.load(path, preparation_basis="pauli6")
    assert (data.design.preparations, data.values.tolist()) == (("X-",), [[0, 7]])


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
@pytest.mark.slow
def test_readers_survive_fuzzing():
    run = subprocess.run([sys.executable, FIXTURES.with_name("fuzz.py"), "4"], capture_output=True, text=True)
    assert run.returncode == 0 and re.search(r"[1-9]\d* loaded, [1-9]\d* refused", run.stdout), run.stderr


@pytest.mark.parametrize("name", ["counts.csv", "counts.npz"])
def test_calibration_and_lost_shots_go_both_ways(tmp_path, name):
    plan = qs.CountsDesign(["Z+ Z-", "X+ Y-"], ["ZZ", "XY"])
    data = qs.Dataset(
        plan, [[1407, 12, 0, 3], [0, 0, 250, 0]], shots=2000, calibration=qs.Dataset(plan, [[1, 9, 0, 0], [0, 8, 1, 1]])
    )
    qs.save(tmp_path / name, data)
    assert_same(qs.load(tmp_path / name), data)


def test_a_nan_in_an_unused_field(tmp_path):
    record = {"counts": {"0": 9}, "metadata": {"clbits": [0], "p_idx": [0], "m_idx": [0]}, "seconds": float("nan")}
    (path := tmp_path / "data.json").write_text(json.dumps([record]))
    assert qs.load(path).values.tolist() == [[9, 0]]


def test_a_saved_list_is_summed_only_for_one_gate(tmp_path):
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator
    from qiskit_experiments.framework import ExperimentEncoder
    from qiskit_experiments.library import ProcessTomography

    (flip := QuantumCircuit(1)).x(0)
    backend, path = AerSimulator(seed_simulator=0), tmp_path / "data.json"
    runs = [ProcessTomography(gate).run(backend, analysis=None, shots=10) for gate in (flip, flip, QuantumCircuit(1))]
    path.write_text(json.dumps([run.block_for_results() for run in runs[:2]], cls=ExperimentEncoder))
    assert qs.load(path).values.sum(axis=1).tolist() == 12 * [20]
    path.write_text(json.dumps([run.block_for_results() for run in runs[1:]], cls=ExperimentEncoder))
    with pytest.raises(ValueError, match="data.json.*different gates"):
        qs.load(path)


def test_an_archive_past_a_limit_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr("qsuper._interface.files.archive._MAX_MEMBERS", 3)
    with pytest.raises(ValueError, match=r"v1-fit.npz: its .* exceed the limit"):
        qs.load(FIXTURES / "v1-fit.npz")
    with pytest.raises(ValueError, match="exceed the limit"):
        qs.save(tmp_path / "map.npz", qs.random_channel(2, 1, seed=0))


@pytest.mark.slow
def test_dollars_from_a_file_stay_text(tmp_path):
    from matplotlib.figure import Figure

    stored = dict(np.load(FIXTURES / "v2-fit.npz"))
    np.savez(tmp_path / "fit.npz", **stored | {"warnings": np.array([[r"$\oops$", ""]]), "fatal": np.array([False])})
    fit = qs.load(tmp_path / "fit.npz")
    data = qs.simulate(fit.superoperator, qs.BlockwiseDesign.random(fit.core.dim, rank=1, seed=0), noise=0.01, seed=0)
    figure = qs.plot.summary(fit, data, figure=Figure())
    figure.draw_without_rendering()
    assert r"\$\oops\$" in figure.get_suptitle()
