"""Minimum wages and teen employment across state lines (data of Callaway and Sant'Anna 2021).

python examples/minimum_wage.py DATA_DIR
"""

import argparse
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of minimum_wage/")
folder = parser.parse_args().data_dir / "minimum_wage"

table = pd.read_csv(folder / "counties.csv")
places = gpd.points_from_xy(table["longitude"], table["latitude"], crs=4326)
counties = gpd.GeoDataFrame(table, geometry=places)
counties["log_employment"] = np.log(counties["teen_employment"])
states = gpd.read_file(folder / "states.geojson")

panel = {"period": "year", "start": "first_rise", "unit_id": "county"}
found = gx.estimate_borders(counties, states, "state", "log_employment", **panel)
print(found)
found.plot().savefig("minimum_wage.png", dpi=100)
