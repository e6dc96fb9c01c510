"""How regions reach the formulas: as they are, merged by place, or approximately."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from georddjax._support.compiler import own_settings, program
from georddjax._support.inputs import to_host
from georddjax._support.machine import memory_limit
from georddjax._support.messages import option, progress_bar
from georddjax._support.padding import padded
from georddjax.geometry.cells import PlaceboCells, place_numbers, plan_cells, plan_placebo_cells
from georddjax.gp.cells import merge
from georddjax.gp.kriging import Residuals, residuals_of, within_places
from georddjax.gp.model import BorderModel, Model
from georddjax.gp.units import (
    Places,
    Units,
    is_located,
    padded_regions,
    shared_sizes,
    subset,
    unpadded,
)
from georddjax.gp.vecchia import joint_vecchia, vecchia
from georddjax.rischard.cliff import late_at, late_by_pair
from georddjax.splits import PlaceboSplits, halve, placebo_splits

FEW_CELLS, _TILE = 1000, 1024
_COSTLY = 2 * 3000**3  # the regions' sizes cubed, above which each step of a fit takes seconds
CELLS = 2000
LARGEST_EXACT = 6000  # rows of a region; the routes take about as long there
_BYTES_PER_PAIR = 32  # an upper bound: a factor, its inverse as it grows, and that inverse's tiles


# Cheaper stand-ins for a region's units.


def merged_in_cells(
    sides: Sequence[Units], sentinels: np.ndarray, cells: int, nodes: int
) -> list[Units]:
    """Each side merged into cells that grow with their distance from the sentinels."""
    plans = [plan_cells(units.coords, sentinels, cells, nodes) for units in sides]
    with own_settings():
        return to_host(list(map(merge, sides, plans)))


def in_few_cells(sides: Sequence[Units], sentinels: np.ndarray, most: int) -> list[Units]:
    """Coarser cells, for work that is repeated often or is cubic in both sides at once."""
    return merged_in_cells(sides, sentinels, min(most, FEW_CELLS), nodes=4)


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


# The exact route, on which every unit enters every formula. The other routes amend it.


def is_costly(prepared: Sequence[Units]) -> bool:
    """Whether it takes seconds to factor these regions."""
    return sum(float(len(units.y)) ** 3 for units in prepared) > _COSTLY


@dataclass(frozen=True, kw_only=True)
class Route:
    """What the steps ask in place of asking which route they are on."""

    demanded: bool = False  # by `method="exact"`, so that no test may merge units to save time

    name: ClassVar[str] = "exact"
    resolution: ClassVar[int | None] = None  # the points that projected estimands snap to
    has_likelihood_ratio: ClassVar[bool] = True

    def describe(self) -> str:
        """A sentence for the summary."""
        return "Method: exact."

    def prepared(self, regions: Sequence[Units]) -> Sequence[Units]:
        """The regions before they are padded."""
        return regions

    def for_likelihood(self, regions: Sequence[Units], joint: bool = False) -> Sequence[Units]:
        """The regions as the fit takes them. If `joint`, one surface spans them."""
        return padded_regions(self.prepared(regions))

    def for_warm_start(self, regions: Sequence[Units]) -> Sequence[Units] | None:
        """If the likelihood is costly, the regions in tiles, which give nearly the same fit."""
        # With more regions, tiles of many sizes would take as long to compile as they save.
        if len(regions) > 2 or not is_costly(self.prepared(regions)):
            return None
        tiles = [tile for units in regions for tile in in_tiles(units)]
        return padded_regions(self.prepared(tiles))

    def for_kriging(self, sides: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
        """Two sides as the cliff takes them."""
        return padded_regions(self.prepared(sides))

    def for_checks(
        self, sides: Sequence[Units], sentinels: np.ndarray, like: Sequence[Units] = ()
    ) -> list[Units]:
        """The same for work that is repeated often, in the shapes of `like` if it is given."""
        if not like:
            return self.for_kriging(sides, sentinels)
        return list(map(padded, self.prepared(sides), (len(units.y) for units in like)))

    def for_users(self, sides: Sequence[Units], sentinels: np.ndarray) -> Sequence[Units]:
        """Sides with the same cliff and no padding: their own rows, wherever those will do."""
        return self.prepared(sides) if is_costly(sides) else sides

    def for_placebos(self, sides: Sequence[Units]) -> Sequence[Units]:
        """The sides as a sweep takes them."""
        return padded_regions(self.prepared(sides))

    def plan_placebos(
        self, sides: Sequence[Units], side: int, swept: Units, angles: np.ndarray, count: int
    ) -> PlaceboSplits | PlaceboCells:
        """Splits of one of the `sides`, which is `swept` in a sweep, with `count` sentinels."""
        return placebo_splits(swept.coords, angles, count, weights=swept.weights)

    def residuals(self, model: BorderModel, sides: Sequence[Units]) -> Residuals:
        """Leave-one-out residuals of the sides' own rows, treated first."""
        regions = self.for_likelihood(sides, model.is_joint)
        residuals = program(residuals_of, planned=True)(model, regions)
        return unpadded(to_host(residuals), regions, sides)

    def influence(
        self, model: BorderModel, sides: Sequence[Units], kriged: Sequence[Units], on: np.ndarray
    ) -> np.ndarray:
        """Likewise, a LATE less that without each row, given its weights `on` the `kriged` sides.

        Those are the sides as `for_checks` gives them.
        """
        return unpadded(on, kriged, sides) * self.residuals(model, sides).residual

    def late_by_pair(
        self, model: Model, regions: Mapping, sentinels: Mapping, progress: bool | None
    ) -> dict:
        """The inverse-variance LATE for each pair of keys of `regions` that has `sentinels`."""
        prepared = dict(zip(regions, self.for_likelihood([*regions.values()]), strict=True))
        with progress_bar("Borders", len(regions), progress) as bar:
            return late_by_pair(model, prepared, sentinels, bar.update)


