"""Open a raster through GDAL, which reads the missing part of a file that was cut short as 0."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy.io import netcdf_file

from georddjax._support.messages import Message, suggestion

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_GDAL = {
    "GDAL_CACHEMAX": 32 * 2**20,  # it would keep the blocks that it read, up to 5% of all memory
    "GDAL_ONE_BIG_READ": "NO",  # read row by row, a file of raw values that ends early is an error
}
_PCRASTER_HEADER = 256


def is_gdal_name(path: str) -> bool:
    """Such as /vsizip/a.zip/a.tif, or netcdf:a.nc:heat for a variable."""
    return path.startswith("/vsi") or bool(re.match(r"\w\w+:", path))


def check_exists(path: Path) -> None:
    """Refuse a file that is not there, and suggest its neighbours."""
    if not path.exists():
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise ValueError(f"There is no file {path}. {suggestion(path.name, near) if near else ''}")


@contextmanager
def opened(path: str, **options: str) -> Iterator["DatasetReader"]:
    """`options` are those of the file's driver."""
    rasterio = _rasterio()
    if not is_gdal_name(path):
        _check_path(Path(path))
    try:
        with warnings.catch_warnings(), rasterio.Env(**_GDAL):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, **options) as file:
                yield file
    except rasterio.errors.RasterioError as error:
        raise ValueError(
            f"Cannot read {path} as a raster: it is damaged, or of another format. Download or "
            f"export it again, as a GeoTIFF. ({error.__cause__ or error})"
        ) from None


def variables(path: str) -> dict[str, str]:
    """GDAL's name for each raster of a file that holds several, as a NetCDF file may."""
    with opened(os.path.expanduser(path)) as file:
        return {} if file.count else {re.split("[:/]", x)[-1]: x for x in file.subdatasets}


def check_whole(file: "DatasetReader") -> None:
    """Refuse a file that was cut short, in the formats for which GDAL does not."""
    if not file.files or not os.path.isfile(path := file.files[0]):
        return
    values = file.width * file.height * sum(np.dtype(kind).itemsize for kind in file.dtypes)
    envi = file.tags(ns="ENVI")
    if file.driver == "ENVI" and envi.get("file_compression", "0") == "0":
        is_whole = os.path.getsize(path) >= values + int(envi.get("header_offset", 0))
    elif file.driver == "PCRaster":
        is_whole = os.path.getsize(path) >= values + _PCRASTER_HEADER
    else:
        is_whole = file.driver != "netCDF" or _is_whole_netcdf(path, values)
    if not is_whole:
        raise ValueError(
            f"{path} is damaged: it is shorter than its header says, so its last cells would be "
            "read as 0. Download or export it again."
        )


def _is_whole_netcdf(path: str, least: int) -> bool:
    with open(path, "rb") as stream:
        version = stream.read(4)
        if version not in (b"CDF\x01", b"CDF\x02"):  # HDF5, under version 4, checks its own length
            return not version.startswith(b"CDF") or os.path.getsize(path) >= least
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            netcdf_file(path).close()  # it maps each variable to its place, and reads none
        except ValueError:
            return False
    return True


def _check_path(path: Path) -> None:
    if not path.exists() and (field := re.search(r"{(.+?)}", str(path))):
        raise ValueError(
            f"There is no file {path}. For a file in each period, give "
            + Message('a dict, as in {2010: "a.tif", 2020: "b.tif"}.', f"--period {field[1]}.")
        )
    check_exists(path)
    if path.suffix.lower() == ".zip":
        raise ValueError(f"{path} is an archive. Unzip it, and give the raster that it holds.")


def _rasterio() -> ModuleType:
    try:
        import rasterio
    except ImportError as error:
        raise ImportError(
            'Reading a raster needs rasterio, from the extra "rasters": pip install ".[rasters]" '
            f"or pip install rasterio ({error})"
        ) from None
    return rasterio
