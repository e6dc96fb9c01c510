"""How often the robust interval covers beside many fixed effects, or two ways of clustering.

python -m tests.studies.effects_study [--runs 100] [--seed 1000] [CASE ...]

The outcome is a smooth field, a ramp across the border, noise with an sd of 0.5, and a jump of 0.5.
A level's effect is standard normal, plus twice the share of its units that are treated.
"""

import argparse

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

import georddjax as gx

JUMP = 0.5


def town(rng, n, length=1):
    """A table of units on [−length, length] × [−1, 1] km, with the north treated."""
    coords = rng.uniform(-1, 1, (n, 2)) * [length, 1]
    waves = np.cos(coords @ rng.normal(0, 3, (2, 100)) + rng.uniform(0, 7, 100))
    y = JUMP * (coords[:, 1] > 0) + 0.5 * np.tanh(2.5 * coords[:, 1]) + rng.normal(0, 0.5, n)
    table = {"y": y + 0.5 * np.sqrt(2 / 100) * waves.sum(axis=1), "x": coords[:, 0]}
    places = gpd.points_from_xy(*(1e3 * coords + 5e5).T)
    return gpd.GeoDataFrame(table | {"north": coords[:, 1]}, geometry=places, crs=32618)


def design_of(table):
    boxes = shapely.box(4e5, [5e5, 4.99e5], 6e5, [5.01e5, 5e5])
    regions = gpd.GeoDataFrame({"name": ["north", "south"]}, geometry=boxes, crs=32618)
    return gx.Design.from_regions(table, regions, "name", "north", "south")


def groups(rng, table, kind, count):
    """Levels that are scattered, are strips across the border, or are compact patches."""
    if kind == "scattered":
        return rng.integers(count, size=len(table))
    if kind == "strips":
        return ((table["x"].rank() - 1) * count // len(table)).to_numpy(int)
    coords = table[["x", "north"]].to_numpy()
    return KDTree(rng.uniform(coords.min(axis=0), coords.max(axis=0), (count, 2))).query(coords)[1]


def with_effects(rng, n, *sets, length=1):
    table, names = town(rng, n, length), [f"level_{i}" for i in range(len(sets))]
    for name, (kind, count) in zip(names, sets, strict=True):
        table[name] = groups(rng, table, kind, count)
        treated = (table["north"] > 0).groupby(table[name]).transform("mean")
        table["y"] += rng.normal(size=count)[table[name]] + 2 * treated
    return table, {"absorb": names}


def with_shocks(rng, n, *ways):
    """Each way has a kind, a count and an sd. No cluster spans the border."""
    table, names = town(rng, n), ["one", "other"]
    for name, (kind, count, sd) in zip(names, ways, strict=True):
        table[name] = 2 * groups(rng, table, kind, count // 2) + (table["north"] > 0)
        table["y"] += rng.normal(0, sd, count)[table[name]]
    return table, {"cluster": names}


def case(make, n, *arguments, **options):
    return lambda rng: make(rng, n, *arguments, **options)


CASES = {
    "scattered": case(with_effects, 3000, ("scattered", 1000)),
    "strips": case(with_effects, 3000, ("strips", 1000)),
    "patches": case(with_effects, 3000, ("patches", 1000)),
    "long": case(with_effects, 3000, ("strips", 1000), ("scattered", 20), length=20),
    "large": case(with_effects, 30_000, ("patches", 1000)),
    "two-way": case(with_shocks, 400, ("scattered", 20, 0.5), ("scattered", 12, 0.5)),
    "uneven": case(with_shocks, 1000, ("patches", 40, 0.2), ("scattered", 10, 1.0)),
    "many": case(with_shocks, 1500, ("patches", 400, 0.5), ("scattered", 12, 0.5)),
}


def study(name, runs, seed):
    """The coverage, the sd of the estimates, and their mean posterior sd."""
    rows = []
    for run in range(runs):
        table, options = CASES[name](np.random.default_rng([seed, run]))
        rows.append(gx.estimate(design_of(table), "y", **options).robust)
    mean, sd, lower, upper, _ = np.transpose(rows)
    return np.mean((lower < JUMP) & (upper > JUMP)), mean.std(), sd.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES], help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.cases:
        found = study(name, arguments.runs, arguments.seed)
        print("{}: covers {:.2f}, sd {:.3f}, claimed {:.3f}".format(name, *found), flush=True)
