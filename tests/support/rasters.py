"""Small rasters on disk, and the cells near a border by testing every one."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.io import netcdf_file

rasterio = pytest.importorskip("rasterio", reason="needs the extra `rasters`")

CRS, WEST, NORTH, SIZE = "EPSG:32631", 500_000, 5_005_000, 50  # over the simulated city
GRID = rasterio.Affine(SIZE, 0, WEST, 0, -SIZE, NORTH)
NUMBERS = np.arange(100 * 120, dtype="int32").reshape(100, 120)  # each cell holds its own number


def write(path, values=NUMBERS, transform=GRID, crs=CRS, mask=None, tags=None, **settings):
    """`settings` are GDAL's options, or `scales`, `offsets`, `descriptions` and `colorinterp`."""
    values = np.reshape(values, (-1, *np.shape(values)[-2:]))
    names = "scales", "offsets", "descriptions", "colorinterp"
    later = {x: settings.pop(x) for x in names if x in settings}
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    settings |= {"transform": transform, "crs": crs, "dtype": values.dtype}
    with rasterio.open(path, "w", **shape, **settings) as file:
        for name, value in later.items():
            setattr(file, name, value)
        file.write(values)
        if mask is not None:
            file.write_mask(mask)
        for band in file.indexes if tags else ():
            file.update_tags(band, **tags)
    return path


def write_netcdf(path, variables, transform=GRID, time=None, version=1, **attributes):
    """In a classic format, with no CRS. `time` holds that axis's `steps` and its attributes."""
    height, width = next(iter(variables.values())).shape[-2:]
    axes = {
        "y": (transform.f + transform.e * (np.arange(height) + 0.5), "projection_y_coordinate"),
        "x": (transform.c + transform.a * (np.arange(width) + 0.5), "projection_x_coordinate"),
    }
    with netcdf_file(path, "w", version=version) as file:

        def add(name, values, dimensions, about):
            variable = file.createVariable(name, values.dtype, dimensions)
            variable[:] = values
            for key, value in about.items():
                setattr(variable, key, value)

        for name, (values, meaning) in axes.items():
            file.createDimension(name, len(values))
            add(name, values, (name,), {"standard_name": meaning, "units": "m"})
        if time:
            about = {**time}
            file.createDimension("time", len(steps := np.array(about.pop("steps"), float)))
            add("time", steps, ("time",), about)
        for name, values in variables.items():
            add(name, values, ("time", "y", "x")[-values.ndim :], attributes)
    return path


def every_cell(transform=GRID, crs=CRS, shape=NUMBERS.shape):
    """The centres and the outlines of all cells, by rasterio's own arithmetic."""
    rows, columns = np.indices(shape).reshape(2, -1)
    centres, *corners = (
        np.column_stack(rasterio.transform.xy(transform, rows, columns, offset=offset))
        for offset in ("center", "ul", "ur", "lr", "ll")
    )
    shapes = shapely.points(centres), shapely.polygons(np.stack(corners, axis=1))
    return [gpd.GeoSeries(x, crs=crs) for x in shapes]


def near_and_cut(border, edges, window, plane=CRS, **grid):
    """The numbers of the whole cells within a window of lines in a plane; and how many are cut."""
    centres, outlines = (x.to_crs(plane) for x in every_cell(**grid))
    near = centres.distance(border) <= window
    cut = outlines[near].relate_pattern(edges, "T********")
    return cut.index[~cut].tolist(), cut.sum()
