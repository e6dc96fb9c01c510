"""What a user waits for, in new processes with no cache: answers, the demo and the report.

Set GEORDDJAX_BEFORE to a commit, and each is also timed against the package as it was then.
"""

import json
import os
import resource
import subprocess
import tempfile
from contextlib import contextmanager

import numpy as np

from tests.benchmarks.harness import Peer, peak_gigabytes, report, timed, verdict
from tests.benchmarks.headline import checked, city
from tests.support.cases import ROOT, data_path, run_python

SPECIFICATIONS = """
import itertools, sys, time, georddjax as gx
from tests.support import nyc_data
design = gx.Design.from_regions(*nyc_data.load(sys.argv[1]), "SchoolDist", 19, 27)
estimate, every = gx.estimate, nyc_data.COVARIATES
others = itertools.product([every, every[:1], []], [6000, 3000, 1000])
for covariates, window in [(every, None), *others]:
    start = time.perf_counter()
    effect = estimate(design, "log_price", covariates, window).robust
    print(time.perf_counter() - start, effect["mean"], effect["sd"])
"""
MILLION = """
import resource, sys, time, geopandas as gpd, georddjax as gx
layers = [gpd.read_parquet(f"{sys.argv[1]}/{name}.parquet") for name in ("sales", "districts")]
for _ in range(2):
    start = time.perf_counter()
    design = gx.Design.from_regions(*layers, "district", "north", "south")
    effect = gx.estimate(design, "log_price").robust
    print(time.perf_counter() - start, effect["mean"], effect["sd"])
    del design
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 0, 0)
"""


@contextmanager
def versions():
    """Yields the folders from which to import the package: today's, and any from before."""
    with tempfile.TemporaryDirectory() as folder:
        if commit := os.environ.get("GEORDDJAX_BEFORE"):
            archive = subprocess.check_output(["git", "archive", commit, "georddjax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield [ROOT, *[folder] * bool(commit)]


@contextmanager
def city_files(n):
    with tempfile.TemporaryDirectory() as folder:
        for layer, name in zip(city(n), ("sales", "districts"), strict=True):
            layer.to_parquet(f"{folder}/{name}.parquet")
        yield folder


def against_before(title, seconds_in, most, rounds):
    with versions() as folders:
        times = [[seconds_in(folder) for folder in folders] for _ in range(rounds)]
    print(f"{title}: {np.median(times, axis=0)[0]:.1f} s")
    if len(folders) > 1:
        report(Peer("before", None, 1 / most), None, times)


def specifications():
    runs = [run_python("-c", SPECIFICATIONS, data_path("nyc")).stdout for _ in range(3)]
    seconds, means, sds = np.array([np.loadtxt(run.splitlines()) for run in runs]).T
    assert np.all(abs(means - means[0]) < 3 * sds)
    print("estimate on NYC 19 and 27: nine more specifications, with other covariates and windows")
    pairs = [*zip(seconds[1:].sum(axis=0), seconds[0], strict=True)]
    report(Peer("the first", None, 1 / 1.5), None, pairs)


def demo():
    def seconds_in(folder):
        with tempfile.TemporaryDirectory() as out:
            words = f"-m georddjax demo --no-cache --figure {out}/demo.png".split()
            seconds, done = timed(lambda: run_python(*words, cwd=folder))
        assert "True effect 0.250; estimate 0.199" in done.stdout
        return seconds

    against_before("georddjax demo", seconds_in, 0.5, 3)


def whole_report(n, rounds):
    def seconds_in(folder):
        words = f"-m georddjax estimate {files}/sales.parquet {files}/districts.parquet --json "
        words += "--outcome log_price --covariates floor_area kind --region-id district "
        words += f"--treated north --control south --no-cache --out {files}/out"
        seconds, done = timed(lambda: run_python(*words.split(), cwd=folder))
        checked([*json.loads(done.stdout)["robust"].values()])
        peaks.append(peak_gigabytes(resource.RUSAGE_CHILDREN))
        return seconds

    peaks = []
    with city_files(n) as files:
        against_before(f"georddjax estimate --out, {n:,} units", seconds_in, 0.6, rounds)
    print(f"  peak {peaks[0]:.2f} GB (limit 2: {verdict(peaks[0] < 2)})")


def million():
    def seconds_in(folder):
        rows = np.loadtxt(run_python("-c", MILLION, files, cwd=folder).stdout.splitlines())
        checked(rows[1, 1:])
        first_calls.append(rows[0, 0])
        peaks.append(rows[2, 0])
        return rows[1, 0]

    first_calls, peaks = [], []
    with city_files(1_000_000) as files:
        against_before("estimate on a million units, second call", seconds_in, 1.2, 1)
    print(f"  first calls: {np.round(first_calls, 1)} s")
    print(f"  peak {peaks[0]:.2f} GB (limit 2: {verdict(peaks[0] < 2)})")


BENCHMARKS = {
    "specifications": specifications,
    "demo": demo,
    "report": lambda: whole_report(1000, 1),
    "report-large": lambda: whole_report(100_000, 1),
    "million": million,
}
