"""Nine analyses in which all pairs of options, methods and checks meet.

    python -m tests.support.crossing FILE

pickles all their tables, notes and file names, so that two commits can be compared.
"""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import shapely

import georddjax as gx
from tests.support import towns

YEARS = {"period": "year", "start": 2003}
CHOICES = (
    [{}, {"family": "binomial"}, {"family": "poisson", "exposure": "people"}],
    [{}, YEARS | {"unit_id": "id"}, YEARS],
    [{}, {"cluster": "agent"}, {"cluster": ["agent", "lender"]}],
    [{}, {"fuzzy": "took"}],
    [{}, {"absorb": ["kind"]}],
    [{}, {"weights": "size"}],
    [{}, {"covariates": ["age"]}],
    [{}, {"window": 450}],
    [{}, {"estimand": "inverse_variance"}],
    [{}, {"prior": gx.RobustPrior(bend=2)}],
    [{}, {"level": 0.9}],
    [{}, {"drop_missing": True}],
)
# Each digit picks one of the choices in that row above.
CASES = (
    *("000000000000", "011110101111", "022011010110", "101011110100", "112100010000"),
    *("120111101011", "202101101111", "210011010101", "221000011000"),
)
# These are enough for each check to meet each choice.
CHECKED = ("000000000000", "011110101111", "022011010110", "101011110100", "202101101111")
OF_BOTH = ("balance", "donut", "shifted_borders", "power", "sensitivity")
OF_THE_ROBUST = ("cliff", "averages", "homogeneity_test", "placebo", "density_test")
OF_RISCHARD = ("residuals",)
QUARTERS = {
    f"{name}{half}": shapely.box(500 * half, low, 500 * half + 500, low + 500)
    for name, low in (("north", 0), ("south", -500))
    for half in (0, 1)
}


def options_of(case):
    picked = (choices[int(digit)] for choices, digit in zip(CHOICES, case, strict=True))
    return {name: value for options in picked for name, value in options.items()}


def table_for(options):
    rng, years = np.random.default_rng(1), (2001, 2002, 2003) if "period" in options else (2003,)
    waves = [towns.town(0 if "unit_id" in options else year, 240, 0) for year in years]
    table = pd.concat([x.assign(year=year) for x, year in zip(waves, years, strict=True)])
    table, size = table.reset_index(drop=True), 240 * len(years)
    treated = table["north"] * (table["year"] == 2003)
    table["took"] = 1.0 * (rng.random(size) < 0.1 + 0.8 * treated)
    table["agent"], table["lender"], table["kind"] = (table["id"] // 2 % k for k in (13, 11, 3))
    table["people"] = rng.uniform(5, 20, size)
    latent = 0.3 * table["y"] + table["took"] + rng.normal(0, 0.2, size) - 0.5
    outcomes = {
        "binomial": 1.0 * (latent > rng.logistic(size=size)),
        "poisson": rng.poisson(table["people"] * np.exp(latent)),
    }
    table["y"] = outcomes.get(options.get("family"), latent)
    return table.assign(
        y=table["y"].mask(table.index == 7) if "drop_missing" in options else table.y
    )


def results_of(case):
    """By name, each result or check, or the error that took its place."""
    jax.clear_caches()  # the programs of a few cases would use up a process's memory maps
    options = options_of(case)
    table, covariates = table_for(options), options.pop("covariates", [])
    design, regions = towns.design(table), towns.regions(**QUARTERS).assign(policy=[1, 1, 0, 0])
    analysis = gx.analyze(design, "y", covariates, n_angles=4, **options)
    at_borders = table, regions, "name", "y", covariates
    borders = gx.analyze_borders(*at_borders, treatment="policy", **options)
    windows = [options.pop("window", None)]
    comparison = gx.compare(design, "y", covariates, windows=windows, **options)
    results = {"analysis": analysis, "estimate": analysis.estimate, "comparison": comparison}
    results |= {"border analysis": borders, "border estimates": borders.estimate}
    checks = {"analysis": OF_BOTH + OF_RISCHARD, "estimate": OF_BOTH + OF_THE_ROBUST}
    for owner, names in (checks | {"border estimates": ["balance"]}).items():
        for name in names if case in CHECKED else ():
            try:
                given = [["age", "size"]] * (name == "balance")
                results[f"{owner}: {name}"] = getattr(results[owner], name)(*given)
            except ValueError as error:
                results[f"{owner}: {name}"] = error
    return results


def tables_of(result):
    """Its public tables and estimates by name, or itself if it is one."""
    if isinstance(result, pd.DataFrame | pd.Series):
        return {"": result}
    members = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return {name: x for name, x in members.items() if isinstance(x, pd.DataFrame | pd.Series)}


def saved_files(result, **options):
    """The text of each file that it saves, and the names of its pictures."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder, **options)
        files = sorted(Path(folder).glob("[!.]*"))
        return {x.name: "" if x.suffix == ".png" else x.read_text("utf-8") for x in files}


def recorded(case, results):
    """Every table and text of those results, by name."""
    entries = {}
    for name, result in results.items():
        if isinstance(result, ValueError):
            entries[name] = str(result)
            continue
        entries |= {f"{name}.{key}": table for key, table in tables_of(result).items()}
        if hasattr(result, "summary"):
            entries[f"{name}.summary"] = result.summary()
        if hasattr(result, "save"):
            quick = {"sensitivity": case == CASES[0]} if hasattr(result, "sensitivity") else {}
            entries[f"{name}.plain"] = json.dumps(result.to_dict(), indent=1, default=str)
            files = saved_files(result, **quick) if case in CHECKED else {}
            entries |= {f"{name}/{key}": text for key, text in files.items()}
    return entries


if __name__ == "__main__":
    records = {}
    for case in sys.argv[2:] or CASES:
        records[case] = recorded(case, results_of(case))
        Path(sys.argv[1]).write_bytes(pickle.dumps(records))
        print(case, "recorded", flush=True)
