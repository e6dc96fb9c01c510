"""Benchmarks of the exact Gaussian process."""

import jax
import numpy as np
import peers
from harness import Peer, compare

import georddjax as gx

MODEL = gx.Model(gx.kernels.Matern12(1.0, 0.3), sigma_noise=0.4)


def square(n, seed=0):
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    return gx.Units(coords, np.sin(5 * coords).sum(axis=1) + 0.4 * rng.normal(size=n))


def likelihood(n):
    model, units = MODEL.replace(sigma_mean=0.0), square(n)
    theta = np.array([1.0, 0.3, 0.4])
    differentiate = jax.jit(jax.value_and_grad(gx.log_marginal_likelihood))
    tinygp = peers.tinygp_likelihood()

    def ours():
        value, slope = differentiate(model, [units])
        return value, np.array([slope.kernel.sigma, slope.kernel.lengthscale, slope.sigma_noise])

    made = {}

    def sklearn():
        if "regressor" not in made:
            made["regressor"] = peers.sklearn_regressor(model, optimizer=None)
            made["regressor"].fit(units.coords, units.y)
        regressor = made["regressor"]
        value, slope = regressor.log_marginal_likelihood(regressor.kernel_.theta, True)
        return value, slope * [2, 1, 2] / theta

    def lapack():
        if "cov" not in made:
            made["cov"] = np.asfortranarray(peers.covariance(model, units))
        return peers.lapack_inverse(made["cov"])

    compare(
        f"Likelihood and gradient, n = {n:,}",
        ours,
        [
            Peer("tinygp", lambda: tinygp(theta, units.coords, units.y), 3),
            Peer("scikit-learn", sklearn, 1.5),
            Peer("LAPACK potrf + potri alone", lapack, rtol=None),
        ],
        rounds=9 if n < 3000 else 3,
    )


def placebo():
    units = square(2000)
    splits = gx.geometry.placebo_splits(units.coords, np.arange(1, 181), 100)
    compare(
        "Placebo sweep, n = 2,000, 180 angles, 100 sentinels",
        lambda: gx.placebo(MODEL, units, splits),
        [Peer("NumPy", lambda: peers.placebo(MODEL, units.coords, units.y, splits), 7, 1e-5)],
        rounds=3,
        gigabytes=2,
    )


BENCHMARKS = {
    "likelihood-2000": lambda: likelihood(2000),
    "likelihood-5000": lambda: likelihood(5000),
    "placebo": placebo,
}
