"""`compare` and `estimate_borders`, against the single estimates that they repeat."""

from functools import partial

import geopandas as gpd
import numpy as np
import shapely

import georddjax as gx
from tests.benchmarks.harness import Peer, compare, report, timed, verdict
from tests.benchmarks.headline import checked, city
from tests.support.cases import data_path, run_python

CITY = """
import numpy as np, georddjax as gx
sales, districts = gx.simulated_city(n=2000)
for k in range(5):
    sales[k] = sales["log_price"] + np.random.default_rng(k).normal(0, 0.1, 2000)
design = gx.Design.from_regions(sales, districts, "district", "north", "south")
"""
TABLE = """
table = gx.compare(design, [*range(5)], windows=[None, 500, 1000, 1500]).table
assert len(table) == 80 and (abs(table["mean"] - 0.25) < 0.3).all()
"""
CALIBRATION = """
import time; start = time.perf_counter()
import resource, sys, georddjax as gx
n, draws = map(int, sys.argv[1:])
design = gx.Design.from_regions(*gx.simulated_city(n=n), "district", "north", "south")
comparison = gx.compare(design, "log_price", methods=["robust", "local_linear", "polynomial"])
middle = time.perf_counter()
table = comparison.calibrate(draws)
assert (abs(table["mean"] - 0.25) < 4 * table["sd"]).all() and table["size"].iloc[2] > 0.2
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
print(middle - start, time.perf_counter() - middle, peak)
"""
NYC = """
import sys, georddjax as gx
from tests.support import nyc_data
layers = nyc_data.load(sys.argv[2])
found = getattr(gx, sys.argv[1])(*layers, "SchoolDist", "log_price", nyc_data.COVARIATES)
assert (found.effects["reason"] == "").sum() == 56
"""


def seconds(*arguments):
    return timed(lambda: run_python("-c", *arguments))[0]


def table():
    print("Five outcomes by four windows by four methods on 2,000 units, as a new process")
    pairs = [(seconds(CITY + TABLE), seconds(CITY + "gx.estimate(design, 0)")) for _ in range(2)]
    report(Peer("one estimate", None, 1 / 6), None, pairs)


def conley():
    design = gx.Design.from_regions(*city(100_000), "district", "north", "south")

    def run(**options):
        found = gx.compare(design, "log_price", methods=["polynomial"], degree=3, **options)
        return checked(found.table[["mean", "sd"]].to_numpy()[0] * [1, 3])

    peer = Peer("with plain errors", run, None, None, False)
    compare("Conley's errors to 300 m on 100,000 units", lambda: run(conley=300), [peer], 1, 2)


def calibrate(n, draws, most):
    done = run_python("-c", CALIBRATION, n, draws, timeout=3000)
    first, second, peak = map(float, done.stdout.split())
    print(f"calibrate with {draws} draws for three methods on {n:,} units, as a new process")
    report(Peer("the compare before it", None, most and 1 / most), None, [(second, first)])
    print(f"  peak {peak:.2f} GB (limit 2.5: {verdict(peak < 2.5)})")


def nyc_borders():
    print("estimate_borders on NYC's 57 pairs of districts, as a new process")
    pair = [
        seconds(NYC, name, data_path("nyc")) for name in ("estimate_borders", "analyze_borders")
    ]
    report(Peer("analyze_borders", None), None, [pair])


def row_of_regions(borders):
    """With 150 units each, and an effect of 1 in every other one."""
    rng, ids = np.random.default_rng(0), np.arange(borders + 1)
    regions = gpd.GeoDataFrame(
        {"id": ids, "on": ids % 2}, geometry=shapely.box(1e3 * ids, 0, 1e3 * (ids + 1), 1e3)
    )
    x, y = rng.uniform(0, 1e3, (2, 150 * len(ids))) + np.outer([1e3, 0], ids.repeat(150))
    outcome = ids.repeat(150) % 2 + rng.normal(0, 0.3, len(x))
    points = gpd.GeoDataFrame({"y": outcome}, geometry=gpd.points_from_xy(x, y))
    pooled = gx.estimate_borders(points, regions, "id", "y", treatment="on", planar=True).pooled
    assert abs(pooled["mean"] - 1) < 4 * pooled["sd"]


def more_borders():
    row_of_regions(10)
    peer = Peer("10 borders", lambda: row_of_regions(10), 1 / 12, None, False)
    compare("estimate_borders on 100 borders", lambda: row_of_regions(100), [peer], 2)


def more_pieces():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-2000, 2000, (2, 4000))
    columns = {"on": y > 0, "y": (y > 0) + rng.normal(0, 0.3, 4000)}
    points = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y))

    def run(count):
        starts = np.linspace(-2000, 2000, count, endpoint=False)
        line = shapely.MultiLineString([[(a, 0), (a + 3200 / count, 0)] for a in starts])
        found = gx.estimate(gx.Design.from_border(points, line, "on"), "y").robust
        assert abs(found["mean"] - 1) < 4 * found["sd"]

    for count in (100, 1000):
        peer = Peer(f"{count:,} pieces", partial(run, count), 1 / 12, None, False)
        compare(
            f"estimate on a border of {10 * count:,} pieces", partial(run, 10 * count), [peer], 2
        )


BENCHMARKS = {
    "more-pieces": more_pieces,
    "compare": table,
    "conley": conley,
    "calibrate": lambda: calibrate(2000, 200, 3),
    "calibrate-large": lambda: calibrate(100_000, 200, None),
    "estimate-borders": nyc_borders,
    "more-borders": more_borders,
}
