"""Files as people save them, archives, and readers under fuzzing."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import hardware
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import qsuper as qs
from qsuper._interface.files.schema import flatten

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXT = "prep,basis,outcome,count\nZ+ X-,XZ,00,1407\nZ+ X-,XZ,01,12\nZ+ X-,XZ,11,3\nY+ Z-,YY,10,250\n"
EXPECTED = [[1407, 12, 0, 3], [0, 0, 250, 0]]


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
    + [(2, name) for name in ("counts", "design", "fit")],
)
def test_released_files_open_whole(version, name):
    path = FIXTURES / f"v{version}-{name}.npz"
    loaded = flatten(qs.load(path))
    with np.load(path) as stored:
        assert stored["qsuper_format"] == version
        for key in set(stored) - {"qsuper_format", "superoperator.names"}:
            kept = loaded["superoperator.pauli_rates"][:, None, None] if key == "superoperator.floor" else loaded[key]
            np.testing.assert_array_equal(kept, stored[key])


def test_bad_archives(tmp_path):
    path, whole = tmp_path / "bad.npz", dict(np.load(FIXTURES / "v1-series.npz"))
    for arrays, message in [
        (whole | {"qsuper_format": 4}, "version 4, newer"),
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


@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Größe 5 µs\n\n" + TEXT).encode("cp1252"),
        *(TEXT.replace(*change).encode() for change in [(",", ";"), (",", "\t"), (",", " , "), ("-", "\u2212")]),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n,,,\n", ",note\n")),
        *(TEXT.replace("1407", count).encode() for count in ("1407.0", "1.407e3", '"1,407"', "1 407")),
        TEXT.swapcase().encode(),
        TEXT.replace(",00,", ",0,").replace(",01,", ",1,").encode(),
        (TEXT.replace("1407", "1000") + "Z+ X-,XZ,00,407").encode(),
        "\n".join(",".join(line.split(",")[::-1]) for line in TEXT.splitlines()).encode(),
    ],
)
def test_csv_as_people_save_it(tmp_path, raw):
    (tmp_path / "counts.csv").write_bytes(raw)
    data = qs.load(tmp_path / "counts.csv")
    assert (data.values.tolist(), data.design.preparations) == (EXPECTED, ("Z+ X-", "Y+ Z-"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1407", "1.407", "line 2: count is '1.407'"),
        ("1407", "1,407", "line 2: the row has 5 fields"),
        ("1407", "1.41E+03", "line 2.*rounded away"),
        (",12", ",-12", "line 3: count is '-12'"),
        (",12", ",", "line 3: count is empty"),
        (",11,", ",3,", "line 4: outcome is '3'"),
        ("Y+ Z-,YY", "Y+,Y", "line 5.*earlier settings have 2"),
        ("Y+ Z-,YY", "Y+ " * 30 + "," + "Y" * 30, "line 5.*limit"),
        ("count", "count,count", "line 1.*twice"),
        ("outcome", "result", "line 1: found no header with the columns outcome"),
    ],
)
def test_csv_errors_name_the_file_and_line(tmp_path, old, new, message):
    (tmp_path / "counts.csv").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=f"counts.csv, {message}"):
        qs.load(tmp_path / "counts.csv")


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


WIDE = "prep,basis,00,01,10,11\nZ+ X-,XZ,1407,12,0,3\nY+ Z-,YY,0,0,250,0\n"


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace("00,01,10,11", "0,1,2,3"),
        WIDE.replace("00,01,10,11", "0,1,10,11").replace(",", ";"),
        WIDE.replace("00,01,10,11", "n00,count_01,|10>,11"),
        WIDE.replace("Z+ X-", "0-").replace("Y+ Z-", "+i 1"),
        WIDE.replace("Z+ X-,XZ", "HA,DA HV").replace("Y+ Z-,YY", "R V,RR").replace("00,01,10,11", "HH,HV,VH,VV"),
        "\n".join(",".join(line.split(",")[::-1]) for line in WIDE.splitlines()),
        TEXT.replace(",00,", ",DH,").replace(",10,", ",-+,"),
    ],
)
def test_tables_as_labs_keep_them(tmp_path, text):
    (tmp_path / "counts.csv").write_text(text)
    data = qs.load(tmp_path / "counts.csv")
    assert (data.values.tolist(), data.design.preparations, data.design.bases) == (
        EXPECTED,
        ("Z+ X-", "Y+ Z-"),
        ("XZ", "YY"),
    )


def test_an_error_far_down_a_long_table_names_its_line(tmp_path):
    (tmp_path / "counts.csv").write_text(WIDE + "Z+ Z+,ZZ,1,2,3,4\n" * 3000 + "Z+ Z+,ZZ,1,2,x,4\n")
    with pytest.raises(ValueError, match="line 3004: count is 'x'"):
        qs.load(tmp_path / "counts.csv")
    (tmp_path / "counts.csv").write_text(WIDE.replace(",11", ",note"))
    with pytest.raises(ValueError, match="each of this setting's 4 outcomes once"):
        qs.load(tmp_path / "counts.csv")


def test_summed_rows_that_differ_elsewhere_are_remarked_on(tmp_path):
    (tmp_path / "counts.csv").write_text("angle,prep,basis,0,1\n0.1,0,Z,5,1\n0.2,0,Z,1,5\n0.2,1,Z,1,5\n")
    with pytest.warns(UserWarning, match="differ in the column 'angle'"):
        assert qs.load(tmp_path / "counts.csv").values.tolist() == [[6, 6], [1, 5]]


@pytest.mark.parametrize("name", ["counts.csv", "counts.npz"])
def test_calibration_and_lost_shots_go_both_ways(tmp_path, name):
    plan = qs.CountsDesign(["Z+ Z-", "X+ Y-"], ["ZZ", "XY"])
    data = qs.Dataset(plan, EXPECTED, shots=2000, calibration=qs.Dataset(plan, [[1, 9, 0, 0], [0, 8, 1, 1]]))
    qs.save(tmp_path / name, data)
    assert_same(qs.load(tmp_path / name), data)


def test_hardware_tables(hardware_data):
    path = hardware_data / "ibm_belem_3q" / "first.csv"
    assert qs.load(path).values.sum() == hardware.read_table(path)[2].sum()


def test_a_clock_is_no_delay(tmp_path):
    (tmp_path / "counts.csv").write_text("time,prep,basis,0,1\n12:30,0,Z,5,1\n12:31,1,Z,1,5\n")
    assert qs.load(tmp_path / "counts.csv").times is None
