"""The cells of a raster that lie near a border, found without visiting the others.

The raster is split into square tiles, and each tile again into four. A tile that is wholly out of
reach is dropped, and one that is wholly in reach and uncut is kept. Only the rest are split
further, so the work follows the length of the border and not the area of the raster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely import Geometry

from georddjax.geometry.lines import parts

_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
_FIRST_TILES = 32  # along the longer side: so small that a projection hardly bends them
_BENDING = 1.1  # how far a projected tile may reach from its centre, relative to its corners
_RIM = 1e-6  # of a cell's width. A line within it runs along the cell's edge, and does not cut.
_PROBES, _ENOUGH_HITS = 4000, 100  # so many hits give the number of cells within 10% or so
_BATCH = 100_000  # shapely objects take much memory


@dataclass(frozen=True)
class Lattice:
    """A raster's cells, numbered row by row. A position is a column and a row, from a corner."""

    width: int
    height: int
    to_plane: Callable[[np.ndarray], np.ndarray]  # (n, 2) positions to (n, 2) coordinates

    def outlines(self, corners: np.ndarray, sizes: np.ndarray, rim: float = 0) -> np.ndarray:
        """(n, 4, 2) in the plane, for tiles with these first corners and (n, 2) sizes."""
        positions = corners[:, None] + rim + _CORNERS * (sizes[:, None] - 2 * rim)
        return self.to_plane(positions.reshape(-1, 2)).reshape(-1, 4, 2)

    def first_tiles(self) -> tuple[np.ndarray, int]:
        """The first corners of the tiles that a search starts from, and their size."""
        whole = 2 ** int(np.ceil(np.log2(max(self.width, self.height))))
        size = max(1, whole // _FIRST_TILES)
        return self.split(np.zeros((1, 2), int), whole, size), size

    def sizes(self, corners: np.ndarray, size: int) -> np.ndarray:
        """(n, 2) of square tiles, less what lies beyond the raster."""
        return np.minimum(size, [self.width, self.height] - corners)

    def split(self, corners: np.ndarray, size: int, into: int) -> np.ndarray:
        """The first corners of the smaller tiles that make these up."""
        steps = [np.arange(0, min(size, side), into) for side in (self.width, self.height)]
        offsets = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)
        smaller = (corners[:, None] + offsets).reshape(-1, 2)
        return smaller[np.all(smaller < [self.width, self.height], axis=1)]


class SegmentIndex:
    """Any number of lines, indexed by their segments."""

    def __init__(self, lines: Sequence[Geometry]) -> None:
        vertices, line = shapely.get_coordinates(parts(lines, 1), return_index=True)
        ends = np.stack([vertices[:-1], vertices[1:]], axis=1)[line[:-1] == line[1:]]
        self._segments = shapely.STRtree(shapely.linestrings(ends))

    def distance(self, coords: np.ndarray) -> np.ndarray:
        """(n,) from points (n, 2). It is NaN for a point that is not finite."""
        distance, finite = np.full(len(coords), np.nan), np.isfinite(coords).all(axis=1)
        for batch in _batches(np.flatnonzero(finite)):
            distance[batch] = self._segments.query_nearest(
                shapely.points(coords[batch]), return_distance=True, all_matches=False
            )[1]
        return distance

    def cross(self, outlines: np.ndarray) -> np.ndarray:
        """(n,) whether they meet each of the quadrilaterals (n, 4, 2)."""
        met, finite = np.zeros(len(outlines), bool), np.isfinite(outlines).all(axis=(1, 2))
        for batch in _batches(np.flatnonzero(finite)):
            shapes = shapely.polygons(outlines[batch])
            met[batch[self._segments.query(shapes, "intersects")[0]]] = True
        return met


