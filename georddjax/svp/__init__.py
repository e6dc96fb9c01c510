"""Does a regression coefficient vary over space? (Müller and Watson 2024.)"""

from typing import TYPE_CHECKING, Any

from georddjax._lazy import from_study
from georddjax.svp.basis import spatial_basis
from georddjax.svp.inference import estimate

if TYPE_CHECKING:
    from georddjax.study.svp import analyze

__all__ = ["analyze", "estimate", "spatial_basis"]


def __getattr__(name: str) -> Any:
    return from_study(__name__, name, {"analyze": "svp"})
