"""Each kind of noise has one home, and the recipe for a new one gives the right model."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qsuper as qs
from qsuper._noise.table import TABLE

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "qsuper"

TRIAL = """
import numpy as np
import qsuper as qs

chance = 0.02
up = np.array([[0, 0], [chance**0.5, 0]])
stay = np.diag([(1 - chance) ** 0.5, 1])
gate = qs.random_channel(2**QUBITS, rank=1, seed=0).operators[0]
rest = np.eye(2 ** (QUBITS - 1))
truth = qs.Superoperator([np.kron(stay, rest) @ gate, np.kron(up, rest) @ gate])
data = qs.simulate(truth, qs.CountsDesign.random(2**QUBITS, rank=3, seed=0), shots=20_000, seed=0)
fit = qs.recover(data, rank=1, floor=True)
qs.save("fit.npz", fit)
loaded = qs.load("fit.npz")
assert qs.__file__.startswith(FOLDER) and fit.ok and str(loaded) == str(fit)
assert abs(loaded.floor.heating[0] / chance - 1) < 0.15, loaded.floor.heating
assert qs.frobenius_error(loaded.superoperator, truth) < 2 * fit.error
assert "heating of qubit 0" in str(qs.error_budget(loaded, gate))
"""


def test_no_other_layer_imports_a_kind_of_noise():
    homes = {type(noise).__module__ for noise in TABLE} - {"qsuper._noise.dissipators"}
    assert len(homes) > 4
    for path in PACKAGE.rglob("*.py"):
        imported = {node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)}
        assert path.parent.name == "_noise" or not imported & homes, path


def test_no_layer_of_the_fit_spells_the_name_of_one():
    names = {noise.name for noise in TABLE}
    for layer in ("_models", "_optimise", "_selection", "_diagnostics", "_starts", "_fitting"):
        for path in (PACKAGE / layer).glob("*.py"):
            spelt = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
            assert not spelt & names, path


@pytest.mark.parametrize("qubits", [2, 5])
def test_the_recipe_for_a_new_noise(tmp_path, qubits):
    page = (ROOT / "docs" / "architecture.md").read_text()
    recipe = re.search(r"```\{?py\}?\n(.*?class Heating.*?)```", page, re.DOTALL)[1]
    copy = shutil.copytree(PACKAGE, tmp_path / "qsuper", ignore=shutil.ignore_patterns("*.c", "__pycache__"))
    (copy / "_noise" / "heating.py").write_text(recipe)
    table = (copy / "_noise" / "table.py").read_text().replace("    Decay(),\n", "    Decay(),\n    Heating(),\n")
    (copy / "_noise" / "table.py").write_text("from qsuper._noise.heating import Heating\n" + table)
    script = f"QUBITS = {qubits}\nFOLDER = {str(tmp_path)!r}\n{TRIAL}"
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    with pytest.raises(ValueError, match="'heating_rates' holds a kind of noise"):
        qs.load(tmp_path / "fit.npz")
