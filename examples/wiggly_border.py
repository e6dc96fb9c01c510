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
N, REPLICATIONS = 1000, 50
model = gx.Model(gx.kernels.Matern12(sigma=0.5, lengthscale=0.4), sigma_noise=0.1)


def density(points):
    return np.select([points[:, 0] < 0.5, points[:, 0] < 1.5], [1.0, 0.3], 2.0)


rng = np.random.default_rng(0)
candidates = rng.uniform([0, -1], [2, 1], (4 * N, 2))
coords = candidates[rng.uniform(0, 2, 4 * N) < density(candidates)][:N]
halves = [gx.Units(part, np.zeros(N // 2)) for part in np.split(coords, 2)]
no_effect = gx.simulate_null(jax.random.key(0), model, *halves, REPLICATIONS)


@jax.jit
def mean_estimate(treated, points, weights):
    # Weights of 0 assign the units to sides without changing any array's shape.
    def estimate(y):
        sides = [gx.Units(coords, y, weights=1.0 * rows) for rows in (treated, ~treated)]
        return gx.late_at(model, *sides, points, weights).mean

    return jax.vmap(estimate)(no_effect + treated * coords[:, 0]).mean()


def to_common_size(points, weights):
    """Pad with weight 0, so that one compiled program serves all the estimands."""
    if weights is None:
        return points, None
    extra = 1000 - len(points)
    return np.pad(points, ((0, extra), (0, 0))), np.pad(weights, (0, extra))


rows = {}
for wiggles in (0, 2, 5, 10, 25):
    x = np.append(np.linspace(0, 0.5, 4 * max(wiggles, 1) + 1), 2)
    y = np.append(np.resize([0, 0.05, 0, -0.05], len(x) - 1), 0) * (wiggles > 0)
    border = shapely.LineString(np.column_stack([x, y]))
    treated = coords[:, 1] > np.interp(coords[:, 0], x, y)
    options = {
        "distance": 0.4,
        "land": shapely.box(0, -1, 2, 1),
        "density": density,
        "n_sentinels": 1000,
    }
    averages = {name: gx.geometry.estimand(name, border, coords, **options) for name in ESTIMANDS}
    rows[wiggles] = {
        name: float(mean_estimate(treated, *to_common_size(*average)))
        for name, average in averages.items()
    }

table = pd.DataFrame.from_dict(rows, "index").rename_axis("wiggles")
print(table.round(3).to_string())
with plt.style.context("tableau-colorblind10"):
    ax = table.plot(style=["o-", "s-", "^--", "v--", "d--", "x--"], ylabel="Mean estimate of τ = x")
ax.figure.savefig("wiggly_border.png", dpi=130)
