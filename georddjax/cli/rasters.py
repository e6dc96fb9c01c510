"""From a command's raster, and any more under `--raster`, to the table of their cells."""

import datetime
import glob
import os
import re
from argparse import Namespace
from collections.abc import Mapping, Sequence

import geopandas as gpd
import pandas as pd
import shapely

from georddjax._support.messages import Notes, listed, message_of, suggestion
from georddjax.columns.periods import on_one_axis, read_periods
from georddjax.design.maps import named_crs
from georddjax.files.rasters.layers import RasterSource
from georddjax.files.rasters.reading import Raster, describe, variables
from georddjax.files.rasters.units import raster_units
from georddjax.files.tables import matches

_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:18|19|20)\d\d)"
    r"(?:[-_.]?(?P<month>0[1-9]|1[0-2])(?:[-_.]?(?P<day>0[1-9]|[12]\d|3[01]))?|_?(?P<nth>[0-3]\d\d))?"
    r"(?!\d)"
)
_ADVICE = "Name each band by its own year or date, or give a file for each period."
Column = RasterSource | Mapping[int | str, RasterSource]  # one band, or one for each period


def band_periods(
    raster: Raster, name: str, start: str | None, notes: Notes
) -> dict[int | str, int]:
    """Each period's band. `start` is None where a column of the map gives the starts."""
    labels, source = _labels(raster, start)
    if repeated := sorted({x for x in labels if labels.count(x) > 1}):
        raise ValueError(
            f"Several bands of {raster.name} have the period {listed(repeated)}, by {source}. "
            + _ADVICE
        )
    periods = [as_period(x) for x in labels]
    told = f"The periods of {raster.name} are {source}, from {labels[0]} to {labels[-1]}."
    try:
        values = pd.Series(periods, [*raster.bands], object, name)
        read_periods(values, start, Notes()) if start else on_one_axis(values, periods[-1:])
    except ValueError as error:
        raise ValueError(f"{told} " + message_of(error).replace(" in row ", " in band ")) from None
    notes.add(told)
    return dict(zip(periods, raster.bands, strict=True))


def as_period(text: str) -> int | str:
    """A whole number, if it is one."""
    return int(text) if text.isdecimal() else text


def _labels(raster: Raster, start: str | None) -> tuple[list[str], str]:
    """A text for each band, and where those come from."""
    names, numbers = [*raster.bands.values()], [*map(str, raster.bands)]
    unnamed = [n for n, x in zip(numbers, names, strict=True) if x in (n, f"Band {n}")]
    if raster.times and start not in numbers:
        return [raster.times[band] for band in raster.bands], "its bands' times"
    if unnamed == numbers:
        return numbers, "its bands' numbers"
    if unnamed and not all(x.isdecimal() and int(x) < 1000 for x in names):
        raise ValueError(f"In {raster.name}, the bands {listed(unnamed)} have no name. {_ADVICE}")
    dates = [*map(_date_within, names)]
    if not all(dates) or _suit(names, start):
        return names, "its bands' names"
    return dates, "the dates in its bands' names"


def _suit(names: Sequence[str], start: str | None) -> bool:
    """Whether the names are times as they stand, of the start's kind."""
    try:
        times, (begins,) = on_one_axis(pd.Series(names), [start or names[-1]])
    except ValueError:
        return False
    return bool(times.min() <= begins <= times.max())


def _date_within(name: str) -> str:
    """The first in a name such as 20160101_avg_rad, X2016.01 or A2016032, or nothing."""
    if (match := _DATE.search(name)) is None:
        return ""
    if match["nth"]:
        first = datetime.date(int(match["year"]), 1, 1)
        return str(first + datetime.timedelta(int(match["nth"]) - 1))
    return "-".join(filter(None, match.group("year", "month", "day")))


def named_rasters(
    arguments: Namespace, wanted: Mapping[str, str], start: str | None, notes: Notes
) -> dict[str, Column]:
    """By column, those that the command uses, outcomes first. `wanted` gives each column's role."""

    def column(file: str, band: str | None) -> Column:
        if _is_pattern(file, arguments):
            return _by_period(file, band, arguments.period)
        file, band = (held[band], None) if band in (held := variables(file)) else (file, band)
        if band is None and arguments.period:
            raster = describe(file, named_crs(arguments.crs))
            if len(raster.bands) > 1:
                periods = band_periods(raster, arguments.period, start, notes)
                return {period: (file, number) for period, number in periods.items()}
        return file if band is None else (file, band)

    others = {name: column(file, band) for name, file, band in arguments.raster}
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
    if _is_pattern(file, arguments):
        return {outcomes[0]: column(file, band)} | others
    labels, kind = [*variables(file)], "variable"
    if not labels:
        raster = describe(file, named_crs(arguments.crs))
        labels, kind = [*raster.bands.values()], "band"
        if band is None and (arguments.period or len(labels) == 1):
            return {outcomes[0]: column(file, None)} | others
    own = [name for name in dict.fromkeys([*outcomes, *wanted]) if name not in others]
    named = {name: label for name in own for label in matches(labels, name)}
    if band is not None:
        chosen = band if kind == "variable" else raster.bands[raster.band(band)]
        if chosen not in labels:
            raise ValueError(f"{file} has no variable {band!r}. {suggestion(band, labels)}")
        if outcomes[0] in named and chosen not in matches(labels, outcomes[0]):
            raise ValueError(
                f"--layer {band} is not the {kind} {named[outcomes[0]]!r} of {file}. Leave out "
                f"--layer to use that {kind}, or give the outcome another name."
            )
        named = {outcomes[0]: band}
    elif outcomes[0] not in named:
        raise ValueError(
            f"{file} has {len(labels)} {kind}s, and none is named {outcomes[0]!r}: they are "
            f"{listed(labels)}. Choose the outcome's with --layer."
        )
    return {name: column(file, label) for name, label in named.items()} | others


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
        nodata=dict(arguments.nodata),
        scale=dict(arguments.scale),
        categorical=[name for name in arguments.categorical if name in rasters],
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


def _by_period(file: str, band: str | None, period: str) -> Mapping[int | str, RasterSource]:
    """The files that fit a name such as lights_{year}.tif."""
    pieces = os.path.normpath(os.path.expanduser(file)).split(f"{{{period}}}")
    first, *rest = map(re.escape, pieces)
    pattern = first + "(?P<period>.+)" + "(?P=period)".join(rest)
    fits = (re.fullmatch(pattern, x) for x in sorted(glob.glob("*".join(map(glob.escape, pieces)))))
    files = {as_period(x[1]): x[0] if band is None else (x[0], band) for x in fits if x}
    if not files:
        raise ValueError(f"No file fits {file}, with a period in place of {{{period}}}.")
    return files
