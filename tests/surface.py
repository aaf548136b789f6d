"""Everything that a program can rely on in the installed qsuper: names, arguments, defaults, flags and seeds."""

import contextlib
import inspect
import io
import re

import numpy as np

import qsuper as qs
from qsuper._interface.cli import main

OPERATORS = ("__init__", "__add__", "__sub__", "__mul__", "__rmul__", "__neg__", "__truediv__", "__matmul__")


def arguments(member):
    if not (inspect.isfunction(member) or inspect.ismethod(member)):
        return []
    parameters = inspect.signature(member).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def members(owner):
    """Attributes that are only annotated count too."""
    names = set(dir(owner)).union(*(inspect.get_annotations(base) for base in owner.__mro__))
    names -= set().union(*(dir(base) for base in owner.__mro__ if base.__module__ in ("builtins", "enum"))) - {
        "__init__"
    }
    for name in sorted(names):
        member = getattr(owner, name, None)
        if not name.startswith("_") or (name in OPERATORS and inspect.isfunction(member)):
            yield name, member


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text.getvalue())))


def describe():
    found = {}
    for name in qs.__all__:
        found[name] = arguments(member := getattr(qs, name))
        if inspect.isclass(member):
            found |= {f"{name}.{inner}": arguments(value) for inner, value in members(member)}
    for name in qs.sensing.__all__:
        found[f"sensing.{name}"] = arguments(getattr(qs.sensing, name))
    found |= {f"sensing.BlockRow.{name}": arguments(value) for name, value in members(qs.sensing.BlockRow)}
    for name, member in inspect.getmembers(qs.plot, inspect.isfunction):
        if member.__module__ == qs.plot.__name__ and not name.startswith("_"):
            found[f"plot.{name}"] = arguments(member)
    return found | {f"qsuper {command} {flag}": [] for command in ("plan", "fit", "demo") for flag in flags(command)}


def _fingerprint(design):
    values = qs.predict(qs.random_channel(design.dim, 2, seed=0), design).ravel()
    return [len(values), f"{values @ np.cos(np.arange(len(values))):.6g}"]


def designs():
    """What some seeds give, each as its size and a weighted sum of its values."""
    found = {}
    for dim in (2, 3, 8):
        blockwise, counts = (kind.random(dim, rank=2, seed=5) for kind in (qs.BlockwiseDesign, qs.CountsDesign))
        for design in (blockwise, counts, qs.PairDesign.random(dim, rank=2, seed=5)):
            found[f"{type(design).__name__} {dim}"] = _fingerprint(design)
        found[f"ladder {dim}"] = _fingerprint(qs.CountsDesign.random(dim, rank=2, seed=5, max_repeats=16))
    for kind in (qs.BlockwiseDesign, qs.CountsDesign):
        found[f"{kind.__name__} 64"] = _fingerprint(kind.random(64, rank=2, seed=5))
    return found
