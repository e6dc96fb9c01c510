"""Cheaper stand-ins for a region's units."""

from collections.abc import Sequence

import numpy as np

from georddjax._support.devices import own_settings
from georddjax._support.inputs import to_host
from georddjax.geometry.cells import plan_cells
from georddjax.gp.cells import merge
from georddjax.gp.units import Units, subset

FEW_CELLS, _TILE = 1000, 1024


def in_cells(sides: Sequence[Units], sentinels: np.ndarray, cells: int, nodes: int) -> list[Units]:
    """Each side merged into cells that grow with their distance from the sentinels."""
    plans = [plan_cells(units.coords, sentinels, cells, nodes) for units in sides]
    with own_settings():
        return to_host(list(map(merge, sides, plans)))


def in_few_cells(sides: Sequence[Units], sentinels: np.ndarray, most: int) -> list[Units]:
    """Coarser cells, for work that is repeated often or is cubic in both sides at once."""
    return in_cells(sides, sentinels, min(most, FEW_CELLS), nodes=4)


def in_tiles(units: Units) -> list[Units]:
    """Compact tiles, and one of units from all over, as those say little of long distances."""
    tiles = _halved(units)
    scattered = np.random.default_rng(0).permutation(len(units.y))[: len(tiles[0].y)]
    return tiles if len(tiles) == 1 else [*tiles, subset(units, scattered)]


def _halved(units: Units) -> list[Units]:
    if (count := -(-len(units.y) // _TILE)) == 1:
        return [units]
    order = np.argsort(units.coords[:, units.coords.var(axis=0).argmax()], kind="stable")
    parts = np.split(order, [len(order) * (count // 2) // count])
    return [tile for rows in parts for tile in _halved(subset(units, rows))]
