"""How often does each method report a jump that is not there, and find one that is?

python -m tests.studies.size_study [DATA_DIR] [--runs 200] [--seed 3] [--methods ...] [--cases ...]

The cases are those of `no_jump.py`, `maps.py` and `varying_effects.py`: known surfaces, and with
DATA_DIR fake borders in real data. rdrobust and rd2d take part if they are installed (the extra
`benchmark`). Size is the share of intervals that miss the truth, and power the share that miss the
truth ± 0.5.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import georddjax as gx
from tests.studies import maps, no_jump, varying_effects

jax.config.update("jax_enable_x64", True)


def normal(estimate, sd, truth):
    half = ndtri(0.975) * sd
    return estimate - half, estimate + half, 2 * ndtr(-abs(estimate - truth) / sd)


def robust(case):
    """The interval, and the p-value of the truth."""
    sides = no_jump.sides(case, case.y - case.truth * (case.signed > 0))
    found = gx.robust_late(*sides, estimand=options.estimand)
    return float(found.lower) + case.truth, float(found.upper) + case.truth, float(found.p_value)


def papers(case):
    *sides, _ = no_jump.sides(case, case.y)
    model = gx.fit(gx.Model(gx.kernels.Matern12(0.7, 0.4), 0.7), sides).model
    found = gx.late(gx.cliff(model, *sides, case.line))
    return normal(float(found.mean), float(found.null_sd), case.truth)


def rdrobust(case):
    import rdrobust

    found = rdrobust.rdrobust(case.y, case.signed, weights=case.weights, masspoints="off")
    return normal(found.coef.iloc[2, 0], found.se.iloc[2, 0], case.truth)


def rd2d(case):
    """The mean over ten points. rd2d needs coordinates of about 1, which all cases have."""
    import rd2d

    found = rd2d.rd2d(case.y, case.coords, case.signed > 0, case.line[2::5], params_cov="main")
    mean = found.summary(WBATE=np.full(10, 0.1)).tables["main"].loc["WBATE"]
    return normal(mean["estimate.q"], mean["std.err.q"], case.truth)


def run(method, case):
    """A peer's failure is counted, and does not end the study."""
    if method in (robust, papers):
        return method(case)
    with warnings.catch_warnings(action="ignore"):
        try:
            return method(case)
        except (ValueError, np.linalg.LinAlgError):
            return np.nan, np.nan, np.nan


def summarise(runs):
    done = runs.dropna()
    misses = [(done["lower"] > x) | (done["upper"] < x) for x in (-0.5, 0.5)]
    return {
        "runs": len(done),
        "size": np.mean(done["p"] < 0.05),
        "size at 1%": np.mean(done["p"] < 0.01),
        "power": np.mean(misses),
        "length": np.median(done["upper"] - done["lower"]),
    }


methods = {m.__name__: m for m in (robust, papers)}
methods |= {m.__name__: m for m in (rdrobust, rd2d) if find_spec(m.__name__)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", nargs="?", help="the folder of nyc/, lucas/, rasters/ and so on")
parser.add_argument("--runs", type=int, default=200)
parser.add_argument("--seed", type=int, default=3)
parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
parser.add_argument("--cases", nargs="+", help="names of cases, or of groups of them")
parser.add_argument("--estimand", choices=["density", "inverse_variance"], default="density")
options = parser.parse_args()

real = no_jump.real_sets(options.data_dir) if options.data_dir else {}
patchworks, real_maps = maps.real_maps(real, options.data_dir) if real else ({}, {})
real_varying, fresh_varying = (
    varying_effects.on_real_data(real, options.data_dir) if real else ({}, {})
)
groups = {
    "real": {name: partial(no_jump.fake_border, table) for name, table in real.items()},
    "distance": no_jump.BY_DISTANCE,
    "smooth": no_jump.SMOOTH,
    "hard": no_jump.HARD,
    "steep": no_jump.STEEP,
    "coverage": no_jump.COVERAGE,
    "fresh": no_jump.FRESH,
    "maps": maps.LONG | patchworks,
    "narrow": maps.NARROW,
    "fresh maps": real_maps | maps.FRESH,
    "varying": varying_effects.SIMULATED | real_varying,
    "fresh varying": varying_effects.FRESH | fresh_varying,
}


def show(case, method, runs):
    figures = "  ".join(f"{name} {value:.3g}" for name, value in summarise(runs).items())
    print(f"{case:24}{method:10}{figures}", flush=True)


for group, cases in groups.items():
    for method in options.methods:
        tables = []
        for name, draw in cases.items():
            if options.cases and not {group, name} & set(options.cases):
                continue
            rng, rows = np.random.default_rng([options.seed, *name.encode()]), []
            for case in (draw(rng) for _ in range(options.runs)):
                if method == "papers" and len(case.y) > 2000:
                    break  # the exact fit would take minutes
                if method in ("papers", "rd2d") and case.line is None:
                    break
                lower, upper, p = run(methods[method], case)
                rows.append({"lower": lower - case.truth, "upper": upper - case.truth, "p": p})
            if rows:
                tables.append(pd.DataFrame(rows))
                show(name, method, tables[-1])
        if len(tables) > 1:
            show(f"all {group}", method, pd.concat(tables))
