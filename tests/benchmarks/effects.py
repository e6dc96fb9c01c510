"""Benchmarks of fixed effects: 200,000 rows with 5,000 levels."""

import numpy as np
import pandas as pd

import georddjax as gx
from tests.benchmarks.harness import Peer, compare, verdict

ROWS, LEVELS, JUMP = 200_000, 5_000, 0.3


def simulated():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(-1, 1, ROWS), "z": rng.normal(size=ROWS)})
    table = table.assign(t=1.0 * (table["x"] >= 0), level=rng.integers(LEVELS, size=ROWS))
    noise = rng.normal(size=LEVELS)[table["level"]] + rng.normal(size=ROWS)
    return table.assign(y=JUMP * table["t"] + table["x"] + table["z"] / 2 + noise)


def polynomial():
    import pyfixest

    table = simulated()
    design = gx.Design.from_distance(table, "x")

    def ours():
        options = {"methods": ["polynomial"], "absorb": ["level"], "cluster": "level"}
        row = gx.compare(design, "y", ["z"], **options).table.iloc[0]
        return row["mean"], row["sd"]

    def theirs():
        fit = pyfixest.feols("y ~ t + x + t:x + z | level", table, {"CRV1": "level"})
        return fit.coef()["t"], fit.se()["t"]

    peer = Peer("pyfixest", theirs, 1 / 2, [1e-8, 1e-6])
    compare(f"polynomial, n = {ROWS:,}, {LEVELS:,} levels", ours, [peer], gigabytes=2.5)


def estimate():
    design = gx.Design.from_distance(simulated(), "x")

    def robust(**options):
        return tuple(gx.estimate(design, "y", ["z"], **options).robust[["mean", "sd"]])

    peer = Peer("without effects", robust, 1 / 3, None, tune_threads=False)
    title = f"estimate, n = {ROWS:,}, {LEVELS:,} levels"
    compare(title, lambda: robust(absorb=["level"]), [peer], 3, gigabytes=2.5)
    mean, sd = robust(absorb=["level"])
    print(f"  {mean:.4f} ± {sd:.4f} (truth {JUMP}: {verdict(abs(mean - JUMP) < 3 * sd)})")


BENCHMARKS = {"effects-polynomial": polynomial, "effects-estimate": estimate}
