"""A program or a command written against a release keeps working."""

import json

import interface
import pytest
from cases import ROOT

RELEASES = sorted((ROOT / "tests" / "frozen").glob("interface-*.json"))


def accepts(now, then):
    """Whether every call that fits the parameters `then` fits `now`, and means the same."""
    now, then = ([entry.split(" ", 2) for entry in entries] for entries in (now, then))
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        new_place, new_kind, new_default = by_name.pop(name, (None, None, None))
        moved = new_place != place and kind != "KEYWORD_ONLY"
        if new_kind != kind or moved or default not in ("required", new_default):
            return False
    return all(default != "required" for *_, default in by_name.values())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_signature_or_flag_of_a_release_is_broken(release):
    then, now = json.loads(release.read_text()), interface.current()
    for name, parameters in then["signatures"].items():
        assert accepts(now["signatures"][name], parameters), name
    for command, flags in then["flags"].items():
        kept = {flag.split()[0]: flag for flag in now["flags"][command]}
        for flag in flags:
            # A flag may come to take several values, where it took one.
            assert kept.pop(flag.split()[0]) in (flag, flag.replace(" None ", " + ", 1))
        assert not any(flag.endswith("True") for flag in kept.values()), "a new required flag"


@pytest.mark.parametrize(
    "now",
    [
        ["b POSITIONAL_OR_KEYWORD 1", "a POSITIONAL_OR_KEYWORD required"],
        ["a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 2"],
        ["a POSITIONAL_OR_KEYWORD required", "b KEYWORD_ONLY 1"],
        ["a POSITIONAL_OR_KEYWORD required"],
        [
            "a POSITIONAL_OR_KEYWORD required",
            "b POSITIONAL_OR_KEYWORD 1",
            "c KEYWORD_ONLY required",
        ],
    ],
)
def test_a_break_is_seen(now):
    assert not accepts(now, ["a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 1"])
