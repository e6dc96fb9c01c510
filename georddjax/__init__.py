"""Causal inference at geographic borders, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from georddjax import geometry, kernels
from georddjax.border.averages import late, late_at, unit_weights
from georddjax.border.bootstrap import bootstrap
from georddjax.border.cliff import cliff
from georddjax.border.null import simulate_null
from georddjax.border.placebo import placebo
from georddjax.gp.fitting import fit
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import Model
from georddjax.gp.prediction import predict, residualize
from georddjax.gp.units import Units

if TYPE_CHECKING:
    from georddjax.study.analysis import analyze
    from georddjax.study.design import Design

__version__ = "0.1.0"

__all__ = [
    "Design",
    "Model",
    "Units",
    "analyze",
    "bootstrap",
    "cliff",
    "fit",
    "geometry",
    "kernels",
    "late",
    "late_at",
    "log_marginal_likelihood",
    "placebo",
    "predict",
    "residualize",
    "simulate_null",
    "unit_weights",
]

# These need geopandas, which is slow to import, so they load on first use.
_ON_FIRST_USE = {"Design": "design", "analyze": "analysis"}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'georddjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"georddjax.study.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