# The exact route for units that share places, whose cost is cubic in the places alone.


def by_place(units: Units) -> Places:
    """Each place's weighted mean, followed by the contrasts within places. Nothing is lost.

    The surface drops out of a contrast, which is independent of the means. Any rotation of the
    contrasts will do, and one puts all their covariates and outcomes into a few rows.
    """
    place, w = place_numbers(units.coords), units.weights
    given = {k: x for k in ("y", "covariates", "clusters") if (x := getattr(units, k)) is not None}
    columns, totals = np.column_stack([*given.values()]), np.bincount(place, w)
    means = sparse.csr_array((w / totals[place], (place, np.arange(len(w))))) @ columns
    count = len(w) - len(totals)
    _, sizes, directions = np.linalg.svd(
        np.linalg.qr(np.sqrt(w)[:, None] * (columns - means[place]), "r"), full_matrices=False
    )
    # This weight keeps the determinant of the noise, and so the likelihood's constant.
    weight = np.exp((np.log(w).sum() - np.log(totals).sum()) / max(count, 1))
    contrasts = (sizes[:, None] * directions)[:count] / np.sqrt(weight)
    stands_for = np.ones(len(contrasts))
    stands_for[-1:] += count - len(contrasts)

    widths = np.cumsum([1 if x.ndim == 1 else x.shape[1] for x in given.values()])
    fields = dict(zip(given, np.split(np.vstack([means, contrasts]), widths[:-1], 1), strict=True))
    located = units.coords[np.unique(place, return_index=True)[1]]
    return Places(
        **fields | {"y": fields["y"][:, 0]},
        coords=np.pad(located, ((0, len(contrasts)), (0, 0))),
        weights=np.concatenate([totals, np.full(len(contrasts), weight)]),
        contrasts=np.concatenate([np.zeros(len(totals)), stands_for]),
    )


class MergedRoute(Route):
    """Units at one place are one unit with their summed weight."""

    def describe(self) -> str:
        return "Method: exact, with the units at each place merged."

    def prepared(self, regions: Sequence[Units]) -> Sequence[Units]:
        return list(map(by_place, regions))

    def plan_placebos(
        self, sides: Sequence[Units], side: int, swept: Units, angles: np.ndarray, count: int
    ) -> PlaceboSplits:
        """The lines halve the units, and not the places."""
        coords = sides[side].coords
        angles, treated, sentinels = halve(coords, angles, count, None)
        first = np.unique(place_numbers(coords), return_index=True)[1]
        rest = np.arange(len(swept.y) - len(first)) % 2 == 1
        either = np.broadcast_to(rest, (len(angles), len(rest)))  # these rows have no location
        return PlaceboSplits(angles, np.hstack([treated[:, first], either]), sentinels)

    def residuals(self, model: BorderModel, sides: Sequence[Units]) -> Residuals:
        return _by_row(model, sides, self.for_likelihood(sides), None)[0]

    def influence(
        self, model: BorderModel, sides: Sequence[Units], kriged: Sequence[Units], on: np.ndarray
    ) -> np.ndarray:
        residuals, weights = _by_row(model, sides, kriged, on[:, None])
        return weights * residuals.residual


def _by_row(
    model: BorderModel, sides: Sequence[Units], places: Sequence[Units], on: np.ndarray | None
) -> tuple:
    starts = (0, len(places[0].y))
    index = [start + place_numbers(u.coords) for start, u in zip(starts, sides, strict=True)]
    return to_host(program(within_places)(model, sides, places, np.concatenate(index), on))


# The approximate route, whose cost is linear in the units.


