"""From rasters and a map to a table with a row for each cell near the border."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import chain

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS
from shapely import Geometry

from georddjax._support.inputs import checked_window
from georddjax._support.messages import Notes, counted, length, listed, number, option
from georddjax.design.layout import RASTER_CLASSES, RASTER_NOTES, RASTER_WINDOW
from georddjax.design.maps import named_crs
from georddjax.design.vicinity import Vicinity, vicinity_of
from georddjax.files.rasters.layers import (
    Layer,
    LayerValues,
    Period,
    RasterSource,
    check_named,
    layers_of,
    overruled,
    periods_of,
    sampled,
)
from georddjax.files.rasters.reading import Raster
from georddjax.geometry.lattice import Lattice, Reach, TooManyCellsError, cells_in_reach, is_near
from georddjax.options import as_list

MOST_ROWS = 10_000_000  # an estimate takes over a gigabyte for each million
_FEWEST_CLASSES, _MOST_CLASSES = 3, 40


def raster_units(
    rasters: Mapping[str, RasterSource | Mapping[Period, RasterSource]],
    regions_or_border: gpd.GeoDataFrame | gpd.GeoSeries | Geometry,
    window: float | None = None,
    *,
    region_id: Hashable = None,
    treated: Hashable | Sequence[Hashable] = None,
    control: Hashable | Sequence[Hashable] = None,
    nodata: Mapping[str, ArrayLike | None] | None = None,
    scale: Mapping[str, ArrayLike] | None = None,
    categorical: Sequence[str] = (),
    crs: str | int | CRS | None = None,
    tolerance: float | None = None,
    planar: bool = False,
    progress: bool | None = None,
) -> gpd.GeoDataFrame:
    """The cells of rasters near a border, as units for any `Design` or for `estimate_borders`.

    Only the blocks that hold such cells are read. A cell is left out if a border or a region's
    outline cuts it, or if the first raster has no data there. It needs the extra `rasters`.

    Args:
        rasters: For each column to make, a file; or a file and a band, as in `("a.tif", 2)`; or for
            a panel one of those for each period, as in `{2010: "a.tif", 2020: "b.tif"}`. The first
            raster's cells are the units, and the others are read at their centres.
        regions_or_border: Polygons or lines in any CRS, or a shapely geometry in the first
            raster's. The borders of polygons are those between neighbours, and the outline of any
            that has no neighbour.
        window: Keep the cells whose centres are within this distance of a border, in the first
            raster's unit of length, or in metres if it has to be projected. None keeps all the
            cells of adjacent regions, and otherwise the whole raster.
        region_id: The column that identifies the regions. Rows with the same id are merged.
        treated: With `control`, as in `Design.from_regions`: read only near their border. For a
            line, it is "north", "south", "east" or "west", and makes the column `treated`.
        control: The control region or regions. None is all that is outside `treated`.
        nodata: By name, the stored numbers that stand for no data, as in `{"canopy": [0, 200]}`.
            They replace all the codes and the valid range that the file declares, so `[]` reads
            every number. A mask or an alpha band still holds.
        scale: By name, a factor in place of the file's scale, or a pair of that and an offset.
        categorical: The names of the rasters that hold classes, which become categories.
        crs: The CRS of any raster whose file does not give one.
        tolerance: The widest gap between regions to bridge, as in `Design.from_regions`.
        planar: Take coordinates as planar even if they look like degrees or are distorted.
        progress: Whether to show progress bars. None shows them in a terminal or a notebook.

    Returns:
        A point at each cell's centre, in the first raster's CRS, with a column for each raster and
        the cell's number in `cell`. A panel has a row for each cell and `period`. What was left
        out is counted in `attrs["raster_notes"]`, and from there in the notes of every result.

    Example:
        Tree canopy within 400 m of the borders between zones, with elevation to adjust for::

            rasters = {"canopy": "canopy.tif", "elevation": "dem.tif"}
            cells = gx.raster_units(rasters, zones, window=400)
            design = gx.Design.from_regions(cells, zones, "grade", treated="C", control="B")
            print(gx.estimate(design, "canopy", ["elevation"]))
    """
    window, notes = None if window is None else checked_window(window), Notes()
    layers = overruled(layers_of(rasters, named_crs(crs), notes), nodata, scale, notes)
    check_named(categorical := [*map(str, as_list(categorical))], [*rasters], "categorical")
    first, periods = layers[0].raster, periods_of(layers)
    near = vicinity_of(
        regions_or_border, first.crs, region_id, (treated, control), planar, tolerance
    )
    added = {"cell", "geometry", *["period"] * bool(periods), *["treated"] * abs(near.treated_side)}
    if taken := added & rasters.keys():
        raise ValueError(f"The table has a column {listed(taken)} of its own. Rename that raster.")

    cells = _cells(first, near, window, max(1, len(periods)), notes)
    table = pd.DataFrame({"cell": cells})
    if near.treated_side:
        side = near.sides(first.coords(_centres(first, cells), near.plane.crs))
        table = table.assign(treated=side > 0)[side != 0]
        if unknown := np.sum(side == 0):
            notes.add(f"Left out {counted(unknown, 'cell')} beyond the ends of the border line.")
    centres = _centres(first, table["cell"].to_numpy())
    points = gpd.points_from_xy(*first.coords(centres).T, crs=first.crs)
    table = gpd.GeoDataFrame(table, geometry=points)
    table = _with_values(table, layers, sampled(layers, centres, progress, notes), near, notes)
    classes = [x for x in rasters if x not in categorical and _holds_classes(table[x], layers)]
    for name in categorical:
        table[name] = as_classes(table[name])
    if classes:
        table.attrs[RASTER_CLASSES] = classes
    table.attrs[RASTER_NOTES] = notes.shown()
    if window is not None:
        table.attrs[RASTER_WINDOW] = [window, near.plane.unit]
    return table


def as_classes(values: pd.Series) -> pd.Series:
    """Categories, named 41 and not 41.0."""
    is_whole = values.dtype.kind == "f" and (values.dropna() % 1 == 0).all()
    return (values.astype("Int64") if is_whole else values).astype("category")


def _holds_classes(values: pd.Series, layers: Sequence[Layer]) -> bool:
    """A few whole numbers, with a colour table or as far apart as codes are. Counts run on."""
    layer = next(x for x in layers if x.name == values.name)
    codes = np.sort(values.iloc[:: 1 + len(values) // 100_000].dropna().unique())
    if not _FEWEST_CLASSES <= len(codes) <= min(_MOST_CLASSES, len(values) / 10) or any(codes % 1):
        return False
    is_sparse = np.median(np.diff(codes)) > 1 or np.ptp(codes) > 4 * len(codes)
    if layer.coding.has_colours:
        return bool(is_sparse or len(codes) <= _MOST_CLASSES / 2)
    return bool(
        is_sparse and 10 <= codes[0] < 100 and codes[-1] < 256 and np.ptp(np.diff(codes)) > 0
    )


def _centres(raster: Raster, cells: np.ndarray) -> np.ndarray:
    return np.column_stack(np.divmod(cells, raster.width)[::-1]) + 0.5


def _cells(
    raster: Raster, near: Vicinity, window: float | None, periods: int, notes: Notes
) -> np.ndarray:
    """The numbers of the uncut cells in the window."""
    plane = near.plane
    lattice = Lattice(raster.width, raster.height, partial(raster.coords, crs=plane.crs))
    if not is_near(lattice, near.borders):
        raise ValueError(_no_overlap(raster, near))
    if window is not None:
        notes += near.gaps  # no cell beside them is read, so the design could not see them
        reach = Reach(near.borders, window)
        where = f"within {length(window, plane.unit)} of {near.described}"
    elif near.land is not None:
        reach, where = Reach([near.land.boundary], land=near.land), "in the regions"
    else:
        reach, where = Reach(near.borders), "in all"
    try:
        cells, cut = cells_in_reach(lattice, reach, near.edges, MOST_ROWS / periods)
    except TooManyCellsError as error:
        count = float(f"{error.count:.2g}")
        raise ValueError(
            f"Too many cells: {raster.name} has about {number(count)} {where}, and the limit is "
            f"{MOST_ROWS // periods:,}{f' for {periods} periods' * (periods > 1)}. Give a "
            + "narrower " * (window is not None)
            + option("window")
            + f" (in {plane.unit}), or a shorter border, or average the raster to larger cells, as "
            "gdalwarp -r average does."
        ) from None
    if not len(cells):
        width = raster.cell_width(np.array([raster.width, raster.height]) / 2, plane.crs)
        raise ValueError(
            f"{raster.name} has no whole cell {where}. Its cells are {length(width, plane.unit)} "
            "wide. Check that it covers the border, and give a "
            + option("window")
            + f" of several cells, in {plane.unit}."
        )
    notes.add(f"{raster.name} has {counted(len(cells) + cut, 'cell')} {where}.")
    if cut:
        notes.add(f"Left out {counted(cut, 'cell')} that a border cuts, as partly treated.")
    return cells


def _no_overlap(raster: Raster, near: Vicinity) -> str:
    corners = raster.coords(np.array([[0, 0], [raster.width, raster.height]]))
    border = gpd.GeoSeries(near.borders, crs=near.plane.crs).to_crs(raster.crs).total_bounds
    own, other = (
        "x from {} to {} and y from {} to {}".format(*map(number, np.sort(ends.T).ravel()))
        for ends in (corners, border.reshape(2, 2))
    )
    return (
        f"{raster.name} does not overlap {near.described}. In {raster.crs.name}, the raster has "
        f"{own}, and the border {other}. Check that it is the right file or tile, and check the "
        "CRS of the raster and of the map."
    )


def _with_values(
    cells: gpd.GeoDataFrame,
    layers: Sequence[Layer],
    values: Sequence[LayerValues],
    near: Vicinity,
    notes: Notes,
) -> gpd.GeoDataFrame:
    """A row for each cell, or each cell and period, in which the first raster has data."""
    periods, size = periods_of(layers), len(cells)
    bands = {(layer.name, layer.period): x.values for layer, x in zip(layers, values, strict=True)}
    columns = {
        name: np.concatenate(
            [bands[name, x if (name, x) in bands else None] for x in periods or [None]]
        )
        for name in dict.fromkeys(layer.name for layer in layers)
    }
    table = cells.iloc[np.tile(np.arange(size), len(periods) or 1)].reset_index(drop=True)
    if periods:
        table.insert(0, "period", pd.Series(periods).repeat(size).array)
    (first, own), noun = next(iter(columns.items())), "row" if periods else "cell"
    has_data = ~np.isnan(own)

    def why(name: str, rows: np.ndarray) -> str:
        own = (x.causes for layer, x in zip(layers, values, strict=True) if layer.name == name)
        places = shapely.get_coordinates(table.geometry[rows].to_crs(near.plane.crs))
        return f"They {' or '.join(dict.fromkeys(chain(*own)))}. {near.tally(places)}"

    if not has_data.all():
        count = counted(np.sum(~has_data), noun)
        notes.add(f"Left out {count} where {first!r} has no data. {why(first, ~has_data)}")
    for place, (name, column) in enumerate(columns.items()):
        table.insert(place, name, column)
        if lacking := name != first and np.isnan(column[has_data]).sum():
            told = f"{name!r} has no data in {counted(lacking, noun)}, where it is missing."
            notes.add(f"{told} {why(name, has_data & np.isnan(column))}")
    return table[has_data].reset_index(drop=True)
