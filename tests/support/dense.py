"""The papers' formulas, evaluated literally in NumPy. Shares no code with the library."""

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist

SHAPES = {
    "Matern12": lambda r: np.exp(-r),
    "Matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "Matern52": lambda r: (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r),
    "SquaredExponential": lambda r: np.exp(-(r**2) / 2),
}


def kernel(k, a, b):
    r = cdist(a / np.asarray(k.lengthscale), b / np.asarray(k.lengthscale))
    return k.sigma**2 * SHAPES[type(k).__name__](r)


def surface(model, a, b):
    return kernel(model.kernel, a, b) + model.sigma_mean**2 + model.sigma_trend**2 * a @ b.T


def noise(model, units):
    weights = np.ones(len(units.y)) if units.weights is None else units.weights
    return np.diag(model.sigma_noise**2 / weights)


def covariate_term(model, regions):
    if regions[0].covariates is None:
        return 0
    d = np.vstack([units.covariates for units in regions])
    return model.sigma_covariates**2 * d @ d.T


def covariance(model, regions):
    own = [surface(model, u.coords, u.coords) + noise(model, u) for u in regions]
    return linalg.block_diag(*own) + covariate_term(model, regions)


def null_covariance(model, regions):
    coords = np.vstack([units.coords for units in regions])
    errors = linalg.block_diag(*(noise(model, units) for units in regions))
    return surface(model, coords, coords) + errors + covariate_term(model, regions)


def outcomes(regions):
    return np.concatenate([units.y for units in regions])


def log_density(y, cov):
    lower = linalg.cholesky(cov, lower=True)
    whitened = linalg.solve_triangular(lower, np.transpose(y), lower=True)
    return stats.norm.logpdf(whitened).sum(axis=0) - np.log(np.diag(lower)).sum()


def log_likelihood(model, regions):
    return log_density(outcomes(regions), covariance(model, regions))


def cliff(model, treated, control, sentinels):
    """The mean, the covariance, the null covariance, and the weights W on the outcomes."""
    sides = [treated, control]
    cross = np.hstack(
        [surface(model, sentinels, treated.coords), -surface(model, sentinels, control.coords)]
    )
    w = linalg.solve(covariance(model, sides), cross.T).T
    cov = 2 * surface(model, sentinels, sentinels) - w @ cross.T
    return w @ outcomes(sides), cov, w @ null_covariance(model, sides) @ w.T, w


def late(mean, cov, null_cov, weights=None):
    """The mean, sd, null sd and p-value."""
    if weights is None:
        weights = linalg.solve(cov, np.ones(len(mean)))
    w = weights / weights.sum()
    null_sd = np.sqrt(w @ null_cov @ w)
    return w @ mean, np.sqrt(w @ cov @ w), null_sd, 2 * stats.norm.cdf(-abs(w @ mean) / null_sd)
