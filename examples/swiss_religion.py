"""Does Protestantism lower the taste for leisure? A fuzzy design (Basten and Betz 2013).

python examples/swiss_religion.py DATA_DIR

Vaud became Protestant and Fribourg stayed Catholic, but neither wholly. The published effect, from
local lines within 5 km of their border, is −13.46.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of swiss/, or that folder itself")
folder = parser.parse_args().data_dir
folder = folder / "swiss" if (folder / "swiss").is_dir() else folder

table = pd.read_csv(folder / "units.csv")
towns = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"], crs=2056))
# The line lacks one exclave, so the side comes from the column.
design = gx.Design.from_border(towns, gpd.read_file(folder / "border.geojson"), treated="vaud")
result = gx.estimate(design, "preference_for_leisure", fuzzy="share_protestant", drop_missing=True)
print(result.summary())
result.plot().savefig("swiss_religion.png", dpi=100)
