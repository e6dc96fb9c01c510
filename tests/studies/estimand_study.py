"""Does the interval hold the mean effect, in each kind of design and for the cliff's averages?

python -m tests.studies.estimand_study [CASE ...] [--runs 100] [--seed 3]

Every effect differs along the border, as in `varying_effects.py`. rdrobust takes part if it is
installed, but not in the averages.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import georddjax as gx
from tests.studies import varying_effects as varying


def points(coords, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*coords.T))


def estimate(coords, columns, **options):
    table, half = points(coords, side=coords[:, 1] > 0, **columns), abs(coords[:, 0]).max()
    design = gx.Design.from_border(
        table, shapely.LineString([(-half, 0), (half, 0)]), "side", planar=True
    )
    return gx.estimate(design, "y", **options)


def judged(name, interval, truth):
    lower, upper = interval
    return {f"{name} covers": lower < truth < upper, f"{name} length": upper - lower}


def beside_rdrobust(found, truth, y, signed, **options):
    row = judged("robust", found[["lower", "upper"]], truth)
    if find_spec("rdrobust"):
        import rdrobust

        peer = rdrobust.rdrobust(y, signed, masspoints="off", **options)
        row |= judged("rdrobust", peer.ci.iloc[2], truth)
    return row


def skewed_levels(rng, n=4000):
    """Units, each one's mean without the policy, and the mean of that along the border."""
    coords, line = varying.along_a_line(rng, n, 40)
    level, on_line = np.split(varying.lognormal(1)(np.vstack([coords, line]), rng), [n])
    return coords, level, on_line.mean()


def panel(rng):
    """Units have lasting factors, the sides a lasting gap, and the policy removes 30%."""
    coords, level, usual = skewed_levels(rng)
    treated, n = coords[:, 1] > 0, len(level)
    level = level * rng.gamma(4, 1 / 4, n)
    before, after = (varying.gamma(rng, level * x) + 0.5 * treated for x in (1, 1 - 0.3 * treated))
    year, unit = np.divmod(np.arange(2 * n), n)
    columns = {"y": np.r_[before, after], "year": year, "unit": unit}
    found = estimate(np.tile(coords, (2, 1)), columns, period="year", start=1, unit_id="unit")
    return beside_rdrobust(found.robust, -0.3 * usual, after - before, coords[:, 1])


def clusters(rng, count=120):
    """Compact clusters, each on one side, multiply the level by a factor with an sd of 0.3."""
    coords, level, usual = skewed_levels(rng)
    located = np.column_stack([coords, 1e6 * (coords[:, 1] > 0)])
    ids = KDTree(rng.choice(located, count, replace=False)).query(located)[1]
    level = level * rng.gamma(11, 1 / 11, count)[ids]
    y = varying.gamma(rng, level * (1 - 0.3 * (coords[:, 1] > 0)))
    found = estimate(coords, {"y": y, "cluster": ids}, cluster="cluster")
    return beside_rdrobust(found.robust, -0.3 * usual, y, coords[:, 1], cluster=ids)


def fuzzy(rng):
    """Uptake rises from 10% to 80%, and removes half."""
    coords, level, usual = skewed_levels(rng)
    took = 1.0 * (rng.random(len(level)) < np.where(coords[:, 1] > 0, 0.8, 0.1))
    y = varying.gamma(rng, level * (1 - 0.5 * took))
    found = estimate(coords, {"y": y, "took": took}, fuzzy="took")
    return beside_rdrobust(found.robust, -0.5 * usual, y, coords[:, 1], fuzzy=took)


def pooled(rng, pairs=16):
    """Pairs of zones that differ in their level and their units. The policy removes 30%."""
    levels, counts = np.exp(rng.normal(size=pairs)), rng.integers(100, 300, pairs)
    pair, west = np.repeat(np.arange(pairs), counts), np.repeat(10.0 * np.arange(pairs), 2)
    coords = rng.uniform([0, -1], [4, 1], (len(pair), 2)) + np.outer(pair, [10, 0])
    y = varying.gamma(rng, levels[pair] * (1 - 0.3 * (coords[:, 1] > 0)))
    policy = np.tile([1, 0], pairs)
    shapes = shapely.box(west, policy - 1, west + 4, policy)
    zones = gpd.GeoDataFrame({"zone": np.arange(2 * pairs), "policy": policy}, geometry=shapes)
    found = gx.estimate_borders(
        points(coords, y=y), zones, "zone", "y", None, "policy", planar=True
    )
    return beside_rdrobust(found.pooled, -0.3 * np.average(levels, weights=counts), y, coords[:, 1])


def averages(name, rng):
    case = varying.SIMULATED[name](rng)
    table = estimate(case.coords, {"y": case.y}).averages()[["lower", "upper"]]
    by_length = 0.5 if name == "crowded" else case.truth
    uniform = judged("uniform", table.loc["uniform"], by_length)
    return uniform | judged("density", table.loc["density"], case.truth)


CASES = {draw.__name__: draw for draw in (panel, clusters, fuzzy, pooled)}
CASES |= {x: partial(averages, x) for x in ("skewed", "hot counts", "hot loss", "crowded")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # a skewed outcome has rows that steer the result
    for name in options.cases or CASES:
        rng = np.random.default_rng([options.seed, *name.encode()])
        runs = pd.DataFrame([CASES[name](rng) for _ in range(options.runs)])
        figures = (f"{x} {runs[x].median() if 'length' in x else runs[x].mean():.3f}" for x in runs)
        print(f"{name}:", ", ".join(figures), flush=True)
