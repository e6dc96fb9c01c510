"""The formats that GDAL reads."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely

from georddjax._support.messages import listed
from georddjax.files.headers import choose, in_use, matches, with_names

_URL_MARKS = re.compile("[!;]")  # at which pyogrio cuts a path, taking it for a URL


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
    layer = choose(list(spatial["name"]), layer, "layer")
    about = pyogrio.read_info(path, layer=layer, encoding=encoding)
    if about["driver"] == "GeoJSON":
        with suppress(json.JSONDecodeError, UnicodeDecodeError):  # GDAL forgives more
            return _read_geojson(path, wanted, about["crs"])
    used = in_use(about["fields"], wanted)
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
