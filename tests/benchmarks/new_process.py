"""One whole analysis of NYC districts 19 and 27, from the raw files. Prints its answers as JSON.

python new_process.py ours|peer DATA_DIR

Both fit with covariates, find the cliff and its LATE, run the likelihood-ratio test, and sweep 90
placebo angles on each side. The peer skips the cheap rest: five estimands, two tests and the band.
"""

import json
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import nyc_data

sales, districts = nyc_data.load(sys.argv[2])


def ours():
    import georddjax as gx

    design = gx.Design.from_regions(sales, districts, "SchoolDist", 19, 27)
    result = gx.analyze(design, "log_price", nyc_data.COVARIATES)
    mean, sd = result.effects.loc["inverse_variance", ["mean", "sd"]]
    return [mean, sd, result.placebo["sd"].mean(), result.tests["p_value"]["likelihood_ratio"]]


def peer():
    from types import SimpleNamespace

    import numpy as np
    import pandas as pd
    import peers
    import shapely
    from scipy import linalg, optimize
    from sklearn.gaussian_process import kernels

    shapes = districts.set_index("SchoolDist").geometry
    rows = pd.concat([sales[sales.within(shapes[i])] for i in (19, 27)])
    treated, coords = rows.within(shapes[19]).to_numpy(), rows.get_coordinates().to_numpy()
    y = (rows["log_price"] - rows["log_price"].mean()).to_numpy()
    indicators = pd.get_dummies(rows[nyc_data.COVARIATES]).to_numpy(float)
    shared, wide = indicators @ indicators.T, 20 * y.std()

    # GaussianProcessRegressor cannot share covariates between two surfaces, so this is its own
    # likelihood and optimiser, over its kernels.
    kernel = kernels.ConstantKernel() * kernels.Matern(nu=0.5) + kernels.WhiteKernel()

    def factor(theta):
        sides = [
            kernel.clone_with_theta(theta[:3])(coords[s], eval_gradient=True)
            for s in (treated, ~treated)
        ]
        cov = linalg.block_diag(*(k + wide**2 for k, _ in sides)) + np.exp(theta[3]) * shared
        return linalg.cho_factor(cov, lower=True, check_finite=False), [slope for _, slope in sides]

    def loss(theta):
        (lower, _), slopes = factor(theta)
        alpha, n = linalg.cho_solve((lower, True), y), treated.sum()
        inner = np.outer(alpha, alpha) - linalg.cho_solve(
            (lower, True), np.eye(len(y)), check_finite=False
        )
        blocks = zip((inner[:n, :n], inner[n:, n:]), slopes, strict=True)
        slope = sum(np.tensordot(block, slope) for block, slope in blocks)
        slope = np.append(slope, np.exp(theta[3]) * np.vdot(inner, shared))
        return y @ alpha / 2 + np.log(np.diag(lower)).sum(), -slope / 2

    start = np.log([y.var() / 2, coords.std(axis=0).mean() / 2, y.var() / 2, y.var() / 9])
    theta = optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x
    variance, lengthscale, noise, gamma = np.exp(theta)
    fitted = SimpleNamespace(sigma=variance**0.5, lengthscale=lengthscale)
    model = SimpleNamespace(kernel=fitted, sigma_noise=noise**0.5, sigma_mean=wide)
    residuals = y - gamma * shared @ linalg.cho_solve(factor(theta)[0], y)

    border = shapely.line_merge(shapes[19].boundary.intersection(shapes[27].buffer(0.01)))
    sentinels = shapely.line_interpolate_point(
        border, (np.arange(100) + 0.5) / 100, normalized=True
    )
    mean, sd, *_ = peers.late(model, coords, residuals, treated, shapely.get_coordinates(sentinels))

    one = peers.covariance(model, SimpleNamespace(coords=coords, covariates=None))
    two = one * (treated[:, None] == treated) + gamma * shared
    ratio_p = peers.likelihood_ratio_p_value(y, one + gamma * shared, two)

    placebo_sds = []
    for side in (treated, ~treated):
        for angle in np.radians(np.arange(1, 180, 2)):
            along, left = np.array(
                [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
            )
            offset, position = coords[side] @ left, coords[side] @ along
            line = np.median(offset) * left + np.outer(
                np.linspace(position.min(), position.max(), 100), along
            )
            placebo_sds.append(
                peers.late(model, coords[side], residuals[side], offset > np.median(offset), line)[
                    1
                ]
            )
    return [mean, sd, np.mean(placebo_sds), ratio_p]


print(json.dumps({"ours": ours, "peer": peer}[sys.argv[1]]()))
