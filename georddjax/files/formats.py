"""Open a file of any supported format as a table, with a geometry if it has one."""

import json
import os
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely

from georddjax._support.messages import Notes, listed
from georddjax.files.cells import UNCOMPUTED, Percentage
from georddjax.files.rasters.reading import check_exists, is_gdal_name, open_raster
from georddjax.files.tables import (
    NumberedRow,
    choose_table,
    columns_in_use,
    find_header,
    matches,
    read_delimited,
    table_from_rows,
    with_names,
)

# In order of preference: a table or a read-me beside a map is not what is meant.
_KINDS = (
    {".shp", ".gpkg", ".geojson", ".fgb", ".gdb", ".kml", ".gml", ".tab", ".mif", ".geoparquet"},
    {".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".dta", ".parquet"},
    {".tif", ".tiff"},
    {".json", ".txt"},
)
_URL_MARKS = re.compile("[!;]")  # at which pyogrio cuts a path, taking it for a URL
VALUE_LABELS = "value_labels"  # the key in a table's attrs of {column: {code: label}}
HAS_NULLS = "has_nulls"  # in a table's attrs, if its format has its own mark for a missing value
_TEXT = {".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}
# GDAL is not asked of these, so that a damaged file or a missing extra gets the right error.
_RASTER = {".tif", ".tiff", ".img", ".jp2", ".asc", ".bil", ".bsq", ".hgt", ".grd", ".adf", ".png"}
_TABLES = {".csv", ".tsv", ".dta", ".parquet", ".shp", ".geojson", ".zip", *_EXCEL}


def unpack(path: Path, layer: str | None, folder: Path, notes: Notes) -> tuple[Path, str | None]:
    """Extract that data set. Returns its path, and the layer that is still to choose within it."""
    with zipfile.ZipFile(path) as archive:
        members = {
            PurePosixPath(name.replace("\\", "/")): name
            for name in archive.namelist()
            if "__MACOSX" not in name and not PurePosixPath(name).name.startswith("._")
        }
        entries = sorted({entry for member in members for entry in (member, *member.parents)})
        kinds = [[entry for entry in entries if entry.suffix.lower() in kind] for kind in _KINDS]
        likely = next(filter(None, kinds), None)
        if likely is None:
            raise ValueError("It holds no map or table of a known format. Unpack it first.")
        every = [entry for kind in kinds for entry in kind]
        named = [x for x in likely if layer in (str(x), str(x.with_suffix("")), x.stem, x.name)]
        named = [x for x in every if layer == str(x)] or named
        if named or len(likely) > 1:
            options = list(map(str, named or likely))
            likely = [PurePosixPath(choose_table(options, None if named else layer, "file"))]
            layer = None
        (chosen,) = likely
        if len(kinds[0] + kinds[1]) > 1:
            notes.add(f"Read {str(chosen)!r} from {path.name}.")
        for member, name in members.items():
            beside = member.parent == chosen.parent and member.stem == chosen.stem
            if beside or chosen in member.parents:
                extracted = Path(archive.extract(name, folder))
                if member == chosen:
                    data_set = extracted
                elif member.parent == chosen:
                    data_set = extracted.parent
    return data_set, layer


def read_layer(
    path: Path, wanted: Sequence[str], layer: str | None, encoding: str | None
) -> pd.DataFrame:
    """One layer. Its features' own ids are a column too, if that is `wanted`."""
    path = Path(os.path.abspath(path))
    # A shapefile's other parts lie beside a link, or else beside what it links to.
    if path.is_symlink() and sum(x.stem == path.stem for x in path.parent.iterdir()) == 1:
        target = path.resolve()
        path = target if target.suffix == path.suffix else path
    if _URL_MARKS.search(str(path)):
        with tempfile.TemporaryDirectory() as folder:
            copy = _plainly_named(path, Path(folder))
            return read_layer(
                copy, wanted, copy.stem if layer == path.stem != copy.stem else layer, encoding
            )
    layers = gpd.list_layers(path)
    spatial = layers.dropna() if len(layers) > 1 and layer is None else layers
    layer = choose_table(list(spatial["name"]), layer, "layer")
    about = pyogrio.read_info(path, layer=layer, encoding=encoding)
    if about["driver"] == "GeoJSON":
        with suppress(json.JSONDecodeError, UnicodeDecodeError):  # GDAL forgives more
            return _read_geojson(path, wanted, about["crs"])
    used = columns_in_use(about["fields"], wanted)
    try:
        # As text, times keep the offsets that they were written with.
        fields, ids, shapes, values = pyogrio.raw.read(
            path, layer, encoding, used, return_fids=True, datetime_as_string=True
        )
    except ValueError as error:
        raise ValueError(f"One of the columns {listed(used)} holds a bad value: {error}") from None
    table = pd.DataFrame(dict(zip(fields["fields"], values, strict=True)), range(len(ids)))
    table = with_names(table, about["fields"])
    if _is_wanted(about["fid_column"], table, wanted):
        table[about["fid_column"]] = ids
    if shapes is None:
        return table
    return gpd.GeoDataFrame(table, geometry=shapely.from_wkb(shapes), crs=about["crs"])


def _is_wanted(key: str, table: pd.DataFrame, wanted: Sequence[str]) -> bool:
    return bool(key) and any(matches([key], x) and not matches(table, x) for x in wanted)


def _read_geojson(path: Path, wanted: Sequence[str], crs: str | None) -> gpd.GeoDataFrame:
    """As the file has it. GDAL would sort the features, and recast ids as numbers or dates."""
    content = json.loads(path.read_bytes())
    single = content if content.get("type") == "Feature" else {"geometry": content}
    features = content.get("features", [single])
    table = pd.DataFrame(
        [x.get("properties") or {} for x in features], range(len(features)), dtype=object
    )
    if _is_wanted("id", table, wanted):
        table["id"] = pd.Series([feature.get("id") for feature in features], dtype=object)
        if table["id"].isna().all():
            raise ValueError(
                "It has no column 'id', and its features have no ids. Name a property."
            )
    shapes = [x.get("geometry") and _shape(x["geometry"]) for x in features]
    return gpd.GeoDataFrame(table, geometry=[shape or None for shape in shapes], crs=crs)


def _shape(geometry: dict) -> shapely.Geometry:
    """Positions may have a height in some places only, or a measure after it (RFC 7946, 3.1.1)."""

    def flat(nested: list) -> list:
        return [*map(flat, nested)] if nested and isinstance(nested[0], list) else nested[:2]

    if "geometries" in geometry:
        return shapely.GeometryCollection([*map(_shape, geometry["geometries"])])
    with suppress(TypeError, ValueError, shapely.errors.ShapelyError):
        return shapely.geometry.shape(geometry)
    return shapely.geometry.shape(geometry | {"coordinates": flat(geometry["coordinates"])})


def _plainly_named(path: Path, folder: Path) -> Path:
    """A copy in `folder`, with the files that go with it, such as a shapefile's .dbf."""
    for part in path.parent.iterdir():
        copy = folder / _URL_MARKS.sub("_", part.name)
        if part == path and path.is_dir():
            shutil.copytree(part, copy)
        elif part.is_file() and (part.stem == path.stem or part.name.startswith(f"{path.name}-")):
            shutil.copyfile(part, copy)
    return folder / _URL_MARKS.sub("_", path.name)


def read_stata(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """The codes of the columns in use, with the labels of those that are `wanted`."""
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        names = list(reader.variable_labels())
        table = with_names(reader.read(columns=columns_in_use(names, wanted) or None), names)
        label_sets = reader.value_labels()
    used = [label for name in wanted for label in matches(table, name)] if label_sets else []
    table.attrs[VALUE_LABELS] = {name: _labels(path, table[name]) for name in used}
    return table


def _labels(path: Path, codes: pd.Series) -> dict[float, str]:
    # pandas tells which labels belong to a column only by applying them, which it refuses to do
    # if they repeat. So each is first made unique, in the sets that the reader will apply.
    with pd.read_stata(path, iterator=True) as reader, warnings.catch_warnings(action="ignore"):
        for labels in reader.value_labels().values():
            labels.update({code: f"{code} {text}" for code, text in labels.items()})
        shown = reader.read(columns=[codes.name])[codes.name]
    if not isinstance(shown.dtype, pd.CategoricalDtype):
        return {}
    pairs = zip(codes, shown, strict=True)
    return {code: text.partition(" ")[2] for code, text in pairs if isinstance(text, str)}


def read_sheets(path: Path) -> dict[str, list[NumberedRow]]:
    """The rows of each sheet."""
    with path.open("rb") as file:
        start = file.read(2)
        if not start.startswith((b"PK", b"\xd0\xcf", b"\x09")):
            raise ValueError("It is not an Excel workbook. Give it the ending of its real format.")
        if start != b"PK":  # the old format, whatever the ending says
            book = pd.read_excel(path, None, header=None, dtype=object, keep_default_na=False)
            return {name: [*enumerate(x.to_numpy().tolist(), 1)] for name, x in book.items()}
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            books = [openpyxl.load_workbook(file, True, data_only=x) for x in (True, False)]
            if not books[0].worksheets:
                raise ValueError(
                    'It shows no sheets, as a "Strict Open XML" file does. Save it as an ordinary '
                    "Excel workbook, or as CSV."
                )
            return {
                sheet.title: _rows(sheet, books[1][sheet.title]) for sheet in books[0].worksheets
            }


def _rows(sheet: Any, formulas: Any) -> list[NumberedRow]:
    """`formulas` is the same sheet as it was typed, which is read only if a cell seems empty."""
    for view in (sheet, formulas):
        view.reset_dimensions()  # some programs state them wrongly
    rows = [[_value(cell) for cell in row] for row in sheet.rows]
    if any(UNCOMPUTED in row for row in rows):
        for row, typed in zip(rows, formulas.rows, strict=True):
            pairs = zip(row, typed, strict=True)
            row[:] = [None if x is UNCOMPUTED and c.data_type != "f" else x for x, c in pairs]
    width = max(map(len, rows), default=0)
    return list(enumerate((row + [None] * (width - len(row)) for row in rows), 1))


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":  # such as #DIV/0!
        return None
    if cell.data_type != "n":
        return value
    if value is None:
        return UNCOMPUTED
    shown = cell.number_format or ""
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", shown):  # a quoted % does not scale
        return Percentage(value)
    if re.fullmatch("00+", shown) and value >= 0 and value == int(value):
        return f"{int(value):0{len(shown)}d}"  # a code such as 01001
    return value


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
        with open_raster(name) as file:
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
    name = choose_table(best if sheet is None else list(rows), sheet, "sheet")
    if len(rows) > 1:
        notes.add(f"Read the sheet {name!r}.")
    return table_from_rows(rows[name], wanted, notes)


def _read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """A file, or a folder of parts."""
    import pyarrow.parquet

    schema = pyarrow.parquet.ParquetDataset(path).schema
    shapes = [*json.loads((schema.metadata or {}).get(b"geo", "{}")).get("columns", ())]
    used = [*dict.fromkeys(columns_in_use(schema.names, wanted) + shapes)]
    table = (gpd.read_parquet if shapes else pd.read_parquet)(path, columns=used)
    in_index = [name for name in table.index.names if name is not None and name not in table]
    table = (table.reset_index(in_index) if in_index else table).reset_index(drop=True)
    return with_names(table, [name for name in schema.names if not name.startswith("__")])
