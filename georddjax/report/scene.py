"""What a map shows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Scene(NamedTuple):
    """Units, regions and a border, in one plane."""

    coords: np.ndarray  # (n, 2)
    y: np.ndarray  # (n,)
    region: np.ndarray  # (n,) positions in `names`
    names: Sequence[str]
    shapes: Sequence[Any]  # a polygon for each name, or none at all
    outcome: Any
    unit: str  # of length
    border: Any = None
