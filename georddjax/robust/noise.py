"""What differences between close neighbours show: how noisy each cell is, and any blur.

The mean of a cell whose units have the total weight W, and lie m to a place, has the variance

    (σ²_unit + m σ²_place) × v_distance × v_place / W.

σ²_unit is each unit's own noise. σ²_place is shared by the units at one location, such as the flats
of a building or repeated rows. The two v are smooth factors, around 1, for the distance to the
border and for the place on the map.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.numerics import map_in_chunks, ratio, safe_sqrt, smallest, squared_distances
from georddjax._support.padding import padded
from georddjax._support.stages import costly_stage, stage
from georddjax.robust.arguments import EXACT_CELLS
from georddjax.robust.layout import TILE, PooledSides
from georddjax.robust.profiles import BUMP_SPACING, BUMP_VARIANCE

_NEIGHBOURS = 3
_BAND, _FARTHEST = 0.25, 6  # the bandwidth over distances, and their cap, in typical distances
_PATCH = 30  # patches within the bandwidth over the map
# Cells' worth of evidence that the noise is the same at all distances, and in all patches.
_EVEN_BANDS, _EVEN_PATCHES = 3, 15
_NEAR, _FAR = slice(0, 4), slice(8, 16)  # neighbours, by their rank, in the test for blur
_CLEARLY = 2  # standard errors
_PAIRS_AT_ONCE = 2**20
_FEWEST = 128  # places. With fewer, the far neighbours span the map, and any trend would do.


class NoisePattern(NamedTuple):
    """The noise of each cell, without v_place. Each field is (cells,)."""

    scale: Array  # one over the sd of its mean: about 1 for a unit, and 0 if it is empty
    excess: Array  # its scatter, over what that sd would give
    has_scatter: Array  # 1 or 0


@stage
def nearest_cells(pooled: PooledSides, tiles: Array | None) -> Array:
    """(cells, 3) on the cell's own side, or −1: among its tile's cells and neighbours, or all."""
    means = pooled.means(jnp.column_stack([pooled.treated, pooled.coords]))
    side, centres = means[:, 0], means[:, 1:]

    def among(own: Array, others: Array) -> Array:
        allowed = (others >= 0) & (others < pooled.filled)
        allowed = allowed[None] & (abs(side[own][:, None] - side[others][None]) < 0.5)
        squares = squared_distances(centres[own], centres[others])
        squares = jnp.where(allowed & (own[:, None] != others[None]), squares, jnp.inf)
        columns = smallest(squares, _NEIGHBOURS)
        gaps = jnp.take_along_axis(squares, columns, axis=1)
        return jnp.where(jnp.isfinite(gaps), others[columns], -1)

    if tiles is None:
        every = jnp.arange(min(len(side), EXACT_CELLS), dtype=pooled.cell.dtype)
        return padded(among(every, every), len(side))
    return jax.vmap(among)(tiles[:, -TILE:], tiles).reshape(len(side), -1)


@stage
def noise_pattern(pooled: PooledSides, residuals: Array, near: Array) -> NoisePattern:
    """From (n,) residuals, and the `nearest_cells`.

    σ²_unit is the residuals' variance within places. A cell's *scatter* is the variance between its
    places, or if it has only one, the mean of (difference)² / (1/W + 1/W') over its neighbours.
    That has the expectation σ²_unit + m σ²_place, which gives σ²_place by the method of moments. v
    is a local mean of the scatter over that expectation.
    """
    weights, counted, place = pooled.weights, pooled.counted, pooled.place
    at_place = jax.ops.segment_sum(
        jnp.column_stack([counted, weights, weights * residuals]), place, len(place)
    )[place]
    m, place_mean = at_place[:, 0], ratio(at_place[:, 2], at_place[:, 1])
    unit_variance = ratio(weights @ (residuals - place_mean) ** 2, counted @ (1 - ratio(1, m)))
    values = jnp.column_stack([place_mean, m, pooled.treated, abs(pooled.running)])
    mean, cell_m, side, distance = pooled.means(values).T
    total, places = pooled.sums(weights), pooled.sums(ratio(counted, m))

    variance = ratio(1, total)
    pair = jnp.where(near >= 0, ratio(1, variance[:, None] + variance[near]), 0)

    def over_neighbours(values: Array) -> Array:
        return ratio(jnp.sum(pair * values, axis=1), jnp.sum(pair > 0, axis=1, dtype=pair.dtype))

    several, squares = places > 1.5, pooled.sums(weights * (place_mean - mean[pooled.cell]) ** 2)
    between = over_neighbours((mean[:, None] - mean[near]) ** 2)
    scatter = jnp.where(several, ratio(squares, several * (places - 1)), between)
    shared = cell_m * variance
    scatter_m = jnp.where(several, cell_m, over_neighbours(shared[:, None] + shared[near]))
    has_scatter = ((total > 0) & (scatter_m > 0)).astype(total.dtype)
    moment = ratio(has_scatter @ ratio(scatter - unit_variance, scatter_m), has_scatter.sum())

    def expected(m: Array | int) -> Array:
        return unit_variance + jnp.maximum(moment, 1e-12) * jnp.maximum(m, 1)

    excess = scatter / expected(scatter_m) + 1e-6
    v_distance = _smoothed(excess, has_scatter, partial(_over_bands, side, distance), _EVEN_BANDS)
    precision = total * expected(1) / (expected(cell_m) * v_distance)
    return NoisePattern(safe_sqrt(precision), excess / v_distance, has_scatter)


@costly_stage
def local_noise(pooled: PooledSides, pattern: NoisePattern) -> Array:
    """(cells,) √v_place. The default estimand omits it, or noisy places would count for less."""
    over_patches = partial(_over_patches, pooled, pooled.means(pooled.coords))
    return jnp.sqrt(_smoothed(pattern.excess, pattern.has_scatter, over_patches, _EVEN_PATCHES))


def _over_bands(side: Array, distance: Array, values: Array) -> Array:
    """Sums of (cells, k) values by a Gaussian kernel in the distance, the other side's halved."""
    centres = np.arange(-3 * _BAND, _FARTHEST + 3 * _BAND, BUMP_SPACING * _BAND).astype(side.dtype)
    bumps = jnp.exp(-(((jnp.minimum(distance, _FARTHEST)[:, None] - centres[None]) / _BAND) ** 2))
    side = side[:, None]
    treated, control = (bumps @ (bumps.T @ (x * values)) for x in (side, 1 - side))
    return BUMP_VARIANCE * ((1 + side) * treated + (2 - side) * control) / 2


def _over_patches(pooled: PooledSides, centres: Array, values: Array) -> Array:
    """Sums by a Gaussian kernel over the other patches, whose bandwidth follows their density.

    Each of the first 512 cells heads a patch, and any later tile joins the nearest.
    """
    heads, later = jnp.split(centres, [min(EXACT_CELLS, len(centres))])
    own = jnp.arange(len(heads), dtype=pooled.cell.dtype)
    # In float32, heads that are equally near on a lattice tie, whatever the rounding.
    gaps = squared_distances(later[::TILE], heads).astype(jnp.float32)
    nearest_head = lax.argmin(gaps, 1, own.dtype)
    patch = jnp.concatenate([own, jnp.repeat(nearest_head, TILE)[: len(later)]])
    allowed = (own[None] < pooled.filled) & (own[None] != own[:, None])
    squares = squared_distances(heads, heads)
    to_others = jnp.where(allowed, squares, jnp.inf)
    nearest = jnp.take_along_axis(to_others, smallest(to_others, _PATCH), axis=1)
    reach = jnp.max(jnp.where(jnp.isfinite(nearest), nearest, 0), axis=1, keepdims=True)
    kernel = jnp.where(allowed, jnp.exp(-ratio(squares, 2 * reach)), 0)
    return (kernel @ jax.ops.segment_sum(values, patch, len(heads)))[patch]


def _smoothed(
    values: Array, counted: Array, summed: Callable[[Array], Array], prior: float
) -> Array:
    """Local means relative to the overall mean, and drawn toward it."""
    relative = counted * values / (counted @ values / counted.sum())
    total, count = summed(jnp.column_stack([relative, counted])).T
    return (total + prior) / (count + prior)


@costly_stage
def blur_of(pooled: PooledSides, residuals: Array) -> Array:
    """The usual distance between neighbouring cells if the (n,) residuals are blurred, or else 0.

    Under the rough surface, and with no noise at all, the mean absolute difference between two
    places grows as the fourth root of their distance. If it clearly grows faster, each value is
    itself an average over its surroundings, as on an interpolated raster.
    """
    means = pooled.means(jnp.column_stack([pooled.treated, residuals, pooled.coords]))
    (side, values), centres = means.T[:2], means[:, 2:]
    cells = jnp.arange(len(side), dtype=pooled.cell.dtype)
    probes = cells[:EXACT_CELLS]  # all the cells, or a random sample of them

    def nearest_to(own: Array) -> tuple[Array, Array]:
        allowed = (abs(side[own, None] - side[None]) < 0.5) & (own[:, None] != cells[None])
        allowed &= (own[:, None] < pooled.filled) & (cells[None] < pooled.filled)
        squares = jnp.where(allowed, squared_distances(centres[own], centres), jnp.inf)
        return smallest(squares, _FAR.stop), (allowed.sum(axis=1) >= _FAR.stop).astype(side.dtype)

    others, has_all = map_in_chunks(nearest_to, probes, _PAIRS_AT_ONCE // len(cells))
    gaps = safe_sqrt(jnp.sum((centres[probes, None] - centres[others]) ** 2, axis=2))
    near, far = (
        ratio(has_all @ gaps[:, ranks].mean(axis=1), has_all.sum()) for ranks in (_NEAR, _FAR)
    )
    steps = abs(values[probes, None] - values[others])
    excess = steps[:, _FAR].mean(axis=1) * near**0.25 - steps[:, _NEAR].mean(axis=1) * far**0.25
    is_clear = has_all @ excess > _CLEARLY * jnp.sqrt(has_all @ excess**2) + 1e-6
    return jnp.where(is_clear & (has_all.sum() >= _FEWEST), near, 0)
