"""Public names that load on first use, since they need geopandas, pandas or matplotlib."""

import importlib
from collections.abc import Mapping
from typing import Any


def load(package: str, name: str, modules: Mapping[str, str]) -> Any:
    """Import `name` from its module within `package`, for that package's `__getattr__`."""
    if name not in modules:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)
