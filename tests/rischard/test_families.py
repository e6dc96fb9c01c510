"""Yes-or-no and count outcomes, against exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import georddjax as gx
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient, case

MEANS = {"binomial": special.expit, "poisson": np.exp}
MODEL = gx.Model(gx.kernels.Matern12(0.7, 0.8), 0.3, sigma_mean=2.0)
SENTINELS = case().sentinels


def counts(family, level, size, seed=0, sizes=(17, 13)):
    """Sides with a jump of 0.8 in the latent value, and about `size` trials or exposure each."""
    rng, sides = np.random.default_rng(seed), []
    for units, jump in zip(case(seed, sizes=sizes).sides, (0.4, -0.4), strict=True):
        mean = MEANS[family](level + jump + 0.6 * units.y)
        n = np.ceil(size * units.weights / 2)
        events = rng.poisson(n * mean) if family == "poisson" else rng.binomial(n.astype(int), mean)
        sides.append(gx.Units(units.coords, events / n, weights=n))
    return sides


def prior_root(model, sides):
    """A square root of the prior of the latent values: the units', then each side's sentinels'."""
    n, r = [len(units.y) for units in sides], len(SENTINELS)
    cov = np.zeros((sum(n) + 2 * r,) * 2)
    for side, units in enumerate(sides):
        rows = np.r_[side * n[0] + np.arange(n[side]), sum(n) + side * r + np.arange(r)]
        points = np.vstack([units.coords, SENTINELS])
        noise = np.diag(model.sigma_noise**2 * (np.arange(len(rows)) < n[side]))
        cov[np.ix_(rows, rows)] = dense.kernel(model.kernel, points, points) + noise
        cov[np.ix_(rows, rows)] += model.sigma_mean**2
    return np.linalg.cholesky(cov)


def exact_effects(latent, family, model):
    """The mean difference along the border, for draws of the latent values."""
    scatter = model.sigma_noise * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    levels = MEANS[family](latent[:, -2 * len(SENTINELS) :, None] + scatter).mean(axis=2)
    treated, control = np.split(levels, 2, axis=1)
    return (treated - control).mean(axis=1)


def average(working):
    return gx.late(gx.difference_cliff(working, SENTINELS), np.ones(len(SENTINELS)))


@pytest.mark.parametrize("family", MEANS)
def test_likelihood_and_effect_match_importance_sampling(family):
    sides, model = counts(family, -1, 1), MODEL.replace(sigma_mean=1.0)
    working = gx.linearize(model, sides, family)
    y, n = (np.concatenate([getattr(u, name) for u in sides]) for name in ("y", "weights"))
    root, rng = prior_root(model, sides), np.random.default_rng(0)
    # Draw from Student's t around the mode, found by Newton's method.
    mode, size = np.zeros(len(root)), len(root)
    for _ in range(30):
        mean = MEANS[family](float(working.offset) + root[:30] @ mode)
        curvature = n * (mean if family == "poisson" else mean * (1 - mean))
        precision = np.eye(size) + root[:30].T @ (curvature[:, None] * root[:30])
        mode += np.linalg.solve(precision, root[:30].T @ (n * (y - mean)) - mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv(precision), df=60, seed=rng)
    normal = proposal.rvs(40_000)
    latent = float(working.offset) + normal @ root.T
    mean = MEANS[family](latent[:, :30])
    law = stats.poisson(n * mean) if family == "poisson" else stats.binom(n, mean)
    logs = law.logpmf(np.round(n * y)).sum(axis=1) + stats.norm.logpdf(normal).sum(axis=1)
    weights = np.exp(logs - proposal.logpdf(normal))
    assert working.converged
    assert_close(working.log_likelihood, np.log(weights.mean()), 0, 0.05)
    drawn = np.random.default_rng(1).choice(len(weights), 5000, p=weights / weights.sum())
    exact, found = exact_effects(latent[drawn], family, model), average(working)
    assert abs(found.mean - exact.mean()) < 0.1 * exact.std()
    assert found.sd == pytest.approx(exact.std(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "level", "size"),
    [
        ("binomial", 0, 1),
        ("binomial", -2.5, 1),
        ("binomial", -1, 30),
        ("poisson", -1, 1),
        ("poisson", 1, 20),
    ],
)
def test_the_effect_matches_a_long_run_of_nuts(family, level, size):
    blackjax = pytest.importorskip("blackjax", reason="needs the extra `examples`")
    sides = counts(family, level, size, sizes=(50, 50))
    model = MODEL.replace(sigma_noise=0.0 if (family, size) == ("binomial", 1) else 0.3)
    working, root = gx.linearize(model, sides, family), prior_root(model, sides)
    y, n = (np.concatenate([getattr(u, name) for u in sides]) for name in ("y", "weights"))

    def log_density(normal):
        eta = working.offset + root[:100] @ normal
        cumulant = jnp.exp(eta) if family == "poisson" else jnp.logaddexp(0, eta)
        return n @ (y * eta - cumulant) - normal @ normal / 2

    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), _ = warm_up.run(jax.random.key(0), jnp.zeros(len(root)), 1000)
    nuts = blackjax.nuts(log_density, **tuned)

    def step(state, key):
        state = nuts.step(key, state)[0]
        return state, state.position

    draws = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 10_000))[1]
    exact = exact_effects(np.asarray(working.offset + draws @ root.T), family, model)
    found = average(working)
    print(f"{(found.mean - exact.mean()) / exact.std():.3f} sd, {found.sd / exact.std():.3f}")
    assert abs(found.mean - exact.mean()) < 0.2 * exact.std()
    assert found.sd == pytest.approx(exact.std(), rel=0.15)


