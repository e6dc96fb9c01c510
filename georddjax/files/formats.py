"""Open a file of any supported format as a table, with a geometry if it has one."""

import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio

from georddjax._support.notes import Notes
from georddjax.files.archives import unpack
from georddjax.files.delimited import read_delimited
from georddjax.files.gis import read_layer
from georddjax.files.headers import choose, find_header, in_use, table_from_rows, with_names
from georddjax.files.rasters.opening import check_exists, is_gdal_name, opened
from georddjax.files.stata import read_stata
from georddjax.files.workbooks import read_sheets

HAS_NULLS = "has_nulls"  # in a table's attrs, if its format has its own mark for a missing value
_TEXT = {".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}
# GDAL is not asked of these, so that a damaged file or a missing extra gets the right error.
_RASTER = {".tif", ".tiff", ".img", ".jp2", ".asc", ".bil", ".bsq", ".hgt", ".grd", ".adf", ".png"}
_TABLES = {".csv", ".tsv", ".dta", ".parquet", ".shp", ".geojson", ".zip", *_EXCEL}


def open_table(
    path: Path, wanted: Sequence[str], layer: str | None, encoding: str | None, notes: Notes
) -> tuple[pd.DataFrame, str | None]:
    """The table, and its separator if it is text. `wanted` names help to find the header."""
    check_exists(path)
    try:
        return _read(path, wanted, layer, encoding, notes)
    except ImportError as error:
        raise ValueError(
            f'Reading {path.name} needs the extra "files": pip install ".[files]" ({error})'
        ) from None
    except Exception as error:  # each reader has its own errors, and any means the same to a user
        raise ValueError(f"Cannot read {path}. {error}") from error


def is_raster(path: Path) -> bool:
    """Whether GDAL finds a grid in it, and no shapes."""
    name, ending = str(path), path.suffix.lower()
    if not path.exists():  # it may name a file for each period, or a part of a file
        return ending in _RASTER or "{" in name or is_gdal_name(name)
    if ending in _RASTER or ending in _TABLES:
        return ending in _RASTER
    try:
        with opened(name) as file:
            if file.driver == "XYZ" and ending != ".xyz":  # a table of points that lie on a grid
                return False
    except (ValueError, ImportError):
        if ending != ".nc":
            return False
    try:
        return not len(pyogrio.list_layers(os.path.abspath(path)))
    except pyogrio.errors.DataSourceError:
        return True


def _read(
    path: Path, wanted: Sequence[str], layer: str | None, encoding: str | None, notes: Notes
) -> tuple[pd.DataFrame, str | None]:
    ending = path.suffix.lower()
    if ending == ".zip":
        with tempfile.TemporaryDirectory() as folder:
            member, layer = unpack(path, layer, Path(folder), notes)
            return _read(member, wanted, layer, encoding, notes)
    if ending in _TEXT and path.is_file() and not _is_mapinfo(path):
        return read_delimited(path, wanted, encoding, notes)
    if is_raster(path):
        raise ValueError("It is a raster. Give it unzipped, as POINTS, before the file of regions.")
    if ending in _EXCEL:
        return _read_excel(path, wanted, layer, notes), None
    if ending == ".dta":
        table = read_stata(path, wanted)
    elif ending in (".parquet", ".geoparquet") or (path.is_dir() and any(path.rglob("*.parquet"))):
        table = _read_parquet(path, wanted)
    else:
        table = read_layer(path, wanted, layer, encoding)
    table.attrs[HAS_NULLS] = True
    return table.set_axis(pd.RangeIndex(1, len(table) + 1)), None


def _is_mapinfo(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"!table"


def _read_excel(path: Path, wanted: Sequence[str], sheet: str | None, notes: Notes) -> pd.DataFrame:
    rows = read_sheets(path)
    scores = {name: find_header(rows[name], wanted)[0][0] for name in rows if rows[name]}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    name = choose(best if sheet is None else list(rows), sheet, "sheet")
    if len(rows) > 1:
        notes.add(f"Read the sheet {name!r}.")
    return table_from_rows(rows[name], wanted, notes)


def _read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """A file, or a folder of parts."""
    import pyarrow.parquet

    schema = pyarrow.parquet.ParquetDataset(path).schema
    shapes = [*json.loads((schema.metadata or {}).get(b"geo", "{}")).get("columns", ())]
    used = [*dict.fromkeys(in_use(schema.names, wanted) + shapes)]
    table = (gpd.read_parquet if shapes else pd.read_parquet)(path, columns=used)
    in_index = [name for name in table.index.names if name is not None and name not in table]
    table = (table.reset_index(in_index) if in_index else table).reset_index(drop=True)
    return with_names(table, [name for name in schema.names if not name.startswith("__")])
