"""Each kind of noise has one home, and the recipe for a new one gives the right model."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import systems

import qsuper as qs
from qsuper._noise.qubit_jump import QubitJump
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


def run_with_new_kind(folder, name, source, script):
    """Run a script on a copy of the package that has one more file, and one more line in its table."""
    copy = shutil.copytree(PACKAGE, folder / "qsuper", ignore=shutil.ignore_patterns("*.c", "__pycache__"))
    (copy / "_noise" / "new_kind.py").write_text(source)
    table = (copy / "_noise" / "table.py").read_text().replace("    Decay(),\n", f"    Decay(),\n    {name}(),\n")
    (copy / "_noise" / "table.py").write_text(f"from qsuper._noise.new_kind import {name}\n{table}")
    run = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.thinned
@pytest.mark.parametrize("qubits", [2, 5])
def test_the_recipe_for_a_new_noise(tmp_path, qubits):
    page = (ROOT / "docs" / "architecture.md").read_text()
    recipe = re.search(r"```\{?py\}?\n(.*?class Heating.*?)```", page, re.DOTALL)[1]
    run_with_new_kind(tmp_path, "Heating", recipe, f"QUBITS = {qubits}\nFOLDER = {str(tmp_path)!r}\n{TRIAL}")
    with pytest.raises(ValueError, match="'heating_rates' holds a kind of noise"):
        qs.load(tmp_path / "fit.npz")


def test_a_jump_of_the_wrong_form_is_refused():
    with pytest.raises(ValueError, match="2 x 2 and traceless"):
        type("Joint", (QubitJump,), {"name": "joint", "jump": np.diag([1, -1, -1, 1])})()


GENERATOR_KIND = """
import numpy as np

from qsuper._noise.kinds import JumpNoise


class Exchange(JumpNoise):
    name = "exchange"

    def jumps(self, dims):
        return {"from 0 to 1": np.kron([[0, 1], [0, 0]], [[0, 0], [1, 0]])} if dims == (2, 2) else {}
"""

GENERATOR_TRIAL = """
import numpy as np
import qsuper as qs

lower, one = np.array([[0, 1], [0, 0]]), np.eye(2)
usual = [0.3 * np.kron(lower, one), 0.3 * np.kron(one, lower)]
for rate in (0, 0.004):
    truth = qs.Superoperator.from_lindblad(np.diag([1, 0.3, -0.5, 0]), [*usual, rate**0.5 * np.kron(lower, lower.T)])
    design = qs.BlockwiseDesign.random(4, rank=4, seed=0)
    qs.save("fit.npz", qs.recover(qs.simulate(truth, design, times=[0.3, 1, 3], noise=0.008, seed=0)))
    fit = qs.load("fit.npz")
    assert fit.ok and ("from 0 to 1" in fit.coefficients) == bool(rate), fit
assert abs(fit.coefficients["from 0 to 1"] - rate) < 3 * fit.standard_errors["from 0 to 1"]
"""


def test_the_recipe_for_a_lindbladians_noise(tmp_path):
    run_with_new_kind(tmp_path, "Exchange", GENERATOR_KIND, GENERATOR_TRIAL)
    assert "from 0 to 1" in qs.load(tmp_path / "fit.npz").coefficients  # the file holds the jump itself


def chain_that_dephases_jointly(rng, qubits, rate):
    chain = systems.spin_chain(rng, qubits)
    label = systems.label(qubits, "ZZ", 1)
    return chain._replace(jumps=chain.jumps | {label: ref.paulis([label])[0]}, values=chain.values | {label: rate})


@pytest.mark.parametrize("qubits", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_joint_dephasing_joins_the_floor_or_is_reported_as_missing(rng, tmp_path, qubits):
    rate, noise = (0.003, 0.005) if qubits == 3 else (0.0005, 0.002)
    chain = chain_that_dephases_jointly(rng, qubits, rate)
    name = f"jump {systems.label(qubits, 'ZZ', 1)}"
    design = qs.BlockwiseDesign.random(2**qubits, rank=3, seed=0)
    times = [0.1, 0.4, 1]
    values = rng.normal(chain.series(design.states, design.observables, times), noise)
    data = qs.Dataset(design, values, sigma=noise, times=times)
    qs.save(tmp_path / "fit.npz", qs.recover(data))
    fit = qs.load(tmp_path / "fit.npz")
    assert fit.ok and fit.core.rank == 2
    assert abs(fit.coefficients[name] - rate) < 3 * fit.standard_errors[name] < rate
    assert f"rate of the {name}" in str(qs.error_budget(fit))
    with pytest.warns(qs.FitWarning, match=name):
        few = qs.GridDesign(design.states[::2], design.observables)
        qs.recover(qs.Dataset(few, values[:, ::2], sigma=noise, times=times), terms=list(chain.terms))
