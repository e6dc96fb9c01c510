"""What the robust estimate and each design cost, against the same call without them."""

import json
from pathlib import Path

import jax
import numpy as np
from cases import data_path, run_python
from harness import Peer, compile_clock, report, timed

import georddjax as gx
from georddjax._support.inputs import cast
from georddjax.border.robust.estimate import robust_of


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
        compiled = jax.jit(robust_of).lower(*cast((sides, far, 0.95, None), float)).compile()
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(f"  n = {n:,}: {seconds:.2f} s, {megabytes:,.0f} MB, compile {sum(compiling):.1f} s")


BENCHMARKS = {"options": options, "pooling": pooling, "robust-growth": robust_growth}
