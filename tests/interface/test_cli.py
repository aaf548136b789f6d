"""The command line and the plots."""

import json
import re
import sys

import devices
import hardware
import numpy as np
import pytest
import reference as ref
from matplotlib.figure import Figure
from scipy.linalg import expm

import qsuper as qs
from qsuper._interface.cli import main

CNOT = np.eye(4)[[0, 1, 3, 2]]
TRUTH, DESIGN = devices.depolarised(CNOT, [0.06, 0]), qs.CountsDesign.random(4, rank=4, seed=0)
DATA = qs.simulate(TRUTH, DESIGN, shots=4000, seed=0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qs.save("counts.csv", DATA)
    return tmp_path


def test_demo(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "16,777,216" in output and [float(e) < 2e-3 for e in re.findall(r"error (\S+)", output)] == [True] * 4


def test_plan_fill_in_and_fit(folder, capsys):
    assert main(["plan", "--qubits", "2", "-o", "plan.csv"]) == 0
    header, *rows = (folder / "plan.csv").read_text().splitlines()
    counts = dict(line.rsplit(",", 1) for line in (folder / "counts.csv").read_text().splitlines())
    filled = [row + counts[row[:-1]] for row in rows]
    assert len(rows) == DATA.values.size and [row[:-1] for row in rows] != list(counts)[1:]  # shuffled against drift
    (folder / "plan.csv").write_text("\n".join([header, *filled]))
    np.savetxt("gate.csv", CNOT + 0j, delimiter=",")
    capsys.readouterr()
    assert main(["fit", "plan.csv", "--target=gate.csv", "--samples=8", "--json", "--save=f.npz", "--plot=f.png"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["process_fidelity"]["low"] < 0.94 < report["process_fidelity"]["high"]
    assert [entry["low"] < 0.06 < entry["high"] for entry in report["budget"] if entry["term"] == "infidelity"] == [
        True
    ]
    assert report["weights"] == qs.load("f.npz").superoperator.weights.tolist()
    assert (folder / "f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("fit counts.csv --rank 1 --target cx", 1, "rank_too_low"),
        ("fit absent.csv", 2, "absent.csv: No such file"),
        ("fit counts.csv --target x", 2, "dimension"),
        ("fit counts.csv --readout 0.1,0.1", 2, "a matrix for each qubit"),
        ("fit counts.csv --save counts.csv", 2, "--save must end in .npz"),
        ("plan --qubits 2 -o counts.csv", 2, "may hold counts"),
    ],
)
def test_exit_codes(capsys, command, status, message):
    assert main(command.split()) == status
    assert message in "".join(capsys.readouterr())


def test_a_missing_extra_gives_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["fit", "counts.csv", "--plot", "f.png"]) == 2
    assert "pip install matplotlib" in capsys.readouterr().err


def test_plots_show_the_fit():
    fit, axes = qs.recover(DATA), Figure().subplots(4)
    assert np.array_equal(qs.plot.convergence(fit, ax=axes[0]).lines[0].get_ydata(), fit.loss_history)
    assert np.allclose(
        [bar.get_height() for bar in qs.plot.spectrum(fit, ax=axes[1]).patches], fit.superoperator.weights
    )
    assert np.allclose(qs.plot.ptm(fit, target=TRUTH, ax=axes[2]).images[0].get_array(), 0, atol=0.03)
    assert max(bar.get_height() for bar in qs.plot.residuals(fit, DATA, ax=axes[3]).patches) > 0.3


def test_the_budget_is_printed_with_error_bars_and_drawn(capsys):
    assert main(["fit", "counts.csv", "--target", "cx", "--samples", "8"]) == 0
    assert re.search(r"chance of [XYZ]I +0\.0\d+ ± 0\.0\d+", capsys.readouterr().out)
    bars = qs.plot.error_budget(TRUTH, CNOT, ax=Figure().subplots()).patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(2 * 0.06)  # the total, and its causes


def test_a_wide_plan_with_calibration_rows(folder):
    assert main(["plan", "--qubits", "1", "--calibrate", "--wide", "-o", "plan.csv"]) == 0
    header, *rows = (folder / "plan.csv").read_text().splitlines()
    (folder / "plan.csv").write_text("\n".join([header, *(row[:-1] + "7,3" for row in rows)]))
    data = qs.load("plan.csv")
    assert header == "prep,basis,role,0,1" and (data.values.sum(), data.calibration.values.sum()) == (180, 540)


def test_a_target_in_the_other_qubit_order_is_pointed_out(capsys):
    np.savetxt("gate.csv", np.eye(4)[[0, 3, 2, 1]], delimiter=",")
    main(["fit", "counts.csv", "--target", "gate.csv", "--samples", "0"])
    assert "reversed order" in capsys.readouterr().err


@pytest.mark.slow
def test_a_delay_scan_from_plan_to_lifetimes(folder, capsys, rng):
    assert main(["plan", "--qubits", "1", "--wide", "--times", "0", "1", "2", "5", "20", "-o", "plan.csv"]) == 0
    header, *rows = (folder / "plan.csv").read_text().replace("time", "Delay (us)").splitlines()
    matrix, lines = hardware.generator_matrix(0.2 * ref.Z, [ref.LOWER / 20**0.5]), [header]
    for state, basis, time, *_ in (row.split(",") for row in rows):
        output = hardware.applied(expm(float(time) * matrix), hardware.prepared([state]))
        counts = hardware.counts(rng, hardware.chances(output, [basis], [[[0.97, 0.1], [0.03, 0.9]]]), 4000)[0]
        lines.append(f"{state},{basis},{time},{counts[0]},{counts[1]}")
    (folder / "plan.csv").write_text("\n".join(lines))
    assert main(["fit", "plan.csv", "--samples", "8", "--plot", "curves.png"]) == 0
    t1, error = map(float, re.search(r"T1 of qubit 0 +(\S+) ± (\S+)", capsys.readouterr().out).groups())
    assert abs(t1 - 20) < 3 * error < 2
