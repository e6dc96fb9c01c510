"""From a command's raster, and any more under `--raster`, to the table of their cells."""

import glob
import os
import re
from argparse import Namespace
from collections.abc import Mapping

import geopandas as gpd
import pandas as pd
import shapely

from georddjax._support.messages import listed
from georddjax.files.headers import matches
from georddjax.files.points import named_crs
from georddjax.files.rasters.layers import Source
from georddjax.files.rasters.reading import describe
from georddjax.files.rasters.units import raster_units

Column = Source | Mapping[int | str, Source]  # one band, or one for each period


def named_rasters(arguments: Namespace, wanted: Mapping[str, str]) -> dict[str, Column]:
    """By column, those that the command uses, outcomes first. `wanted` gives each column's role."""
    others = {name: _source(file, band, arguments) for name, file, band in arguments.raster}
    if len(others) < len(arguments.raster):
        raise ValueError("--raster gives one name twice. Give each raster its own.")
    if unused := [name for name in others if name not in wanted]:
        raise ValueError(
            f"No option uses the --raster {listed(unused)}. Name it in one, such as --covariates."
        )
    outcomes = [name for name, role in wanted.items() if role == "outcome" and name not in others]
    if not outcomes:
        raise ValueError("POINTS is the outcome's raster, so leave the outcome out of --raster.")
    file, band = str(arguments.points), arguments.layer
    if band is not None and not _is_pattern(file, arguments):
        raster = describe(file, named_crs(arguments.crs))
        named_so = matches(raster.bands.values(), outcomes[0])
        if named_so and raster.bands[raster.band(band)] not in named_so:
            raise ValueError(
                f"--layer {band} is not the band {named_so[0]!r} of {file}. Leave out --layer to "
                "use that band, or give the outcome another name."
            )
    elif not _is_pattern(file, arguments):
        bands = describe(file, named_crs(arguments.crs)).bands
        if arguments.period and len(bands) > 1:
            return {outcomes[0]: {_period(x): (file, n) for n, x in bands.items()}, **others}
        named = {
            name: (file, label)
            for name in [*outcomes, *wanted]
            for label in matches(bands.values(), name)
            if name not in others
        }
        if len(bands) > 1 and outcomes[0] not in named:
            raise ValueError(
                f"{file} has {len(bands)} bands, and none is named {outcomes[0]!r}: they are "
                f"{listed(bands.values())}. Choose the outcome's with --layer."
            )
        if len(bands) > 1:
            return {**named, **others}
    return {outcomes[0]: _source(file, band, arguments)} | others


def read_cells(
    arguments: Namespace, rasters: dict[str, Column], shapes: gpd.GeoDataFrame
) -> gpd.GeoDataFrame:
    """The cells in the widest window, indexed by their numbers."""
    has_periods = any(isinstance(source, Mapping) for source in rasters.values())
    if arguments.period and not has_periods:
        raise ValueError(
            f"--period needs a band for each period, or files that are named by it, as in "
            f"'lights_{{{arguments.period}}}.tif'."
        )
    windows = getattr(arguments, "windows", None) or [arguments.window]
    treated, control = (getattr(arguments, side, None) for side in ("treated", "control"))
    cells = raster_units(
        rasters,
        shapes,
        None if None in windows else max(windows),
        region_id=arguments.region_id,
        treated=treated[0] if treated and len(treated) == 1 else treated,
        control=control,
        crs=arguments.crs,
        tolerance=arguments.tolerance,
        planar=arguments.planar,
    )
    cells = cells.rename(columns={"period": arguments.period} if has_periods else {})
    return cells.set_index("cell")


def with_columns_of(cells: gpd.GeoDataFrame, regions: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """With the columns of the smallest region that holds each cell, which are missing if none."""
    shapes = regions.geometry.to_crs(cells.crs).make_valid()
    cell, region = cells.sindex.query(shapes, "contains")[::-1]
    pairs = pd.DataFrame(
        {"cell": cell, "region": region, "area": shapely.area(shapes.array)[region]}
    )
    own = pairs.sort_values("area").drop_duplicates("cell").set_index("cell")["region"]
    table = regions.drop(columns=regions.active_geometry_name).reset_index(drop=True)
    table = table.reindex(own.reindex(range(len(cells)), fill_value=-1))
    return cells.assign(**{name: table[name].array for name in table})


def _is_pattern(file: str, arguments: Namespace) -> bool:
    return bool(arguments.period) and f"{{{arguments.period}}}" in file


def _source(file: str, band: str | None, arguments: Namespace) -> Column:
    """A file, or by period the files that fit a name such as lights_{year}.tif."""
    if not _is_pattern(file := os.path.expanduser(file), arguments):
        return file if band is None else (file, band)
    pieces = os.path.normpath(file).split(f"{{{arguments.period}}}")
    first, *rest = map(re.escape, pieces)
    pattern = first + "(.+)" + r"\1".join(rest)
    found = (
        re.fullmatch(pattern, x) for x in sorted(glob.glob("*".join(map(glob.escape, pieces))))
    )
    files = {_period(x[1]): x[0] if band is None else (x[0], band) for x in found if x}
    if not files:
        raise ValueError(f"No file fits {file}, with a period in place of {{{arguments.period}}}.")
    return files


def _period(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
