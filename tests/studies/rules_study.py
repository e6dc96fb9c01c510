"""How often do the rules touch ordinary data, and how often do they find what they are for?

python -m tests.studies.rules_study [--runs 100] [--seed 3]
"""

import argparse

import numpy as np
import pandas as pd

from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.support.towns import design, located

PANEL = {"period": "year", "start": 2, "unit_id": "id"}


def scattered(rng, n):
    return rng.uniform([5, 5], [995, 495], (n, 2))


def on_a_grid(rng, n):
    side = int((n / 4) ** 0.5)
    cells = np.mgrid[: 2 * side, :side].reshape(2, -1).T
    return np.repeat((cells + 0.5) * 500 / side, 2, axis=0)


def in_buildings(rng, n):
    buildings = 2 * rng.integers(n // 10, size=n) + np.arange(n) % 2
    return scattered(rng, n)[buildings]


def in_villages(rng, n):
    centres = rng.uniform([30, 30], [970, 470], (80, 2))
    return centres[np.arange(n) % 80] + rng.uniform(-12, 12, (n, 2))


PLACES = {f.__name__: f for f in (scattered, on_a_grid, in_buildings, in_villages)}
OUTCOMES = {
    "rounded": lambda y, rng: np.round(y / rng.choice([0.1, 0.25, 0.5])),
    "rounded, then logged": lambda y, rng: np.log(np.round(20 + 4 * y)),
    "censored": lambda y, rng: np.clip(y, *np.quantile(y, rng.uniform([0, 0.55], [0.45, 1]))),
    "mostly zero": lambda y, rng: np.maximum(y - np.quantile(y, rng.uniform(0.6, 0.95)), 0),
    "rare counts": lambda y, rng: rng.poisson(0.1 * np.exp(y - y.mean())),
}


def ordinary(rng, places, outcome, periods=1, jitter=0.0, size=None):
    """A smooth surface with a jump and some noise, as an instrument might record it."""
    a, b = PLACES[places](rng, size or rng.choice([300, 1000, 3000])).T
    north = np.arange(len(a)) % 2
    one = pd.DataFrame({"id": np.arange(len(a)), "a": a, "b": b * (2 * north - 1), "north": north})
    table = pd.concat([one.assign(year=year) for year in range(periods)], ignore_index=True)
    y = np.sin(table["a"] / rng.uniform(80, 400)) + table["b"] / 500 + table["north"]
    y += rng.normal(0, rng.choice([0.02, 0.1, 0.5]), len(table))
    table[["a", "b"]] += np.clip(rng.normal(0, jitter, (len(table), 2)), -4, 4)
    return located(table.assign(y=OUTCOMES[outcome](y.to_numpy(), rng)))


def by_area(rng, places, digits):
    """Each of 40 tracts has one value."""
    table = ordinary(rng, places, "rounded")
    tract = (table["a"] // 200 * 8 + table["b"] // 125 + 4).astype(int)
    return table.assign(y=rng.normal(size=40).round(digits)[tract])


def stacked(rng, places, outcome):
    table = ordinary(rng, places, outcome)
    return pd.concat([table, table], ignore_index=True)


def verdict(table, **options):
    """Whether a rule changed or refused the rows, and whether one warned."""
    try:
        notes = choose(design(table), Options("y", **options)).notes
    except ValueError as error:
        return {"acted": f"refused: {error}", "warned": ""}
    rules = {
        kind: [x.rule for x in notes if x.rule and x.severity == kind]
        for kind in ("note", "warning")
    }
    return {"acted": " ".join(rules["note"]), "warned": " ".join(rules["warning"])}


def study(runs, seed):
    rng, rows = np.random.default_rng(seed), []
    for places in np.resize([*PLACES], runs):
        found = {name: verdict(ordinary(rng, places, name)) for name in OUTCOMES}
        panel = ordinary(rng, places, rng.choice([*OUTCOMES]), 4, rng.choice([0, 0.01, 1]), 300)
        found["a panel, with or without jitter"] = verdict(panel, **PANEL)
        found["by area"] = verdict(by_area(rng, places, 6))
        found["by area, and rounded"] = verdict(by_area(rng, places, 1))
        found["stacked twice"] = verdict(stacked(rng, places, rng.choice([*OUTCOMES])))
        rows += [{"data": name, "places": places, **row} for name, row in found.items()]
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=3)
    table = study(**vars(parser.parse_args()))
    print(table[["acted", "warned"]].ne("").groupby(table["data"], sort=False).mean())
    print(table[table[["acted", "warned"]].ne("").any(axis=1)].value_counts(sort=False).to_string())
