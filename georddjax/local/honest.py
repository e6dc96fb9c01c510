"""The local linear jump, with the bias-aware interval of Armstrong and Kolesár (2020).

If neither side's second derivative exceeds M, the bias is at most M/2 times the weighted sum of the
squared distances. The interval is widened by just enough to cover with that much bias.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from georddjax._support import loops
from georddjax._support.numerics import ratio, root
from georddjax._support.precision import in_full_precision
from georddjax.local.bandwidths import ik_rule
from georddjax.local.running import (
    LocalEffect,
    Running,
    adjustment,
    negative_variance,
    neighbour_residuals,
    sides,
    smoothers,
    unexplained,
    variance_of,
)
from georddjax.local.with_effects import jump_pulls, noise_within, without_effects, worst_bias

_GOLDEN = (5**0.5 - 1) / 2


@in_full_precision
def bias_aware(data: Running, bandwidth: Array, curvature: Array, level: Array) -> LocalEffect:
    """A `bandwidth` of 0 minimises the worst squared error, and M < 0 takes `rule_of_thumb`.

    Covariates are taken out of the outcome first, by a fit at the bandwidth that it has alone.
    """
    bandwidth, curvature = _settled(_adjusted(data, bandwidth, curvature), bandwidth, curvature)
    extras = {"bandwidth": bandwidth, "curvature": curvature}
    if data.effects is None:
        mean, scores, bias_per_curvature = _jump(data, bandwidth)
    else:
        extras["pulls"] = pulls = jump_pulls(data, bandwidth)
        mean, scores = pulls @ data.y, pulls * noise_within(data, bandwidth, 1)
        bias_per_curvature = worst_bias(data.x, pulls)
    sd = jnp.sqrt(variance_of(scores, data))

    def tail(z: Array, bias: Array) -> Array:
        return ndtr(bias - z) + ndtr(-bias - z)

    worst, z, zero = curvature * bias_per_curvature / sd, jnp.abs(mean) / sd, jnp.zeros_like(sd)
    half = sd * root(lambda critical: 1 - level - tail(critical, worst), zero, worst + 10)
    can_turn = tail(z, zero) < 1 - level
    clear = jnp.where(can_turn, z, 10)  # without a root, the gradient would be NaN
    turning = root(lambda bias: tail(clear, bias) - (1 - level), zero, clear + 10)
    extras |= negative_variance(scores, data)
    extras["turning_curvature"] = jnp.where(can_turn, turning * sd / bias_per_curvature, 0)
    return LocalEffect(mean, sd, mean - half, mean + half, tail(z, worst), extras)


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


def _jump(data: Running, bandwidth: Array) -> tuple[Array, Array, Array]:
    """Without fixed effects: the jump, its (n,) scores, and its largest bias for M = 1."""
    kernel = data.kernel(bandwidth)
    residuals = unexplained(data.x, data.columns, kernel, 1)
    mix = adjustment(residuals, kernel.sum(axis=0))
    weights, bias_per_curvature = _weights(data, bandwidth)
    noise = neighbour_residuals(data, weighted=True) if data.clusters is None else residuals
    return weights @ data.columns @ mix, weights * (noise @ mix), bias_per_curvature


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
