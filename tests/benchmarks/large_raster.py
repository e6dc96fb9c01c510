"""Benchmark of `raster_units`: a million cells from a raster far larger than the window."""

import tempfile
from pathlib import Path

import numpy as np
import shapely

import georddjax as gx
from tests.benchmarks.harness import Peer, compare

SIDE, CELL, TILE = 20_000, 30, 512  # 400 million cells
WEST, NORTH = 200_000, 5_600_000
WINDOW = 23 * CELL


def value(rows, columns):
    return ((rows * 7 + columns * 13) % 251).astype("uint8")


def write(path, side):
    """Every tile is stored, one at a time. The rasters share their north-west corner."""
    import rasterio

    about = {"width": side, "height": side, "count": 1, "dtype": "uint8", "crs": "EPSG:32631"}
    about["transform"] = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    storage = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "compress": "deflate"}
    tiles = {}  # the values repeat, so there are few different ones
    with (
        rasterio.Env(GDAL_CACHEMAX=2**25),
        rasterio.open(path, "w", zlevel=1, **about, **storage) as file,
    ):
        for _, window in file.block_windows():
            rows, columns = (np.arange(*ends) for ends in window.toranges())
            if (corner := int(value(rows[:1], columns[:1])[0])) not in tiles:
                tiles[corner] = value(
                    rows[0] + np.arange(TILE)[:, None], columns[0] + np.arange(TILE)
                )
            file.write(tiles[corner][: len(rows), : len(columns)], 1, window=window)
    return path


def national():
    along = np.linspace(0, SIDE * CELL, 2000)
    south = SIDE * CELL / 2 + 8000 * np.sin(along / 15_000) + 300 * np.sin(along / 900)
    border = shapely.LineString(np.column_stack([WEST + along, NORTH - south]))
    ends = shapely.box(WEST, NORTH - SIDE * CELL, WEST + SIDE * CELL - WINDOW, NORTH)
    border = border.intersection(ends)  # so that both rasters have the same cells in the window

    def read(path, side):
        cells = gx.raster_units({"y": path}, border, WINDOW)
        assert np.array_equal(cells["y"], value(*np.divmod(cells["cell"].to_numpy(), side)))
        return len(cells), cells["y"].sum()

    with tempfile.TemporaryDirectory() as folder:
        wider = round(SIDE * 10**0.5)
        small, large = (write(Path(folder, f"{side}.tif"), side) for side in (SIDE, wider))
        title = f"raster_units, {read(small, SIDE)[0]:,} of {SIDE**2:,} cells"
        peer = Peer("a tenth of the area", lambda: read(small, SIDE), 1 / 2, 0, tune_threads=False)
        compare(title, lambda: read(small, SIDE), [], gigabytes=1.5)
        compare(f"the same of {wider**2:,}", lambda: read(large, wider), [peer], 3, gigabytes=1.5)


BENCHMARKS = {"raster": national}
