"""The layers, the manual's code, the examples and the regression check."""

import ast
import doctest
import graphlib
import importlib
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qsuper as qs
from benchmarks.regression import regressions
from qsuper._interface.cli import main

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "_version",
    "_ext",
    "_support",
    "_maps",
    "_designs",
    "sensing",
    "_measurement",
    "_likelihoods",
    "_stages",
    "_noise",
    "_budget",
    "_models",
    "_optimise",
    "_selection",
    "_diagnostics",
    "_starts",
    "_dynamics",
    "_fitting",
    "plot",
    "_interface",
]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_imports_point_only_downward():
    sources = [path for path in (ROOT / "qsuper").rglob("*.py") if path.parent.name != "qsuper" or path.stem == "plot"]
    assert len(sources) > 50
    for path in sources:
        layer = LAYERS.index(path.relative_to(ROOT / "qsuper").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                for alias in node.names:
                    parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    assert parts[0] != "qsuper" or LAYERS.index(parts[1]) <= layer, (path, parts)


def test_the_engine_stands_alone():
    assert LAYERS[: LAYERS.index("sensing")] == ["_version", "_ext", "_support", "_maps", "_designs"]


def test_no_import_circle():
    imports = {}
    for path in (ROOT / "qsuper").rglob("*.py"):
        found = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        names = {node.module for node in found} | {f"{node.module}.{one.name}" for node in found for one in node.names}
        imports[".".join(path.relative_to(ROOT).with_suffix("").parts)] = names
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_import_is_light():
    script = "import qsuper, sys; print({'qutip', 'qiskit', 'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_docstring_examples():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(qs.__path__, "qsuper.")]
    results = [doctest.testmod(module, extraglobs={"np": np}) for module in modules]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


def words_and_numbers(output):
    """Return the words of an output, and its numbers. The solver's line tells of one machine, and is left out."""
    output = re.sub(r"solver .*", "", output)
    number = r"-?\d+\.?\d*(?:e-?\d+)?"
    return re.sub(number, "#", output).split(), [float(found) for found in re.findall(number, output)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_and_links_in_the_manual(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        printed = capsys.readouterr().out
        if language == "text" and printed:
            words, numbers = words_and_numbers(code)
            assert words_and_numbers(printed) == (words, pytest.approx(numbers, rel=0.02)), printed
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^qsuper (.*)", code, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_page_lists_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in qs.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("name", ["gate_from_aer", "lindbladian_from_mesolve", "batch", "own_solver"])
@pytest.mark.slow
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](qubits=2) < 0.05


def test_the_regression_check_catches_a_slowdown():
    old = {"fit": {"seconds": 3.0, "mebibytes": 10, "error": 1e-3}}
    assert regressions({"fit": old["fit"] | {"seconds": 3.5}, "new": old["fit"]}, old) == []
    assert regressions({"fit": old["fit"] | {"seconds": 4.5}}, old) == [("fit", "seconds 4.5, against 3")]


def test_the_papers_diamond_error_is_half_the_norm_for_channels():
    from benchmarks.paper.diamond import positive_part

    difference = qs.random_channel(3, 2, seed=0) - qs.random_channel(3, 3, seed=1)
    assert positive_part(difference) == pytest.approx(qs.diamond_norm(difference) / 2, rel=2e-3)
