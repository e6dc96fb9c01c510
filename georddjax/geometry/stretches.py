"""The stretches of a border that have units beside them."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.ops import substring

from georddjax.geometry.lines import pieces, sentinel_positions, sentinels
from georddjax.geometry.shifted import distance_to_data

_STATIONS = 50_000


def inhabited(border: Any, coords: np.ndarray) -> Any:
    """The border itself, or if over half of it is empty, the stretches that units face.

    Sentinels spread along an empty border would leave too few where the data are.
    """
    if np.mean(_is_near(coords, sentinels(border, 200))) >= 0.5:
        return border
    stations, along, piece = sentinel_positions(border, _STATIONS)
    near, step = _is_near(coords, stations), border.length / _STATIONS
    run = np.cumsum(np.diff(near, prepend=False) | (np.diff(piece, prepend=0) != 0))
    faced = np.unique(KDTree(stations).query(coords[:: 1 + len(coords) // 20_000])[1])
    faced, lines = faced[near[faced]], pieces(border)
    starts, kept = np.cumsum([0, *shapely.length(lines)]), []
    for label in np.unique(run[faced]):
        first, last = faced[run[faced] == label][[0, -1]]
        ends = along[[first, last]] - starts[piece[first]] + [-step / 2, step / 2]
        kept.append(substring(lines[piece[first]], *np.maximum(ends, 0)))
    if not kept:
        return border
    return kept[0] if len(kept) == 1 else shapely.multilinestrings(kept)


def _is_near(coords: np.ndarray, points: np.ndarray) -> np.ndarray:
    gaps, limit = distance_to_data(coords, points)
    return gaps <= limit + 2 * gaps.min()
