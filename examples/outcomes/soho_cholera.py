"""Cholera and rents in the Broad Street pump's catchment (Ambrus, Field and Gonzalez 2020).

python examples/outcomes/soho_cholera.py DATA_DIR

The outbreak was in 1854. The published jumps in log rent are −0.041 in 1853 and −0.119 in 1864.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of soho/")
folder = parser.parse_args().data_dir / "soho"

houses = pd.read_csv(folder / "houses.csv").query("inconsistent_distance == 0")
catchment = gpd.read_file(folder / "catchment.geojson").assign(name="catchment")


def inside_and_outside(table):
    places = gpd.points_from_xy(table["x"], table["y"], crs=27700)
    points = gpd.GeoDataFrame(table, geometry=places)
    return gx.Design.from_regions(points, catchment, "name", treated="catchment")


deaths = gx.estimate(inside_and_outside(houses), "deaths", family="poisson", drop_missing=True)
print(deaths.summary(), end="\n\n")
print("Density test:", *deaths.density_test().round(3))

years = pd.wide_to_long(houses, "log_rent", "id", "year", sep="_").reset_index()
rents = gx.estimate(
    inside_and_outside(years),
    "log_rent",
    period="year",
    start=1864,
    unit_id="id",
    drop_missing=True,
)
print(rents.summary())
