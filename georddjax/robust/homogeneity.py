"""The test that the jump is the same all along the border.

At each grid point of the model with a level jump, the statistic is how much a varying one would
explain. Its null law is a weighted sum of χ²₁ variables. The p-values are averaged over the grid.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from georddjax._support.lapack import solve_positive
from georddjax.robust.grid import Evidence
from georddjax.robust.mixture import jump_in, likeliest

_KEPT = 96


def homogeneity(evidence: Evidence, factor: Array) -> Array:
    """The p-value against h = factor × standard normals, whose knots lead the Gram matrices."""
    level_jump = evidence.replace(gram=evidence.gram[:, -2:, -2:])
    weights = jump_in(level_jump, jnp.ones_like(evidence.scales)).weights
    kept = likeliest(weights, _KEPT)

    def p_value(gram: Array) -> Array:
        rest = gram - jnp.outer(gram[-2], gram[-2]) / gram[-2, -2]  # given the level jump
        information, score = factor.T @ rest[:-2, :-2] @ factor, factor.T @ rest[:-2, -1]
        identity = jnp.eye(len(score), dtype=score.dtype)
        solved = solve_positive(identity + information, jnp.column_stack([information, score]))
        noise = jnp.maximum(rest[-1, -1] / evidence.freedom, 1e4 * jnp.finfo(gram.dtype).eps)
        return _tail(solved[:, :-1], score @ solved[:, -1] / noise)

    return weights[kept] @ lax.map(p_value, evidence.gram[kept]) / weights[kept].sum()


def _tail(form: Array, statistic: Array) -> Array:
    """P(z'Mz > statistic), by the χ² with its first three moments and that one's cube root."""
    square = form @ form
    first, second, third = (jnp.maximum(jnp.trace(x), 1e-12) for x in (form, square, square @ form))
    freedom = second**3 / third**2
    relative = jnp.maximum(1 + (statistic - first) / jnp.sqrt(second * freedom), 1e-9)
    return ndtr((1 - 2 / (9 * freedom) - jnp.cbrt(relative)) / jnp.sqrt(2 / (9 * freedom)))
