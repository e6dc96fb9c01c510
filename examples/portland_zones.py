"""Did redlining leave fewer trees? Tree canopy at the borders between Portland's 92 HOLC zones.

python examples/portland_zones.py DATA_DIR

The score runs from 1 for grade A to 4 for grade D. The canopy is from the National Land Cover
Database, and the zones are from Mapping Inequality (Nelson, Winling et al.).
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of portland/")
folder = parser.parse_args().data_dir / "portland"

table, zones = pd.read_csv(folder / "pixels.csv"), gpd.read_file(folder / "zones.geojson")
pixels = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"], crs=5070))
for window in (100, 400):
    found = gx.estimate_borders(pixels, zones, "zone", "canopy", treatment="score", window=window)
    for name, row in (("stacked", found.stacked), ("robust", found.pooled)):
        print(f"Within {window} m, {name}: {row['mean']:.2f} ({row['sd']:.2f})")
found.plot().savefig("portland_zones.png", dpi=100)
