"""Least squares on a polynomial in distance or location, with segment effects (Dell 2010)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from georddjax._support import loops
from georddjax._support.lapack import eigh, solve_positive
from georddjax._support.numerics import ratio, safe_sqrt, squared_distances, two_sided_p_value
from georddjax.local.lines import powers, sides
from georddjax.local.running import LocalEffect, Running, small_sample_factor, variance_of

_TILE = 512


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


def polynomial(
    data: Running,
    terms: Array,
    segments: Array,
    level: Array,
    conley: tuple[Array, Array] | None = None,
) -> LocalEffect:
    """The coefficient of the side, beside (n, k) `terms` and an effect for each of the `segments`.

    Those are (n,) whole numbers below n. The errors allow for uneven noise (HC1), or for the data's
    clusters (CR1), or with `conley`, the coordinates and a cutoff, for Conley's (1999) correlation.
    All three allow for the number of coefficients, and `extras` has the `freedom` that those leave,
    and the (n,) `pulls` of the outcomes on the estimate.
    """
    weights, n = data.weights, len(data.y)
    columns = jnp.column_stack([sides(data.x)[1], data.y, terms, data.covariates])
    sums = jax.ops.segment_sum(jnp.column_stack([weights, weights[:, None] * columns]), segments, n)
    within = columns - ratio(sums[:, 1:], sums[:, :1])[segments]
    # Each term is scaled by its own size, so that one that the segments explain counts as 0.
    others = ratio(within[:, 2:], safe_sqrt(weights @ columns[:, 2:] ** 2)[None])
    basis, rank = _orthonormal(others, weights)
    side, y = (within[:, :2] - basis @ _coefficients(basis, weights, within[:, :2])).T

    spread = weights @ side**2
    spread = jnp.where(spread > 1e-10 * weights.sum(), spread, jnp.nan)  # the side is explained
    mean = weights @ (side * y) / spread
    scores = weights * side * (y - mean * side) / spread
    count = 1 + rank + _free_effects(data, segments)
    variance = (
        variance_of(scores, data.clusters) if conley is None else conley_variance(scores, *conley)
    )
    sd = jnp.sqrt(small_sample_factor(data.counted, data.clusters, count) * variance)
    half = ndtri((1 + level) / 2) * sd
    extras = {"freedom": data.counted.sum() - count, "pulls": weights * side / spread}
    return LocalEffect(mean, sd, mean - half, mean + half, two_sided_p_value(mean, sd), extras)


def _free_effects(data: Running, segments: Array) -> Array:
    """Their number. Effects that are nested in the clusters count as one, as in fixest."""
    n, used = len(segments), data.weights > 0
    count = jnp.sum(jax.ops.segment_sum(data.counted, segments, n) > 0, dtype=data.y.dtype)
    if data.clusters is None:
        return count
    highest = jax.ops.segment_max(jnp.where(used, data.clusters, -1), segments, n)
    return jnp.where(jnp.all(~used | (data.clusters == highest[segments])), 1, count)


def _orthonormal(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Columns with the same span, which are orthonormal under the weights or else 0; the rank.

    A Gram matrix loses half of the digits. So a first pass only scales up the faint directions, and
    a second tells them from rounding.
    """
    eps, is_real = jnp.finfo(columns.dtype).eps, jnp.zeros(0, columns.dtype)
    for is_last in (False, True)[: 2 * bool(columns.size)]:
        values, vectors = eigh(lax.stop_gradient(columns.T @ (weights[:, None] * columns)))
        is_real = (values > eps**0.5).astype(columns.dtype)
        factors = lax.rsqrt(jnp.abs(values) + 50 * eps * len(values))
        columns = columns @ (vectors * (factors * is_real if is_last else factors)[None])
    return columns, is_real.sum()


def _coefficients(basis: Array, weights: Array, targets: Array) -> Array:
    """The basis is orthonormal only at these very weights, so derivatives need the solve."""
    gram = basis.T @ (weights[:, None] * basis)
    gram += jnp.diag(lax.stop_gradient(jnp.diagonal(gram) == 0).astype(gram.dtype))
    return (
        solve_positive(gram, basis.T @ (weights[:, None] * targets)) if len(gram) else targets[:0]
    )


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
