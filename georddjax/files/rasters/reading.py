"""One raster file through GDAL: whether it is whole, its grid, and its values at some cells."""

import os
import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pyproj import CRS, Transformer
from scipy.io import netcdf_file

from georddjax._support.messages import Message, listed, option, progress_bar, suggestion
from georddjax.files.rasters.declared import Coding, alpha_band, band_times, coding_of

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_GDAL = {
    "GDAL_CACHEMAX": 32 * 2**20,  # it would keep the blocks that it read, up to 5% of all memory
    "GDAL_ONE_BIG_READ": "NO",  # read row by row, a file of raw values that ends early is an error
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # likewise
}
_PCRASTER_HEADER = 256
Band = int | str | None  # its number from 1, or its description; None if it is the only one


def is_gdal_name(path: str) -> bool:
    """Such as /vsizip/a.zip/a.tif, or netcdf:a.nc:heat for a variable."""
    return path.startswith("/vsi") or bool(re.match(r"\w\w+:", path))


def check_exists(path: Path) -> None:
    """Refuse a file that is not there, and suggest its neighbours."""
    if not path.exists():
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise ValueError(f"There is no file {path}. {suggestion(path.name, near) if near else ''}")


@contextmanager
def open_raster(path: str, **options: str) -> Iterator["DatasetReader"]:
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
    with open_raster(os.path.expanduser(path)) as file:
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


@dataclass(frozen=True)
class Raster:
    """What a file says of itself. A position is a column and a row, from the grid's corner."""

    path: str
    crs: CRS
    width: int
    height: int
    transform: tuple[float, ...]  # the six numbers of the affine map from positions to the CRS
    bands: dict[int, str]  # by number, each one's description, or else its number as text
    has_own_crs: bool
    driver: str
    dtypes: dict[int, str]
    codings: dict[int, Coding]
    times: dict[int, str]  # of the bands, if the file has an axis of time
    alpha: int | None  # the band that hides cells, which is not among the `bands`
    has_false_alpha: bool  # a band of data that is labelled so

    @property
    def name(self) -> str:
        """The file's, for messages."""
        return os.path.basename(self.path)

    def band(self, wanted: Band) -> int:
        """The number of a band."""
        if wanted is None and len(self.bands) > 1:
            given = shlex.quote(self.path)
            raise ValueError(
                f"{self.name} has {len(self.bands)} bands: {listed(self.bands.values())}. Choose "
                "one by its number or its name, as in "
                + Message(f"({self.path!r}, 1).", f"{given} --layer 1, or --raster NAME={given}:1.")
            )
        named = [n for n, name in self.bands.items() if wanted is None or name == str(wanted)]
        named = named or [n for n, time in self.times.items() if time == str(wanted)]
        numbered = [n for n in self.bands if str(n) == str(wanted)]
        matches = named or numbered if isinstance(wanted, str) else numbered or named
        if len(matches) != 1:
            problem = "several bands named" if matches else "no band"
            raise ValueError(
                f"{self.name} has {problem} {wanted!r}. {suggestion(wanted, self.bands.values())}"
            )
        return matches[0]

    def has_grid_of(self, other: "Raster") -> bool:
        """Whether its cells are the other's, though it may have more or fewer of them."""
        corners = np.array([[0, 0], [other.width, 0], [0, other.height]], float)
        moved = self.positions(other.coords(corners, self.crs)) - corners
        return bool(np.isfinite(moved).all() and np.allclose(moved, moved[0].round(), 0, 1e-3))

    def coords(self, positions: np.ndarray, crs: CRS | None = None) -> np.ndarray:
        """(n, 2) of positions, in its own CRS or in another."""
        affine = np.reshape(self.transform, (2, 3))
        coords = positions @ affine[:, :2].T + affine[:, 2]
        if crs is None or crs == self.crs:
            return coords
        return np.column_stack(_between(self.crs, crs).transform(*coords.T))

    def cell_width(self, position: np.ndarray, crs: CRS | None) -> float:
        """The root of the area of the cell at a position (2,), as measured in a CRS."""
        corner, *others = self.coords(position + np.array([[0, 0], [1, 0], [0, 1]]), crs)
        return float(abs(np.linalg.det(others - corner)) ** 0.5)

    def positions(self, coords: np.ndarray) -> np.ndarray:
        """(n, 2) of points in its own CRS. They are NaN for a point that is not finite."""
        affine = np.reshape(self.transform, (2, 3))
        coords = np.where(np.isfinite(coords), coords, np.nan)
        if self.crs.is_geographic:  # its longitudes may run from 0° to 360°
            middle = self.coords(np.array([self.width, self.height]) / 2)[0]
            coords[:, 0] -= 360 * np.round((coords[:, 0] - middle) / 360)
        return (coords - affine[:, 2]) @ np.linalg.inv(affine[:, :2]).T


