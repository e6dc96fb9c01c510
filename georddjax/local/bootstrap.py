"""The wild cluster bootstrap with the null imposed (Cameron, Gelbach and Miller 2008).

If the null lies δ below the estimate, its residuals are e + δx, with the fit's residuals e and what
the controls leave of the regressor, x. A draw's t is then (a + δb) / √(a quadratic in δ). So each
draw is made once, and serves every null.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.numerics import simulated_p_value
from georddjax.local.least_squares import Regression, regression
from georddjax.local.running import Running, combined_variance, variance_of

_FEW_FOR_SIGNS = 12  # clusters, up to which signs alone give too few distinct draws
_WEBB = np.sqrt([0.5, 1, 1.5])
_MOST_SUMS, _BATCH = 5_000_000, 64
_TIE = 1e-9  # a draw with equal weights gives the data's own |t|, and must count
_REACH = 2 ** (np.arange(-40, 81) / 4)  # in standard errors, where an interval's end is sought


class Bootstrapped(NamedTuple):
    """The p-value of no effect, and the least and greatest effects that are not rejected."""

    p_value: Array
    lower: Array
    upper: Array


def wild_weights(key: Array, count: int, dtype: np.dtype) -> Array:
    """(count,) for one draw: Rademacher's signs, or for few clusters Webb's six values."""
    sizes = _WEBB if count <= _FEW_FOR_SIGNS else np.ones(1)
    return jax.random.choice(key, jnp.asarray([*-sizes, *sizes], dtype), (count,))


def wild_bootstrap(
    key: Array,
    data: Running,
    regressor: Array,
    terms: Array,
    level: Array | float,
    draws: int,
    counts: tuple[int, ...],
) -> Bootstrapped:
    """For the coefficient of the `regression`. `counts` has the size of each of the `groupings`.

    With two ways of clustering, the weights are drawn for the way that has fewer clusters, and each
    draw's t has the two-way variance. An end of the interval can be infinite.
    """
    fit = regression(data, regressor, terms)
    # The small-sample factor is the same in every t, so it is left out of all.
    sd = jnp.sqrt(variance_of(fit.pulls * fit.residuals, data))
    shifts, squares = _draws(jax.random.split(key, draws), data, fit, counts)

    def p_value(gap: Array) -> Array:
        mix = jnp.stack([jnp.ones_like(gap), gap])
        variances = combined_variance((squares @ mix @ mix).T)
        return simulated_p_value((1 - _TIE) * (gap / sd) ** 2, (shifts @ mix) ** 2 / variances)

    def end(direction: Array) -> Array:
        def is_kept(reach: Array) -> Array:
            return p_value(direction * reach * sd) > 1 - level + _TIE

        def halve(_: Array, ends: Array) -> Array:
            return ends.at[jnp.where(is_kept(ends.mean()), 0, 1)].set(ends.mean())

        reaches = jnp.asarray(_REACH, sd.dtype)
        inner = jnp.max(jnp.where(lax.map(is_kept, reaches), reaches, 0))
        outer = jnp.min(jnp.where(reaches > inner, reaches, jnp.inf))
        reach = loops.fori_loop(40, halve, jnp.stack([inner, outer])).mean()
        return fit.coefficient - direction * reach * sd

    lower, upper = lax.map(end, jnp.array([1, -1], sd.dtype))
    return Bootstrapped(p_value(fit.coefficient), lower, upper)


def _draws(
    keys: Array, data: Running, fit: Regression, counts: tuple[int, ...]
) -> tuple[Array, Array]:
    """For e and x: each draw's (2,) coefficients, and (groupings, 2, 2) products of score sums."""
    count, dtype = min(counts[:2]), data.y.dtype
    drawn, parts = data.ways[counts.index(count)], jnp.column_stack([fit.residuals, fit.regressor])

    def refit(weights: Array) -> tuple[Array, list[Array]]:
        outcomes = weights[drawn][:, None] * parts
        shifts = fit.pulls @ outcomes
        residuals = fit.held.left_of(outcomes) - jnp.outer(fit.regressor, shifts)
        scores, sized = fit.pulls[:, None] * residuals, zip(data.groupings, counts, strict=True)
        return shifts, [jax.ops.segment_sum(scores, ids, size) for ids, size in sized]

    # A refit is linear in the weights. If clusters are fewer than draws, one for each is enough.
    is_tabled = count <= len(keys) and count * sum(counts) <= _MOST_SUMS
    table = lax.map(refit, jnp.eye(count, dtype=dtype)) if is_tabled else None

    def draw(key: Array) -> tuple[Array, Array]:
        weights = wild_weights(key, count, dtype)
        if is_tabled:
            shifts, sums = jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), table)
        else:
            shifts, sums = refit(weights)
        return shifts, jnp.stack([x.T @ x for x in sums])

    return lax.map(draw, keys, batch_size=_BATCH if is_tabled else None)
