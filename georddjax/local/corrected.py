"""The local linear jump, with a bias-corrected interval (Calonico, Cattaneo and Titiunik 2014)."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from georddjax._support.numerics import two_sided_p_value
from georddjax._support.precision import in_full_precision
from georddjax.local.bandwidths import Bandwidths, cct_rule
from georddjax.local.running import (
    LocalEffect,
    Running,
    adjustment,
    local_scores,
    negative_variance,
    neighbour_residuals,
    smoothers,
    unexplained,
    variance_of,
)
from georddjax.local.with_effects import corrected_pulls, jump_pulls, noise_within, without_effects


@in_full_precision
def local_linear(data: Running, given: Bandwidths, level: Array) -> LocalEffect:
    """`mean` is the plain jump. `sd`, the interval and the p-value are those of the corrected one.

    Bandwidths of 0 are chosen from the data. Covariates enter as in Calonico et al. (2019).
    """
    plain = data if data.effects is None else without_effects(data)
    neighbours = neighbour_residuals(plain)
    chosen = zip(given, cct_rule(plain, neighbours), strict=True)
    main, bias = (jnp.where(own > 0, own, best) for own, best in chosen)
    extras = {"bandwidth": main, "bias_bandwidth": bias}
    if data.effects is None:
        mean, centre, scores = _jumps(data, main, bias, neighbours)
    else:
        extras["pulls"] = pulls = jump_pulls(data, main)
        corrected = corrected_pulls(data, pulls, bias)
        mean, centre = pulls @ data.y, corrected @ data.y
        scores = corrected * noise_within(data, jnp.maximum(main, bias), 2)
    sd = jnp.sqrt(variance_of(scores, data))
    half = ndtri((1 + level) / 2) * sd
    extras |= {"corrected_mean": centre} | negative_variance(scores, data)
    return LocalEffect(
        mean, sd, centre - half, centre + half, two_sided_p_value(centre, sd), extras
    )


def fuzzy_bandwidths(data: Running, uptake: Array) -> Bandwidths:
    """Those for the ratio of the outcome's jump to that of the (n,) uptake.

    As in rdrobust, each side's own levels stand for the jumps, so the origins of both matter.
    """
    if data.effects is not None:
        data, uptake = without_effects(data), without_effects(data.replace(y=uptake)).y
    both = data.replace(covariates=jnp.column_stack([uptake, data.covariates]))
    return cct_rule(both, neighbour_residuals(both), is_fuzzy=True)


def _jumps(
    data: Running, main: Array, bias: Array, neighbours: Array
) -> tuple[Array, Array, Array]:
    """Without fixed effects: the plain jump, the corrected one, and its (n,) scores."""
    near, wide = data.kernel(main), data.kernel(bias)
    plain = smoothers(data.x, near, 1)[:, 0]
    corrected = plain - (plain @ data.x**2)[:, None] * smoothers(data.x, wide, 2)[:, 2]
    mix = adjustment(unexplained(data.x, data.columns, near, 1), near.sum(axis=0))
    mean, centre = ((w[1] - w[0]) @ data.columns @ mix for w in (plain, corrected))
    return mean, centre, local_scores(data, corrected, neighbours, mix, wide, 2)