class Stored(NamedTuple):
    """Some bands at n cells, as the file holds them."""

    by_band: dict[int, np.ndarray]  # (n,) floats, which are NaN where a cell is hidden or outside
    is_inside: np.ndarray  # (n,) the raster's extent


def describe(path: str | os.PathLike[str], crs: CRS | None = None) -> Raster:
    """Read a file's header. `crs` is for a file that has none."""
    path = os.path.expanduser(path)
    with open_raster(path) as file:
        if not file.count:
            names = [*variables(path)] or ["NAME"]
            raise ValueError(
                f"{path} holds several rasters: {listed(names)}. Choose one, as in "
                + Message(
                    f'("{path}", "{names[0]}").',
                    f"--layer {names[0]}, or --raster NAME={path}:{names[0]}.",
                )
            )
        check_whole(file)
        if any("complex" in kind for kind in file.dtypes):
            raise ValueError(f"{path} holds complex numbers. Save their amplitude as a raster.")
        if file.transform.is_identity or file.transform.is_degenerate:
            raise ValueError(
                f"{path} has no CRS and grid that say where its cells lie. Put its world file "
                "beside it, or export it as a GeoTIFF from a GIS."
            )
        own = CRS.from_wkt(file.crs.to_wkt()) if file.crs else None
        own = own if own is not None and own.geodetic_crs is not None else None
        if (used := own or crs) is None:
            raise ValueError(
                f"{path} has no CRS, so it cannot be laid over the map. Give the one that it is "
                "in, as in " + option("crs", "EPSG:4326") + "."
            )
        alpha = alpha_band(file)
        numbers = [number for number in file.indexes if number != alpha]
        return Raster(
            path=path,
            crs=used,
            width=file.width,
            height=file.height,
            transform=tuple(file.transform)[:6],
            bands={n: file.descriptions[n - 1] or str(n) for n in numbers},
            has_own_crs=own is not None,
            driver=file.driver,
            dtypes=dict(zip(file.indexes, file.dtypes, strict=True)),
            codings={n: coding_of(file, n) for n in numbers},
            times=band_times(file),
            alpha=alpha,
            has_false_alpha=alpha is None and any(x.name == "alpha" for x in file.colorinterp),
        )


def read_bands(
    raster: Raster, bands: Sequence[int], positions: np.ndarray, progress: bool | None, whole: bool
) -> Stored:
    """At the cells that hold these positions (n, 2). Each block that has any is read once.

    If `whole`, GDAL keeps the numbers that a NetCDF file declares out of range.
    """
    options = {"HONOUR_VALID_RANGE": "NO"} if whole and raster.driver == "netCDF" else {}
    is_inside = np.all((positions >= 0) & (positions < [raster.width, raster.height]), axis=1)
    inside = np.flatnonzero(is_inside)
    columns, rows = positions[inside].astype(int).T
    values = np.full((len(bands), len(positions)), np.nan)
    with open_raster(raster.path, **options) as file:
        block_rows, block_columns = file.block_shapes[bands[0] - 1]
        block = rows // block_rows * raster.width + columns // block_columns
        order = np.argsort(block, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if len(order) else []
        with progress_bar(f"Reading {raster.name}", len(blocks), progress) as bar:
            for own in blocks:
                values[:, inside[own]] = _read_block(
                    file, bands, raster.alpha, rows[own], columns[own]
                )
                bar.update()
    return Stored(dict(zip(bands, values, strict=True)), is_inside)


def _read_block(
    file: "DatasetReader",
    bands: Sequence[int],
    alpha: int | None,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    top, left = int(rows.min()), int(columns.min())
    window = (top, int(rows.max()) + 1), (left, int(columns.max()) + 1)
    cells, masks = (rows - top, columns - left), file.mask_flag_enums
    values = np.array([file.read(band, window=window)[cells] for band in bands], float)
    for own, band in zip(values, bands, strict=True):
        # Where a file has no mask of its own, GDAL makes one from its no-data value or alpha band.
        if not {flag.name for flag in masks[band - 1]} & {"all_valid", "nodata", "alpha"}:
            own[file.read_masks(band, window=window)[cells] == 0] = np.nan
    if alpha is not None:
        values[:, ~(file.read(alpha, window=window)[cells] > 0)] = np.nan
    return values


@lru_cache(maxsize=8)
def _between(source: CRS, target: CRS) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)
