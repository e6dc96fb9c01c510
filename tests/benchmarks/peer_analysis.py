"""The steps of `analyze` for NYC districts 19 and 27, with scikit-learn, NumPy and shapely."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels

from tests.benchmarks import peers


def fit(coords, y, treated, shared):
    """The model, the covariates' variance, and the outcomes less the covariates' effects."""
    # GaussianProcessRegressor cannot share covariates between two surfaces, so this is its own
    # likelihood and optimiser, over its kernels.
    kernel = kernels.ConstantKernel() * kernels.Matern(nu=0.5) + kernels.WhiteKernel()
    wide = 20 * y.std()

    def factor(theta):
        sides = [
            kernel.clone_with_theta(theta[:3])(coords[s], eval_gradient=True)
            for s in (treated, ~treated)
        ]
        cov = linalg.block_diag(*(k + wide**2 for k, _ in sides)) + np.exp(theta[3]) * shared
        return (peers.cholesky(cov), True), [slope for _, slope in sides]

    def loss(theta):
        factored, slopes = factor(theta)
        alpha, n = linalg.cho_solve(factored, y), treated.sum()
        inverse = linalg.cho_solve(factored, np.eye(len(y)), check_finite=False)
        inner = np.outer(alpha, alpha) - inverse
        blocks = zip((inner[:n, :n], inner[n:, n:]), slopes, strict=True)
        slope = sum(np.tensordot(block, slope) for block, slope in blocks)
        slope = np.append(slope, np.exp(theta[3]) * np.vdot(inner, shared))
        return y @ alpha / 2 + np.log(np.diag(factored[0])).sum(), -slope / 2

    start = np.log([y.var() / 2, coords.std(axis=0).mean() / 2, y.var() / 2, y.var() / 9])
    theta = optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x
    variance, lengthscale, noise, gamma = np.exp(theta)
    fitted = SimpleNamespace(sigma=variance**0.5, lengthscale=lengthscale)
    model = SimpleNamespace(kernel=fitted, sigma_noise=noise**0.5, sigma_mean=wide)
    return model, gamma, y - gamma * shared @ linalg.cho_solve(factor(theta)[0], y)


def density(coords, points):
    bandwidth = np.sqrt(coords.var(axis=0).mean()) * len(coords) ** (-1 / 6)
    return np.exp(cdist(points, coords, "sqeuclidean") / (-2 * bandwidth**2)).sum(axis=1)


def projections(coords, border, land, stations, distance):
    """Three weightings of the stations, which stand in for the nearest points of the border."""

    def projected(points, weights=None):
        near = shapely.distance(border, shapely.points(points)) <= distance
        closest = cdist(points[near], stations).argmin(axis=1)
        return np.bincount(closest, None if weights is None else weights[near], len(stations))

    step = min(distance, land.area**0.5) / 10
    low, high = np.reshape(land.intersection(border.envelope.buffer(distance)).bounds, (2, 2))
    axes = [step * (np.arange(k) - (k - 1) / 2) for k in np.ceil((high - low) / step)]
    grid = (low + high) / 2 + np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    grid = grid[shapely.intersects_xy(land, grid)]
    return [projected(coords), projected(grid), projected(grid, density(coords, grid))]


def of_the_cliff(mean, cov, null_cov):
    """The χ² and homogeneity p-values, and the upper edge of the band."""
    lower = linalg.cholesky(peers.with_nugget(cov), lower=True)
    whiten, sd = linalg.inv(lower), np.sqrt(np.diag(cov))
    centred = whiten - np.outer(whiten.sum(axis=1), peers.inverse_variance_weights(cov))
    p_values = [
        peers.imhof(linalg.eigvalsh(m @ null_cov @ m.T), np.sum((m @ mean) ** 2))
        for m in (whiten, centred)
    ]
    draws = np.random.default_rng(0).normal(size=(10_000, len(cov))) @ lower.T
    return p_values, mean + np.quantile(np.abs(draws / sd).max(axis=1), 0.95) * sd


def placebo_sds(model, coords, y):
    for angle in np.radians(np.arange(1, 180, 2)):
        along, left = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        offset, position = coords @ left, coords @ along
        middle = np.median(offset)
        line = middle * left + np.outer(np.linspace(position.min(), position.max(), 100), along)
        yield peers.late(*peers.cliff(model, coords, y, offset > middle, line))[1]


def analyze(sales, districts, covariates):
    shapes = districts.set_index("SchoolDist").geometry
    rows = pd.concat([sales[sales.within(shapes[i])] for i in (19, 27)])
    treated, coords = rows.within(shapes[19]).to_numpy(), rows.get_coordinates().to_numpy()
    y = (rows["log_price"] - rows["log_price"].mean()).to_numpy()
    indicators = pd.get_dummies(rows[covariates]).to_numpy(float)
    shared = indicators @ indicators.T
    model, gamma, residuals = fit(coords, y, treated, shared)

    border = shapely.line_merge(shapes[19].boundary.intersection(shapes[27].buffer(0.01)))
    sentinels, stations = (
        shapely.get_coordinates(shapely.line_interpolate_point(border, shares, normalized=True))
        for shares in ((np.arange(100) + 0.5) / 100, np.linspace(0, 1, 200))
    )
    cliff, fine = (
        peers.cliff(model, coords, residuals, treated, at) for at in (sentinels, stations)
    )
    land, reach = shapes[19].union(shapes[27]), model.kernel.lengthscale
    effects = [peers.late(*cliff, w) for w in (np.ones(100), density(coords, sentinels), None)]
    effects += [peers.late(*fine, w) for w in projections(coords, border, land, stations, reach)]
    means, sds, *_ = zip(*effects, strict=True)
    p_values, band = of_the_cliff(*cliff)

    one = peers.covariance(model, SimpleNamespace(coords=coords, covariates=None))
    two = one * (treated[:, None] == treated) + gamma * shared
    p_values.append(peers.likelihood_ratio_p_value(y, one + gamma * shared, two))
    swept = [list(placebo_sds(model, coords[s], residuals[s])) for s in (treated, ~treated)]
    return [*means, *sds, *p_values, band.mean(), np.mean(swept)]
