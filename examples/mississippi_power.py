"""The power study on the Louisiana–Mississippi border, and the spatial advantage (Rischard 2017).

python examples/mississippi_power.py DATA_DIR

DATA_DIR holds `counties.csv` and `border.csv` from GeoRDD.jl, itself or in a folder `mississippi`.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import shapely

import georddjax as gx

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path)
folder = parser.parse_args().data_dir
folder = folder / "mississippi" if (folder / "mississippi").is_dir() else folder

counties = pd.read_csv(folder / "counties.csv")
border = shapely.LineString(pd.read_csv(folder / "border.csv").to_numpy())
coords, treated = counties[["x_m", "y_m"]].to_numpy(), (counties["state"] == "MS").to_numpy()
sentinels = gx.geometry.sentinels(border, 200)


def sides(locations):
    """Power and posterior variances do not depend on the outcomes."""
    return [gx.Units(locations[rows], np.zeros(rows.sum())) for rows in (treated, ~treated)]


def model(lengthscale):
    return gx.Model(gx.kernels.SquaredExponential(1.0, lengthscale), 1.0, sigma_mean=100.0)


key = jax.random.key(0)
size, power = (
    gx.power(key, model(100e3), *sides(coords), sentinels, effect, draws=100_000)
    for effect in (0.0, 1.2)
)
published = {
    "likelihood_ratio": (0.05, 0.66),
    "chi2": (0.05, 0.63),
    "uncalibrated": (0.09, 0.87),
    "late": (0.05, 0.80),
}
print(f"{'test':<18}{'size':>7}{'authors':>9}{'power':>7}{'authors':>9}")
for test, (their_size, their_power) in published.items():
    ours = getattr(size, test), getattr(power, test)
    print(f"{test:<18}{ours[0]:>7.3f}{their_size:>9.2f}{ours[1]:>7.3f}{their_power:>9.2f}")

draft = model(50e3)
too_often = gx.power(key, draft, *sides(coords), sentinels, 0.0, draws=100_000).uncalibrated
on_the_map = gx.late(gx.cliff(draft, *sides(coords), sentinels))
distance = gx.geometry.signed_distance(border, coords, treated)[:, None]
on_a_line = gx.late(gx.cliff(draft, *sides(distance), np.zeros((1, 1))))
print("\nWith the drafts' lengthscale of 50 km:")
print(f"uncalibrated size {too_often:.3f} (authors 0.075)")
print(f"posterior sd in two dimensions {on_the_map.sd:.3f} (authors 0.31)")
print(f"posterior sd in one dimension {on_a_line.sd:.3f} (authors 0.58)")
