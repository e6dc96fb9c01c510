"""The formats that GDAL reads."""

import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio

from georddjax.files.headers import choose, matches

_URL_MARKS = re.compile("[!;]")  # at which pyogrio cuts a path, taking it for a URL


def read_layer(
    path: Path, wanted: Sequence[str], layer: str | None, encoding: str | None
) -> pd.DataFrame:
    """One layer. Its features' own ids are a column too, if that is `wanted`."""
    path = path.resolve()
    if _URL_MARKS.search(str(path)):
        with tempfile.TemporaryDirectory() as folder:
            copy = _plainly_named(path, Path(folder))
            return read_layer(
                copy, wanted, copy.stem if layer == path.stem != copy.stem else layer, encoding
            )
    layers = gpd.list_layers(path)
    spatial = layers.dropna() if len(layers) > 1 and layer is None else layers
    layer = choose(list(spatial["name"]), layer, "layer")
    about = pyogrio.read_info(path, layer=layer, encoding=encoding)
    is_geojson = about["driver"] == "GeoJSON"
    # GeoJSON has no dates, and GDAL would rewrite ids that look like them.
    options = {"DATE_AS_STRING": "YES"} if is_geojson else {}
    table = gpd.read_file(path, layer=layer, encoding=encoding, fid_as_index=True, **options)
    key = "id" if is_geojson else about["fid_column"]
    if key and any(matches([key], name) and not matches(table, name) for name in wanted):
        table[key] = _feature_ids(path, table.index) if is_geojson else table.index
    return table


def _feature_ids(path: Path, index: pd.Index) -> pd.Series:
    """As the file has them, since GDAL numbers the features that have none."""
    content = json.loads(path.read_bytes())
    ids = [feature.get("id") for feature in content.get("features", [content])]
    if all(value is None for value in ids):
        raise ValueError("It has no column 'id', and its features have no ids. Name a property.")
    return pd.Series(ids, index, object)


def _plainly_named(path: Path, folder: Path) -> Path:
    """A copy in `folder`, with the files that go with it, such as a shapefile's .dbf."""
    for part in path.parent.iterdir():
        copy = folder / _URL_MARKS.sub("_", part.name)
        if part == path and path.is_dir():
            shutil.copytree(part, copy)
        elif part.is_file() and (part.stem == path.stem or part.name.startswith(f"{path.name}-")):
            shutil.copyfile(part, copy)
    return folder / _URL_MARKS.sub("_", path.name)
