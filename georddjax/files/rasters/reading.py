"""One raster file: its grid, its bands, and their values at some of its cells."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from pyproj import CRS, Transformer

from georddjax._support.inputs import FILL_VALUES
from georddjax._support.messages import Message, listed, option, suggestion
from georddjax._support.progress import progress_bar
from georddjax.files.formats import check_exists

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

Band = int | str | None  # its number from 1, or its description; None if it is the only one

_CACHE_BYTES = 32 * 2**20  # GDAL would keep the blocks that it read, up to 5% of all memory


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

    @property
    def name(self) -> str:
        """The file's, for messages."""
        return os.path.basename(self.path)

    def band(self, wanted: Band) -> int:
        """The number of a band."""
        if wanted is None and len(self.bands) > 1:
            raise ValueError(
                f"{self.name} has {len(self.bands)} bands: {listed(self.bands.values())}. Choose "
                "one by its number or its name, as in "
                + Message(f'("{self.name}", 1).', f"--raster NAME={self.name}:1.")
            )
        named = [n for n, name in self.bands.items() if wanted is None or name == str(wanted)]
        numbered = [n for n in self.bands if str(n) == str(wanted)]
        found = named or numbered if isinstance(wanted, str) else numbered or named
        if len(found) != 1:
            problem = "several bands named" if found else "no band"
            raise ValueError(
                f"{self.name} has {problem} {wanted!r}. {suggestion(wanted, self.bands.values())}"
            )
        return found[0]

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


@dataclass(frozen=True)
class Values:
    """Some bands at n cells, in the unit that the file's scale and offset give."""

    by_band: dict[int, np.ndarray]  # (n,) floats, which are NaN where there are no data
    scalings: dict[int, tuple[float, float]]  # the scale and the offset, of bands that have them


def describe(path: str | os.PathLike[str], crs: CRS | None = None) -> Raster:
    """Read a file's header. `crs` is for a file that has none."""
    path = os.path.expanduser(path)
    with _opened(path) as file:
        colours = [colour.name for colour in file.colorinterp]
        bands = {
            number: description or str(number)
            for number, description, colour in zip(
                file.indexes, file.descriptions, colours, strict=True
            )
            if colour != "alpha"
        }
        if not bands:
            raise ValueError(f"{path} holds several rasters. Give one: {listed(file.subdatasets)}.")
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
        grid = file.width, file.height, tuple(file.transform)[:6]
        return Raster(path, used, *grid, bands, own is not None)


def read(
    raster: Raster, bands: Sequence[int], positions: np.ndarray, progress: bool | None
) -> Values:
    """At the cells that hold these positions (n, 2). Each block that has any is read once."""
    is_inside = np.all((positions >= 0) & (positions < [raster.width, raster.height]), axis=1)
    inside = np.flatnonzero(is_inside)
    columns, rows = positions[inside].astype(int).T
    values = np.full((len(bands), len(positions)), np.nan)
    with _opened(raster.path) as file:
        block_rows, block_columns = file.block_shapes[bands[0] - 1]
        block = rows // block_rows * raster.width + columns // block_columns
        order = np.argsort(block, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if len(order) else []
        with progress_bar(f"Reading {raster.name}", len(blocks), progress) as bar:
            for own in blocks:
                values[:, inside[own]] = _read_block(file, bands, rows[own], columns[own])
                bar.update()
        scalings = {band: (file.scales[band - 1], file.offsets[band - 1]) for band in bands}
    values[np.abs(values) >= FILL_VALUES] = np.nan
    for row, (scale, offset) in zip(values, scalings.values(), strict=True):
        row[:] = row * scale + offset
    changed = {band: scaling for band, scaling in scalings.items() if scaling != (1, 0)}
    return Values(dict(zip(bands, values, strict=True)), changed)


def _read_block(
    file: "DatasetReader", bands: Sequence[int], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    top, left = int(rows.min()), int(columns.min())
    window = (top, int(rows.max()) + 1), (left, int(columns.max()) + 1)
    cells = np.s_[:, rows - top, columns - left]
    values = file.read(list(bands), window=window)[cells]
    is_missing = file.read_masks(list(bands), window=window)[cells] == 0
    # A file that has a mask and a no-data value shows only the mask.
    for missing, stored, band in zip(is_missing, values, bands, strict=True):
        if (no_data := file.nodatavals[band - 1]) is not None:
            missing |= stored.astype(float) == no_data
    return np.where(is_missing, np.nan, values.astype(float))


@contextmanager
def _opened(path: str) -> Iterator["DatasetReader"]:
    rasterio = _rasterio()
    if not path.startswith("/vsi") and ":" not in path[2:]:  # GDAL has names of its own
        _check_path(Path(path))
    try:
        with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                yield file
    except rasterio.errors.RasterioError as error:
        raise ValueError(
            f"Cannot read {path} as a raster: it is damaged, or of another format. Download or "
            f"export it again, as a GeoTIFF. ({error.__cause__ or error})"
        ) from None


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


@lru_cache(maxsize=8)
def _between(source: CRS, target: CRS) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)
