"""The prior is the one in the manual, and its intervals cover on data that it did not generate."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import georddjax as gx
from georddjax.robust import profiles
from tests.studies import maps, no_jump
from tests.support import dense_robust
from tests.support.cases import assert_close, seeds

N = 240  # one shape, so that one program serves


def test_every_candidate_is_as_the_manual_states_it():
    running = np.r_[-np.geomspace(0.002, 12, 30), np.geomspace(0.002, 12, 30)]
    covs, weak, rough = map(np.array, zip(*dense_robust.profiles(running), strict=True))
    roots = np.asarray(profiles.basis(jax.numpy.asarray(running))) @ profiles.roots()
    sds = np.sqrt(1 + np.diagonal(covs, axis1=1, axis2=2))
    assert np.max(abs(roots @ roots.mT - covs) / (sds[:, :, None] * sds[:, None])) < 0.01
    strengths = jax.numpy.array([[0.049], [0.051]])
    assert_close(profiles.weights(strengths, np.False_), np.array([weak, rough]))


def error_in_halves(shape, rng, length=2, noise=0.5):
    """The estimate's error over the interval's reach on that side: under 1 if it covers."""
    a, b = rng.uniform([-length / 2, 0], [length / 2, 1], (N, 2)).T
    b[N // 2 :] *= -1
    coords, y = np.column_stack([a, b]), shape(b) + 0.1 * np.sin(a) + rng.normal(0, noise, N)
    sides = [gx.Units(coords[rows], y[rows]) for rows in (b > 0, b < 0)]
    found = gx.robust_late(*sides, (b[b > 0], -b[b < 0]))
    error = shape(np.array(1e-12)) - shape(np.array(-1e-12)) - found.mean
    return float(error / ((found.upper if error > 0 else found.lower) - found.mean))


def fade(width, side):
    return lambda b: np.exp(-abs(b) / width) * (side * b > 0)


@st.composite
def shapes(draw):
    """A climb through the border or an effect that fades, of any height and of a visible width."""
    width, height = (
        draw(st.floats(0.2, 0.6)),
        draw(st.floats(0.2, 2)) * draw(st.sampled_from([-1, 1])),
    )
    forms = [
        lambda b: np.arctan(b / width),
        lambda b: np.sin(b / (1.5 * width)),
        lambda b: np.clip(b / (2 * width), -1, 1),
        lambda b: (b > 0) / (1 + abs(b) / width),
        fade(width, 1),
        fade(width, -1),
    ]
    form = draw(st.sampled_from(forms))
    return lambda b: height * form(b)


def test_intervals_cover_over_many_shapes_and_lengths_of_border():
    errors = []

    @settings(max_examples=20)
    @given(shapes(), st.sampled_from([2, 20, 200]), seeds)
    def each_shape_covers(shape, length, seed):
        rng = np.random.default_rng(seed)
        found = [error_in_halves(shape, rng, length) for _ in range(8)]
        assert np.sum(np.array(found) < 1) >= 5
        errors.extend(found)

    each_shape_covers()
    assert np.mean(np.array(errors) < 1) >= 0.9
    # Intervals that cover by being far too long would fail here. A normal law gives 0.34.
    assert np.median(errors) > 0.2


@pytest.mark.parametrize(
    ("shape", "noise"),
    [
        (lambda b: 0.25 * np.sin(b / 0.3), 0.5),
        (lambda b: np.tanh(7 * b), 0.3),
        (fade(0.12, 1), 0.2),
        (fade(0.12, -1), 0.2),
        (lambda b: np.where(b > 0, 18 * b - 40 * b**2 + 25 * b**3, 3 * b), 0.1),
    ],
    ids=["weak climb", "steep", "treated fades", "control fades", "large bends"],
)
def test_intervals_cover_on_hard_shapes(shape, noise):
    rng = np.random.default_rng(0)
    assert sum(error_in_halves(shape, rng, noise=noise) < 1 for _ in range(30)) >= 24


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "length"),
    [
        ("long, ramp", 0.12),
        ("longer, fading", 0.12),
        ("many zones, ramp", 0.12),
        ("narrow, ramp", 0.25),
    ],
)
def test_intervals_cover_on_long_borders_many_zones_and_narrow_climbs(name, length):
    rng = np.random.default_rng(0)
    cases = [(maps.LONG | maps.NARROW)[name](rng) for _ in range(8)]
    found = [gx.robust_late(*no_jump.sides(c, c.y - c.truth * (c.signed > 0))) for c in cases]
    assert sum(x.p_value > 0.05 for x in found) >= 6
    assert np.median([x.upper - x.lower for x in found]) < length
