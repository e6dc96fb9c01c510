"""Units along a running variable, polynomials on each side, and the noise of a weighted sum.

Arrays over sides are ordered (left, right).
"""

from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import ratio, safe_sqrt, squared_distances
from georddjax._support.pytree import Pytree

_NEIGHBOURS = 3
_TILE = 256


def sides(x: Array) -> Array:
    """(2, n) indicators. A unit at the cutoff is on the right."""
    return jnp.stack([x < 0, x >= 0]).astype(x.dtype)


def powers(x: Array, count: int) -> Array:
    """(n, count): 1, x, x², ..."""
    return jnp.stack([x**k for k in range(count)], axis=1)


def triangular_weights(x: Array, bandwidth: Array) -> Array:
    """(2, n)."""
    return sides(x) * jnp.maximum(0, 1 - jnp.abs(x)[None] / bandwidth[:, None])


def moment_matrix(moments: Array) -> Array:
    """X'WX for polynomial columns X, from the weighted sums of the powers of x."""
    size = (moments.shape[-1] + 1) // 2
    return moments[..., np.add.outer(np.arange(size), np.arange(size))]


def inverse_2x2(matrices: Array) -> Array:
    """In closed form, which under `vmap` is far faster than a loop of LAPACK calls."""
    a, b, d = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    adjugate = jnp.stack([jnp.stack([d, -b], -1), jnp.stack([-b, a], -1)], -2)
    return adjugate / (a * d - b * b)[..., None, None]


def smoothers(x: Array, kernel: Array, order: int) -> Array:
    """(2, order + 1, n): from outcomes to each side's coefficients, given (2, n) weights."""

    def one_side(weights: Array) -> Array:
        # In units of the weighted spread, the Gram matrix stays well conditioned.
        scale = jax.lax.stop_gradient(jnp.sqrt(weights @ x**2 / weights.sum()))
        columns = powers(jnp.where(weights > 0, x / scale, 0), order + 1)
        weighted = (weights[:, None] * columns).T
        return solve_positive(weighted @ columns, weighted) / powers(scale[None], order + 1).T

    return jax.lax.map(one_side, kernel)


class Conley(NamedTuple):
    """Conley's (1999) errors: within the cutoff, a pair counts 1 − slope × distance / cutoff."""

    coords: Array  # (n, 2), best with the longer axis first
    cutoff: Array
    slope: Array  # 1 for the triangular kernel, and 0 for the uniform one


class Running(Pytree):
    """What the local methods take. A row of weight 0 does not count, and must be finite."""

    x: Array  # (n,) the signed distance; a unit at 0 is treated
    y: Array  # (n,)
    weights: Array  # (n,)
    covariates: Array  # (n, p)
    clusters: Array | None = None  # (n,) whole numbers below n
    second_clusters: Array | None = None  # (n,) likewise, for a second way of clustering
    cluster_pairs: Array | None = None  # (n,) with those, a number for each pair of clusters
    effects: Array | None = None  # (n, k) the levels of each set of fixed effects, below n
    conley: Conley | None = None  # in place of clusters

    @property
    def ways(self) -> list[Array]:
        """Each unit's cluster in each way of clustering: none, one or two."""
        return [x for x in (self.clusters, self.second_clusters) if x is not None]

    @property
    def is_independent(self) -> bool:
        """Whether the errors are, so that differences between neighbours show their size."""
        return not self.ways and self.conley is None

    @property
    def groupings(self) -> list[Array]:
        """The `ways`, and if they are two, then their pairs."""
        return self.ways + ([] if self.cluster_pairs is None else [self.cluster_pairs])

    @property
    def counted(self) -> Array:
        """(n,) 1 for a unit whose weight is not 0."""
        return (self.weights > 0).astype(self.y.dtype)

    @property
    def columns(self) -> Array:
        """(n, 1 + p): the outcome, then the covariates."""
        return jnp.column_stack([self.y, self.covariates])

    def holding(self, count: int) -> Array:
        """The larger of the two sides' `count`-th distinct distances, or their last if fewer."""
        distance = jnp.abs(jax.lax.stop_gradient(self.x))[None]
        ordered = jnp.sort(jnp.where(sides(self.x) * self.counted[None] > 0, distance, jnp.inf))
        distinct = jnp.cumsum(ordered != jnp.roll(ordered, 1, axis=1), axis=1)
        return jnp.max(jnp.where((distinct <= count) & jnp.isfinite(ordered), ordered, 0))

    def kernel(self, bandwidth: Array) -> Array:
        """(2, n) triangular weights, for one bandwidth or a pair."""
        both = bandwidth * jnp.ones(2, self.x.dtype)
        return self.weights[None] * triangular_weights(self.x, both)


