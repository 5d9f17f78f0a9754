"""Every released name, argument, flag and column is still there, with its default and place."""

import json
from pathlib import Path

import pytest

from tests.support.interface import describe

PINNED = json.loads(Path(__file__).with_name("released_interface.json").read_text())


def keeps(now, then):
    """What was required may gain a default."""
    return now == then or (" = " not in then and now.startswith(f"{then} = "))


def breaks(pinned, present):
    for name, then in pinned.items():
        if (now := present.get(name)) is None:
            yield f"{name} is gone"
            continue
        for place, item in enumerate(then["ordered"]):
            if not any(keeps(found, item) for found in now["ordered"][place : place + 1]):
                yield f"{name} no longer has {item} in place {place + 1}"
        offered = now["ordered"] + now["named"]
        for item in then["named"]:
            if not any(keeps(found, item) for found in offered):
                yield f"{name} no longer has {item}"
        if name.startswith(("call ", "command ")):
            known = ["*", "**", *then["named"]]
            for item in now["ordered"][len(then["ordered"]) :] + now["named"]:
                if " = " not in item and item not in known:
                    yield f"{name} now requires {item}"


def test_the_released_interface_holds(db):
    assert list(breaks(PINNED, describe(db))) == []


@pytest.mark.parametrize(
    ("ordered", "named", "is_break"),
    [
        (["a", "b = 1", "new = 0"], ["c = 2", "more = 3"], False),
        (["a = 0", "b = 1"], ["c = 2"], False),
        (["a", "new = 0", "b = 1"], ["c = 2"], True),
        (["a", "b = 5"], ["c = 2"], True),
        (["a", "b = 1"], [], True),
        (["a", "b = 1"], ["c = 2", "needed"], True),
    ],
)
def test_only_additions_pass(ordered, named, is_break):
    then = {"call f": {"ordered": ["a", "b = 1"], "named": ["c = 2"]}}
    assert any(breaks(then, {"call f": {"ordered": ordered, "named": named}})) == is_break
