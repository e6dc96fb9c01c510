"""Open a file of any supported format as a table, with a geometry if it has one."""

import json
import os
import sqlite3
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio

from georddjax._support.messages import suggestion
from georddjax._support.notes import Notes
from georddjax.files.archives import unpack
from georddjax.files.delimited import read_delimited
from georddjax.files.gis import read_layer
from georddjax.files.headers import choose, find_header, in_use, table_from_rows, with_names
from georddjax.files.stata import read_stata
from georddjax.files.workbooks import read_sheets

HAS_NULLS = "has_nulls"  # in a table's attrs, if its format has its own mark for a missing value
_TEXT = {".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ""}
_RASTER = {".tif", ".tiff", ".img", ".jp2", ".asc", ".bil", ".bsq", ".hgt", ".grd", ".adf", ".png"}
_EITHER = {".vrt", ".nc", ".gpkg"}
_EXCEL = {".xlsx", ".xlsm", ".xls"}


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


def check_exists(path: Path) -> None:
    """Refuse a file that is not there, and suggest its neighbours."""
    if not path.exists():
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise ValueError(f"There is no file {path}. {suggestion(path.name, near) if near else ''}")


def is_raster(path: Path) -> bool:
    """By its ending, or by what it holds if its format can hold shapes too."""
    ending = path.suffix.lower()
    if ending not in _EITHER or not path.is_file():
        return ending in _RASTER
    if ending == ".gpkg":
        return _holds_only_tiles(path)
    if ending == ".vrt":
        with path.open("rb") as file:
            return b"<VRTDataset" in file.read(2**12)
    try:
        return not len(pyogrio.list_layers(os.path.abspath(path)))
    except pyogrio.errors.DataSourceError:
        return True


def _holds_only_tiles(geopackage: Path) -> bool:
    address = f"{geopackage.absolute().as_uri()}?immutable=1"  # which leaves no file beside it
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            kinds = {kind for (kind,) in database.execute("SELECT data_type FROM gpkg_contents")}
    except sqlite3.Error:
        return False  # the reader of layers says what is wrong
    return bool(kinds) and kinds <= {"tiles", "2d-gridded-coverage"}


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
