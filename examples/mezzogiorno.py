"""When methods disagree: votes for state intervention, and Italy's Cassa per il Mezzogiorno.

python examples/mezzogiorno.py DATA_DIR

The regressions are those of Albanese, de Blasio and Incoronato (2024), within 47 km of the border.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder that holds mezzogiorno/")
table = pd.read_csv(parser.parse_args().data_dir / "mezzogiorno/municipalities.csv")
towns = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["lon"], table["lat"], crs=4326))


def compare(rows, *effects, **options):
    design = gx.Design.from_distance(rows, "km", "casmez")
    effects = ["segm3", "codprov_istat", *effects]
    return gx.compare(
        design, "index_stateint", windows=47, absorb=effects, drop_missing=True, **options
    )


for name, rows, effects in (
    ("All years", towns, ["year"]),
    ("2013", towns.query("year == 2013"), []),
):
    (row,) = compare(
        rows, *effects, covariates="km", methods="polynomial", degree=0
    ).table.itertuples()
    print(f"{name}, as published: {row.mean:.2f} ({row.sd:.2f})")

by_year = compare(towns, methods="polynomial", by="year", cluster="codistat")
print(f"The same jump in every year: p = {by_year.differences['p_value'].iloc[0]:.6f}")

comparison = compare(towns.query("year == 2013"))
for row in comparison.calibrate().itertuples():
    print(f"Size of {row.method}: {row.size:.3f}")
print(comparison)
comparison.plot_calibration().savefig("mezzogiorno.png", dpi=110)
