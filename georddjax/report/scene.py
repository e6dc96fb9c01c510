"""What maps and profiles show."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from shapely import Geometry


class Scene(NamedTuple):
    """Units, regions and a border, in one plane."""

    coords: np.ndarray  # (n, 2)
    y: np.ndarray  # (n,)
    region: np.ndarray  # (n,) positions in `names`
    names: Sequence[str]
    shapes: Sequence[Geometry]  # a polygon for each name, or none at all
    outcome: Hashable
    unit: str  # of length
    border: Geometry | None = None
    focus: np.ndarray | None = None  # (m, 2) points that the frame must hold, besides the border
    distance_unit: str = ""  # of distances to the border
    is_located: bool = True  # or else `coords` are the signed distances, and 0
    identified_share: float = 1  # of the border, which carries the estimate


class Profile(NamedTuple):
    """A variable against the signed distance to the border. `side` 0 is the treated one."""

    bins: pd.DataFrame  # side, distance, mean, error
    curves: pd.DataFrame  # side, distance, height
    jump: pd.Series
    base: float  # the controls' height at the border


class Along(NamedTuple):
    """One method's view along the border."""

    method: str
    cliff: pd.DataFrame
    average: float
    placebo: pd.DataFrame | None


class Overview(NamedTuple):
    """All that the main figure of one border shows."""

    scene: Scene
    profiles: Mapping[Hashable, Profile]
    method: str  # that gave the profiles' jumps
    level: float
    along: Along | None = None
