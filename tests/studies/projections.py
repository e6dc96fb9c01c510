"""Does the map's projection move the robust estimate, and is a placebo as sharp as a real border?

python -m tests.studies.projections DATA_DIR [--angles 12]
"""

import argparse
from pathlib import Path

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

import georddjax as gx
from tests.studies import no_jump

jax.config.update("jax_enable_x64", True)
# Equal-area for the United States, Oregon's state plane in feet, UTM, and longitude and latitude.
PROJECTIONS = (5070, 2913, 26910, 4326)


def portland(folder, angles):
    """Tree canopy in grade C against grade B, on the map turned and then in other projections."""
    cells = pd.read_csv(folder / "pixels.csv").query("grade in ['B', 'C']")
    cells = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=5070)
    layers = cells, gpd.read_file(folder / "zones.geojson").to_crs(5070)
    centre, found = tuple(cells[["x", "y"]].mean()), {}
    maps = [(5070, x) for x in np.arange(angles) * 180 / angles] + [(x, 0) for x in PROJECTIONS[1:]]
    for crs, angle in maps:
        turned = [x.set_geometry(x.rotate(angle, origin=centre)).to_crs(crs) for x in layers]
        design = gx.Design.from_regions(*turned, "grade", "C", "B")
        found[crs, angle] = gx.estimate(design, "canopy").robust
    table = pd.DataFrame(found).T.rename_axis(["EPSG", "angle"])
    print(table.round(3))
    print(f"The estimates span {np.ptp(table['mean']) / table['sd'].mean():.2f} sd.")


def lucas(path, angles):
    """Each placebo's sd over that of `robust_late` on the same line."""
    sales = pd.read_csv(path)
    units = gx.Units(sales[["x", "y"]].to_numpy(float), sales["log_price"].to_numpy())
    splits = gx.geometry.placebo_splits(units.coords, np.arange(angles) * 180 / angles, 2)
    sds = []
    for treated, (start, end) in zip(splits.treated, splits.sentinels, strict=True):
        across = np.array([[0, -1], [1, 0]]) @ (end - start) / np.linalg.norm(end - start)
        signed = np.where(treated, 1, -1) * np.maximum(abs((units.coords - start) @ across), 1e-9)
        case = no_jump.Case(units.coords, units.y, signed, None)
        sds.append(gx.robust_late(*no_jump.sides(case, case.y)).sd)
    ratios = np.asarray(gx.robust_placebo(units, splits).sd) / sds
    print(f"A placebo's sd is {ratios.min():.2f} to {ratios.max():.2f} times a real border's.")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of portland/ and lucas/")
parser.add_argument("--angles", type=int, default=12)
options = parser.parse_args()
portland(options.data_dir / "portland", options.angles)
lucas(options.data_dir / "lucas/sales.csv", options.angles)
