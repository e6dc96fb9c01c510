"""Discontinuities whose effect spills over to neighbours (Cornwall and Sauley 2021)."""

from typing import TYPE_CHECKING

from georddjax._support.lazy import load
from georddjax.spillover.discontinuity import ik_bandwidth, local_linear
from georddjax.spillover.graph import morans_i, prepare_graph
from georddjax.spillover.sampler import Priors, sample

if TYPE_CHECKING:
    from georddjax.spillover.results import plot, summary

__all__ = [
    "Priors",
    "ik_bandwidth",
    "local_linear",
    "morans_i",
    "plot",
    "prepare_graph",
    "sample",
    "summary",
]


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> object:
        return load(__name__, name, dict.fromkeys(("plot", "summary"), "spillover.results"))
