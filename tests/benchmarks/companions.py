"""Benchmarks of the spillover sampler and the test for varying coefficients."""

from dataclasses import replace

import jax
import numpy as np

import georddjax as gx
from tests.benchmarks.harness import Peer, compare, peak_gigabytes, timed, verdict
from tests.support import spillover_numpy, svp_numpy

KEY = jax.random.key(0)


def spillover():
    y, x, weights, covariates = spillover_numpy.simulate(1500, 0.5, 2.0)
    graph, draws = gx.spillover.prepare_graph(weights), 5000

    def ours():
        found = gx.spillover.sample(KEY, y, x, graph, covariates=covariates, draws=draws)
        return np.mean([found.gamma, found.rho, found.total], axis=1)

    def numpy():
        rng = np.random.default_rng(0)
        return spillover_numpy.sample(rng, y, x, weights, graph, covariates, draws)[200:].mean(0)

    compare("Spillover sampler, n = 1,500, 5,000 draws", ours, [Peer("NumPy", numpy, 5, 0.01)])


def spillover_large():
    y, x, weights, covariates = spillover_numpy.simulate(100_000, 0.5, 2.0)
    preparing, graph = timed(lambda: gx.spillover.prepare_graph(weights))
    sampling, found = timed(lambda: gx.spillover.sample(KEY, y, x, graph, covariates=covariates))
    assert abs(found.total.mean() - 4) < 4 * found.total.std()
    peak = peak_gigabytes()
    print(f"Spillover sampler, n = 100,000: graph {preparing:.0f} s, 2,000 draws {sampling:.0f} s")
    print(f"  total effect {found.total.mean():.3f} ± {found.total.std():.3f} (truth 4)")
    print(f"  peak {peak:.2f} GB (limit 4: {verdict(peak < 4)})")


def regressions(n):
    rng = np.random.default_rng(0)
    coords, (xs, errors) = rng.random((n, 2)), rng.normal(size=(2, 100, n))
    return coords, (1 + 0.3 * coords[:, 0]) * xs + errors, xs


estimate_all = jax.jit(
    jax.vmap(lambda basis, y, x: gx.svp.estimate(KEY, basis, y, x), [None, 0, 0])
)


def svp():
    coords, ys, xs = regressions(5000)

    def ours():
        found = estimate_all(gx.svp.spatial_basis(coords), ys, xs)
        return found.statistic, found.kappa

    def from_scratch():
        jax.clear_caches()
        return ours()

    def dense():
        basis, rng = svp_numpy.basis(coords), np.random.default_rng(0)
        found = [svp_numpy.estimate(rng, basis, y, x) for y, x in zip(ys, xs, strict=True)]
        return np.array([f.statistic for f in found]), np.array([f.kappas[1] for f in found])

    peer = Peer("dense NumPy", dense, 5, [1e-5, 0.03])
    compare(
        "Varying coefficients, n = 5,000: the basis and 100 regressions", ours, [peer], rounds=3
    )
    compare("The same, compiling", from_scratch, [replace(peer, required=None)], rounds=3)


def svp_large():
    coords, ys, xs = regressions(21_194)
    lonlat = coords * [57, 24] + [-124, 25]
    preparing, basis = timed(lambda: gx.svp.spatial_basis(lonlat, lonlat=True))
    estimating, found = timed(lambda: estimate_all(basis, ys, xs))
    assert np.all(found.p_value < 0.01)
    peak = peak_gigabytes()
    print(f"Varying coefficients, n = 21,194 on the sphere: basis {preparing:.0f} s")
    print(
        f"  100 regressions {estimating:.0f} s, peak {peak:.2f} GB (limit 3: {verdict(peak < 3)})"
    )


BENCHMARKS = {
    "spillover": spillover,
    "spillover-large": spillover_large,
    "svp": svp,
    "svp-large": svp_large,
}
