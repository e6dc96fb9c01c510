"""How noisy each cell is, judged from differences between close neighbours.

The noise may vary with the distance to the border, with the side, and from place to place. Units
at one location may share part of it, as flats of one building and repeated rows do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.numerics import ratio, squared_distances
from georddjax.robust.strip import Strip

_NEIGHBOURS = 3
_BAND = 0.25  # the bandwidth over distances, as a share of their typical size
_PATCH = 30  # cells within the bandwidth over the map
# Cells' worth of evidence that the noise is the same at all distances, and in all patches.
_EVEN_BANDS, _EVEN_PATCHES = 3, 15


def noise_precisions(strip: Strip, residuals: Array) -> Array:
    """(cells,) the means' inverse noise variances: about 1 for a unit, 0 if empty."""
    even, excess, seen, squares = _scatter(strip, residuals)
    side, distance = strip.means(jnp.column_stack([strip.treated, abs(strip.running)])).T
    bands = jnp.exp(-((distance[:, None] - distance[None]) ** 2) / (2 * _BAND**2))
    bands *= jnp.where(abs(side[:, None] - side[None]) < 0.5, 1, 0.5)
    by_distance = _smoothed(excess, seen, bands, _EVEN_BANDS)
    by_place = _smoothed(excess / by_distance, seen, _patches(squares), _EVEN_PATCHES)
    return even / (by_distance * by_place)


class _Scatter(NamedTuple):
    """What the cells show of their noise, before it is smoothed."""

    even: Array  # (cells,) each mean's precision, if the noise were the same everywhere
    excess: Array  # (cells,) the scatter that each shows, over the usual
    seen: Array  # (cells,) 1 if it shows any
    squares: Array  # (cells, cells) squared distances to the other cells


def _scatter(strip: Strip, residuals: Array) -> _Scatter:
    weights, counted = strip.units.weights, strip.counted
    place = _places(strip)
    at_place = jax.ops.segment_sum(
        jnp.column_stack([counted, weights, weights * residuals]), place, len(place)
    )[place]
    crowd, level = at_place[:, 0], ratio(at_place[:, 2], at_place[:, 1])
    own = ratio(weights @ (residuals - level) ** 2, counted @ (1 - ratio(1, crowd)))

    means = strip.means(jnp.column_stack([level, crowd, strip.treated]))
    mean, cell_crowd, side = means.T
    total, places = strip.sums(weights), strip.sums(ratio(counted, crowd))
    filled, same_side = total > 0, abs(side[:, None] - side[None]) < 0.5
    centres = strip.means(strip.units.coords)
    others = filled[None] & ~jnp.eye(len(total), dtype=bool)
    squares = jnp.where(others, squared_distances(centres, centres), jnp.inf)

    # A cell of several places shows its own scatter. Any other is compared with its neighbours.
    gaps, near = _smallest(jnp.where(same_side, squares, jnp.inf), _NEIGHBOURS)
    variance = ratio(1, total)
    pair = jnp.where(jnp.isfinite(gaps), ratio(1, variance[:, None] + variance[near]), 0)

    def over_neighbours(values: Array) -> Array:
        return ratio(jnp.sum(pair * values, axis=1), jnp.sum(pair > 0, axis=1, dtype=pair.dtype))

    crowded = cell_crowd * variance
    several = places > 1.5
    inside = ratio(strip.sums(weights * (level - mean[strip.cell]) ** 2), several * (places - 1))
    scatter = jnp.where(several, inside, over_neighbours((mean[:, None] - mean[near]) ** 2))
    crowding = jnp.where(several, cell_crowd, over_neighbours(crowded[:, None] + crowded[near]))
    seen = (filled & (crowding > 0)).astype(total.dtype)
    shared = jnp.maximum(ratio(seen @ ratio(scatter - own, crowding), seen.sum()), 1e-12)

    excess = scatter / (own + shared * jnp.maximum(crowding, 1)) + 1e-6
    repeats = (own + shared * jnp.maximum(cell_crowd, 1)) / (own + shared)
    return _Scatter(total / repeats, excess, seen, squares)


def _places(strip: Strip) -> Array:
    """(n,) a number that units share if they have the same side and location."""
    keys = lax.stop_gradient(jnp.vstack([strip.treated, strip.units.coords.T]))
    order = jnp.lexsort(keys)
    moved = jnp.any(keys[:, order] != jnp.roll(keys[:, order], 1, axis=1), axis=0)
    return jnp.zeros_like(strip.cell).at[order].set(jnp.cumsum(moved, dtype=jnp.int32) - 1)


def _smallest(rows: Array, count: int) -> tuple[Array, Array]:
    """The smallest entries of each row, and their columns. Only float32 has a fast search."""
    _, columns = lax.top_k(-lax.stop_gradient(rows).astype(jnp.float32), count)
    return jnp.take_along_axis(rows, columns, axis=1), columns


def _patches(squares: Array) -> Array:
    """Gaussian weights on the other cells, with a bandwidth that follows their density."""
    known = jnp.isfinite(squares)
    nearest, _ = _smallest(squares, min(_PATCH, len(squares)))
    reach = jnp.max(jnp.where(jnp.isfinite(nearest), nearest, 0), axis=1, keepdims=True)
    return jnp.where(known, jnp.exp(-ratio(jnp.where(known, squares, 0), 2 * reach)), 0)


def _smoothed(values: Array, seen: Array, kernel: Array, prior: float) -> Array:
    """Local means relative to the overall mean, and drawn toward it."""
    relative = seen * values / (seen @ values / seen.sum())
    return (kernel @ relative + prior) / (kernel @ seen + prior)
