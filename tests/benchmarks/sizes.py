"""How the time of `analyze` grows with the units, and what its shortcuts cost in accuracy."""

import json
import resource
import tempfile
from itertools import combinations
from pathlib import Path

import geopandas as gpd
import pandas as pd
import shapely

import georddjax as gx
from georddjax.files.city import TRUE_EFFECT
from georddjax.methods.rischard.fitting import converged, search
from georddjax.methods.rischard.routes import Route
from tests.benchmarks.harness import Peer, peak_gigabytes, report, timed, verdict
from tests.support import nyc_data
from tests.support.cases import data_path, run_python


def new_process(units, places=None, angles=90):
    script = Path(__file__).with_name("one_city.py")
    seconds, done = timed(lambda: run_python(script, units, places or units, angles, timeout=3600))
    mean, sd = json.loads(done.stdout)
    assert abs(mean - TRUE_EFFECT) < 3 * sd, (units, mean, sd)
    return seconds


def middle():
    print("analyze as a new process, against 1,000 units")
    base, merged, large = new_process(1000), new_process(10_000, 1000), new_process(10_000)
    base = (base + new_process(1000)) / 2
    report(Peer("10,000 units", None, 1 / 8), None, [(large, base)])
    report(Peer("10,000 units at 1,000 places", None, 1 / 2), None, [(merged, base)])


def ladder(angles):
    """11,000 and 13,000 lie on either side of the change of route."""
    print(f"analyze as a new process, with {angles} placebo angles")
    seconds = {}
    for n in (1000, 3000, 10_000, 11_000, 13_000, 30_000, 100_000, 1_000_000):
        seconds[n] = new_process(n, angles=angles)
        print(f"  n = {n:,}: {seconds[n]:.0f} s", flush=True)
    slower = max(seconds[a] / seconds[b] for a, b in combinations(seconds, 2))
    step = max(seconds[10 * n] / seconds[n] for n in seconds if 10 * n in seconds)
    print(f"  a size over a larger one: at most {slower:.2f} (limit 1.2: {verdict(slower < 1.2)})")
    print(f"  a tenfold step: at most {step:.1f} (limit 12: {verdict(step <= 12)})")
    print(f"  peak {peak_gigabytes(resource.RUSAGE_CHILDREN):.1f} GB")


def whole_report():
    sales, districts = gx.simulated_city(n=100_000)
    with tempfile.TemporaryDirectory() as name:
        sales.to_file(Path(name) / "sales.gpkg")
        districts.to_file(Path(name) / "districts.gpkg")
        command = "-m georddjax analyze sales.gpkg districts.gpkg --region-id district --treated "
        command += "north --control south --outcome log_price --covariates floor_area kind "
        command += "--no-cache --out results"
        seconds, _ = timed(lambda: run_python(*command.split(), cwd=name, timeout=3600))
        whole = "percent change for 1% more" in (Path(name) / "results/report.html").read_text()
    peak = peak_gigabytes(resource.RUSAGE_CHILDREN)
    print(
        f"georddjax analyze --out on 100,000 units: {seconds:.0f} s, sensitivity {verdict(whole)}"
    )
    print(f"  peak {peak:.1f} GB (limit 4: {verdict(peak < 4)})")


def lucas(n):
    """The n sales nearest a line through the middle of the county."""
    table = pd.read_csv(data_path("lucas/sales.csv"))
    middle = table["x"].median() + 0.5
    table = table.loc[(table["x"] - middle).abs().nsmallest(n).index]
    sales = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"], crs=2834))
    line = shapely.LineString([(middle, table["y"].min()), (middle, table["y"].max())])
    return gx.Design.from_border(sales.assign(east=table["x"] > middle), line, "east")


def against_exact(title, design, covariates=None):
    """The default against the exact likelihood's optimum, and the exact LATE there."""
    result = gx.analyze(design, "log_price", covariates, False, robust=False)
    found, sample = result.effects.loc["inverse_variance"], result._rischard.sample
    sides = Route().for_kriging(sample.split(), sample.sentinels)
    model, _ = converged(search(sides, result.model, None, False, 1e-3))
    exact = gx.late_at(model, *sides, sample.sentinels, None)
    moved, wider = abs(found["mean"] - exact.mean) / exact.sd, found["sd"] / exact.sd - 1
    holds = verdict(moved < 0.05 and abs(wider) < 0.02)
    print(f"{title}, {sample.route.describe()}\n  moved {moved:.4f} sd, sd {wider:+.2%}: {holds}")
    if "cells" in result.tests["calibration"].get("likelihood_ratio", ""):
        ours = result.tests.loc["likelihood_ratio"]
        options = {"robust": False, "model": result.model, "method": "exact"}
        theirs = gx.analyze(design, "log_price", covariates, False, **options).tests.loc[ours.name]
        for test in (ours, theirs):
            print("  likelihood ratio {:.2f}, p = {:.3f} ({})".format(*test))


def shortcuts():
    design = gx.Design.from_regions(*nyc_data.load(data_path("nyc")), "SchoolDist", [28, 29], 27)
    against_exact("NYC 28 and 29 against 27", design, nyc_data.COVARIATES)
    against_exact("Lucas County, 8,000 sales", lucas(8000))


BENCHMARKS = {
    "middle": middle,
    "ladder": lambda: ladder(0),
    "ladder-placebos": lambda: ladder(90),
    "whole-report": whole_report,
    "shortcuts": shortcuts,
    "shortcuts-large": lambda: against_exact("Lucas County, 14,000 sales", lucas(14_000)),
}
