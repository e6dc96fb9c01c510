"""Does a regression coefficient vary over space? (Müller and Watson 2024.)"""

from typing import TYPE_CHECKING

from georddjax._support.lazy import load
from georddjax.svp.basis import spatial_basis
from georddjax.svp.inference import estimate

if TYPE_CHECKING:
    from georddjax.svp.frames import analyze

__all__ = ["analyze", "estimate", "spatial_basis"]


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> object:
        return load(__name__, name, {"analyze": "svp.frames"})
