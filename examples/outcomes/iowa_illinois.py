"""Did Illinois's stay-at-home order of 21 March 2020 slow COVID-19? (Lyu and Wehby 2020)

python examples/outcomes/iowa_illinois.py DATA_DIR

Iowa gave no such order. The published change in cumulative cases per 10,000 residents, from 15–21
March to 16–20 April, is −4.71 over the 15 border counties. The cases are from JHU CSSE.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path, help="the folder of iowa_illinois/")
folder = parser.parse_args().data_dir / "iowa_illinois"

days = pd.read_csv(folder / "cases.csv", parse_dates=["date"])
days["illinois"], days["residents"] = days["state"] == "Illinois", days["population"] / 1e4
days["cases_per_10000"] = days["cumulative_cases"] / days["residents"]


def analyze(table, outcome, **options):
    places = gpd.points_from_xy(table["longitude"], table["latitude"], crs=4326)
    points, border = (
        gpd.GeoDataFrame(table, geometry=places),
        gpd.read_file(folder / "border.geojson"),
    )
    return gx.analyze(
        gx.Design.from_border(points, border, "illinois"), outcome, None, False, **options
    )


# The paper's comparison. Hardly any county had a case before the order, so there is no lasting
# ratio to remove, and the change is taken as a plain difference.
ends = days[~days["date"].between("2020-03-22", "2020-04-15")]
panel = {"period": "date", "start": "2020-03-22", "unit_id": "fips"}
print(analyze(ends, "cases_per_10000", **panel).summary(), end="\n\n")

last = days[days["date"] == "2020-04-20"]
print(analyze(last, "cumulative_cases", family="poisson", exposure="residents").summary())
analyze(days, "cases_per_10000", **panel).plot_periods().savefig("iowa_illinois.png", dpi=100)
