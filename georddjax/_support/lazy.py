"""What is loaded or computed on first use."""

import importlib
from collections.abc import Callable, Mapping
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")


def load(owner: str, name: str, modules: Mapping[str, str]) -> object:
    """Import `name` from its module within georddjax, for the `__getattr__` of module `owner`."""
    if name not in modules:
        raise AttributeError(f"module {owner!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"georddjax.{modules[name]}"), name)


def once(getter: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """Keeps a property's value. `inspect` would take a `cached_property` for a method."""

    @wraps(getter)
    def get(self: Owner) -> Value:
        if (key := f"_{getter.__name__}") not in vars(self):
            vars(self)[key] = getter(self)
        return vars(self)[key]

    return get
