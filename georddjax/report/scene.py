"""What maps and profiles show."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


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
    focus: Any = None  # (m, 2) points that the frame must hold, besides the border


class Profile(NamedTuple):
    """A variable against the signed distance to the border. `side` 0 is the treated one."""

    bins: pd.DataFrame  # side, distance, mean, error
    curves: pd.DataFrame  # side, distance, height: each side starts at the border
    jump: float
