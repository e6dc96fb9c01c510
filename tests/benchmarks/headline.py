"""`estimate` against rdrobust, which is handed the signed distance ready made."""

import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import georddjax as gx
from georddjax.files.city import TRUE_EFFECT
from tests.benchmarks import one_estimate
from tests.benchmarks.harness import Peer, compare, report, timed, verdict
from tests.studies import maps
from tests.support.cases import run_python


def city(n):
    sales, districts = gx.simulated_city(n=n)
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    signed = gx.geometry.signed_distance(design.border, design.coords, design.is_treated)
    return sales.assign(signed=signed), districts


def long_border(n):
    """The same columns, within 1 km of a border of 200 km."""
    case = maps.strip(200, maps.ramp, np.random.default_rng(0), n)
    columns = {"log_price": case.y + TRUE_EFFECT * (case.signed > 0), "signed": 1e3 * case.signed}
    sales = gpd.GeoDataFrame(
        columns, geometry=gpd.points_from_xy(*(1e3 * case.coords + 5e5).T), crs=32618
    )
    boxes = shapely.box(4e5, [5e5, 4.99e5], 6e5, [5.01e5, 5e5])
    return sales, gpd.GeoDataFrame({"district": ["north", "south"]}, geometry=boxes, crs=32618)


def checked(estimate):
    assert abs(estimate[0] - TRUE_EFFECT) < 4 * estimate[1], estimate
    return estimate


def quietly(function, *arguments, **options):
    with contextlib.redirect_stderr(io.StringIO()):
        return checked(function(*arguments, **options))


def new_process():
    for n, most in ((1000, 3), (100_000, 3)):
        print(f"estimate on {n:,} units, as a new process")
        with tempfile.TemporaryDirectory() as folder:
            for layer, name in zip(city(n), ("sales", "districts"), strict=True):
                layer.to_parquet(Path(folder) / name)

            def run(method, folder=folder):
                seconds, done = timed(lambda: run_python(one_estimate.__file__, method, folder))
                checked([*map(float, done.stdout.split()[-2:])])
                return seconds

            run("cached")
            ours, cached, theirs = zip(
                *([run(x) for x in ("ours", "cached", "rdrobust")] for _ in range(3)), strict=True
            )
        report(Peer("rdrobust", None, 1 / most), None, [*zip(ours, theirs, strict=True)])
        report(Peer("with our compile cache", None), None, [*zip(cached, theirs, strict=True)])


def second_call(layers, most, rounds, gigabytes=None):
    (sales, districts), n = layers, len(layers[0])
    peer = Peer(
        "rdrobust", lambda: quietly(one_estimate.rdrobust, sales, sales["signed"]), 1 / most
    )
    peer.rtol, peer.tune_threads = None, rounds > 1
    title = f"estimate on {n:,} units, second call"
    compare(title, lambda: quietly(one_estimate.ours, sales, districts), [peer], rounds, gigabytes)


def clusters():
    sales, districts = city(1_000_000)
    sales["block"] = np.random.default_rng(0).integers(0, 50_000, len(sales))
    peer = Peer(
        "without them", lambda: quietly(one_estimate.ours, sales, districts), None, None, False
    )
    title = "estimate on a million units in 50,000 clusters"
    compare(
        title, lambda: quietly(one_estimate.ours, sales, districts, cluster="block"), [peer], 1, 2
    )


SIMULATION = """
import sys, time, jax, numpy as np, georddjax as gx
jax.config.update("jax_enable_x64", True)
coords = np.random.default_rng(0).random((2, 250, 2))
y = np.random.default_rng(1).normal(size=(2, 250))
arguments = gx.Units(coords[0], y[0]), gx.Units(coords[1] * [1, -1], y[1]), [*coords[..., 1]]
float(gx.robust_late(*arguments).mean)
print(flush=True), input()
start = time.perf_counter()
for _ in range(40):
    float(gx.robust_late(*arguments).mean)
print((time.perf_counter() - start) / 40)
"""


def side_by_side():
    def seconds(count):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        runs = [subprocess.Popen([sys.executable, "-c", SIMULATION], **pipes) for _ in range(count)]
        for run in runs:
            run.stdout.readline()  # it has compiled
        for run in runs:
            print(file=run.stdin, flush=True)
        return np.mean([float(run.communicate(timeout=300)[0]) for run in runs])

    alone, together = np.median([(seconds(1), seconds(2)) for _ in range(2)], axis=0)
    print(f"robust_late on 500 units: {alone:.3f} s alone, {together:.3f} s in two processes")
    print(f"  {together / alone:.2f} times as long (limit 1.3: {verdict(together < 1.3 * alone)})")


def sweep():
    rng = np.random.default_rng(0)
    coords = rng.uniform(-1, 1, (500, 2))
    units = gx.Units(coords, np.sin(coords / 0.3).sum(axis=1) + rng.normal(0, 0.5, 500))
    splits = gx.geometry.placebo_splits(coords, np.arange(180), 2)

    def one_by_one():
        found = []
        for rows, (start, end) in zip(splits.treated, splits.sentinels, strict=True):
            across = np.array([[0, -1], [1, 0]]) @ (end - start) / np.linalg.norm(end - start)
            sides = [gx.Units(coords[x], units.y[x]) for x in (rows, ~rows)]
            one = gx.robust_late(*sides, [abs((x.coords - start) @ across) for x in sides])
            found.append([one.mean, one.sd])
        answers[:] = np.transpose(found)

    answers, title = np.zeros((2, 180)), "A robust sweep of 180 angles, 500 units"
    peer = Peer("180 calls of robust_late", one_by_one, 5, None, False)
    compare(title, lambda: gx.robust_placebo(units, splits), [peer], 1)
    gap = np.max(abs(gx.robust_placebo(units, splits).mean - answers[0]) / answers[1])
    print(f"  the largest gap is {gap:.2f} sd (limit 0.25: {verdict(gap < 0.25)})")


def cliff():
    import rd2d

    sales, districts = city(10_000)
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    points = gx.geometry.sentinels(design.border, 20)

    estimates = [gx.estimate(design, "log_price") for _ in range(6)]  # each keeps its cliff

    def ours(found):
        table = found.cliff(20)
        assert ((table["band_lower"] < TRUE_EFFECT) & (table["band_upper"] > TRUE_EFFECT)).all()

    def theirs():
        coords, at = ((x - points.mean(axis=0)) / 3000 for x in (design.coords, points))
        found = rd2d.rd2d(sales["log_price"], coords, design.is_treated, at, params_cov="main")
        table = found.summary(cbands="main").tables["main"]
        assert abs((table["cb.lower"] + table["cb.upper"]).mean() / 2 - TRUE_EFFECT) < 0.1

    peer = Peer("rd2d with its band", theirs, 1, None, False)
    compare("The cliff at 20 sentinels, 10,000 units", lambda: ours(estimates.pop()), [peer], 5)
    peer.required = None
    compare("With the estimate too", lambda: ours(gx.estimate(design, "log_price")), [peer], 5)


BENCHMARKS = {
    "robust-sweep": sweep,
    "robust-cliff": cliff,
    "estimate-new-process": new_process,
    "estimate": lambda: second_call(city(1000), 4, 9),
    "estimate-long": lambda: second_call(long_border(20_000), 5, 5),
    "estimate-million": lambda: second_call(city(1_000_000), 1, 1, gigabytes=2),
    "estimate-clusters": clusters,
    "side-by-side": side_by_side,
}
