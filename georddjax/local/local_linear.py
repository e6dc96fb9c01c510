"""The local linear jump, with a bias-corrected interval or a bias-aware one."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from georddjax._support import loops
from georddjax._support.lapack import solve_positive
from georddjax._support.loops import in_full_precision
from georddjax._support.numerics import ratio, root, two_sided_p_value, two_sided_tail
from georddjax.local.bandwidths import Bandwidths, cct_rule, ik_rule
from georddjax.local.least_squares import (
    Regression,
    coefficient_count,
    controls,
    distance_terms,
    regression,
)
from georddjax.local.running import (
    LocalEffect,
    Running,
    adjustment,
    cluster_sums,
    linear_form,
    local_scores,
    neighbour_residuals,
    sides,
    small_sample_factor,
    smoothers,
    unexplained,
    variance_of,
)

_INFLATION = 1.1  # of the variance by the covariates' coefficients, from which it is counted
_GOLDEN = (5**0.5 - 1) / 2


# Local polynomials beside fixed effects of any size.
#
# Many effects fit much of the noise, and change each outcome's weight in the jump. So the unit
# weights here are those of the whole regression, and the residuals allow for the coefficients that
# it takes.


def without_effects(data: Running) -> Running:
    """For choosing a bandwidth: less the effects and covariates, as fitted beside quartics."""
    weights = data.weights
    scale = jax.lax.stop_gradient(jnp.sqrt(weights @ data.x**2 / weights.sum()))
    terms = _side_and_terms(data.x / scale, 4)
    held = controls(data.covariates, weights, data.effects)
    left = held.left_of(jnp.column_stack([data.y, terms]))
    mix = adjustment(left, weights)
    y = data.counted * (left @ mix - terms @ mix[1:])
    return data.replace(y=y, covariates=data.covariates[:, :0], effects=None)


def jump_weights(data: Running, bandwidth: Array) -> Array:
    """(n,) each outcome's weight in the jump between two lines, with a triangular kernel."""
    return _jump(data.replace(weights=data.kernel(bandwidth).sum(axis=0)), 1).unit_weights


def corrected_weights(data: Running, unit_weights: Array, bandwidth: Array) -> Array:
    """`unit_weights` less those of their bias, as parabolas within this bandwidth estimate it."""
    weights, squares = data.kernel(bandwidth).sum(axis=0), (sides(data.x) * data.x[None] ** 2).T
    lines = jnp.column_stack([_side_and_terms(data.x, 1), data.covariates])
    left = controls(lines, weights, data.effects).left_of(squares)
    weighted = weights[:, None] * left
    return unit_weights - weighted @ solve_positive(left.T @ weighted, unit_weights @ squares)


def noise_within(data: Running, bandwidth: Array, order: int) -> Array:
    """(n,) residuals, scaled up for the coefficients that a fit within the bandwidth takes.

    It has no kernel, under which the unit nearest to the border would all but set its own effect.
    """
    near = data.counted * (jnp.abs(data.x) < bandwidth)
    for levels in () if data.effects is None else data.effects.T:
        near *= cluster_sums(near, levels)[levels] > 1  # a singleton tells nothing
    data = data.replace(weights=data.weights * near)
    fit = _jump(data, order)
    factor = small_sample_factor(near, data, coefficient_count(data, fit))
    return jnp.sqrt(factor) * near * fit.residuals


def worst_bias(x: Array, unit_weights: Array) -> Array:
    """For second derivatives up to 1: on each side, the integral of |Σ unit_weights × (|x| − s)₊|.

    Unlike a plain line's, that sum can change sign. The trapezoids then err on the large side.
    """
    order = jnp.argsort(-jnp.abs(jax.lax.stop_gradient(x)))
    gaps = -jnp.diff(jnp.abs(x)[order], append=0)
    beyond = jnp.cumsum((sides(x) * unit_weights[None])[:, order], axis=1)
    heights = jnp.abs(jnp.cumsum(beyond * gaps[None], axis=1)).sum(axis=0)
    return heights @ (gaps + jnp.append(gaps[1:], 0)) / 2


def _jump(data: Running, order: int) -> Regression:
    return regression(data, sides(data.x)[1], distance_terms(data.x, order))


def _side_and_terms(x: Array, order: int) -> Array:
    return jnp.column_stack([sides(x)[1], distance_terms(x, order)])


# The local linear jump, with a bias-corrected interval (Calonico, Cattaneo and Titiunik 2014).