def test_huge_counts_are_the_normal_model_of_their_logarithms():
    sides = counts("poisson", 0, 1e7)
    working = gx.linearize(MODEL, sides, "poisson")
    logs = [gx.Units(u.coords, np.log(u.y) - float(working.offset)) for u in sides]
    found = gx.cliff(working.model, *working.regions, SENTINELS)
    assert_close(found, gx.cliff(MODEL, *logs, SENTINELS), 1e-3, 1e-4)


@pytest.mark.parametrize("family", MEANS)
def test_a_side_without_events(family):
    treated, control = counts(family, 0, 20)
    working = gx.linearize(MODEL, [treated, control.replace(y=0 * control.y)], family)
    found = average(working)
    assert working.converged
    assert abs(found.mean - np.average(treated.y, weights=treated.weights)) < 2 * found.sd
    assert found.p_value < 0.01


@pytest.mark.extended
def test_derivatives_are_those_of_the_fixed_point():
    sides = counts("poisson", 0, 2)

    def results(model):
        working = gx.linearize(model, sides, "poisson")
        return average(working).mean + 0.1 * working.log_likelihood

    assert_gradient(results, MODEL.replace(sigma_trend=0.1), 1e-3, 1e-4)


@pytest.mark.extended
def test_the_fit_is_a_maximum_of_the_likelihood():
    sides = counts("poisson", 1, 5)
    fitted = gx.fit(MODEL, sides, family="poisson")
    assert fitted.converged
    assert_close(gx.linearize(fitted.model, sides, "poisson").log_likelihood, fitted.log_likelihood)
    leaves, structure = jax.tree.flatten(fitted.model)
    for factors in np.random.default_rng(0).uniform(0.9, 1.1, (10, len(leaves))):
        moved = structure.unflatten(np.array(leaves) * factors).replace(sigma_mean=2.0)
        assert gx.linearize(moved, sides, "poisson").log_likelihood < fitted.log_likelihood + 1e-5


@pytest.mark.extended
def test_full_vecchia_plans_padding_and_other_models_change_nothing():
    sides = counts("binomial", 0, 4)
    plain = gx.linearize(MODEL, sides, "binomial")
    padded = [jax.tree.map(lambda x: np.concatenate([x, 0 * x[:2]]), units) for units in sides]
    planned = gx.linearize(MODEL, [gx.vecchia(units, 18) for units in padded], "binomial")
    separate = gx.linearize(gx.SeparateSides(MODEL, MODEL.kernel, 0.3), sides, "binomial")
    for other in (planned, separate):
        assert_close(other.log_likelihood, plain.log_likelihood, 1e-6)
        assert_close(average(other), average(plain), 1e-5)
    # One surface and a constant log ratio: the two levels are never crossed.
    shared = gx.linearize(gx.SharedSurface(MODEL, 2.0), sides, "binomial")
    of_logs = gx.late(gx.cliff(shared.model, *shared.regions, SENTINELS))
    assert_close(average(shared).p_value, of_logs.p_value, 0.1)


@pytest.mark.extended
@pytest.mark.parametrize("family", MEANS)
def test_the_robust_ratio_is_that_of_the_levels(family):
    rng = np.random.default_rng(0)
    north, south = rng.random((2, 200, 2))
    sides = [
        gx.Units(coords, MEANS[family](latent + 0.5 * coords[:, 1]) + rng.normal(0, 0.005, 200))
        for coords, latent in ((north, -0.5), (south * [1, -1], -1.5))
    ]
    found = gx.robust_log_ratio(*sides, (north[:, 1], south[:, 1]), family)
    assert found.mean == pytest.approx(1, abs=0.05)
    assert found.lower < found.mean < found.upper < found.lower + 0.3


def test_bad_input():
    treated, control = counts("poisson", 2, 1)
    with pytest.raises(ValueError, match=r"between 0 and 1, but region 0 has \d+ in row"):
        gx.linearize(MODEL, [treated, control], "binomial")
    with pytest.raises(ValueError, match="region 1 has -"):
        gx.fit(MODEL, [treated, control.replace(y=-control.y)], family="poisson")
    with pytest.raises(ValueError, match="Did you mean 'poisson'"):
        gx.linearize(MODEL, [treated, control], "poison")
    with pytest.raises(TypeError, match="linearize"):
        gx.difference_cliff(MODEL, SENTINELS)
