"""One coefficient of a least-squares fit, such as the side's beside a polynomial (Dell 2010)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from georddjax._support import loops
from georddjax._support.numerics import safe_sqrt, squared_distances, two_sided_p_value
from georddjax._support.precision import in_full_precision
from georddjax.local.absorbing import Controls, controls
from georddjax.local.running import (
    LocalEffect,
    Running,
    cluster_count,
    negative_variance,
    powers,
    sides,
    small_sample_factor,
    variance_of,
)

_TILE = 512


class Regression(NamedTuple):
    """A fit, reduced to one regressor as by Frisch and Waugh."""

    held: Controls
    regressor: Array  # (n,) what the controls leave of it
    pulls: Array  # (n,) of the outcomes on the coefficient
    coefficient: Array  # NaN if the controls explain the regressor
    residuals: Array  # (n,)


def regression(data: Running, regressor: Array, terms: Array) -> Regression:
    """Of the outcome on an (n,) `regressor`, (n, k) `terms`, and the covariates and effects."""
    weights = data.weights
    held = controls(jnp.column_stack([terms, data.covariates]), weights, data.effects)
    left, y = held.left_of(jnp.column_stack([regressor, data.y])).T
    whole = weights @ (regressor - weights @ regressor / weights.sum()) ** 2
    spread = weights @ left**2
    is_real = (spread > 1e-10 * whole) & (spread > 1e-24 * (weights @ regressor**2))
    pulls = weights * left / jnp.where(is_real, spread, jnp.nan)
    return Regression(held, left, pulls, pulls @ y, y - (pulls @ y) * left)


def least_squares(
    data: Running,
    regressor: Array,
    terms: Array,
    level: Array | float,
    conley: tuple[Array, Array] | None = None,
) -> LocalEffect:
    """The coefficient of the `regression`, such as that of a side or a dose, and a normal interval.

    The errors allow for uneven noise (HC1), or for the data's clusters (CR1) in one or two ways, or
    with `conley`, the coordinates and a cutoff, for Conley's (1999) correlation. All count the
    coefficients as fixest does. `extras` has the `freedom` for Student's t, and the (n,) `pulls`.
    """
    fit = regression(data, regressor, terms)
    mean, scores = fit.coefficient, fit.pulls * fit.residuals
    count = coefficient_count(data, fit)
    variance = variance_of(scores, data) if conley is None else conley_variance(scores, *conley)
    sd = jnp.sqrt(small_sample_factor(data.counted, data, count) * variance)
    half = ndtri((1 + level) / 2) * sd
    freedom = cluster_count(data.counted, data) - 1 if data.ways else data.counted.sum() - count
    extras = {"freedom": freedom, "pulls": fit.pulls} | negative_variance(scores, data)
    return LocalEffect(mean, sd, mean - half, mean + half, two_sided_p_value(mean, sd), extras)


def coefficient_count(data: Running, fit: Regression) -> Array:
    """With the constant. A set of effects that is nested in a way of clustering adds none."""
    n, used, count = len(data.y), data.weights > 0, 2 + fit.held.rank
    for levels in () if data.effects is None else data.effects.T:
        free = jnp.sum(jax.ops.segment_sum(data.counted, levels, n) > 0, dtype=data.y.dtype) - 1
        for clusters in data.ways:
            highest = jax.ops.segment_max(jnp.where(used, clusters, -1), levels, n)
            free = jnp.where(jnp.all(~used | (clusters == highest[levels])), 0, free)
        count += free
    return count


def conley_variance(scores: Array, coords: Array, cutoff: Array) -> Array:
    """Σ scores × scores × (1 − distance/cutoff)₊ over all pairs, a tile at a time."""
    count = -(-len(scores) // _TILE)
    # In order along one axis, most pairs of tiles are too far apart to matter.
    order = jnp.argsort(jnp.where(scores == 0, jnp.inf, lax.stop_gradient(coords[:, 0])))
    padding = count * _TILE - len(scores)
    values = jnp.pad(scores[order], (0, padding)).reshape(count, _TILE)
    points = jnp.pad(coords[order], ((0, padding), (0, 0)), "edge").reshape(count, _TILE, -1)
    first, last, used = points[..., 0].min(axis=1), points[..., 0].max(axis=1), values.any(axis=1)

    @jax.checkpoint
    def product(i: Array, j: Array) -> Array:
        distances = safe_sqrt(squared_distances(points[i], points[j]))
        total = values[i] @ jnp.maximum(1 - distances / cutoff, 0) @ values[j]
        return jnp.where(i < j, 2 * total, total)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = pair
        near = used[i] & used[j] & (first[j] - last[i] < cutoff)
        return total + lax.cond(near, product, lambda *_: jnp.zeros_like(total), i, j), None

    return loops.scan(add, jnp.zeros_like(scores[0]), jnp.triu_indices(count))[0]


def distance_terms(x: Array, degree: int) -> Array:
    """(n, 2 × degree): each side's own powers of the signed distance."""
    return jnp.hstack([side[:, None] * powers(x, degree + 1)[:, 1:] for side in sides(x)])


def coordinate_terms(coords: Array, degree: int) -> Array:
    """All products of the two coordinates up to this degree, which both sides share."""
    a, b = (powers(axis, degree + 1) for axis in coords.T)
    pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)][1:]
    return jnp.hstack([coords[:, :0], *((a[:, i] * b[:, j])[:, None] for i, j in pairs)])


# By the variable, from the signed distances, the coordinates and the degree.
TERMS: dict[str, Callable[[Array, Array, int], Array]] = {
    "distance": lambda x, _, degree: distance_terms(x, degree),
    "unsigned": lambda x, _, degree: powers(jnp.abs(x), degree + 1)[:, 1:],
    "coordinates": lambda _, coords, degree: coordinate_terms(coords, degree),
}


@in_full_precision
def polynomial(
    data: Running, terms: Array, level: Array | float, conley: tuple[Array, Array] | None = None
) -> LocalEffect:
    """The coefficient of the side in `least_squares`, beside (n, k) `terms`."""
    return least_squares(data, sides(data.x)[1], terms, level, conley)