@in_full_precision
def local_linear(data: Running, given: Bandwidths, level: Array) -> LocalEffect:
    """`mean` is the plain jump. `sd`, the interval and the p-value are those of the corrected one.

    Bandwidths of 0 are chosen from the data. Covariates enter as in Calonico et al. (2019).
    """
    plain = data if data.effects is None else without_effects(data)
    neighbours = neighbour_residuals(plain)
    chosen = zip(given, cct_rule(plain.replace(conley=None), neighbours), strict=True)
    main, bias = (jnp.where(own > 0, own, best) for own, best in chosen)
    extras = {"bandwidth": main, "bias_bandwidth": bias}
    if data.effects is None:
        mean, corrected, scores = _jumps(data, main, bias, neighbours)
    else:
        extras["regression_weights"] = unit_weights = jump_weights(data, main)
        mean, corrected = unit_weights @ data.y, corrected_weights(data, unit_weights, bias)
        scores = corrected * noise_within(data, jnp.maximum(main, bias), 2)
    centre, sd = corrected @ data.y, jnp.sqrt(variance_of(scores, data))
    half = ndtri((1 + level) / 2) * sd
    extras |= {"corrected_mean": centre} | linear_form(corrected, scores, data)
    return LocalEffect(
        mean, sd, centre - half, centre + half, two_sided_p_value(centre, sd), extras
    )


def fuzzy_bandwidths(data: Running, uptake: Array) -> Bandwidths:
    """Those for the ratio of the outcome's jump to that of the (n,) uptake.

    As in rdrobust, each side's own levels stand for the jumps, so the origins of both matter.
    """
    if data.effects is not None:
        data, uptake = without_effects(data), without_effects(data.replace(y=uptake)).y
    both = data.replace(covariates=jnp.column_stack([uptake, data.covariates]), conley=None)
    return cct_rule(both, neighbour_residuals(both), is_fuzzy=True)


def _jumps(
    data: Running, main: Array, bias: Array, neighbours: Array
) -> tuple[Array, Array, Array]:
    """Without fixed effects: the plain jump, and (n,) the corrected one's weights and scores."""
    near, wide = data.kernel(main), data.kernel(bias)
    plain = smoothers(data.x, near, 1)[:, 0]
    corrected = plain - (plain @ data.x**2)[:, None] * smoothers(data.x, wide, 2)[:, 2]
    mix, whole, is_inflated = _with_covariates(data, corrected[1] - corrected[0], near)
    counted = jnp.where(is_inflated, jnp.stack([-whole, whole]) * sides(data.x), corrected)
    scores = local_scores(data, counted, neighbours, mix, wide, 2)
    return (plain[1] - plain[0]) @ data.columns @ mix, whole, scores


def _with_covariates(data: Running, weights: Array, kernel: Array) -> tuple[Array, Array, Array]:
    """For (n,) weights on the adjusted outcome: the `adjustment`, and the weights on y itself.

    The coefficients depend on y too. The field's variance leaves that out, which is harmless unless
    the covariates predict the side. The last result says whether it would matter.
    """
    residuals = unexplained(data.x, data.columns, kernel, 1)

    def adjusted(y: Array) -> tuple[Array, Array]:
        mix = adjustment(residuals.at[:, 0].set(y), kernel.sum(axis=0))
        return weights @ data.columns @ mix, mix

    through_coefficients, mix = jax.grad(adjusted, has_aux=True)(residuals[:, 0])
    whole, noise = weights + through_coefficients, ratio(1, data.weights)
    return mix, whole, whole**2 @ noise > _INFLATION * (weights**2 @ noise)


# The local linear jump, with the bias-aware interval of Armstrong and Kolesár (2020).
#
# If neither side's second derivative exceeds M, the bias is at most M/2 times the weighted sum of
# the squared distances. The interval is widened by just enough to cover with that much bias.


@in_full_precision
def bias_aware(data: Running, bandwidth: Array, curvature: Array, level: Array) -> LocalEffect:
    """A `bandwidth` of 0 minimises the worst squared error, and M < 0 takes `rule_of_thumb`.

    Covariates are taken out of the outcome first, by a fit at the bandwidth that it has alone.
    """
    bandwidth, curvature = _settled(_adjusted(data, bandwidth, curvature), bandwidth, curvature)
    extras = {"bandwidth": bandwidth, "curvature": curvature}
    if data.effects is None:
        unit_weights, scores, bias_per_curvature = _jump_and_bias(data, bandwidth)
    else:
        extras["regression_weights"] = unit_weights = jump_weights(data, bandwidth)
        scores = unit_weights * noise_within(data, bandwidth, 1)
        bias_per_curvature = worst_bias(data.x, unit_weights)
    mean, sd = unit_weights @ data.y, jnp.sqrt(variance_of(scores, data))

    worst, z, zero = curvature * bias_per_curvature / sd, jnp.abs(mean) / sd, jnp.zeros_like(sd)
    half = sd * root(lambda critical: 1 - level - two_sided_tail(critical, worst), zero, worst + 10)
    can_turn = two_sided_tail(z, zero) < 1 - level
    clear = jnp.where(can_turn, z, 10)  # without a root, the gradient would be NaN
    turning = root(lambda bias: two_sided_tail(clear, bias) - (1 - level), zero, clear + 10)
    extras |= linear_form(unit_weights, scores, data)
    extras["turning_curvature"] = jnp.where(can_turn, turning * sd / bias_per_curvature, 0)
    return LocalEffect(mean, sd, mean - half, mean + half, two_sided_tail(z, worst), extras)


