"""Benchmarks of the exact Gaussian process."""

import json
import tempfile
from pathlib import Path

import jax
import numpy as np

import georddjax as gx
from tests.benchmarks import peers
from tests.benchmarks.harness import (
    Peer,
    check_agreement,
    compare,
    compile_clock,
    peak_gigabytes,
    report,
    timed,
    verdict,
)
from tests.support.cases import data_path, nyc_case, run_python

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
            Peer("LAPACK potrf + potri alone", lapack, 1 / 1.9, None),
        ],
        rounds=9 if n < 3000 else 3,
    )


def district_27():
    c = nyc_case(False)
    return c.model, c.control, gx.geometry.placebo_splits(c.control.coords, np.arange(1, 181), 100)


def check_sweep(found, formulas, most):
    """No z is off by more than `most`, nor any mean or sd by more than that share of an sd."""
    mean, sd, null_sd, _ = formulas
    errors = {
        "z": found.mean / found.null_sd - mean / null_sd,
        "mean": (found.mean - mean) / sd,
        "sd": found.sd / sd - 1,
        "null_sd": found.null_sd / null_sd - 1,
    }
    for name, error in errors.items():
        worst = np.max(np.abs(error))
        print(f"  largest error in {name}: {worst:.0e} (limit {most:g}: {verdict(worst < most)})")


def sweep(title, precision, required, most_error):
    arguments, answers = district_27(), {}

    def formulas(shortcut):
        answers[shortcut] = peers.placebo(*arguments, shortcut)

    def ours():
        return gx.placebo(*arguments, precision=precision)

    both = [
        Peer("the paper's formulas", lambda: formulas(False), required, None),
        Peer("with a shortcut for B.4", lambda: formulas(True), None, None),
    ]
    compare(title, ours, both[:1] if precision else both, rounds=3, gigabytes=2)
    np.testing.assert_allclose(answers.get(True, answers[False]), answers[False], rtol=1e-5)
    check_sweep(ours(), answers[False], most_error)


def placebo():
    sweep("Placebo sweep of NYC district 27, n = 1,892, 180 angles, 100 sentinels", None, 16, 1e-4)


def mixed():
    sweep("The same sweep in mixed precision", "mixed", 20, 2e-3)


def traced():
    model, units, splits = arguments = district_27()
    each = jax.jit(jax.vmap(lambda angle: gx.placebo(model, units, angle)))
    peer = Peer("the paper's formulas", lambda: peers.placebo(*arguments, False), 1)
    title = "The float64 sweep under vmap over traced angles"
    compare(title, lambda: each(splits.angles), [peer], rounds=3, gigabytes=2)


def one_surface():
    units, model = square(1892), gx.SharedSurface(MODEL, 20.0)
    few, many = (
        gx.geometry.placebo_splits(units.coords, np.arange(a) * 180 / a) for a in (180, 3600)
    )
    with compile_clock() as compiling:
        found = timed(lambda: gx.placebo(model, units, many))[1]
    timed(lambda: gx.placebo(MODEL, units, few))
    for index in (0, 1234):
        rows = many.treated[index]
        sides = [gx.Units(units.coords[x], units.y[x]) for x in (rows, ~rows)]
        alone = gx.late_at(model, *sides, many.sentinels[index, :1], None)
        check_agreement(jax.tree.map(lambda x, i=index: x[i], found), alone, 1e-5)
    print(f"A constant-effect sweep of 3,600 angles\n  compile {sum(compiling):.1f} s")
    pairs = [
        (
            timed(lambda: gx.placebo(model, units, many))[0],
            20 * timed(lambda: gx.placebo(MODEL, units, few))[0],
        )
        for _ in range(5)
    ]
    report(Peer("20 two-surface sweeps of 180 angles", None, 50), None, pairs)


def fit():
    c = nyc_case(False)
    units = c.control.replace(y=c.control.y - c.control.y.mean())
    start = gx.Model(gx.kernels.Matern12(0.3, 5000.0), sigma_noise=0.3)

    def sklearn():
        return peers.sklearn_regressor(start).fit(units.coords, units.y).log_marginal_likelihood()

    def ours():
        return gx.fit(start, [units]).log_likelihood

    def from_scratch():
        jax.clear_caches()
        return ours()

    compare("Fit on NYC district 27", ours, [Peer("scikit-learn", sklearn, 5, 1e-7)], rounds=3)
    compare("The same, compiling", from_scratch, [Peer("scikit-learn", sklearn, 2, 1e-7)], rounds=3)


def outcomes():
    units = square(2000)
    splits = gx.geometry.placebo_splits(units.coords, np.arange(1, 181), 100)
    ys = units.y + np.random.default_rng(1).normal(size=(50, 2000))
    many = jax.jit(jax.vmap(lambda y, u, s: gx.placebo(MODEL, u.replace(y=y), s), [0, None, None]))
    one = Peer(
        "one outcome",
        lambda: gx.placebo(MODEL, units.replace(y=ys[0]), splits),
        1 / 1.5,
        tune_threads=False,
    )
    compare(
        "Placebo sweep for 50 outcomes",
        lambda: jax.tree.map(lambda x: x[0], many(ys, units, splits)),
        [one],
    )


