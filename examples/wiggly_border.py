"""Which estimands depend on how wiggly the border is? (Rischard et al. 2021, supplement.)

The effect is τ = x. Only the part of the border with x < 0.5 wiggles, so an average that favours
long stretches of border drifts toward 0.25 as the wiggles multiply.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import georddjax as gx

jax.config.update("jax_enable_x64", True)
ESTIMANDS = ["uniform", "density", "inverse_variance"]
ESTIMANDS += ["projected", "projected_land", "projected_population"]
N, REPLICATIONS = 500, 40
model = gx.Model(gx.kernels.Matern12(sigma=0.5, lengthscale=0.4), sigma_noise=0.1)


def density(points):
    return np.select([points[:, 0] < 0.5, points[:, 0] < 1.5], [1.0, 0.3], 2.0)


@jax.jit
def estimate(key, sides, points, weights):
    treated, control = sides
    y = gx.simulate_null(key, model, treated, control, 1)[0].reshape(2, -1)
    treated = treated.replace(y=y[0] + treated.coords[:, 0])
    return gx.late_at(model, treated, control.replace(y=y[1]), points, weights).mean


def padded(coords, weights, size):
    """Add rows of weight 0, so that one compiled program serves every replication."""
    extra = size - len(coords)
    return np.pad(coords, ((0, extra), (0, 0))), np.pad(weights, (0, extra))


def replicate(seed, wiggles):
    rng = np.random.default_rng(seed)
    candidates = rng.uniform([0, -1], [2, 1], (4 * N, 2))
    coords = candidates[rng.uniform(0, 2, 4 * N) < density(candidates)][:N]

    x = np.append(np.linspace(0, 0.5, 4 * max(wiggles, 1) + 1), 2)
    y = np.append(np.resize([0, 0.05, 0, -0.05], len(x) - 1), 0) * (wiggles > 0)
    border = shapely.LineString(np.column_stack([x, y]))
    north = coords[:, 1] > np.interp(coords[:, 0], x, y)
    halves = [padded(coords[rows], np.ones(rows.sum()), 320) for rows in (north, ~north)]
    sides = [gx.Units(at, 0 * weights, weights=weights) for at, weights in halves]

    options = {"distance": 0.4, "land": shapely.box(0, -1, 2, 1), "density": density}
    estimates = {}
    for name in ESTIMANDS:
        points, weights = gx.geometry.estimand(name, border, coords, n_sentinels=200, **options)
        average = (points, None) if weights is None else padded(points, weights, 1100)
        estimates[name] = float(estimate(jax.random.key(seed), sides, *average))
    return estimates


rows = {
    wiggles: pd.DataFrame([replicate(seed, wiggles) for seed in range(REPLICATIONS)]).mean()
    for wiggles in (0, 5, 25)
}
table = pd.DataFrame.from_dict(rows, "index").rename_axis("wiggles")
print(table.round(3).to_string())
with plt.style.context("tableau-colorblind10"):
    ax = table.plot(style=["o-", "s-", "^--", "v--", "d--", "x--"], ylabel="Mean estimate of τ = x")
ax.figure.savefig("wiggly_border.png", dpi=130)