@dataclass(frozen=True)
class ApproximateRoute(Route):
    """Vecchia's likelihood for the fit and the residuals, and cells for all else."""

    neighbours: int | None  # None if the regions are so small that the exact likelihood is cheaper

    name = "approximate"
    resolution = 2000
    has_likelihood_ratio = False

    def describe(self) -> str:
        count = self.neighbours
        fit = f"Vecchia's likelihood with {count} neighbours" if count else "the exact likelihood"
        return f"Method: approximate ({fit}; units merged into at most {CELLS:,} cells a side)."

    def for_likelihood(self, regions: Sequence[Units], joint: bool = False) -> Sequence[Units]:
        if self.neighbours is None:
            return padded_regions(regions)
        sizes = shared_sizes([len(units.y) for units in regions], power=1, worth=50_000)
        regions = list(map(padded, regions, sizes))
        if joint:
            return joint_vecchia(regions, self.neighbours)
        return [vecchia(units, self.neighbours) for units in regions]

    def for_warm_start(self, regions: Sequence[Units]) -> None:
        return None

    def for_kriging(self, sides: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
        return merged_in_cells(sides, sentinels, _cell_count(sides), 8)

    def for_checks(
        self, sides: Sequence[Units], sentinels: np.ndarray, like: Sequence[Units] = ()
    ) -> list[Units]:
        return in_few_cells(sides, sentinels, len(like[0].y) if like else _cell_count(sides))

    def for_users(self, sides: Sequence[Units], sentinels: np.ndarray) -> Sequence[Units]:
        return [subset(cells, is_located(cells)) for cells in self.for_kriging(sides, sentinels)]

    def for_placebos(self, sides: Sequence[Units]) -> Sequence[Units]:
        return sides

    def plan_placebos(
        self, sides: Sequence[Units], side: int, swept: Units, angles: np.ndarray, count: int
    ) -> PlaceboCells:
        return plan_placebo_cells(swept.coords, angles, count, _cell_count(sides) // 2)

    def influence(
        self, model: BorderModel, sides: Sequence[Units], kriged: Sequence[Units], on: np.ndarray
    ) -> np.ndarray:
        return shared_out(on, kriged, sides) * self.residuals(model, sides).residual

    def late_by_pair(
        self, model: BorderModel, regions: Mapping, sentinels: Mapping, progress: bool | None
    ) -> dict:
        effects = {}
        with progress_bar("Borders", len(sentinels), progress) as bar:
            for pair, line in sentinels.items():
                treated, control = self.for_kriging([regions[i] for i in pair], line)
                effects[pair] = jax.device_get(late_at(model, treated, control, line, None))
                bar.update()
        return effects


def shared_out(values: np.ndarray, cells: Sequence[Units], sides: Sequence[Units]) -> np.ndarray:
    """Values over two sides' cells, places or units, with each row's share of the nearest one."""
    shares = []
    for part, merged, rows in zip(np.split(values, [len(cells[0].y)]), cells, sides, strict=True):
        used = is_located(merged)
        nearest = KDTree(merged.coords[used]).query(rows.coords)[1]
        shares.append((part[used] / merged.weights[used])[nearest] * rows.weights)
    return np.concatenate(shares)


def _cell_count(regions: Sequence[Units]) -> int:
    """Enough for every unit of small regions, rounded so that programs are reused."""
    return min(CELLS, 2 ** (max(len(units.y) for units in regions) - 1).bit_length())


# The one place that chooses a route.


def choose_route(method: str, coords: np.ndarray, region: np.ndarray, columns: int | None) -> Route:
    """The cheapest route that `method` allows. Refuses an exact one that cannot fit in memory.

    `columns` counts the outcome, covariates and clusters, or is None if places cannot be merged.
    """
    if method not in ("auto", "exact", "approximate"):
        raise ValueError(f'method must be "auto", "exact" or "approximate", but is {method!r}.')
    counts = sizes = np.bincount(region).astype(float)
    exact = Route(demanded=method == "exact")
    if columns is not None:
        places = np.unique(place_numbers(coords) * len(counts) + region) % len(counts)
        merged = np.minimum(counts, np.bincount(places) + columns)
        if np.sum(merged**3) < 0.7 * np.sum(counts**3):
            exact, sizes = MergedRoute(demanded=exact.demanded), merged
    needed, available = _BYTES_PER_PAIR * np.sum(sizes**2), memory_limit()
    if method == "exact" and needed > available:
        raise ValueError(
            f"An exact analysis with {sizes.max():,.0f} units in a region needs about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {available / 1e9:,.0f} GB. "
            "Use " + option("method", "approximate") + ", or keep only the units near the border."
        )
    affordable = sizes.max() <= LARGEST_EXACT and needed <= available / 2
    if method == "exact" or (method == "auto" and affordable):
        return exact
    if counts.max() <= LARGEST_EXACT / 2:
        return ApproximateRoute(None)
    # Fewer units need more neighbours to fit as well. At this rate, more units are no quicker.
    return ApproximateRoute(int(np.clip(20 * (100_000 / counts.sum()) ** 0.4, 20, 40)))
