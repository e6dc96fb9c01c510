"""Do the intervals for yes-or-no outcomes, counts and periods cover, and the density test hold?

python -m tests.studies.outcome_study [CASE ...] [--runs 300] [--seed 3]

The fake borders need GEORDDJAX_DATA. To be quick, most cases run only the steps of `estimate` that
lead to `robust`. Those named "papers" run `analyze`.
"""

import argparse
import warnings
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec

import geopandas as gpd
import jax
import numpy as np
import shapely
from scipy.spatial import KDTree
from scipy.special import expit

import georddjax as gx
from georddjax._support.messages import Notes
from georddjax.checks.falsification import density_jump
from georddjax.methods.robust import Robust
from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.studies import maps, no_jump
from tests.support.cases import data_path

LINE = shapely.LineString([(-1, 0), (1, 0)])
ON_LINE = no_jump.sine(np.linspace(-1, 1, 201), 0)


def design(coords, **columns):
    points = gpd.GeoDataFrame(
        columns | {"treated": coords[:, 1] > 0}, geometry=gpd.points_from_xy(*coords.T)
    )
    return gx.Design.from_border(points, LINE, "treated", planar=True)


def headline(design, **options):
    """Without the event study, which would take most of the time."""
    sample = choose(design, Options("y", **options))
    return Robust(0.95).headline(sample, Notes())


def square(rng, n):
    coords = rng.uniform(-1, 1, (n, 2))
    return coords, no_jump.sine(*coords.T), coords[:, 1] > 0


def binary(rng, base, n=1000):
    """The log odds follow the sine surface, and jump by 0.6."""
    coords, surface, treated = square(rng, n)
    y = rng.random(n) < expit(base + 0.4 * surface + 0.6 * treated)
    truth = np.mean(expit(base + 0.4 * ON_LINE + 0.6) - expit(base + 0.4 * ON_LINE))
    return design(coords, y=y), {"family": "binomial"}, truth, np.exp(0.6)


def counts(rng, shape=3, n=500):
    """Negative binomial counts with a mean of about 6, and exposures that differ a hundredfold."""
    coords, surface, treated = square(rng, n)
    exposure = np.exp(rng.normal(0, 1.2, n))
    rate = 2 * np.exp(0.3 * surface + 0.4 * treated)
    y = rng.poisson(exposure * rate * rng.gamma(shape, 1 / shape, n))
    truth = 2 * np.mean(np.exp(0.3 * ON_LINE)) * (np.exp(0.4) - 1)
    columns = {"y": y, "exposure": exposure, "rate": y / exposure}
    return (
        design(coords, **columns),
        {"family": "poisson", "exposure": "exposure"},
        truth,
        np.exp(0.4),
    )


