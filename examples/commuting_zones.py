"""Does the link between single motherhood and upward mobility vary across the United States?

python examples/commuting_zones.py DATA_DIR

DATA_DIR holds `commuting_zones.csv` (Chetty, Hendren, Kline and Saez 2014), itself or in a folder
`chetty`.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path)
folder = parser.parse_args().data_dir
folder = folder / "chetty" if (folder / "chetty").is_dir() else folder

zones = pd.read_csv(folder / "commuting_zones.csv").query("state not in ['AK', 'HI']")
zones = gpd.GeoDataFrame(zones, geometry=gpd.points_from_xy(zones.lon, zones.lat), crs="EPSG:4326")

result = gx.svp.analyze(zones, outcome="am", regressor="fracsm", drop_missing=True)
print(result.summary())
result.plot().savefig("commuting_zones.png", dpi=130)
