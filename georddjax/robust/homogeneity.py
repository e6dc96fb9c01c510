"""The test that the jump is the same all along the border.

The statistic is how much a jump h(a) that varies would explain, given a level one. Its null law is
a weighted sum of χ²₁ variables. Two guards keep real surfaces from passing for such a jump:

- The null model has a wave along the border, and a slope across it that varies along it.
- The same statistic is found at a copy of the border within each side. If it is larger there than
  the model expects, that at the border is scaled down by as much.

The p-values are averaged over the grid of the other terms.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from georddjax._support.lapack import cholesky, solve_lower, solve_positive
from georddjax._support.stages import stage
from georddjax.gp.likelihood import integrate_out
from georddjax.identified import INVERSE_VARIANCE
from georddjax.kernels import Matern32
from georddjax.robust.cliff import feet, knot_covariance, spread_knots
from georddjax.robust.grid import Evidence
from georddjax.robust.layout import PooledSides
from georddjax.robust.mixture import jump_in, likeliest
from georddjax.robust.model import CellModel, RobustModel

_KNOTS, _KEPT = 12, 96
_LENGTHSCALE = 0.25  # as a share of the border
_SHARED, _SOUGHT = 3.0, 0.3  # the variances of the null model's two terms, and of h
_SHIFT = 0.5  # of the copies, in typical distances


def homogeneity_p_value(model: RobustModel, sentinels: Array) -> Array:
    """For checked arguments of `robust_cliff`. With a level jump the estimands are one."""
    sides = model.sides.replace(estimand=INVERSE_VARIANCE)
    return RobustModel(sides, model.table_rows).run(_homogeneity, sentinels)


def _homogeneity(model: CellModel, sentinels: Array) -> Array:
    return _mean_p_value(model.weigh(model.terms(varying=_terms(model.pooled, sentinels)))[0])


@stage
def _mean_p_value(evidence: Evidence) -> Array:
    def under_the_null(gram: Array) -> tuple[Array, Array]:
        rest = integrate_out(gram, jnp.zeros_like(gram[0, 0]), 2 * _KNOTS)
        return rest.gram, rest.log_det

    grams, log_dets = lax.map(under_the_null, evidence.gram)
    null = evidence.replace(gram=grams[:, -2:, -2:], log_weight=evidence.log_weight - log_dets / 2)
    weights = jump_in(null).weights
    kept = likeliest(weights, _KEPT)
    return (
        weights[kept]
        @ lax.map(partial(_p_value, null.degrees_of_freedom), grams[kept])
        / weights[kept].sum()
    )


@stage
def _terms(pooled: PooledSides, sentinels: Array) -> Array:
    """(cells, 5 × knots): the wave, the slope, and jumps at the border and its two copies."""
    knots, length = spread_knots(pooled, sentinels := pooled.located(sentinels), _KNOTS)

    def columns(coords: Array, r: Array, treated: Array) -> Array:
        kernel = Matern32(1.0, _LENGTHSCALE * length)(feet(coords, sentinels, 1), knots)
        steps = [treated, (r > _SHIFT).astype(r.dtype), (r > -_SHIFT).astype(r.dtype)]
        across = [_SHARED**0.5 * x for x in (jnp.ones_like(r), jnp.tanh(r) / 2)]
        across += [_SOUGHT**0.5 * (step - 0.5) for step in steps]
        return jnp.hstack([x[:, None] * kernel for x in across])

    means = pooled.means_of(columns, pooled.coords, pooled.running, pooled.treated)
    lower = cholesky(knot_covariance(knots, _LENGTHSCALE * length))
    return solve_lower(lower, means.reshape(-1, _KNOTS).T).T.reshape(means.shape)


def _p_value(degrees: Array, gram: Array) -> Array:
    """From the Gram matrix of the three jumps' terms, the side and the outcome."""
    statistic, form = _explained(degrees, gram, 0)
    given_h = integrate_out(gram, jnp.zeros_like(statistic), _KNOTS).gram
    at_copies, forms = lax.map(partial(_explained, degrees, given_h), jnp.array([0, _KNOTS]))
    excess = at_copies.sum() / jnp.maximum(jax.vmap(jnp.trace)(forms).sum(), 1e-12)
    return _tail(form, statistic / jnp.maximum(excess, 1))


def _explained(degrees: Array, gram: Array, first: Array | int) -> tuple[Array, Array]:
    """What one term explains beside a level jump, in noise variances; and M, for its null z'Mz."""
    rest = gram - jnp.outer(gram[-2], gram[-2]) / gram[-2, -2]
    own = first + jnp.arange(_KNOTS)
    information, score = rest[own][:, own], rest[own, -1]
    identity = jnp.eye(_KNOTS, dtype=score.dtype)
    solved = solve_positive(identity + information, jnp.column_stack([information, score]))
    noise = jnp.maximum(rest[-1, -1] / degrees, 1e4 * jnp.finfo(gram.dtype).eps)
    return score @ solved[:, -1] / noise, solved[:, :-1]


def _tail(form: Array, statistic: Array) -> Array:
    """P(z'Mz > statistic), by the χ² with its first three moments and that one's cube root."""
    square = form @ form
    first, second, third = (jnp.maximum(jnp.trace(x), 1e-12) for x in (form, square, square @ form))
    degrees = second**3 / third**2
    relative = jnp.maximum(1 + (statistic - first) / jnp.sqrt(second * degrees), 1e-9)
    return ndtr((1 - 2 / (9 * degrees) - jnp.cbrt(relative)) / jnp.sqrt(2 / (9 * degrees)))
