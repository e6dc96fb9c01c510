"""The same work with other libraries, written as a careful user would write it."""

import jax
import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk


def surface(model, a, b):
    """Matérn 1/2 plus the intercept."""
    k = model.kernel
    return k.sigma**2 * np.exp(cdist(a, b) / -k.lengthscale) + model.sigma_mean**2


def covariance(model, units):
    cov = surface(model, units.coords, units.coords)
    cov[np.diag_indices_from(cov)] += model.sigma_noise**2
    if units.covariates is not None:
        cov += model.sigma_covariates**2 * units.covariates @ units.covariates.T
    return cov


def tinygp_likelihood():
    import tinygp

    def log_likelihood(theta, coords, y):
        shape = tinygp.kernels.Exp(theta[1], distance=tinygp.kernels.distance.L2Distance())
        process = tinygp.GaussianProcess(theta[0] ** 2 * shape, coords, diag=theta[2] ** 2)
        return process.log_probability(y)

    return jax.jit(jax.value_and_grad(log_likelihood))


def sklearn_regressor(model, **options):
    k = model.kernel
    kernel = sk.ConstantKernel(k.sigma**2) * sk.Matern(k.lengthscale, (1e-5, 1e8), nu=0.5)
    kernel += sk.WhiteKernel(model.sigma_noise**2)
    if model.sigma_mean:
        kernel += sk.ConstantKernel(model.sigma_mean**2, "fixed")
    return GaussianProcessRegressor(kernel, alpha=0, **options)


def lapack_inverse(cov):
    lower, _ = linalg.lapack.dpotrf(cov, lower=True, clean=False)
    return linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]


def inverse_variance_weights(cov):
    nugget = 1e-8 * np.diag(cov).mean() * np.eye(len(cov))
    w = linalg.solve(cov + nugget, np.ones(len(cov)), assume_a="pos")
    return w / w.sum()


def late(model, coords, y, treated, sentinels):
    """Equations 5, 6, 13 and B.4 to B.6, factoring each side once."""
    cov, mean, null_cov, maps = 2 * surface(model, sentinels, sentinels), 0, 0, []
    for rows, sign in ((treated, 1), (~treated, -1)):
        own = surface(model, coords[rows], coords[rows])
        own[np.diag_indices_from(own)] += model.sigma_noise**2
        cross = surface(model, coords[rows], sentinels)
        factor = linalg.cho_factor(own, lower=True, overwrite_a=True, check_finite=False)
        maps.append(linalg.cho_solve(factor, cross, check_finite=False).T)
        explained = maps[-1] @ cross  # which is also WΣW'
        cov, null_cov, mean = (
            cov - explained,
            null_cov + explained,
            mean + sign * maps[-1] @ y[rows],
        )
    between = maps[0] @ surface(model, coords[treated], coords[~treated]) @ maps[1].T
    w = inverse_variance_weights(cov)
    null_sd = np.sqrt(w @ (null_cov - between - between.T) @ w)
    return w @ mean, np.sqrt(w @ cov @ w), null_sd, 2 * stats.norm.sf(abs(w @ mean) / null_sd)


def placebo(model, coords, y, splits):
    pairs = zip(splits.treated, splits.sentinels, strict=True)
    return list(np.transpose([late(model, coords, y, *pair) for pair in pairs]))