class LocalEffect(Pytree):
    """A jump, treated minus control, with the five fields of `robust_late`."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    p_value: Array
    extras: dict[str, Array] = field(default_factory=dict)  # what is particular to the method


def unexplained(x: Array, columns: Array, kernel: Array, order: int) -> Array:
    """(n, k) columns less each side's local polynomial."""
    coefficients, terms = smoothers(x, kernel, order) @ columns, powers(x, order + 1)
    return columns - jnp.where(x[:, None] >= 0, terms @ coefficients[1], terms @ coefficients[0])


def adjustment(residuals: Array, weights: Array) -> Array:
    """(1 + p,): the mix of the outcome and the covariates that leaves the least of `residuals`.

    A covariate that is constant here, or repeats others, takes no part.
    """
    gram, one = residuals.T @ (weights[:, None] * residuals), jnp.ones_like(weights[:1])
    if len(gram) == 1:
        return one
    size = jnp.diagonal(gram)[1:]
    ridge = jnp.diag(1e4 * jnp.finfo(gram.dtype).eps * (size + size.max() + weights.sum()))
    return jnp.concatenate([one, -solve_positive(gram[1:, 1:] + ridge, gram[1:, 0])])


def neighbour_residuals(data: Running, weighted: bool = False) -> Array:
    """(n, 1 + p): each column less its mean over the three nearest units on the side, with ties.

    They are scaled so that a square estimates the unit's noise variance (Abadie and Imbens 2006).
    If `weighted`, so is that mean.
    """
    n, far = len(data.x), 4 * jnp.abs(data.x).max()
    x = jax.lax.stop_gradient(jnp.where(data.weights > 0, data.x, 2 * far))
    values, group = jnp.unique(x, return_inverse=True, size=n, fill_value=2 * far)
    size = data.weights if weighted else data.counted
    own = jnp.column_stack([data.counted, size, size[:, None] * data.columns])
    sums, here = jax.ops.segment_sum(own, group, n), jnp.arange(n)

    def gap(other: Array) -> Array:
        usable = (other >= 0) & (other < n) & ((values[other] >= 0) == (values >= 0))
        return jnp.where(usable & (values[other] < far), jnp.abs(values[other] - values), jnp.inf)

    def widen(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, below, above = state
        down, up, short = gap(below), gap(above), total[:, 0] <= _NEIGHBOURS
        nearest = jnp.minimum(down, up) * (1 + 1e-9)
        left, right = (short & jnp.isfinite(step) & (step <= nearest) for step in (down, up))
        total += jnp.where(left[:, None], sums[below], 0)
        total += jnp.where(right[:, None], sums[above], 0)
        return total, jnp.where(left, below - 1, below), jnp.where(right, above + 1, above)

    others = loops.fori_loop(_NEIGHBOURS, widen, (sums, here - 1, here + 1))[0][group] - own
    total = others[:, 1:2]
    residuals = data.columns - ratio(others[:, 2:], total)
    return safe_sqrt(ratio(total, total + size[:, None])) * residuals


def variance_of(scores: Array, data: Running) -> Array:
    """That of a sum, from each unit's (n,) part in its error."""
    if data.conley is not None:
        return _conley_variance(scores, *data.conley)
    return combined_variance(_squared_sums(scores, data)) if data.ways else jnp.sum(scores**2)


def _conley_variance(scores: Array, coords: Array, cutoff: Array, slope: Array) -> Array:
    """Σ scores × scores × `Conley`'s kernel over all pairs, a tile at a time."""
    count = -(-len(scores) // _TILE)
    # In strips as wide as the cutoff, most pairs of tiles are too far apart to matter.
    along, across = lax.stop_gradient(coords / cutoff).T
    order = jnp.lexsort([across, jnp.floor(along), scores == 0])
    padding = count * _TILE - len(scores)
    values = jnp.pad(scores[order], (0, padding)).reshape(count, _TILE)
    points = jnp.pad(coords[order], ((0, padding), (0, 0)), "edge").reshape(count, _TILE, -1)
    low, high, used = points.min(axis=1), points.max(axis=1), values.any(axis=1)

    @jax.checkpoint
    def product(i: Array, j: Array) -> Array:
        distances = safe_sqrt(squared_distances(points[i], points[j]))
        kernel = jnp.where(distances <= cutoff, 1 - slope / cutoff * distances, 0)
        return jnp.where(i < j, 2, 1).astype(kernel.dtype) * (values[i] @ kernel @ values[j])

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = pair
        near = used[i] & used[j] & (jnp.maximum(low[j] - high[i], low[i] - high[j]).max() <= cutoff)
        return total + lax.cond(near, product, lambda *_: jnp.zeros_like(total), i, j), None

    return loops.scan(add, jnp.zeros_like(scores[0]), jnp.triu_indices(count))[0]


def combined_variance(parts: Array) -> Array:
    """From the variances by each of the `groupings`, along the first axis.

    For two ways it is that of Cameron, Gelbach and Miller (2011), or if that is not positive, the
    larger of the one-way variances.
    """
    if len(parts) == 1:
        return parts[0]
    return jnp.where(_is_negative(parts), parts[:2].max(axis=0), parts[0] + parts[1] - parts[2])


def linear_form(unit_weights: Array, scores: Array, data: Running) -> dict[str, Array]:
    """For `extras`: (n,) each outcome's weight in the interval's centre, and its part in the error.

    With two ways of clustering, `is_one_way` is 1 if a one-way variance had to stand in.
    """
    extras = {"unit_weights": unit_weights, "scores": scores}
    if data.second_clusters is not None:
        extras["is_one_way"] = _is_negative(_squared_sums(scores, data)).astype(scores.dtype)
    return extras


def _is_negative(parts: Array) -> Array:
    return parts[0] + parts[1] <= parts[2]


def _squared_sums(scores: Array, data: Running) -> Array:
    return jnp.stack([jnp.sum(cluster_sums(scores, x) ** 2) for x in data.groupings])


def cluster_sums(values: Array, clusters: Array) -> Array:
    """(n,) by cluster."""
    return jax.ops.segment_sum(values, clusters, len(clusters))


def fewest_clusters(used: Array, data: Running) -> Array:
    """In the way that has fewer. `used` (n,) is 1 for units that count."""
    counts = [jnp.sum(cluster_sums(used, x) > 0, dtype=used.dtype) for x in data.ways]
    return jnp.stack(counts).min()


def small_sample_factor(used: Array, data: Running, terms: Array | int) -> Array:
    """The factor on a variance from plain residuals. `used` (n,) is 1 for units that count."""
    n = used.sum()
    if not data.ways:
        return n / (n - terms)
    groups = fewest_clusters(used, data)
    return (n - 1) / (n - terms) * groups / (groups - 1)


def local_scores(
    data: Running, weights: Array, neighbours: Array, mix: Array, kernel: Array, order: int
) -> Array:
    """(n,) for `variance_of` (2, n) weights on each side's adjusted outcomes, `columns @ mix`.

    The noise is judged from `neighbours`, or if it is correlated from the fit's residuals.
    """
    if data.is_independent:
        return (weights[1] - weights[0]) * (neighbours @ mix)
    residuals = unexplained(data.x, data.columns @ mix[:, None], kernel, order)[:, 0]
    used = (kernel > 0).astype(weights.dtype)
    factors = jnp.stack([small_sample_factor(side, data, order + 1) for side in used])
    return (weights[1] * jnp.sqrt(factors[1]) - weights[0] * jnp.sqrt(factors[0])) * residuals
