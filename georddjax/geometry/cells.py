"""Groups of units: those that share a place, neighbours, and cells that grow with the distance."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from georddjax._support.inputs import check_count, checked
from georddjax._support.machine import side_by_side
from georddjax._support.pytree import Pytree
from georddjax.splits import MAX_ANGLES, halve


def place_numbers(coords: np.ndarray) -> np.ndarray:
    """(n,) each unit's place, numbered in order of first appearance."""
    if np.all(np.diff(np.sort(coords[:, 0])) > 0):  # as is common, and far quicker to see
        return np.arange(len(coords))
    from pandas import factorize  # slow to import, and `import georddjax` does without it

    return factorize(coords @ [1, 1j])[0]


def neighbouring_pairs(
    coords: np.ndarray, count: int = 1, most: int = 20_000
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` rows, each paired with its `count` nearest other rows.

    Rows that are as near as the last of those count too, so a grid has no favoured direction.
    """
    rows, depth = spread_over(coords, most), min(2 * count + 5, len(coords))
    gaps, near = KDTree(coords).query(coords[rows], range(1, depth + 1))
    limit = (1 + 1e-6) * gaps[:, [min(count, depth - 1)]]
    own, column = np.nonzero((gaps <= limit) & (near != rows[:, None]))
    return rows[own], near[own, column]


def some_places(coords: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the distinct places, the same ones however the map is turned or sorted."""
    places = coords[np.unique(place_numbers(coords), return_index=True)[1]]
    return places[spread_over(places, most)]


def spread_over(coords: np.ndarray, most: int) -> np.ndarray:
    """The positions of up to `most` rows, the same ones however the map is turned or sorted."""
    if len(coords) <= most:
        return np.arange(len(coords))
    outward = np.argsort(np.linalg.norm(coords - coords.mean(axis=0), axis=1))
    return outward[((np.arange(most) + 0.5) * len(coords) / most).astype(int)]


def radii(coords: np.ndarray) -> np.ndarray:
    """(n,) distances from the centre of the nearer half. Unlike a median, that turns with a map."""
    points, radius = coords @ [1, 1j], np.zeros(len(coords))
    for _ in range(4):
        radius = np.abs(points - points[radius <= (1 + 1e-6) * np.median(radius)].mean())
    return radius


class CellPlan(Pytree):
    """Which cell each unit joins, and which part of it. The input of `merge`.

    Attributes:
        node: (n,) each unit's cell times `nodes`, plus its part.
        cells: The number of cells. Some may be empty.
        nodes: The number of parts of a cell.
    """

    node: np.ndarray
    cells: int = dataclasses.field(metadata={"static": True})
    nodes: int = dataclasses.field(metadata={"static": True})

    @property
    def cell(self) -> np.ndarray:
        """(n,) each unit's cell."""
        return self.node // self.nodes


def plan_cells(coords: ArrayLike, points: ArrayLike, cells: int = 2000, nodes: int = 8) -> CellPlan:
    """Split the units again and again, where it matters most, until there are enough cells.

    Units at one location are never parted, and with enough cells no others are merged.

    Args:
        coords: (n, d) one region's units.
        points: (R, d) the sentinels. A cell's size grows in step with its distance from them.
        cells: The number of cells. Later work is cubic in it.
        nodes: The points over which the kernel is averaged in a cell: 1, 2, 4, 8 and so on. Later
            work is quadratic in it.
    """
    check_count(cells, "cells")
    check_count(nodes, "nodes")
    if nodes & (nodes - 1):
        raise ValueError(f"nodes must be a power of 2, but is {nodes}.")
    coords = np.asarray(checked(coords, "coords", "n", "d"), float)
    tree = KDTree(checked(points, "points", "R", coords.shape[1]))
    # Within about a spacing of the sentinels, the weights on the units no longer steepen.
    spacing = np.median(tree.query(tree.data, k=2)[0][:, 1])
    floor = min(spacing, np.ptp(coords, axis=0).max() / 50) + 1e-300

    label, count = np.zeros(len(coords), int), 1
    while count < cells:
        centres, radii, above = _halves(coords, label, count)
        priority = radii / (tree.query(centres)[0] + floor)
        if not priority.any():
            break
        ranked = np.argsort(-priority, kind="stable")[: cells - count]
        chosen = ranked[priority[ranked] >= 0.6 * priority.max()]
        new_label = np.arange(count)
        new_label[chosen] = count + np.arange(len(chosen))
        label, count = np.where(above, new_label[label], label), count + len(chosen)

    for _ in range(nodes.bit_length() - 1):
        label, count = 2 * label + _halves(coords, label, count)[2], 2 * count
    return CellPlan(label.astype(np.int32), cells, nodes)


class PlaceboCells(Pytree):
    """Placebo borders of a large region, each with cells of its own. An input of `placebo`.

    Attributes:
        angles: (A,) in degrees.
        sentinels: (A, R, 2) points along each border.
        plans: A plan for each border, stacked. The first half of its cells are treated.
    """

    angles: np.ndarray
    sentinels: np.ndarray
    plans: CellPlan


def plan_placebo_cells(
    coords: ArrayLike, angles: ArrayLike, n_sentinels: int = 100, cells: int = 1000, nodes: int = 4
) -> PlaceboCells:
    """The borders of `placebo_splits`, with `plan_cells` for each side of each.

    So every placebo is tested as the real border is, on single units close to the line.
    """
    angles = np.asarray(checked(np.atleast_1d(angles), "angles", "A"), float)
    check_count(len(angles), "The number of angles", most=MAX_ANGLES)
    coords = np.asarray(checked(coords, "coords", "n", 2), float)

    def plan(angle: float) -> tuple[np.ndarray, np.ndarray]:
        _, (treated,), (sentinels,) = halve(coords, angle, n_sentinels, None)
        node = np.empty(len(coords), np.int32)
        for rows, first in ((treated, 0), (~treated, cells * nodes)):
            node[rows] = first + plan_cells(coords[rows], sentinels, cells, nodes).node
        return sentinels, node

    sentinels, node = map(np.array, zip(*side_by_side(plan, angles), strict=True))
    return PlaceboCells(angles, sentinels, CellPlan(node, 2 * cells, nodes))


def _halves(coords: np.ndarray, label: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Each group's centre and radius, and whether a unit is in its group's upper half."""
    sizes = np.maximum(np.bincount(label, minlength=count), 1)
    centres = np.stack([np.bincount(label, x, count) for x in coords.T], axis=1) / sizes[:, None]
    offsets = coords - centres[label]
    spreads = np.stack([np.bincount(label, x**2, count) for x in offsets.T], axis=1)
    above = offsets[np.arange(len(label)), spreads.argmax(axis=1)[label]] > 0
    upper = np.bincount(label, above, count)
    divisible = (upper > 0) & (upper < sizes)
    return centres, np.sqrt(spreads.sum(axis=1) / sizes) * divisible, above