def bootstrap():
    c, draws = nyc_case(False), 10_000

    def ours():
        tests = vars(gx.bootstrap(jax.random.key(0), *c, draws=draws)).values()
        return np.array([test.statistic for test in tests]), np.array([t.p_value for t in tests])

    def loop():
        (statistics, sample), rng = peers.bootstrap_loop(*c), np.random.default_rng(0)
        observed = np.array(statistics(np.concatenate([c.treated.y, c.control.y])))
        simulated = np.array([statistics(sample(rng)) for _ in range(draws)])
        both = np.vstack([observed, simulated])
        both[:, 0] = np.abs(both[:, 0])
        return observed, np.mean(both >= both[0], axis=0)

    peer = Peer("NumPy loop", loop, 20, [1e-5, 0.04])  # the p-values differ by simulation error
    compare("10,000 bootstrap draws of three statistics, NYC 19 and 27", ours, [peer], rounds=3)


def late_gradient():
    c = nyc_case(True)

    def estimate(*arguments):
        return gx.late(gx.cliff(*arguments)).mean

    both, alone = jax.jit(jax.value_and_grad(estimate)), jax.jit(estimate)
    peer = Peer("the LATE alone", lambda: alone(*c), 1 / 3, tune_threads=False)
    compare("The LATE and its gradient, NYC 19 and 27", lambda: both(*c)[0], [peer], rounds=15)


def new_process():
    script = Path(__file__).with_name("new_process.py")

    def run(who, **env):
        return np.array(json.loads(run_python(script, who, data_path("nyc"), env=env).stdout))

    # The peer takes the paper's two-step route for covariates, so its sds differ a little.
    _, threads = min((timed(lambda t=t: run("peer", OPENBLAS_NUM_THREADS=t))[0], t) for t in "12")
    print(f"analyze on NYC 19 and 27 with placebos, as a new process (peer on {threads} threads)")
    with tempfile.TemporaryDirectory() as folder:
        cached = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        run("ours", **cached)
        rounds = [
            [
                timed(lambda: run("ours")),
                timed(lambda: run("ours", **cached)),
                timed(lambda: run("peer", OPENBLAS_NUM_THREADS=threads)),
            ]
            for _ in range(3)
        ]
    for cold, warm, peer in rounds:
        np.testing.assert_allclose([cold[1], warm[1]], [peer[1]] * 2, rtol=0.02)
    report(Peer("scikit-learn and NumPy", None, 2), None, [(r[0][0], r[2][0]) for r in rounds])
    report(
        Peer("the same, with our compilation cache", None),
        None,
        [(r[1][0], r[2][0]) for r in rounds],
    )


def all_borders():
    from tests.support import nyc_data

    sales, districts = nyc_data.load(data_path("nyc"))
    with compile_clock() as compiling:
        seconds, result = timed(
            lambda: gx.analyze_borders(
                sales, districts, "SchoolDist", "log_price", nyc_data.COVARIATES, robust=False
            )
        )
    share, peak = sum(compiling) / seconds, peak_gigabytes()
    print(f"analyze_borders on all NYC sales: {len(result.effects)} pairs in {seconds:.0f} s")
    print(f"  {share:.0%} of it compiling (limit a third: {verdict(share < 1 / 3)})")
    print(f"  peak {peak:.1f} GB (limit 6: {verdict(peak < 6)})")


def growth():
    def show(label, function, *arguments):
        compiled = jax.jit(function).lower(*arguments).compile()
        seconds = min(timed(lambda: compiled(*arguments))[0] for _ in range(2))
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(f"  {label}: {seconds:.2f} s, {megabytes:,.0f} MB", flush=True)

    print("Growth of time and working memory")
    for n in (1000, 2000, 4000, 8000):
        show(f"gradient, n = {n}", jax.grad(gx.log_marginal_likelihood), MODEL, [square(n)])
    sizes = [
        (1000, 100, 180),
        (2000, 100, 180),
        (4000, 100, 180),
        (2000, 200, 180),
        (2000, 100, 360),
    ]
    for n, sentinels, angles in sizes:
        units = square(n)
        splits = gx.geometry.placebo_splits(
            units.coords, np.arange(angles) * 180 / angles, sentinels
        )
        show(f"placebo, n = {n}, R = {sentinels}, A = {angles}", gx.placebo, MODEL, units, splits)


BENCHMARKS = {
    "likelihood-2000": lambda: likelihood(2000),
    "likelihood-5000": lambda: likelihood(5000),
    "fit": fit,
    "placebo": placebo,
    "mixed": mixed,
    "traced": traced,
    "one-surface": one_surface,
    "outcomes": outcomes,
    "bootstrap": bootstrap,
    "late-gradient": late_gradient,
    "new-process": new_process,
    "all-borders": all_borders,
    "growth": growth,
}
