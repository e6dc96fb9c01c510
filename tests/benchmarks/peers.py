"""The same work with other libraries, written as a careful user would write it."""

import numpy as np
from scipy import integrate, linalg, stats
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
    import jax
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


def cholesky(cov):
    """In Fortran order. SciPy 1.18's own is in C order, which every solve would copy."""
    lower, failed = linalg.lapack.dpotrf(cov.T, lower=True)
    assert not failed
    return lower


def lapack_inverse(cov):
    lower, _ = linalg.lapack.dpotrf(cov, lower=True, clean=False)
    return linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]


def with_nugget(cov):
    return cov + 1e-8 * np.diag(cov).mean() * np.eye(len(cov))


def inverse_variance_weights(cov):
    w = linalg.solve(with_nugget(cov), np.ones(len(cov)), assume_a="pos")
    return w / w.sum()


def cliff(model, coords, y, treated, sentinels, shortcut=False):
    """The mean, covariance and null covariance (equations 5, 6 and B.4).

    The `shortcut` replaces the products WΣW' of B.4 with the equal WK', which the paper does not.
    """
    cov, mean, null_cov, maps = 2 * surface(model, sentinels, sentinels), 0, 0, []
    for rows, sign in ((treated, 1), (~treated, -1)):
        own = surface(model, coords[rows], coords[rows])
        own[np.diag_indices_from(own)] += model.sigma_noise**2
        cross = surface(model, coords[rows], sentinels)
        maps.append(linalg.cho_solve((cholesky(own), True), cross, check_finite=False).T)
        explained = maps[-1] @ cross
        cov, mean = cov - explained, mean + sign * maps[-1] @ y[rows]
        null_cov += explained if shortcut else maps[-1] @ own @ maps[-1].T
    between = maps[0] @ surface(model, coords[treated], coords[~treated]) @ maps[1].T
    return mean, cov, null_cov - between - between.T


def late(mean, cov, null_cov, weights=None):
    w = inverse_variance_weights(cov) if weights is None else weights / weights.sum()
    null_sd = np.sqrt(w @ null_cov @ w)
    return w @ mean, np.sqrt(w @ cov @ w), null_sd, 2 * stats.norm.sf(abs(w @ mean) / null_sd)


def imhof(weights, x):
    """P(Σ weights[j] zⱼ² > x)."""

    def integrand(u):
        angle = (np.arctan(weights * u).sum() - x * u) / 2
        return np.sin(angle) / u * np.exp(-np.log1p((weights * u) ** 2).sum() / 4)

    return 0.5 + integrate.quad(integrand, 0, np.inf, limit=200)[0] / np.pi


def likelihood_ratio_p_value(y, one, two):
    """For the covariances with one surface and with two."""
    weights = (1 - linalg.eigh(one, two, eigvals_only=True)) / 2
    x = y @ (linalg.solve(one, y, assume_a="pos") - linalg.solve(two, y, assume_a="pos")) / 2
    return imhof(weights, x)


def placebo(model, units, splits, shortcut):
    pairs = zip(splits.treated, splits.sentinels, strict=True)
    cliffs = (cliff(model, units.coords, units.y, *pair, shortcut) for pair in pairs)
    return list(np.transpose([late(*each) for each in cliffs]))


def bootstrap_loop(model, treated, control, sentinels):
    """Returns a function of the outcomes and a sampler. Both reuse factors computed here."""
    coords = np.vstack([treated.coords, control.coords])
    n = len(treated.y)
    null = covariance(model, treated.replace(coords=coords, y=np.zeros(len(coords))))
    one = cholesky(null)
    two = [cholesky(block) for block in (null[:n, :n], null[n:, n:])]
    crosses = [surface(model, side.coords, sentinels) for side in (treated, control)]
    maps = [
        linalg.cho_solve((lower, True), cross).T for lower, cross in zip(two, crosses, strict=True)
    ]
    cov = 2 * surface(model, sentinels, sentinels) - maps[0] @ crosses[0] - maps[1] @ crosses[1]
    w, precision = inverse_variance_weights(cov), linalg.inv(cov)
    constant = np.log(np.diag(one)).sum() - sum(np.log(np.diag(lower)).sum() for lower in two)

    def square(lower, y):
        whitened = linalg.blas.dtrsv(lower, y, lower=1)
        return whitened @ whitened

    def statistics(y):
        mean = maps[0] @ y[:n] - maps[1] @ y[n:]
        ratio = constant + (square(one, y) - square(two[0], y[:n]) - square(two[1], y[n:])) / 2
        return w @ mean, mean @ precision @ mean, ratio

    return statistics, lambda rng: linalg.blas.dtrmv(one, rng.normal(size=len(one)), lower=1)
