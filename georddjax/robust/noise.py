"""How noisy each cell is, judged from differences between close neighbours.

The noise may vary with the distance to the border, with the side, and from place to place. Units
at one location may share part of it, as flats of one building and repeated rows do.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.numerics import ratio, smallest, squared_distances
from georddjax.identified import DENSITY
from georddjax.robust.profiles import BUMP_SPACING, BUMP_VARIANCE
from georddjax.robust.strip import EXACT_CELLS, Strip
from georddjax.robust.tiles import TILE

_NEIGHBOURS = 3
_BAND, _FARTHEST = 0.25, 6  # the bandwidth over distances, and their cap, in typical distances
_PATCH = 30  # patches within the bandwidth over the map
# Cells' worth of evidence that the noise is the same at all distances, and in all patches.
_EVEN_BANDS, _EVEN_PATCHES = 3, 15


def noise_precisions(strip: Strip, residuals: Array, tiles: Array | None) -> Array:
    """(cells,) the means' inverse noise variances: about 1 for a unit, 0 if empty.

    A cell is compared with the nearest of its tile and that one's neighbours, or if None of all.
    """
    centres = strip.means(strip.units.coords)
    side, distance = strip.means(jnp.column_stack([strip.treated, abs(strip.running)])).T
    even, excess, seen = _scatter(strip, residuals, _nearest(strip, centres, side, tiles))
    by_distance = _smoothed(excess, seen, partial(_over_bands, side, distance), _EVEN_BANDS)
    if strip.estimand == DENSITY:  # or noisy places would count for less
        return even / by_distance
    over_patches = partial(_over_patches, strip, centres)
    by_place = _smoothed(excess / by_distance, seen, over_patches, _EVEN_PATCHES)
    return even / (by_distance * by_place)


def _nearest(strip: Strip, centres: Array, side: Array, tiles: Array | None) -> Array:
    """(cells, 3) on the cell's own side, or −1."""

    def among(own: Array, others: Array) -> Array:
        allowed = (others >= 0) & (others < strip.filled)
        allowed = allowed[None] & (abs(side[own][:, None] - side[others][None]) < 0.5)
        squares = squared_distances(centres[own], centres[others])
        squares = jnp.where(allowed & (own[:, None] != others[None]), squares, jnp.inf)
        columns = smallest(squares, _NEIGHBOURS)
        gaps = jnp.take_along_axis(squares, columns, axis=1)
        return jnp.where(jnp.isfinite(gaps), others[columns], -1)

    if tiles is None:
        return among(*2 * [jnp.arange(len(side), dtype=strip.cell.dtype)])
    return jax.vmap(among)(tiles[:, -TILE:], tiles).reshape(len(side), -1)


def _scatter(strip: Strip, residuals: Array, near: Array) -> tuple[Array, Array, Array]:
    """Each mean's precision under even noise; its scatter over the usual; and 1 if it shows any."""
    weights, counted, place = strip.units.weights, strip.counted, strip.place
    at_place = jax.ops.segment_sum(
        jnp.column_stack([counted, weights, weights * residuals]), place, len(place)
    )[place]
    crowd, level = at_place[:, 0], ratio(at_place[:, 2], at_place[:, 1])
    own = ratio(weights @ (residuals - level) ** 2, counted @ (1 - ratio(1, crowd)))

    mean, cell_crowd = strip.means(jnp.column_stack([level, crowd])).T
    total, places = strip.sums(weights), strip.sums(ratio(counted, crowd))

    # A cell of several places shows its own scatter. Any other is compared with its neighbours.
    variance = ratio(1, total)
    pair = jnp.where(near >= 0, ratio(1, variance[:, None] + variance[near]), 0)

    def over_neighbours(values: Array) -> Array:
        return ratio(jnp.sum(pair * values, axis=1), jnp.sum(pair > 0, axis=1, dtype=pair.dtype))

    crowded = cell_crowd * variance
    several = places > 1.5
    inside = ratio(strip.sums(weights * (level - mean[strip.cell]) ** 2), several * (places - 1))
    scatter = jnp.where(several, inside, over_neighbours((mean[:, None] - mean[near]) ** 2))
    crowding = jnp.where(several, cell_crowd, over_neighbours(crowded[:, None] + crowded[near]))
    seen = ((total > 0) & (crowding > 0)).astype(total.dtype)
    shared = jnp.maximum(ratio(seen @ ratio(scatter - own, crowding), seen.sum()), 1e-12)

    excess = scatter / (own + shared * jnp.maximum(crowding, 1)) + 1e-6
    repeats = (own + shared * jnp.maximum(cell_crowd, 1)) / (own + shared)
    return total / repeats, excess, seen


def _over_bands(side: Array, distance: Array, values: Array) -> Array:
    """Sums of (cells, k) values by a Gaussian kernel in the distance, the other side's halved."""
    centres = np.arange(-3 * _BAND, _FARTHEST + 3 * _BAND, BUMP_SPACING * _BAND).astype(side.dtype)
    bumps = jnp.exp(-(((jnp.minimum(distance, _FARTHEST)[:, None] - centres[None]) / _BAND) ** 2))
    side = side[:, None]
    treated, control = (bumps @ (bumps.T @ (x * values)) for x in (side, 1 - side))
    return BUMP_VARIANCE * ((1 + side) * treated + (2 - side) * control) / 2


def _over_patches(strip: Strip, centres: Array, values: Array) -> Array:
    """Sums by a Gaussian kernel over the other patches, whose bandwidth follows their density.

    Each of the first 512 cells heads a patch, and any later tile joins the nearest.
    """
    heads, later = jnp.split(centres, [min(EXACT_CELLS, len(centres))])
    own = jnp.arange(len(heads), dtype=strip.cell.dtype)
    # In float32, heads that are equally near on a lattice tie, whatever the rounding.
    gaps = squared_distances(later[::TILE], heads).astype(jnp.float32)
    nearest_head = lax.argmin(gaps, 1, own.dtype)
    patch = jnp.concatenate([own, jnp.repeat(nearest_head, TILE)[: len(later)]])
    known = (own[None] < strip.filled) & (own[None] != own[:, None])
    squares = squared_distances(heads, heads)
    to_others = jnp.where(known, squares, jnp.inf)
    nearest = jnp.take_along_axis(to_others, smallest(to_others, _PATCH), axis=1)
    reach = jnp.max(jnp.where(jnp.isfinite(nearest), nearest, 0), axis=1, keepdims=True)
    kernel = jnp.where(known, jnp.exp(-ratio(squares, 2 * reach)), 0)
    return (kernel @ jax.ops.segment_sum(values, patch, len(heads)))[patch]


def _smoothed(values: Array, seen: Array, summed: Callable[[Array], Array], prior: float) -> Array:
    """Local means relative to the overall mean, and drawn toward it."""
    relative = seen * values / (seen @ values / seen.sum())
    total, count = summed(jnp.column_stack([relative, seen])).T
    return (total + prior) / (count + prior)
