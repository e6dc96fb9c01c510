"""From files to the GeoDataFrames that `Design` takes, with the names that the user gave."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from georddjax._support.messages import Notes, listed
from georddjax.columns.dates import holds_dates
from georddjax.columns.encoding import complete_rows, numbers
from georddjax.design.maps import named_crs
from georddjax.files.cells import ReadColumn, usual_mark
from georddjax.files.formats import HAS_NULLS, VALUE_LABELS, open_table
from georddjax.files.tables import (
    EASTINGS,
    LATITUDES,
    LONGITUDES,
    NORTHINGS,
    SHAPES,
    matches,
    plain_name,
    resolve,
)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A file, and what the user said about it."""

    path: Path
    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    x: str | None = None
    y: str | None = None


def read_points(
    source: Source,
    *,
    numeric: dict[str, str],
    covariates: Sequence[str],
    categorical: Sequence[str],
    treatment: str | None,
    drop_missing: bool,
    notes: Notes,
    ids: dict[str, str] | None = None,
    family: str = "normal",
    start: str | None = None,
) -> gpd.GeoDataFrame:
    """The units, with only the columns that are used. `numeric` and `ids` map names to roles."""
    roles = (
        numeric
        | dict.fromkeys(covariates, "covariate")
        | ({treatment: "treatment"} if treatment else {})
    )
    ids_only = {name: role for name, role in (ids or {}).items() if name not in roles}
    roles = ids_only | roles
    named = [*roles, *filter(None, (source.x, source.y, start))]
    table, separator = open_table(source.path, named, source.layer, source.encoding, notes)
    columns = {name: _column(table, name, role) for name, role in roles.items()}
    axes = _coordinate_columns(table, source, roles)
    is_located = bool(axes or isinstance(table, gpd.GeoDataFrame) or _wkt_columns(table))
    if not is_located and "distance" not in numeric.values():
        raise ValueError(
            f"{source.path} has no usual coordinate columns among {listed(table.columns, 30)}. "
            "Name them with --x and --y."
        )
    measured = [column for name, column in columns.items() if name not in ids_only]
    usual = usual_mark([*measured, *axes], separator)

    def read(name: str, column: ReadColumn) -> pd.Series:
        if name in ids_only or name in categorical:
            if column.reads_na_as_missing():
                notes.warn(
                    f"column {column.name!r} holds 'NA', which was read as a missing value, as R "
                    "writes one. If it is a name, spell it another way."
                )
            return column.categories()
        if (worded := column.as_answers()) is not None and (name in numeric or name == treatment):
            return worded
        if name == treatment:
            return column.values
        if name not in numeric:
            return _covariate(column, source.decimal, usual, notes)
        if numeric[name] == "period" and start in column.labels.values():
            names = [column.labels[code] for code in sorted(column.labels)]
            return column.named().astype(pd.CategoricalDtype(names, ordered=True))
        values = _numbers(column, source.decimal, usual, notes)
        if numeric[name] == "outcome" and family != "normal" and column.is_in_percent():
            return _shares(values, family)
        return values

    data = pd.DataFrame({name: read(name, column) for name, column in columns.items()}, table.index)
    if start and start not in data and matches(table, start):  # a column of the regions' starts
        data[start] = _column(table, start, "start").values
    if not is_located:
        return data
    if not axes:
        return gpd.GeoDataFrame(data, geometry=_shapes(table, source, notes))
    x, y = (axis.numbers(source.decimal, usual, notes) for axis in axes)
    crs = named_crs(source.crs)
    if crs is None and plain_name(x.name) in LONGITUDES and plain_name(y.name) in LATITUDES:
        crs = named_crs("EPSG:4326")
    # A row without coordinates stays in the table, for the design to leave out and account for.
    kept = complete_rows([x, y], drop_missing, Notes())
    places = np.full((2, len(data)), np.nan)
    places[:, kept] = [numbers(values[kept], "Coordinate") for values in (x, y)]
    return gpd.GeoDataFrame(data, geometry=gpd.points_from_xy(*places, crs=crs))


def _numbers(column: ReadColumn, decimal: str | None, usual: str | None, notes: Notes) -> pd.Series:
    if column.labels:
        labels = listed(f"{code:g} {text}" for code, text in sorted(column.labels.items()))
        notes.add(f"Column {column.name!r} was read as numbers, without its labels: {labels}.")
    return column.values if holds_dates(column.values) else column.numbers(decimal, usual, notes)


