"""Four published estimates, each from a column of distances, with the robust one beside it.

python examples/replications.py DATA_DIR

Mobile coverage and election fraud (Gonzalez 2021), religion and the taste for leisure (Basten and
Betz 2013), rents around the Broad Street pump (Ambrus, Field and Gonzalez 2020), and night lights
in homelands that a national border splits (Michalopoulos and Papaioannou 2014).
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of all four data sets")
folder = parser.parse_args().data_dir
OPTIONS = {"methods": ["polynomial", "robust"], "drop_missing": True}


def read(name):
    table = pd.read_csv(folder / name)
    places = gpd.points_from_xy(table["longitude"], table["latitude"], crs=4326)
    return gpd.GeoDataFrame(table, geometry=places)


def show(name, found):
    """The paper's window comes first."""
    print(found, end="\n\n")
    for row in found.table.drop_duplicates(["outcome", "group", "method"]).itertuples():
        print(f"{name or row.outcome}, {row.group}: {row.method} {row.mean:.4f} ({row.sd:.4f})")
    print()


design = gx.Design.from_distance(read("afghanistan/centres.csv"), "distance_km", "covered")
options = OPTIONS | {"by": "region", "segments": "segment", "family": "binomial"}
show("Afghanistan", gx.compare(design, "any_fraud", windows=[7.278, None], **options))

design = gx.Design.from_distance(read("swiss/units.csv"), "distance_km", "vaud")
show("Switzerland", gx.compare(design, "preference_for_leisure", windows=[5, None], **OPTIONS))

houses = read("soho/houses.csv")
controls = ["no_sewer", "old_sewer", *houses.filter(regex="^dist_")]
design = gx.Design.from_distance(houses, "distance_m", "inside")
options = OPTIONS | {"windows": [100], "degree": 2, "polynomial": "unsigned", "cluster": "block"}
show(None, gx.compare(design, ["log_rent_1853", "log_rent_1864"], controls, **options))

design = gx.Design.from_distance(read("africa/pixels.csv"), "distance_km", "better_law")
options = OPTIONS | {"degree": 3, "absorb": ["homeland"], "cluster": ["country", "family"]}
show("Africa", gx.compare(design, "lit", ["log_density", "log_area"], **options))
