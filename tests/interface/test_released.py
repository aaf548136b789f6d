"""A program written against a released version keeps working."""

import json
from pathlib import Path

import pytest
import surface

FIXTURES = Path(__file__).parents[1] / "fixtures"


def accepts_every_call(old, new):
    """New arguments may only come after the old positional ones, and must have defaults. Private ones are free."""
    old_names = {argument[0] for argument in old}
    old = [argument for argument in old if not argument[0].startswith("_")]
    positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    by_name = {argument[0]: argument for argument in new}
    if [argument[0] for argument in new[: len(positional)]] != [argument[0] for argument in positional]:
        return False
    for name, kind, default in old:
        if name not in by_name or by_name[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            return False
        if default is not None and by_name[name][2] != default:
            return False
    return all(default is not None or kind.startswith("VAR") for name, kind, default in new if name not in old_names)


@pytest.mark.parametrize("release", ["1.0", "1.1", "1.2", "1.3"])
def test_a_released_interface_is_kept(release):
    released, today = json.loads((FIXTURES / f"interface-{release}.json").read_text()), surface.describe()
    assert len(released) > 100
    assert [
        name for name, old in released.items() if name not in today or not accepts_every_call(old, today[name])
    ] == []


@pytest.mark.parametrize("release", ["1.1", "1.2", "1.3"])
def test_a_seed_gives_the_design_that_it_gave_in_a_release(release):
    released = json.loads((FIXTURES / f"designs-{release}.json").read_text())
    today = surface.designs()
    assert {name: today[name] for name in released} == released


DATA, RANK = ["data", "POSITIONAL_OR_KEYWORD", None], ["rank", "KEYWORD_ONLY", "3"]


@pytest.mark.parametrize(
    "new",
    [
        [DATA],
        [DATA, ["rank", "KEYWORD_ONLY", "4"]],
        [["values", *DATA[1:]], RANK],
        [DATA, RANK, ["floor", "KEYWORD_ONLY", None]],
    ],
)
def test_a_break_is_noticed(new):
    assert not accepts_every_call([DATA, RANK], new)
