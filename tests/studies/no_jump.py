"""Designs whose true jump is known, and that our own model did not generate.

Each function takes a NumPy generator and returns a `Case`. Outcomes have an sd of 1.
"""

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data
from numpy.polynomial import Polynomial
from scipy.interpolate import RegularGridInterpolator

import georddjax as gx


class Case(NamedTuple):
    coords: np.ndarray  # (n, 2)
    y: np.ndarray
    signed: np.ndarray  # distance to the border, positive if treated
    line: np.ndarray | None  # (R, 2) points along the border
    truth: float = 0.0
    rows: np.ndarray | None = None  # which rows of a real data set these are
    scale: float = 1.0  # the sd that a simulated outcome had
    weights: np.ndarray | None = None


def padded(case, values):
    """Values for each side, with zeros added so that the runs of a case share a program."""
    n, masks = len(case.y), (case.signed > 0, case.signed <= 0)
    step = int(0.3 * n) if n <= 1000 else 2 ** (n.bit_length() - 2)
    sizes = [step * max(2, -(-rows.sum() // step)) for rows in masks]
    return [
        np.concatenate([values[rows], np.zeros((size - rows.sum(), *values.shape[1:]))])
        for rows, size in zip(masks, sizes, strict=True)
    ]


def sides(case, y):
    """The arguments of `robust_late`. The padding has weight 0."""
    weights = np.ones(len(y)) if case.weights is None else case.weights
    columns = (padded(case, values) for values in (case.coords, y, weights))
    units = [gx.Units(coords, y, weights=w) for coords, y, w in zip(*columns, strict=True)]
    return *units, padded(case, np.abs(case.signed))


def real_sets(data_dir):
    """Five tables with the columns x, y, outcome, district and year."""
    folder = Path(data_dir)
    sales = pd.read_csv(folder / "nyc/sales.csv").dropna(subset=["longitude", "latitude"])
    places = gpd.points_from_xy(sales["longitude"], sales["latitude"], crs=4326)
    districts = gpd.read_file(folder / "nyc/school_districts.geojson").to_crs(2263)
    sales = gpd.GeoDataFrame(sales, geometry=places).to_crs(2263).sjoin(districts)
    sales = sales.assign(
        x=sales.geometry.x,
        y=sales.geometry.y,
        district=sales["SchoolDist"],
        year=sales["sale_year"],
    )
    per_foot = sales["sale_price"] / sales["gross_sqft"]
    homes = sales["building_category"].str[:2].isin(["01", "02", "03"])
    homes &= np.log(per_foot).between(3, 8)
    lucas = pd.read_csv(folder / "lucas/sales.csv")
    counties = pd.read_csv(folder / "counties/turnout.csv")
    sets = {
        "NYC homes, log": sales.assign(outcome=np.log(per_foot))[homes],
        "NYC homes, unlogged": sales.assign(outcome=per_foot)[homes],
        "NYC, all sales": sales.assign(outcome=np.log(sales["sale_price"])),
        "Lucas County": lucas.assign(outcome=lucas["log_price"], district=0),
        "US counties": counties.assign(outcome=counties["turnout"], district=0, year=1980),
    }
    columns = ["x", "y", "outcome", "district", "year"]
    return {name: pd.DataFrame(table[columns]) for name, table in sets.items()}


def fake_border(table, rng, n=500):
    """A unit's n nearest, or n of its 3n nearest, cut in half by a line at a random angle."""
    coords, district = table[["x", "y"]].to_numpy(float), table["district"].to_numpy()
    while len(rows := np.flatnonzero(district == district[seed := rng.integers(len(table))])) < n:
        pass
    nearest = rows[np.argsort(np.linalg.norm(coords[rows] - coords[seed], axis=1), kind="stable")]
    rows = rng.choice(nearest[: n * rng.choice([1, 3])], n, replace=False)
    angle = rng.uniform(0, 2 * np.pi)
    turned = coords[rows] @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    turned -= np.median(turned, axis=0)
    turned /= np.abs(turned).max()
    y = table["outcome"].to_numpy()[rows]
    line = _level_line(*np.quantile(turned[:, 0], [0.05, 0.95]))
    return Case(turned, (y - y.mean()) / y.std(), turned[:, 1], line, rows=rows)


def _level_line(start, stop):
    return np.column_stack([np.linspace(start, stop, 50), np.zeros(50)])


def on_a_square(height, rng, n=500, noisy_border=False, effect=None, radius=None):
    """Units on [−1, 1]², with noise of sd 0.5. The border is b = 0, or a circle."""
    coords = rng.uniform(-1, 1, (n, 2))
    a, b = coords.T
    noise = rng.normal(0, 0.5, n)
    if noisy_border:
        noise = (0.2 + 0.6 * np.exp(-(b**2) / 0.1)) * rng.standard_t(3, n)
    signed, line = b, _level_line(-0.98, 0.98)
    if radius is not None:
        turns = np.linspace(0, 2 * np.pi, 50, endpoint=False)
        signed = radius - np.hypot(a, b)
        line = radius * np.column_stack([np.cos(turns), np.sin(turns)])
    y, truth = height(a, b) + noise, 0.0
    if effect is not None:
        y, truth = y + effect(a) * (signed > 0), effect(line[:, 0]).mean()
    return Case(coords, (y - y.mean()) / y.std(), signed, line, truth / y.std(), None, y.std())


def two_curves(below, above, rng, n=500, noise=0.5, skewed=False):
    """Each side has its own function of b. If `skewed`, b is 2 Beta(2, 4) − 1."""
    a = rng.uniform(-1, 1, n)
    b = 2 * rng.beta(2, 4, n) - 1 if skewed else rng.uniform(-1, 1, n)
    y = np.where(b > 0, above(b), below(b)) + rng.normal(0, noise, n)
    truth, line = above(0.0) - below(0.0), _level_line(-0.98, 0.98)
    return Case(np.column_stack([a, b]), (y - y.mean()) / y.std(), b, line, truth / y.std())


def quintics(below, above):
    """A design of Imbens and Kalyanaraman (2012) or Calonico, Cattaneo and Titiunik (2014)."""
    return partial(two_curves, Polynomial(below), Polynomial(above), noise=0.1295, skewed=True)


def weak_sine(height, n):
    return partial(on_a_square, lambda a, b: height * np.sin(b / 0.3), n=n)


def sine(a, b):
    return np.sin(a / 0.3) + np.sin(b / 0.3)


def ramp(a, b):
    return np.tanh(2.5 * b + 0.5 * a)


fading = partial(two_curves, np.zeros_like, lambda b: np.exp(-b / 0.3))
growing = partial(two_curves, np.zeros_like, lambda b: 1 - np.exp(-b / 0.3))

BY_DISTANCE = {
    "Lee": quintics([0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3, 7.99, -9.01, 3.56]),
    "Ludwig-Miller": quintics(
        [3.71, 2.30, 3.28, 1.45, 0.23, 0.03], [0.26, 18.49, -54.81, 74.30, -45.02, 9.83]
    ),
    "fading": fading,
    "fading, 5,000 units": partial(fading, n=5000),
    "growing": growing,
    "growing, 5,000 units": partial(growing, n=5000),
    "weak sine": weak_sine(0.2, 500),
    "weak sine, 5,000 units": weak_sine(0.07, 5000),
}
SMOOTH = {
    "plane": partial(on_a_square, lambda a, b: 2 * b),
    "sine": partial(on_a_square, sine),
    "saddle": partial(on_a_square, lambda a, b: 1.5 * b + a * b + b**2 - a**2),
    "ramp": partial(on_a_square, ramp),
}
HARD = {
    "noisy border": partial(on_a_square, sine, noisy_border=True),
    "steep ramp": partial(on_a_square, lambda a, b: np.tanh(5 * b)),
    "ramp, 120 units": partial(on_a_square, ramp, n=120),
}
# Steep climbs of other shapes than the model's own ramps.
STEEP = {
    "arctangent": partial(on_a_square, lambda a, b: np.arctan(6 * b) / 1.3),
    "kinked ramp": partial(on_a_square, lambda a, b: np.clip(3 * b, -1, 1)),
    "ramp off centre": partial(on_a_square, lambda a, b: np.tanh(4 * (b - 0.12))),
    "very steep ramp": partial(on_a_square, lambda a, b: np.tanh(12 * b)),
}
COVERAGE = {
    "varying effect": partial(on_a_square, sine, effect=lambda a: 0.5 + 0.5 * a + 0.5 * a**2),
    "round border": partial(on_a_square, sine, radius=0.6),
    "round border on a hill": partial(
        on_a_square, lambda a, b: 2 * np.exp(-2 * (a**2 + b**2)), radius=0.6
    ),
    "ramp, 2,000 units": partial(on_a_square, ramp, n=2000),
    "ramp, 20,000 units": partial(on_a_square, ramp, n=20_000),
}


@cache
def _elevations():
    """The Jacksboro fault in Tennessee, from the sample data that matplotlib installs."""
    return get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)


def terrain(rng):
    """A random square of real terrain, about 11 km wide, scaled to an sd of 1."""
    top, left = rng.integers(0, np.subtract(_elevations().shape, 121))
    patch = np.rot90(_elevations()[top : top + 121, left : left + 121], rng.integers(4))
    height = RegularGridInterpolator([np.linspace(-1, 1, 121)] * 2, patch / patch.std())
    return on_a_square(lambda a, b: height((a, b)), rng)


def lopsided(rng, n=500):
    """A tenth of the units are treated, and the effect grows inland."""
    a, b = rng.uniform([-1, 0], 1, (n, 2)).T
    b[n // 10 :] *= -1
    y = 0.5 * np.sin(2 * a + b) + np.maximum(b, 0) + rng.normal(0, 0.5, n)
    return Case(np.column_stack([a, b]), (y - y.mean()) / y.std(), b, _level_line(-0.98, 0.98))


# Shapes that were made up after the model was fixed.
FRESH = {
    "spillover": partial(two_curves, lambda b: 0.5 * np.exp(b / 0.25), np.ones_like),
    "plateau": partial(two_curves, np.zeros_like, lambda b: 0.3 + np.minimum(2.5 * b, 1)),
    "real terrain": terrain,
    "zone around a peak": partial(
        on_a_square, lambda a, b: 3 * np.exp(-np.hypot(a, b) / 0.4), radius=0.45
    ),
    "a tenth treated": lopsided,
    "ridge on the border": partial(on_a_square, lambda a, b: np.exp(-abs(b) / 0.2) + 0.5 * a),
    "hump inland": partial(two_curves, np.zeros_like, lambda b: np.exp(-(((b - 0.3) / 0.2) ** 2))),
    "square root": partial(two_curves, np.zeros_like, lambda b: np.sqrt(np.abs(b))),
}
