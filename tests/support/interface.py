"""The public interface as plain data. `python -m tests.support.interface` prints it."""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import re
import typing
from pathlib import Path


def parameters(function):
    """Each parameter as "name kind default"."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def describe(name, value):
    """The entries of a function, or of a class and its public members."""
    if not inspect.isclass(value):
        return {name: parameters(value)} if callable(value) else {}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else []
    # A TypedDict has its keys, and what it inherits from dict is not ours.
    own = value.__annotations__ if typing.is_typeddict(value) else dir(value)
    members = {field.name for field in fields} | set(own)
    entries = {}
    for member in sorted(m for m in members if not m.startswith("_")):
        method = getattr(value, member, None)
        entries[f"{name}.{member}"] = parameters(method) if inspect.isroutine(method) else []
    return entries


def signatures(gx, results):
    """Every public name, and the members of the `results` classes, which users do not build."""
    entries = {}
    for package in (gx, gx.kernels, gx.geometry, gx.spillover, gx.svp):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            entries |= describe(path, value)
            if inspect.isclass(value) and name != "Design":
                entries[path] = parameters(value)
    for result in results:
        entries |= describe(result.__name__, result)
    return entries


def flags(parser):
    """Each command's arguments as "name count default choices required"."""
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [
            f"{'/'.join(a.option_strings) or a.dest} {a.nargs} {a.default} "
            f"{a.choices if a is not commands else None} {a.required}"
            for a in command._actions
        ]
        for name, command in ({"georddjax": parser} | commands.choices).items()
    }


def documented_classes(gx):
    """The classes on the API page that are not public names themselves."""
    page = (Path(gx.__file__).parents[1] / "docs" / "api.md").read_text()
    found = map(pkgutil.resolve_name, re.findall(r"^::: (\S+)", page, re.MULTILINE))
    return [x for x in found if inspect.isclass(x) and x.__name__ not in gx.__all__]


def current():
    import georddjax as gx
    from georddjax.cli.options import build_parser

    return {"signatures": signatures(gx, documented_classes(gx)), "flags": flags(build_parser())}


if __name__ == "__main__":
    print(json.dumps(current(), indent=1))
