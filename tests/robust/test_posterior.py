import jax
import numpy as np
import pytest
from scipy import stats

import georddjax as gx
from tests.support import dense_robust
from tests.support.cases import assert_close, assert_gradient, case

SIDES, KEY = case(sizes=(24, 24)).sides, jax.random.key(0)
OTHERS = np.random.default_rng(5).normal(size=(40, 48))


def distances(sides):
    return [abs(units.coords[:, 1]) for units in sides]


def posterior_of(sides=SIDES, **options):
    return gx.robust_posterior(*sides, distances(sides), **options)


def outcomes(sides):
    return np.concatenate([units.y for units in sides])


def effect_for(posterior, y):
    return posterior.with_outcomes(*jax.numpy.split(y, 2)).effect()


def test_the_evidence_is_the_dense_integral():
    expected = dense_robust.components(SIDES, distances(SIDES))[-1]
    assert posterior_of().log_evidence == pytest.approx(expected, abs=2e-3)


def test_the_evidence_is_a_density_of_the_outcomes():
    scaled = posterior_of([units.replace(y=10 * units.y + 3) for units in SIDES])
    freedom = 48 - 4  # less the constant, the jump and two covariates
    assert_close(scaled.log_evidence, posterior_of().log_evidence - freedom * np.log(10), 1e-6)


def test_draws_follow_the_intervals():
    posterior = posterior_of()
    draws = np.asarray(posterior.sample(KEY, 40_000))
    for level in (0.5, 0.95):
        found = posterior.effect(level)
        counts = np.histogram(draws, [-np.inf, found.lower, found.upper, np.inf])[0]
        shares = np.array([1 - level, 2 * level, 1 - level]) / 2
        assert stats.chisquare(counts, len(draws) * shares).pvalue > 0.001


def test_other_outcomes_are_the_dense_model_with_the_first_ones_noise():
    moved = [units.replace(y=y) for units, y in zip(SIDES, np.split(OTHERS[0], 2), strict=True)]
    expected = dense_robust.robust_late(moved, distances(SIDES), noise_from=outcomes(SIDES))
    assert_close(effect_for(posterior_of(), OTHERS[0]), expected, 1e-3, 1e-4)


def test_a_batch_of_outcomes_gives_what_each_one_gives():
    posterior = posterior_of()
    batch = jax.vmap(lambda y: posterior.with_outcomes(y[:24], y[24:]))(OTHERS)
    effects = jax.vmap(lambda one: one.effect())(batch)
    for row in (0, 39):
        alone = posterior.with_outcomes(*np.split(OTHERS[row], 2))
        assert_close(jax.tree.map(lambda x, row=row: x[row], effects), alone.effect(), 1e-7)
        assert_close(batch.log_evidence[row], alone.log_evidence)


def check_unit_weights(posterior, sides):
    treated, control = posterior.unit_weights
    total = treated @ np.nan_to_num(sides[0].y) + control @ np.nan_to_num(sides[1].y)
    assert_close([total, treated.sum(), control.sum()], [posterior.effect().mean, 1, -1], 1e-6)
    assert_close(
        treated @ sides[0].covariates + control @ sides[1].covariates, np.zeros(2), 0, 1e-5
    )


def test_unit_weights_give_the_estimate_and_balance_the_covariates():
    check_unit_weights(posterior_of(), SIDES)
    moved = [units.replace(y=y) for units, y in zip(SIDES, np.split(OTHERS[0], 2), strict=True)]
    check_unit_weights(posterior_of().with_outcomes(moved[0].y, moved[1].y), moved)


def test_other_outcomes_are_checked():
    with pytest.raises(ValueError, match=r"outcomes of the control units must have shape \(24,\)"):
        posterior_of().with_outcomes(OTHERS[0, :24], OTHERS[0])
    with pytest.raises(ValueError, match="outcomes has missing"):
        posterior_of().with_outcomes(np.full(24, np.nan), OTHERS[0, :24])


def untidy(size, clusters):
    """Repeated places, clusters, and rows of weight 0 that hold no outcome."""
    rows, sides = np.arange(size), []
    for shift, units in enumerate(case(sizes=(size, size)).sides):
        absent, ids = rows % 20 == 3, (rows + shift * clusters // 2) % clusters
        units = units.replace(y=np.where(absent, np.nan, units.y), weights=units.weights * ~absent)
        sides.append(units.replace(coords=units.coords[rows - (rows % 30 == 1)], clusters=ids))
    return sides


@pytest.mark.slow
@pytest.mark.parametrize(("size", "clusters"), [(40, 9), (320, 26), (320, 400)])
def test_every_route_holds_its_noise_and_has_unit_weights(size, clusters):
    posterior = posterior_of(sides := untidy(size, clusters))
    y = outcomes(sides) + np.repeat([[0, 0], [2, 0]], size, axis=1)
    found, first = jax.vmap(lambda y: effect_for(posterior, y))(y), posterior.effect()
    assert_close(
        [found.lower, found.sd], [first.lower + np.array([0, 2]), np.full(2, first.sd)], 1e-6
    )
    check_unit_weights(posterior, sides)


@pytest.mark.parametrize(
    ("size", "clusters"),
    [
        pytest.param(40, 9, marks=pytest.mark.extended),
        pytest.param(40, 50, marks=pytest.mark.slow),
        pytest.param(320, 26, marks=pytest.mark.slow),
    ],
)
def test_under_jit_traced_ids_and_routes_change_nothing(size, clusters):
    sides = untidy(size, clusters)
    traced = jax.jit(gx.robust_posterior)(*sides, distances(sides))
    plain = posterior_of(sides)
    assert_close([traced.effect(), traced.log_evidence], [plain.effect(), plain.log_evidence], 1e-6)


@pytest.mark.extended
def test_gradients_go_through_other_outcomes_and_the_evidence():
    def summary(arguments):
        posterior = posterior_of(prior=gx.RobustPrior(bend=arguments[0]))
        return effect_for(posterior, arguments[1]).upper + posterior.log_evidence

    assert_gradient(summary, (1.0, OTHERS[0]), 1e-4, 1e-6)


@pytest.mark.extended
def test_the_gradient_of_the_draws_is_that_of_their_law():
    def means(bend):
        posterior = posterior_of(prior=gx.RobustPrior(bend=bend))
        return (posterior.sample(KEY, 20_000) ** 2).mean(), posterior.effect()

    (_, effect), (slope, d_effect) = jax.jvp(means, (1.0,), (1.0,))
    expected = 2 * (effect.mean * d_effect.mean + effect.sd * d_effect.sd)
    assert slope == pytest.approx(float(expected), rel=0.1)


@pytest.mark.slow
def test_with_even_noise_held_the_size_is_at_most_7_percent():
    rng = np.random.default_rng(11)
    coords = rng.uniform([-1, 0], [1, 1], (300, 2)) * np.repeat([[1, 1], [1, -1]], 150, axis=0)
    x, depth = coords.T
    for surface in (0 * x, np.sin(2 * x) + np.cos(3 * depth), 0.5 * np.tanh(2.5 * depth)):
        first, *others = surface + rng.normal(0, 0.3, (1001, 300))
        sides = [*map(gx.Units, np.split(coords, 2), np.split(first, 2))]
        found = jax.vmap(effect_for, (None, 0))(posterior_of(sides), np.array(others))
        print(size := np.mean(found.p_value < 0.05))  # the manual gives these
        assert size <= 0.07
