"""Do the intervals of fuzzy, clustered and pooled designs cover?

python -m tests.studies.design_study fuzzy|clusters|pooled [DATA_DIR] [--runs 300] [--seed 3]

The first two use the sine surface of `no_jump.py`. The third needs DATA_DIR, and gives random
scores to the school districts of New York City.
"""

import argparse

import jax
import numpy as np

import georddjax as gx
from tests.studies import no_jump
from tests.support import nyc_data

jax.config.update("jax_enable_x64", True)


def fuzzy(rng, runs):
    """Units with a high noise take part more often, so the plain regression is biased."""
    effect = 1.0
    for first_stage in (0.7, 0.1):
        found = []
        for _ in range(runs):
            case = no_jump.on_a_square(no_jump.sine, rng, n=400)
            noise = rng.normal(size=400)
            keen = jax.scipy.special.ndtr(0.7 * noise + 0.51**0.5 * rng.normal(size=400))
            uptake = 1.0 * (1 - np.asarray(keen) < 0.15 + first_stage * (case.signed > 0))
            sides = no_jump.sides(case, case.y + 0.5 * noise + effect * uptake)
            one = gx.robust_late(*sides, uptake=no_jump.padded(case, uptake))
            found.append([one.lower, one.upper])
        lower, upper = np.array(found).T
        print(
            f"first stage {first_stage}: covered {np.mean((lower < effect) & (effect < upper)):.3f}"
            f", unbounded {np.isinf(upper).mean():.3f}, length {np.median(upper - lower):.2f}"
        )


def clusters(rng, runs):
    """Twelve clusters on each side, spread at random. The noise has an sd of about 0.45."""
    for shock in (0.7, 0.0):
        found = []
        for _ in range(runs):
            case = no_jump.on_a_square(no_jump.sine, rng, n=300)
            member = np.eye(24)[rng.integers(0, 12, 300) + 12 * (case.signed > 0)]
            *sides, distances = no_jump.sides(case, case.y + member @ rng.normal(0, shock, 24))
            pairs = zip(sides, no_jump.padded(case, member), strict=True)
            grouped = [units.replace(clusters=members) for units, members in pairs]
            both = (gx.robust_late(*units, distances) for units in (grouped, sides))
            found.append([[one.p_value, one.upper - one.lower] for one in both])
        p, length = np.array(found).T
        size, without = np.mean(p < 0.05, axis=1)
        print(
            f"shocks of sd {shock}: size {size:.3f}, and without clusters {without:.3f}; "
            f"length ratio {np.median(length[0] / length[1]):.3f}"
        )


def pooled(rng, runs):
    """A planted slope moves each jump by exactly that much, so the borders are estimated once."""
    sales, districts = nyc_data.load(options.data_dir)
    table = gx.estimate_borders(sales, districts, "SchoolDist", "log_price", nyc_data.COVARIATES)
    table = table.effects.dropna(subset="mean")
    ids, pairs = np.unique(table[["treated", "control"]].to_numpy(int), return_inverse=True)
    jumps = table["mean"].to_numpy(float)
    sds = (table["upper"] - table["lower"]).to_numpy(float) / (2 * 1.96)
    scores = {
        "dose": lambda: rng.normal(size=len(ids)),
        "0/1": lambda: rng.integers(0, 2, len(ids)),
    }
    for name, draw in scores.items():
        found = []
        for score in (draw() for _ in range(runs)):
            planted = jumps + 0.1 * (score[pairs[:, 0]] - score[pairs[:, 1]])
            null, slope = (gx.pooled_late(x, sds, pairs, score) for x in (jumps, planted))
            found.append([null.p_value < 0.05, slope.mean, slope.p_value < 0.05])
        size, mean, power = np.mean(found, axis=0)
        print(f"{name}: size {size:.3f}; a planted 0.1 gives {mean:.3f}, with power {power:.2f}")


studies = {study.__name__: study for study in (fuzzy, clusters, pooled)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=studies)
parser.add_argument("data_dir", nargs="?", help="the folder of nyc/")
parser.add_argument("--runs", type=int, default=300)
parser.add_argument("--seed", type=int, default=3)
options = parser.parse_args()
if options.study == "pooled" and options.data_dir is None:
    parser.error("the pooled study needs DATA_DIR")
studies[options.study](np.random.default_rng(options.seed), options.runs)