@dataclass(frozen=True)
class Reach:
    """The land within `window` of some lines. With `land`, it is that land, which they enclose."""

    lines: Sequence[Geometry]
    window: float = np.inf
    land: Geometry | None = None

    @cached_property
    def _index(self) -> SegmentIndex:
        return SegmentIndex(self.lines)

    def beyond(self, coords: np.ndarray) -> np.ndarray:
        """(n,) how far points lie outside it, which is negative within."""
        distance = self._index.distance(coords)
        if self.land is None:
            return distance - self.window
        return np.where(shapely.contains_xy(self.land, coords), -distance, distance)


class TooManyCellsError(ValueError):
    """More cells are in reach than were allowed: about `count`."""

    def __init__(self, count: float) -> None:
        super().__init__(count)
        self.count = count


def is_near(lattice: Lattice, lines: Sequence[Geometry]) -> bool:
    """Whether any of the lines crosses the raster, or passes within a tile of it."""
    tiles, size = lattice.first_tiles()
    centres, radius = _discs(lattice, tiles, lattice.sizes(tiles, size))
    return bool(np.any(SegmentIndex(lines).distance(centres) <= radius))


def cells_in_reach(
    lattice: Lattice, reach: Reach, knives: Sequence[Geometry], most: float
) -> tuple[np.ndarray, int]:
    """The sorted numbers of the cells whose centres are in reach, less those that `knives` cut.

    Second comes how many were cut. More than `most` cells raise a `TooManyCellsError`.
    """
    (tiles, size), cutting, kept, count = lattice.first_tiles(), SegmentIndex(knives), [], 0
    while True:
        sizes = lattice.sizes(tiles, size)
        if (expected := count + _sampled_count(lattice, reach, tiles, sizes)) > 1.5 * most:
            raise TooManyCellsError(expected)
        centres, radius = _discs(lattice, tiles, sizes)
        beyond = reach.beyond(centres)
        if size == 1:
            break
        is_settled = beyond < -radius
        is_settled[is_settled] = cutting.distance(centres[is_settled]) > radius[is_settled]
        kept.append((tiles[is_settled], size))
        count += sizes[is_settled].prod(axis=1).sum()
        # A tile on the rim of a world map has no radius, and is split until its parts have one.
        is_open = ~is_settled & ~(beyond > radius) & (radius >= 0)
        tiles, size = lattice.split(tiles[is_open], size, size // 2), size // 2

    tiles = tiles[beyond <= 0]
    if count + len(tiles) > most:
        raise TooManyCellsError(count + len(tiles))
    is_cut = cutting.cross(lattice.outlines(tiles, np.ones_like(tiles), _RIM))
    cells = [tiles[~is_cut], *(lattice.split(*level, 1) for level in kept if len(level[0]))]
    return np.sort(np.concatenate(cells) @ [1, lattice.width]), int(is_cut.sum())


def _discs(lattice: Lattice, tiles: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A disc around each tile. Its radius is infinite if partly off the globe; NaN if wholly."""
    centres, corners = lattice.to_plane(tiles + sizes / 2), lattice.outlines(tiles, sizes)
    is_placed = np.isfinite(np.concatenate([centres[:, None], corners], axis=1)).all(axis=2)
    radius, whole = np.where(is_placed.any(axis=1), np.inf, np.nan), is_placed.all(axis=1)
    to_corners = np.linalg.norm(corners[whole] - centres[whole, None], axis=2)
    radius[whole] = _BENDING * to_corners.max(axis=1, initial=0)
    return centres, radius


def _sampled_count(lattice: Lattice, reach: Reach, tiles: np.ndarray, sizes: np.ndarray) -> float:
    """About how many of these tiles' cells are in reach, or 0 if a sample cannot tell."""
    if not len(tiles):
        return 0
    rng = np.random.default_rng(0)  # a regular sample would beat against a straight border
    drawn = rng.integers(len(tiles), size=_PROBES)
    hits = reach.beyond(lattice.to_plane(tiles[drawn] + rng.random((_PROBES, 2)) * sizes[drawn]))
    areas = sizes[drawn][hits <= 0].prod(axis=1)
    return float(areas.sum() * len(tiles) / _PROBES) if len(areas) >= _ENOUGH_HITS else 0


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) // _BATCH)
