"""A program written against a released version keeps working."""

import json
from pathlib import Path

import pytest
import surface

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures" / "interface-1.0.json").read_text())


def accepts_every_call(old, new):
    """New arguments may only come after the old positional ones, and must have defaults."""
    positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    by_name, old_names = {argument[0]: argument for argument in new}, {argument[0] for argument in old}
    if [argument[0] for argument in new[: len(positional)]] != [argument[0] for argument in positional]:
        return False
    for name, kind, default in old:
        if name not in by_name or by_name[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            return False
        if default is not None and by_name[name][2] != default:
            return False
    return all(default is not None or kind.startswith("VAR") for name, kind, default in new if name not in old_names)


def test_the_interface_of_1_0_is_kept():
    today = surface.describe()
    assert len(RELEASED) > 100
    assert [
        name for name, old in RELEASED.items() if name not in today or not accepts_every_call(old, today[name])
    ] == []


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
