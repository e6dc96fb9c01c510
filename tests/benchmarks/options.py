"""What the robust estimate and each design cost, against the same call without them."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import georddjax as gx
from tests.benchmarks.harness import (
    Peer,
    compare,
    compile_clock,
    peak_gigabytes,
    report,
    timed,
    verdict,
)
from tests.support.cases import data_path, run_python


def new_processes(call, variants, rounds=2):
    """`variants` maps a name to its options, the variant to compare with, and the largest ratio."""

    def run(options):
        script = Path(__file__).with_name("one_option.py")
        return timed(lambda: run_python(script, data_path("nyc"), call, json.dumps(options)))[0]

    seconds = [{name: run(v[0]) for name, v in variants.items()} for _ in range(rounds)]
    for name, (_, base, most) in variants.items():
        if base:
            pairs = [(one[name], one[base]) for one in seconds]
            report(Peer(f"{name}, against {base}", None, 1 / most), None, pairs)


def options():
    print("analyze on NYC 19 and 27, as a new process")
    variants = {"papers only": ({"robust": False}, None, None), "robust": ({}, "papers only", 1.3)}
    variants["fuzzy"] = ({"fuzzy": "uptake"}, "robust", 1.5)
    variants["cluster"] = ({"cluster": "neighborhood"}, "robust", 1.5)
    new_processes("analyze", variants)


def pooling():
    print("analyze_borders on all NYC sales, as a new process")
    variants = {"plain": ({}, None, None), "pooled": ({"treatment": "score"}, "plain", 1.5)}
    new_processes("borders", variants, rounds=1)


def robust_growth():
    print("robust_late")
    for n in (2_500, 25_000, 250_000, 1_000_000):
        coords = np.random.default_rng(0).random((2, n // 2, 2))
        y = coords.sum(axis=2) + np.random.default_rng(1).normal(size=(2, n // 2))
        sides = [gx.Units(coords[0], y[0]), gx.Units(coords[1] * [1, -1], y[1])]
        far = list(coords[..., 1])
        with compile_clock() as compiling:
            gx.robust_late(*sides, far)
        seconds = min(timed(lambda s=sides, f=far: gx.robust_late(*s, f))[0] for _ in range(2))
        compiled = jax.jit(gx.robust_late).lower(*sides, far).compile()
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(f"  n = {n:,}: {seconds:.2f} s, {megabytes:,.0f} MB, compile {sum(compiling):.1f} s")


def city(n):
    """With a yes-or-no outcome that follows the price."""
    sales, districts = gx.simulated_city(n=n)
    chance = expit(3 * (sales["log_price"] - sales["log_price"].mean()))
    return sales.assign(sold=np.random.default_rng(0).random(n) < chance), districts


def analysis(sales, districts, outcome, **options):
    """Without placebos, which cost the same with every option and would hide its own cost."""
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    return lambda: gx.analyze(design, outcome, placebo=False, **options).robust["mean"]


def at_most(times, title, ours, base, name):
    def afresh(run):
        return lambda: (jax.clear_caches(), run())[1]

    compare(title, ours, [Peer(name, base, 1 / times, None, False)], 3)
    pair = timed(afresh(ours))[0], timed(afresh(base))[0]
    report(Peer("the same, with compiling", None, 1 / times), None, [pair])


def binary():
    ours, normal = (analysis(*city(2000), "sold", family=x) for x in ("binomial", "normal"))
    at_most(4, "A binary outcome at 2,000 units", ours, normal, "the normal model")


def binary_large():
    seconds, mean = timed(analysis(*city(25_000), "sold", family="binomial"))
    peak = peak_gigabytes()
    print(f"25,000 binary units: {mean:.3f} in {seconds:.0f} s")
    print(f"  peak {peak:.1f} GB (limit 4: {verdict(peak < 4)})")


def panel():
    sales, districts = city(2000)
    years = pd.concat(
        [sales.assign(year=t, house=sales.index) for t in range(10)], ignore_index=True
    )
    years["log_price"] += np.random.default_rng(0).normal(0, 0.1, len(years))
    years["log_price"] += 0.02 * years["year"] * np.sin(years.geometry.x / 900)
    ours = analysis(years, districts, "log_price", period="year", start=5, unit_id="house")
    one = analysis(years[years["year"] == 9], districts, "log_price")
    at_most(5, "A panel of 2,000 units in 10 periods", ours, one, "one period")


BENCHMARKS = {"options": options, "pooling": pooling, "robust-growth": robust_growth}
BENCHMARKS |= {"binary": binary, "binary-large": binary_large, "panel": panel}
