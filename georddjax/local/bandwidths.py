"""Bandwidths that minimise the mean squared error of a local linear jump."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support.compiler import jit
from georddjax._support.lapack import solve_positive
from georddjax.local.running import (
    Running,
    adjustment,
    local_scores,
    moment_matrix,
    powers,
    sides,
    smoothers,
    unexplained,
    variance_of,
)

_FEWEST_VALUES, _HEAPED = 10, 0.2  # within a pilot bandwidth, once this share of units are ties


@jit
def ik_rule(y: Array, x: Array, counted: Array) -> Array:
    """That of Imbens and Kalyanaraman (2012), over the `counted` units, in three steps."""
    n, scale = counted.sum(), _sd(x, counted)  # the steps work in units of sd(x)
    x, y, side = x / scale, y - counted @ y / n, sides(x) * counted[None]

    pilot = 1.84 * n ** (-1 / 5)
    near = side * (jnp.abs(x) <= pilot)[None]
    counts = near.sum(axis=1)
    density = counts.sum() / (2 * n * pilot)
    variances = (near @ y**2 - (near @ y) ** 2 / counts) / (counts - 1)

    cubic = counted[:, None] * jnp.column_stack([side[1], powers(x, 4)])
    third = 6 * solve_positive(cubic.T @ cubic, cubic.T)[-1] @ y
    second_pilot = (7200 * variances / (density * third**2 * side.sum(axis=1))) ** (1 / 7)
    near = side * (jnp.abs(x)[None] <= second_pilot[:, None])
    gram, products = moment_matrix(near @ powers(x, 5)), (near * y[None]) @ powers(x, 3)
    last_row = jnp.cross(gram[:, 0], gram[:, 1])  # of the inverse, up to the determinant
    curvatures = 2 * jnp.sum(last_row * products, 1) / jnp.sum(last_row * gram[:, 2], 1)
    curvatures = jnp.where(gram[:, 0, 0] < 3, jnp.nan, curvatures)

    penalty = jnp.sum(2160 * variances / (gram[:, 0, 0] * second_pilot**4))
    bias = (curvatures[1] - curvatures[0]) ** 2 + penalty
    return scale * (480 * variances.sum() / (density * n * bias)) ** (1 / 5)


def _sd(x: Array, counted: Array) -> Array:
    return jnp.sqrt(counted @ (x - counted @ x / counted.sum()) ** 2 / (counted.sum() - 1))


class Bandwidths(NamedTuple):
    """For the lines, and for the parabolas that estimate their bias."""

    main: Array | float
    bias: Array | float


def cct_rule(data: Running, neighbours: Array, is_fuzzy: bool = False) -> Bandwidths:
    """That of Calonico, Cattaneo and Titiunik (2014), as Calonico et al. (2017) refine it.

    Each bandwidth needs the next derivative, so it comes down from the third. `neighbours` are the
    data's `neighbour_residuals`. If it `is_fuzzy`, the first covariate is the uptake.
    """
    reach = jnp.max(sides(data.x) * (data.counted * jnp.abs(data.x))[None], axis=1)
    distinct, least = _distinct_values(data)
    known = jnp.where(data.weights > 0, data.x, jnp.nan)
    quartiles = jnp.nanquantile(known, jnp.array([0.25, 0.75], known.dtype))
    spread = jnp.minimum(_sd(data.x, data.counted), (quartiles[1] - quartiles[0]) / 1.349)
    least = jnp.maximum(least, data.holding(5))
    pilot = jnp.clip(2.576 * spread * distinct**-0.2, least, reach.max())

    def best(order: int, derivative: int, further: Array, regularise: bool) -> Array:
        optimal = _plug_in(
            data, neighbours, order, derivative, pilot, further, regularise, is_fuzzy
        )
        return jnp.minimum(optimal, reach.max())

    third = jnp.maximum(best(3, 3, reach * (1 + 1e-8), False), least)
    # A kernel gives its edge no weight, so a parabola needs four distances and a line three.
    second = jnp.maximum(best(2, 2, third, True), data.holding(4))
    return Bandwidths(jnp.maximum(best(1, 0, second, True), data.holding(3)), second)


def _distinct_values(data: Running) -> tuple[Array, Array]:
    """Their number; and if many units are tied, the bandwidth that holds ten on each side."""
    x = jax.lax.stop_gradient(jnp.sort(jnp.where(data.weights > 0, data.x, jnp.inf)))
    distinct = sides(x) @ (jnp.isfinite(x) & (x != jnp.roll(x, 1))).astype(x.dtype)
    is_heaped = jnp.max(1 - distinct / (sides(data.x) @ data.counted)) >= _HEAPED
    return distinct.sum(), jnp.where(is_heaped, data.holding(_FEWEST_VALUES) * (1 + 1e-8), 0)


def _plug_in(
    data: Running,
    neighbours: Array,
    order: int,
    derivative: int,
    pilot: Array,
    further: Array,
    regularise: bool,
    is_fuzzy: bool,
) -> Array:
    """For the jump in one coefficient. `pilot` judges its variance, `further` its bias."""
    near, wide = data.kernel(pilot), data.kernel(further)
    weights = smoothers(data.x, near, order)[:, derivative]
    next_term = smoothers(data.x, wide, order + 1)[:, -1]
    constant = weights @ data.x ** (order + 1) * pilot ** (derivative - order - 1)
    residuals = unexplained(data.x, data.columns, near, order)

    def one_side(side: Array) -> Array:
        mix, only = adjustment(residuals, side @ near), side[:, None]
        if is_fuzzy:
            mix = _of_the_ratio(residuals, side @ near, side @ weights @ data.columns)
        variance = variance_of(
            local_scores(data, only * weights, neighbours, mix, near, order), data
        )
        scores = local_scores(data, only * next_term, neighbours, mix, wide, order + 1)
        doubt = variance_of(scores, data)
        bias = (side @ constant) * (side @ next_term @ data.columns @ mix)
        return jnp.stack([variance, bias, 3 * (side @ constant) ** 2 * doubt])

    variance, bias, doubt = jax.lax.map(one_side, jnp.eye(2, dtype=data.x.dtype)).T
    squared_bias = (bias[1] - bias[0]) ** 2 + regularise * doubt.sum()
    scaled = (2 * derivative + 1) * pilot ** (2 * derivative + 1) * variance.sum()
    return (scaled / (2 * (order + 1 - derivative) * squared_bias)) ** (1 / (2 * order + 3))


def _of_the_ratio(residuals: Array, weights: Array, coefficients: Array) -> Array:
    """The mix of the outcome, the uptake and the covariates that linearises τ_y / τ_t.

    It is (y − t τ_y / τ_t) / τ_t, with each of the two adjusted for the covariates.
    """
    outcome, uptake = (
        jnp.insert(adjustment(jnp.delete(residuals, other, axis=1), weights), other, 0)
        for other in (1, 0)
    )
    stage = coefficients @ uptake
    return (outcome - uptake * (coefficients @ outcome) / stage) / stage