def panel(rng, n=400, periods=6, seen=1.0, fresh=False, family="normal", drift=0.0):
    """A lasting jump of 1, units' effects, AR(1) noise, and a surface that drifts by waves."""
    coords, surface, treated = square(rng, n)
    own, noise, waves, rows = rng.normal(0, 0.5, n), rng.normal(0, 0.4, n), [], []
    for period in range(periods):
        if fresh:
            coords, surface, treated = square(rng, n)
            own, noise = rng.normal(0, 0.5, n), rng.normal(0, 0.4, n)
        noise = 0.7 * noise + rng.normal(0, 0.4 * 0.51**0.5, n)
        waves.append((rng.normal(0, 2, 2), rng.uniform(0, 7)))
        moved = sum(0.2 * np.sin(coords @ k + phase) for k, phase in waves)
        effect = (0.3 * (period >= periods // 2) + drift * period) * treated
        y = surface + treated + own + noise + moved + 0.2 * period
        if family == "poisson":  # a lasting ratio and a general growth, with no effect at all
            y, effect = rng.poisson(2 * np.exp(0.5 * y)), 0
        table = np.column_stack([coords, y + effect, np.full(n, period), np.arange(n)])
        rows.append(table[rng.random(n) < seen])
    a, b, y, period, unit = np.vstack(rows).T
    options = {"period": "period", "start": periods // 2, "unit_id": None if fresh else "unit"}
    made = design(np.column_stack([a, b]), y=y, period=period, unit=unit)
    return made, options | {"family": family}, 0.3 * (family == "normal"), 1.0


def coverage(make, rng):
    made, options, truth, ratio = make(rng)
    fields = headline(made, **options)
    found = fields.effect
    row = {"covered": found["lower"] < truth < found["upper"], "power": found["p_value"] < 0.05}
    row["length"] = found["upper"] - found["lower"]
    if fields.ratio is not None:
        row["ratio covered"] = fields.ratio["lower"] < ratio < fields.ratio["upper"]
    return row


def without_exposure(rng):
    made, _, truth, _ = counts(rng)
    made.points["y"] = made.points["rate"]
    return made, {}, truth, None


def papers(make, rng):
    """The uniform average by the family's model, and by the normal one on the share or rate."""
    made, options, truth, _ = make(rng)
    row, plain = {}, "rate" if "exposure" in options else "y"
    for name, outcome, more in (("family", "y", options), ("normal", plain, {})):
        result = gx.analyze(made, outcome, None, False, robust=False, n_sentinels=20, **more)
        found = result.effects.loc["uniform"]
        row[f"{name} covered"] = found["lower"] < truth < found["upper"]
        row[f"{name} squared error"] = (found["mean"] / truth - 1) ** 2
        row[f"{name} length"] = found["upper"] - found["lower"]
    return row


def pretrend(drift, rng):
    made, options, *_ = panel(rng, n=250, periods=6, drift=drift)
    made.points["y"] -= 0.3 * made.points["treated"] * (made.points["period"] >= 3)
    return {"rejected": gx.estimate(made, "y", **options | {"start": 5}).pretrend_p_value < 0.05}


@cache
def real(name):
    return no_jump.real_sets(data_path(""))[name]


def above_median(name, rng):
    case = no_jump.fake_border(real(name), rng)
    found = headline(design(case.coords, y=case.y > np.median(case.y)), family="binomial")
    return {"rejected": found.effect["p_value"] < 0.05}


def made_up_start(name, rng):
    case = no_jump.fake_border(real(name), rng)
    year = real(name)["year"].to_numpy()[case.rows]
    start = rng.choice(np.unique(year)[1:])
    found = headline(design(case.coords, y=case.y, year=year), period="year", start=start)
    return {"rejected": found.effect["p_value"] < 0.05}


def density(name, n, rng):
    """To sort, a third of the controls among the fifth of the units nearest the line cross it."""
    coords = no_jump.fake_border(real(name), rng, n).coords
    distance, sorted_ = np.abs(coords[:, 1]), coords.copy()
    movers = (coords[:, 1] < 0) & (distance < np.quantile(distance, 0.2)) & (rng.random(n) < 1 / 3)
    sorted_[movers, 1] *= -1
    found = [density_jump(LINE, x, x[:, 1] > 0, (), 0.95) for x in (coords, sorted_)]
    return {"rejected": found[0]["p_value"] < 0.05, "power": found[1]["p_value"] < 0.05}


def park(rng, n=2000):
    """An even scatter, but for a park on one side along 60% of the border, and a river's bank."""
    coords = square(rng, n)[0]
    a, b = coords.T
    coords = coords[~((a < 0.2) & (b > 0) & (b < 0.3)) & ~((a > 0.6) & (b < 0) & (b > -0.2))]
    return {"rejected": density_jump(LINE, coords, coords[:, 1] > 0, (), 0.95)["p_value"] < 0.05}


def on_map(name, option, rng):
    """The fading effect on a map of `maps.py`, with one option. Shocks have an sd of 0.3."""
    case = maps.LONG[f"{name}, fading"](rng)
    coords, y, signed, truth, n = case.coords, case.y, case.signed, case.truth, len(case.y)
    columns, options = {}, {}
    if isinstance(option, int):  # compact clusters, each on one side
        located = np.column_stack([coords, 1e6 * (signed > 0)])
        columns["cluster"] = KDTree(rng.choice(located, option, replace=False)).query(located)[1]
        y, options = y + rng.normal(0, 0.3, option)[columns["cluster"]], {"cluster": "cluster"}
    elif option == "binary":
        rest = y - maps.fading(signed)
        y, truth = y > 0.5, np.mean(rest + truth > 0.5) - np.mean(rest > 0.5)
        options = {"family": "binomial"}
    change = y
    if option == "panel":  # the first period has a lasting jump, and a surface of its own
        before = (signed > 0) + maps.field(coords, rng) + rng.normal(size=n)
        y, coords, signed = np.r_[before, before + y], np.tile(coords, (2, 1)), np.tile(signed, 2)
        columns = {"period": np.arange(2 * n) // n, "unit": np.arange(2 * n) % n}
        options = {"period": "period", "start": 1, "unit_id": "unit"}
    points = gpd.GeoDataFrame(
        columns | {"y": y, "b": signed}, geometry=gpd.points_from_xy(*coords.T)
    )
    found = headline(gx.Design.from_distance(points, "b", planar=True), **options).effect
    row = {"covered": found["lower"] < truth < found["upper"]}
    row["length"] = found["upper"] - found["lower"]
    if find_spec("rdrobust"):
        import rdrobust

        # It raises a bare Exception where it finds no bandwidth.
        with warnings.catch_warnings(action="ignore"), suppress(Exception):
            given = {"cluster": columns.get("cluster"), "masspoints": "off"}
            lower, upper = rdrobust.rdrobust(1.0 * change, case.signed, **given).ci.iloc[2]
            row |= {"rdrobust covered": lower < truth < upper, "rdrobust length": upper - lower}
        row["rdrobust ran"] = "rdrobust length" in row
    return row


NYC, LUCAS = "NYC homes, log", "Lucas County"
CASES = {
    "even": partial(coverage, partial(binary, base=-0.3)),
    "rare": partial(coverage, partial(binary, base=-3.3)),
    "counts": partial(coverage, counts),
    "counts-as-normal": partial(coverage, without_exposure),
    "panel": partial(coverage, panel),
    "unbalanced": partial(coverage, partial(panel, seen=0.5)),
    "cross-sections": partial(coverage, partial(panel, n=200, fresh=True)),
    "count-panel": partial(coverage, partial(panel, family="poisson")),
    "median-nyc": partial(above_median, NYC),
    "median-lucas": partial(above_median, LUCAS),
    "start-nyc": partial(made_up_start, NYC),
    "start-lucas": partial(made_up_start, LUCAS),
    "density-nyc": partial(density, NYC, 500),
    "density-lucas": partial(density, LUCAS, 500),
    "density-nyc-2000": partial(density, NYC, 2000),
    "density-lucas-2000": partial(density, LUCAS, 2000),
    "density-park": park,
    "level-before": partial(pretrend, 0.0),
    "drift-before": partial(pretrend, 0.1),
    "papers-even": partial(papers, partial(binary, base=-0.3, n=400)),
    "papers-rare": partial(papers, partial(binary, base=-3.3, n=400)),
    "papers-counts": partial(papers, partial(counts, n=400)),
}
CASES |= {
    f"{name.replace(' ', '-')}-{option}": partial(on_map, name, option)
    for name in ("long", "many zones")
    for option in (20, 2000, "binary", "panel")
}


def study(name, runs, seed):
    """The mean of each figure over the runs."""
    rng = np.random.default_rng([seed, list(CASES).index(name)])
    rows = [CASES[name](rng) for _ in range(runs)]
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: np.mean([row[key] for row in rows if key in row]) for key in keys}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=3)
    options = parser.parse_args()
    for name in options.cases or CASES:
        figures = study(name, options.runs, options.seed)
        print(f"{name}:", ", ".join(f"{key} {x:.3f}" for key, x in figures.items()), flush=True)
