"""A program or a command written against a release keeps working."""

import dataclasses
import inspect
import json
import re
import typing

import pytest
from numpy.typing import ArrayLike

import georddjax as gx
from georddjax._support.inputs import Converted
from georddjax.gp.model import BorderModel
from tests.support import interface
from tests.support.cases import ROOT, run_python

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


def public_values():
    packages = (gx, gx.kernels, gx.geometry, gx.spillover, gx.svp, gx.results)
    return [getattr(package, name) for package in packages for name in package.__all__]


def annotations_of(value):
    """By name, those of a function, or of a class's public fields, methods and properties."""
    if not inspect.isclass(value):
        signature = inspect.signature(value)
        hints = {p.name: p.annotation for p in signature.parameters.values() if p.name != "self"}
        hints["return"] = signature.return_annotation
        return {f"{value.__qualname__}: {name}": hint for name, hint in hints.items()}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else []
    hints = {f"{value.__name__}.{f.name}": f.type for f in fields if not f.name.startswith("_")}
    for name, member in inspect.getmembers(value):
        function = member.fget if isinstance(member, property) else member
        is_ours = (getattr(function, "__module__", None) or "").startswith("georddjax")
        is_public = not name.startswith("_") or name in ("__call__", "__add__", "__radd__")
        if is_ours and is_public and inspect.isroutine(function):
            hints |= annotations_of(function)
    return hints


def types_within(hint):
    """An annotation and all its parts. NumPy's `ArrayLike` counts as one."""
    yield hint
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    for part in parts:
        if part is not ArrayLike and part not in typing.get_args(ArrayLike):
            yield from types_within(part)


def is_vague(hint):
    if isinstance(hint, str | typing.ForwardRef):
        return bool(re.search(r"\bAny\b", str(hint)))
    return hint is typing.Any or hint is inspect.Parameter.empty


def test_no_public_signature_has_any():
    vague = {
        name
        for value in filter(callable, public_values())
        for name, hint in annotations_of(value).items()
        if any(map(is_vague, types_within(hint)))
    }
    assert not vague, "\n".join(sorted(vague))


def test_the_class_of_every_result_is_exported():
    public = public_values()
    parts = [
        typing.get_origin(part) or part
        for value in filter(callable, public)
        for name, hint in annotations_of(value).items()
        if name.endswith(": return") or (": " not in name and value.__name__ in gx.results.__all__)
        for part in types_within(hint)
    ]
    ours = {x for x in parts if inspect.isclass(x) and x.__module__.startswith("georddjax")}
    built = {x for x in ours if typing.Protocol not in x.__bases__}
    results = {x for x in built if not issubclass(x, Converted | BorderModel)}
    assert not results - set(public)


@pytest.mark.extended
def test_the_classes_of_pure_results_load_no_heavy_library():
    run_python(
        "-c",
        "import sys; from georddjax.results import Effect, Fit; "
        "assert not {'geopandas', 'matplotlib', 'pandas'} & set(sys.modules)",
    )