def _adjusted(data: Running, bandwidth: Array, curvature: Array) -> Running:
    """With any effects and covariates taken out of the outcome."""
    if data.effects is not None:
        return without_effects(data)
    alone = data.replace(covariates=data.covariates[:, :0])
    if not data.covariates.shape[1]:
        return alone
    pilot = data.kernel(_settled(alone, bandwidth, curvature)[0])
    mix = adjustment(unexplained(data.x, data.columns, pilot, 1), pilot.sum(axis=0))
    return alone.replace(y=data.columns @ mix)


def _jump_and_bias(data: Running, bandwidth: Array) -> tuple[Array, Array, Array]:
    """Without fixed effects: (n,) the jump's weights and scores, and its largest bias for M = 1."""
    kernel, (weights, bias_per_curvature) = data.kernel(bandwidth), _weights(data, bandwidth)
    mix, whole, is_inflated = _with_covariates(data, weights, kernel)
    residuals = unexplained(data.x, data.columns, kernel, 1)
    noise = neighbour_residuals(data, weighted=True) if data.is_independent else residuals
    scores = jnp.where(is_inflated, whole, weights) * (noise @ mix)
    return whole, scores, jnp.where(is_inflated, worst_bias(data.x, whole), bias_per_curvature)


def _weights(data: Running, bandwidth: Array) -> tuple[Array, Array]:
    """(n,) the jump's weights on the outcomes, and its largest bias for M = 1."""
    left, right = smoothers(data.x, data.kernel(bandwidth), 1)[:, 0]
    return right - left, jnp.abs((left + right) @ data.x**2) / 2


def _settled(data: Running, bandwidth: Array, curvature: Array) -> tuple[Array, Array]:
    curvature = jnp.where(curvature >= 0, curvature, rule_of_thumb(data))
    return jnp.where(bandwidth > 0, bandwidth, _best_bandwidth(data, curvature)), curvature


def rule_of_thumb(data: Running) -> Array:
    """The largest second derivative of a quartic fitted to all of each side, with the weights."""
    on_side = sides(data.x) * data.weights[None]
    _, _, b, c, d = (smoothers(data.x, on_side, 4) @ data.y).T
    own = jnp.where(on_side > 0, data.x[None], jnp.nan)
    ends = jnp.nanmin(own, axis=1), jnp.nanmax(own, axis=1)
    at = jnp.stack([*ends, jnp.clip(-c / (4 * d), *ends)])
    sizes = jnp.abs(2 * b[None] + 6 * c[None] * at + 12 * d[None] * at**2).ravel()
    return sizes[jnp.argmax(sizes)]  # the gradient of `max` can miss its own maximum by rounding


def _best_bandwidth(data: Running, curvature: Array) -> Array:
    """By golden sections, with each side's noise judged at the bandwidth of `ik_rule`."""
    data, curvature = lax.stop_gradient((data, curvature))
    on_side, distance = sides(data.x) * data.counted[None], jnp.abs(data.x)
    least, most = data.holding(3), jnp.max(data.counted * distance)
    pilot = jnp.nan_to_num(ik_rule(data.y, data.x, data.counted), nan=most)
    kernel = data.kernel(jnp.maximum(pilot, 1.01 * least))
    squares = data.weights * unexplained(data.x, data.y[:, None], kernel, 1)[:, 0] ** 2
    near = (kernel > 0).astype(squares.dtype)
    noise = ratio((near @ squares / near.sum(axis=1)) @ on_side, data.weights)
    risk = partial(_worst_squared_error, data, curvature, noise)

    def narrow(_: Array, ends: Array) -> Array:
        inner = ends[::-1] + _GOLDEN * (ends - ends[::-1])
        low, high = lax.map(risk, inner)
        return jnp.where(low < high, ends.at[1].set(inner[1]), ends.at[0].set(inner[0]))

    return jnp.exp(loops.fori_loop(30, narrow, jnp.log(jnp.stack([least, most]))).mean())


def _worst_squared_error(
    data: Running, curvature: Array, noise: Array, log_bandwidth: Array
) -> Array:
    weights, bias_per_curvature = _weights(data, jnp.exp(log_bandwidth))
    return (curvature * bias_per_curvature) ** 2 + weights**2 @ noise
