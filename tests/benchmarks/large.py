"""Benchmarks of the approximate route."""

import jax
import numpy as np

import georddjax as gx
from georddjax.files.city import TRUE_EFFECT, simulated_city
from tests.benchmarks.harness import Peer, compare, compile_clock, peak_gigabytes, timed, verdict


def analyze():
    seconds = {}
    print("analyze without placebos, from the two GeoDataFrames")
    for n in (100_000, 1_000_000):
        sales, districts = simulated_city(n=n)
        jax.clear_caches()

        def run(sales=sales, districts=districts):
            design = gx.Design.from_regions(sales, districts, "district", "north", "south")
            return gx.analyze(design, "log_price", ["floor_area", "kind"], placebo=False)

        with compile_clock() as compiling:
            seconds[n], result = timed(run)
        mean, sd = result.effects.loc["inverse_variance", ["mean", "sd"]]
        close = abs(mean - TRUE_EFFECT) < 3 * sd
        print(
            f"  n = {n:,}: {seconds[n]:.0f} s ({sum(compiling):.0f} compiling), "
            f"{mean:.4f} ± {sd:.4f} (truth {TRUE_EFFECT}: {verdict(close)})",
            flush=True,
        )
        lower, upper = result.robust[["lower", "upper"]]
        longer = (upper - lower) / (2 * 1.96 * sd)
        print(
            f"    robust {lower:.4f} to {upper:.4f}, {longer:.2f}× as long: {verdict(longer <= 2)}"
        )
    ratio, peak = seconds[1_000_000] / seconds[100_000], peak_gigabytes()
    print(f"  time ratio {ratio:.1f} (limit 13: {verdict(ratio <= 13)})")
    print(f"  peak {peak:.1f} GB (limit 8: {verdict(peak < 8)})")


def gpboost():
    import gpboost

    sales, _ = simulated_city(n=100_000)
    coords = (sales.get_coordinates() - [500_000, 5_000_000]).to_numpy() / 1000
    x = np.column_stack(
        [np.ones(len(sales)), sales["floor_area"] / 100, sales["kind"] == "detached"]
    )
    y = sales["log_price"].to_numpy()

    # For this kernel the data determine σ²/ℓ and the noise, but hardly σ and ℓ apart.
    def ours():
        jax.clear_caches()
        start = gx.Model(
            gx.kernels.Matern12(y.std() / 2**0.5, 1.0), y.std() / 2**0.5, 200.0, 0, 10.0
        )
        planned = gx.vecchia(gx.Units(coords, y, x[:, 1:]), 20)
        fitted = gx.fit(start, [planned], fixed=["sigma_mean", "sigma_covariates"])
        assert fitted.converged
        kernel = fitted.model.kernel
        return fitted.model.sigma_noise**2, kernel.sigma**2 / kernel.lengthscale

    # The ordering moves σ²/ℓ by a few percent, so GPBoost gets the one that `vecchia` draws.
    order = np.random.default_rng(0).permutation(len(y))

    def theirs():
        model = gpboost.GPModel(
            gp_coords=coords[order],
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=20,
            vecchia_ordering="none",
        )
        fitted = model.fit(y=y[order], X=x[order])
        noise, variance, lengthscale = np.ravel(fitted.get_cov_pars())[:3]
        return noise, variance / lengthscale

    peer = Peer("GPBoost on all cores", theirs, 2, 0.02, tune_threads=False)
    compare("Vecchia fit, n = 100,000, 20 neighbours, with planning and compiling", ours, [peer], 3)


BENCHMARKS = {"analyze-large": analyze, "gpboost": gpboost}
