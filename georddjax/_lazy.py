"""Names that a package offers from the study layer, which is slow to import."""

import importlib
from collections.abc import Mapping
from typing import Any


def from_study(package: str, name: str, modules: Mapping[str, str]) -> Any:
    """Import `name` from its module in `georddjax.study`, for a package's `__getattr__`."""
    if name not in modules:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"georddjax.study.{modules[name]}"), name)
