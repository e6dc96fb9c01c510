"""Does `calibrate` give the classical tests their size at fake borders through real data?

python -m tests.studies.calibrate_study [CASE ...] [--runs 200] [--seed 3]

The model behind it was chosen on seeds 1 and 2. A calibrated classical interval does not depend
on the draws, so each run makes few, and the predicted size is their mean over the runs.
"""

import argparse
from functools import cache
from unittest.mock import patch

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import georddjax as gx
from georddjax.checks import calibration
from tests.studies import no_jump, varying_effects
from tests.support.cases import data_path

TABLES = {"lucas": "Lucas County", "nyc": "NYC homes, log", "counties": "US counties"}
RASTERS = ("nightlights", "treecover", "forestloss", "temperature")
METHODS = ["polynomial", "local_linear"]
CASES = [
    *TABLES,
    *RASTERS,
    *(f"{x}:{way}" for way in ("clusters", "effects") for x in ("lucas", "temperature")),
    "nightlights:large",
    "treecover:large",
    "lucas:large",
    "lucas:noise",
]


@cache
def tables():
    return no_jump.real_sets(data_path("nyc").parent)


def fake_border(name, rng, n):
    """The coordinates, whose second is the signed distance, and the outcome of n units."""
    if name in TABLES:
        return no_jump.fake_border(tables()[TABLES[name]], rng, n)[:2]
    while True:  # until most of the square has data, and its outcome varies
        half = np.sqrt(n) * (rng.choice([0.6, 1.5]) if n < 5000 else 0.6)
        coords, y = varying_effects.around_a_cell(data_path("nyc").parent, name, rng, (half, half))
        if len(y) > max(n, 3.2 * half**2):
            rows = rng.choice(len(y), n, replace=False)
            if np.sum(y[rows] != np.median(y[rows])) >= n / 20:
                return coords[rows], y[rows] / y[rows].std()


def one_run(case, rng, methods):
    """The rows of `calibrate`. Clusters and fixed effects are patches of the map, with shocks."""
    name, _, way = case.partition(":")
    coords, y = fake_border(name, rng, {"large": 20_000, "effects": 1500}.get(way, 500))
    count = {"clusters": 40, "effects": 200}.get(way, 1)
    block = KDTree(rng.permutation(coords)[:count]).query(coords)[1]
    y = rng.normal(size=len(y)) if way == "noise" else y + rng.normal(0, 0.5, count)[block]
    columns = {"y": y, "signed": coords[:, 1], "patch": block}
    table = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*coords.T))
    options = {"clusters": {"cluster": "patch"}, "effects": {"absorb": ["patch"]}}.get(way, {})
    design = gx.Design.from_distance(table, "signed", planar=True)
    windows = [None, np.median(abs(coords[:, 1]))]
    comparison = gx.compare(design, "y", methods=methods, windows=windows, **options)
    draws = 20 if "robust" in methods else 2 if way == "large" else 8
    with patch.object(calibration, "_FEWEST_DRAWS", 1):
        rows = comparison.calibrate(draws, seed=int(rng.integers(10**6)))
    return rows.assign(window=np.where(rows["window"].isna(), "none", "nearer half"))


def study(case, runs, seed, methods=METHODS):
    rng = np.random.default_rng([seed, *case.encode()])
    rows = pd.concat([one_run(case, rng, methods) for _ in range(runs)], ignore_index=True)
    rows = rows.dropna(subset="sd")
    judged = {
        "usual": rows["usual_p_value"] < 0.05,
        "predicted": rows["size"],
        "calibrated": rows["p_value"] < 0.05,
        "length": (rows["upper"] - rows["lower"]) / (rows["usual_upper"] - rows["usual_lower"]),
    }
    by_method = pd.DataFrame(judged).astype(float).groupby([rows["method"], rows["window"]])
    summary = by_method.agg(dict.fromkeys(judged, "mean") | {"length": "median"})
    return summary.assign(runs=by_method.size())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument(
        "--runs", type=int, default=200, help="half as many for a case with a colon"
    )
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    given = parser.parse_args()
    for case in given.cases:
        summary = study(case, given.runs // (1 + (":" in case)), given.seed, methods=given.methods)
        print(case, summary.round(3).to_string(), sep="\n", flush=True)