def _covariate(
    column: ReadColumn, decimal: str | None, usual: str | None, notes: Notes
) -> pd.Series:
    """Numbers or dates, or else categories."""
    if column.is_labelled():
        notes.add(f"Every value of {column.name!r} has a label, so they were taken as categories.")
        return column.categories()
    if not holds_dates(column.values) and not column.is_mostly_numbers():
        column.check_spelling()
        return column.categories()
    values = _numbers(column, decimal, usual, notes)
    if column.has_leading_zeros() and values.dtype != object:
        notes.add(
            f"Column {column.name!r} has leading zeros, so its values were taken as categories."
        )
        return column.categories()
    return values


def _shares(percentages: pd.Series, family: str) -> pd.Series:
    """41% is no count of 41."""
    if family != "binomial":
        raise ValueError(
            f"Outcome {percentages.name!r} holds percentages, not counts. Give the number of "
            "events, or use --family binomial with --trials."
        )
    return percentages if percentages.dtype == object else percentages / 100


def read_shapes(
    source: Source,
    region_id: str | None,
    notes: Notes,
    dose: str | None = None,
    start: str | None = None,
) -> gpd.GeoDataFrame:
    """Regions with their ids and any column of treatment or starts, or the lines of a border."""
    named = [*filter(None, (region_id, dose, start))]
    table, separator = open_table(source.path, named, source.layer, source.encoding, notes)
    ids = {region_id: _ids(table, region_id)} if region_id else {}
    if dose and dose not in ids:
        cells = _column(table, dose, "treatment")
        worded, usual = cells.as_answers(), usual_mark([cells], separator)
        ids[dose] = cells.numbers(None, usual, notes) if worded is None else worded
    if start and matches(table, start):  # or else it is a period
        ids[start] = _column(table, start, "start").values
    return gpd.GeoDataFrame(ids, table.index, geometry=_shapes(table, source, notes))


def _column(table: pd.DataFrame, name: str, role: str) -> ReadColumn:
    label = resolve(table.columns, name, role)
    labels = table.attrs.get(VALUE_LABELS, {}).get(label)
    return ReadColumn(table[label].rename(name), labels, HAS_NULLS in table.attrs)


def _ids(table: pd.DataFrame, name: str) -> pd.Series:
    """Not tidied as other cells are: "NA" is Namibia."""
    ids = _column(table, name, "region id")
    return ids.named() if ids.labels else table[resolve(table.columns, name, "region id")]


def _wkt_columns(table: pd.DataFrame) -> list[str]:
    return [label for name in SHAPES for label in matches(table, name)]


def _coordinate_columns(
    table: pd.DataFrame, source: Source, used: Iterable[str]
) -> list[ReadColumn]:
    """The x and the y column, or none if the table has shapes."""
    if source.x and source.y:
        return [_column(table, source.x, "x"), _column(table, source.y, "y")]
    if source.x or source.y:
        raise ValueError("Give both --x and --y, or neither.")
    if isinstance(table, gpd.GeoDataFrame):
        return []
    free = [label for label in table.columns if not matches(used, str(label))]
    for pair in ((LONGITUDES, LATITUDES), (EASTINGS, NORTHINGS)):
        xs, ys = ([label for name in names for label in matches(free, name)] for names in pair)
        if len(xs) == len(ys) == 1:
            return [ReadColumn(table[xs[0]]), ReadColumn(table[ys[0]])]
        if xs and ys:
            raise ValueError(
                f"The coordinates could be {listed(xs + ys)}. Name them with --x and --y."
            )
    return []


def _shapes(table: pd.DataFrame, source: Source, notes: Notes) -> np.ndarray:
    crs = named_crs(source.crs)
    if not isinstance(table, gpd.GeoDataFrame):
        if not _wkt_columns(table):
            raise ValueError(f"{source.path} holds no shapes. Use a GIS file, or a column of WKT.")
        texts = ReadColumn(table[_wkt_columns(table)[0]]).values
        try:
            return gpd.GeoSeries.from_wkt(texts.where(texts.notna(), None), crs=crs).array
        except (shapely.errors.ShapelyError, TypeError) as error:
            raise ValueError(
                f"Column {texts.name!r} of {source.path} is not WKT: {error}"
            ) from None
    if crs is None:
        return table.geometry.array
    if table.crs is not None and table.crs != crs:
        notes.add(
            f"{source.path.name} says it is in {table.crs.name}, but {crs.name} was used as told."
        )
    return table.geometry.set_crs(crs, allow_override=True).array
