"""Does the pooled interval hold when policies start at different times?

python -m tests.studies.staggered_study [--runs 200] [--seed 3]

The states that never raised their minimum wage get made-up starts, so GEORDDJAX_DATA is needed.
These are the steps of `estimate_borders`, but a border is estimated only once for each pair of
starts.
"""

import argparse
from dataclasses import replace
from functools import cache

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax.design.regions import overlay
from georddjax.methods.method import jumps_table
from georddjax.methods.robust import Robust
from georddjax.options import Options
from georddjax.workflows.borders import pairs, pooling
from georddjax.workflows.borders.pairs import read_study
from tests.support.cases import data_path

COHORTS, LAST = [2003, 2005, 2007, np.inf, np.inf], 2007


def planted(start, year):
    """It grows with time, and is larger in the earlier cohorts."""
    start = np.minimum(start, LAST + 1)
    return (year >= start) * (year - start + 1) * (2009 - start) / 200


def untreated_states():
    table = pd.read_csv(data_path("minimum_wage/counties.csv"))
    places = gpd.points_from_xy(table["longitude"], table["latitude"], crs=4326)
    counties = gpd.GeoDataFrame(table.assign(y=np.log(table["teen_employment"])), geometry=places)
    states = gpd.read_file(data_path("minimum_wage/states.geojson"))
    states = states[states["first_rise"].isna()].assign(first_rise=2005)
    roles = Options("y", period="year", start="first_rise", unit_id="county")
    return read_study(
        overlay(counties, states, "state", None, False), states, "state", roles, None, None
    )


def study(runs, seed):
    base, rng = untreated_states(), np.random.default_rng(seed)
    given, regions = base.read, len(base.read.regions)
    state, year = given.region, base.starts.times[given.row]

    @cache
    def estimated(index, first, second, size):
        border, begins = base.borders[index], np.full(regions, np.inf)
        begins[list(border.pair)] = first, second
        border = replace(border, pair=border.pair[:: 1 if first < second else -1], error=None)
        starts = replace(base.starts, given=list(begins), begins=begins)
        read = given.with_response(values=given.y + size * planted(begins[state], year))
        try:
            border = pairs.with_sample(border, read, starts)
            return pairs.with_estimates(border, Robust(0.95), 0, False)
        except ValueError as reason:
            return replace(border, error=reason)

    def pooled(begins, size):
        borders = [estimated(i, *begins[list(x.pair)], size) for i, x in enumerate(base.borders)]
        correlation = pooling.shared_units(borders, given.layout.coords)
        pool = pooling.Pool.of(replace(base, borders=borders), correlation)
        jumps = jumps_table([x.headline and x.headline.effect for x in borders])
        ends = np.minimum(begins[pool.pairs], LAST + 1)
        effects = [planted(a, np.arange(a, b)).sum() / max(b - a, 1) for a, b in ends]
        return pool.over(jumps), size * pool.weights(jumps) @ effects

    rows = []
    for begins in rng.choice(COHORTS, (runs, regions)):
        (null, _), (found, target) = pooled(begins, 0), pooled(begins, 1)
        covered = found["lower"] < target < found["upper"]
        row = {"rejected": null["p_value"] < 0.05, "covered": covered, "target": target}
        row |= {"error": abs(found["mean"] - target), "length": found["upper"] - found["lower"]}
        rows.append(row | {"power": found["p_value"] < 0.05})
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=3)
    print(*(f"{name} {x:.3f}" for name, x in study(**vars(parser.parse_args())).items()), sep=", ")
