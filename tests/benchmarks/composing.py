"""The robust estimate within the user's own JAX program."""

import subprocess
import sys

import jax
import numpy as np

import georddjax as gx
from tests.benchmarks.harness import Peer, compare, peak_gigabytes, verdict


def square(n, clusters=None):
    """Both sides, their distances, and the surface under their outcomes."""
    rng = np.random.default_rng(0)
    coords = rng.uniform([-1, 0], [1, 1], (n, 2)) * np.repeat([[1, 1], [1, -1]], n // 2, axis=0)
    surface = np.sin(2 * coords[:, 0]) + np.cos(3 * coords[:, 1])
    ids = None if clusters is None else rng.integers(clusters, size=n)
    units = gx.Units(coords, surface + rng.normal(0, 0.2, n), clusters=ids)
    sides = [jax.tree.map(lambda x, side=side: np.split(x, 2)[side], units) for side in (0, 1)]
    return sides, np.split(abs(coords[:, 1]), 2), surface


def many_outcomes(outcomes, n):
    sides, distances, surface = square(n)
    ys = np.split(surface + np.random.default_rng(1).normal(0, 0.2, (outcomes, n)), 2, axis=1)
    posterior = gx.robust_posterior(*sides, distances)
    batch = jax.jit(jax.vmap(lambda *y: posterior.with_outcomes(*y).effect()))
    return sides, distances, ys, posterior, batch


def monte_carlo(outcomes, n, required, gigabytes, calls=10):
    # Here the other benchmarks' peers are loaded too, so memory is measured in a new process.
    peak = float(subprocess.check_output([sys.executable, "-m", __name__, str(outcomes), str(n)]))
    sides, distances, ys, posterior, batch = many_outcomes(outcomes, n)

    def afresh():
        moved = [
            [u.replace(y=y[row]) for u, y in zip(sides, ys, strict=True)] for row in range(calls)
        ]
        return [gx.robust_late(*pair, distances) for pair in moved]

    title = f"with_outcomes under vmap, {outcomes:,} outcomes at {n:,} units"
    # The peer does a share of the outcomes, so the ratio for each outcome is that much larger.
    peer = Peer(f"{calls} calls of robust_late", afresh, required * calls / outcomes, None, False)
    compare(title, lambda: batch(*ys), [peer], 3)
    print(f"  peak alone: {peak:.2f} GB (limit {gigabytes}: {verdict(peak < gigabytes)})")
    print(f"  for each outcome, the ratio is {outcomes / calls:.0f} times that")
    found = batch(*ys)
    alone = posterior.with_outcomes(*(y[-1] for y in ys)).effect()
    np.testing.assert_allclose(found.upper[-1], alone.upper, rtol=1e-7)
    gaps = [abs(one.mean - found.mean[row]) / one.sd for row, one in enumerate(afresh())]
    assert np.median(gaps) < 0.3, gaps  # the noise's pattern is all that differs


def clusters_under_jit():
    compiled = jax.jit(gx.robust_late)
    for n in (500, 2000):
        sides, distances, _ = square(n, clusters=26)
        given = *sides, distances
        plain = Peer("the plain call", lambda x=given: gx.robust_late(*x), 1 / 1.3, 1e-6, False)
        compare(
            f"robust_late under jit, {n:,} units in 26 clusters",
            lambda x=given: compiled(*x),
            [plain],
        )


BENCHMARKS = {
    "monte-carlo": lambda: monte_carlo(1000, 500, 20, 1),
    "monte-carlo-large": lambda: monte_carlo(200, 5000, 8, 2),
    "clusters-under-jit": clusters_under_jit,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    *_, ys, _, batch = many_outcomes(*map(int, sys.argv[1:]))
    jax.block_until_ready(batch(*ys))
    print(peak_gigabytes())
