"""Open a file of any supported format as a table, with a geometry if it has one."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from georddjax._support.messages import listed, suggestion
from georddjax.files.delimited import read_delimited
from georddjax.files.headers import find_header, table_from_rows

_TEXT = {".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}


def open_table(
    path: Path, wanted: Sequence[str], layer: str | None, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The table, and its separator if it is text. `wanted` names help to find the header."""
    if not path.exists():
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise ValueError(f"There is no file {path}. {suggestion(path.name, near) if near else ''}")
    ending = path.suffix.lower()
    try:
        if ending in _TEXT and path.is_file() and not _is_mapinfo(path):
            return read_delimited(path, wanted, encoding, notes)
        if ending in _EXCEL:
            return _read_excel(path, wanted, layer, notes), None
        if ending == ".dta":
            table = pd.read_stata(path)
        elif ending in (".parquet", ".geoparquet"):
            table = _read_parquet(path)
        else:
            table = _read_layer(path, layer, encoding)
    except ImportError as error:
        raise ValueError(
            f'Reading {ending} files needs the extra "files": pip install ".[files]" ({error})'
        ) from None
    except Exception as error:  # each reader has its own errors, and any means the same to a user
        raise ValueError(f"Cannot read {path}. {error}") from error
    return table.set_axis(pd.RangeIndex(1, len(table) + 1)), None


def _is_mapinfo(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"!table"


def _choose(names: Sequence[Any], given: str | None, kind: str) -> Any:
    if given is not None and given not in names:
        raise ValueError(f"It has no {kind} {given!r}. {suggestion(given, names)}")
    if given is None and len(names) != 1:
        raise ValueError(
            f"It has {len(names)} {kind}s that could be meant: {listed(names)}. Choose one with "
            "--layer for the points, or --regions-layer."
        )
    return names[0] if given is None else given


def _read_excel(
    path: Path, wanted: Sequence[str], sheet: str | None, notes: list[str]
) -> pd.DataFrame:
    book = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    rows = {name: list(enumerate(cells.to_numpy().tolist(), 1)) for name, cells in book.items()}
    scores = {name: find_header(rows[name], wanted)[0][0] for name in book if rows[name]}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    name = _choose(best if sheet is None else list(book), sheet, "sheet")
    if len(book) > 1:
        notes.append(f"Read the sheet {name!r}.")
    return table_from_rows(rows[name], wanted, notes)


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    has_geometry = b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
    return gpd.read_parquet(path) if has_geometry else pd.read_parquet(path)


def _read_layer(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    source = str(path.resolve())
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            shapefiles = {
                Path(name).stem: name
                for name in archive.namelist()
                if name.lower().endswith(".shp") and not name.startswith("__MACOSX")
            }
        if shapefiles:  # which may lie in a folder of the archive, where GDAL does not look
            source = f"/vsizip/{source}/{shapefiles[_choose(list(shapefiles), layer, 'layer')]}"
    layers = gpd.list_layers(source)
    spatial = layers.dropna() if len(layers) > 1 and layer is None else layers
    return gpd.read_file(
        source, layer=_choose(list(spatial["name"]), layer, "layer"), encoding=encoding
    )
