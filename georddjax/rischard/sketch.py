"""A rough and cheap version of one split's inner products, from units merged into a few cells.

The cells lie in bands along the border. Each band is twice as far out as the one before it, and
has fewer cells. The sketch only guides an iteration, so its errors cost time and not accuracy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.lapack import cholesky, solve_lower
from georddjax._support.numerics import ratio, squared_distances
from georddjax.gp.blocks import Block

# Half as many cells take up to half as many products again. Twice as many save only one.
_CELLS_IN_BAND = np.array([32, 16, 8, 4, 2, 2], np.int32)
_FIRST_BAND = 0.75  # its depth, in lengths of its cells
_CELLS = int(_CELLS_IN_BAND.sum())


def _cell_of(coords: Array, sentinels: Array) -> Array:
    """(n,): each unit's cell, from the nearest of evenly chosen sentinels and its distance."""
    count = int(_CELLS_IN_BAND[0])
    marks = sentinels[((np.arange(count) + 0.5) * len(sentinels) / count).astype(int)]
    spacing = jnp.mean(jnp.linalg.norm(jnp.diff(marks, axis=0), axis=1))

    def nearer(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        index = index.astype(jnp.int32)
        squares = squared_distances(marks[index, None], coords)[0]
        return jnp.minimum(squares, best[0]), jnp.where(squares < best[0], index, best[1])

    start = jnp.full_like(coords[:, 0], jnp.inf), jnp.zeros(len(coords), jnp.int32)
    squares, mark = loops.fori_loop(count, nearer, start)
    depths = (_FIRST_BAND * spacing * 2**band for band in range(len(_CELLS_IN_BAND) - 1))
    band = sum((squares > depth**2).astype(jnp.int32) for depth in depths)
    cells = jnp.asarray(_CELLS_IN_BAND)
    return (jnp.cumsum(cells) - cells)[band] + mark * cells[band] // count


def sketch(block: Block, features: Array, treated: Array, sentinels: Array) -> tuple[Array, Array]:
    """Roughly F'K⁻¹C (f, R) and C'K⁻¹C (R, R), for the (2, f, n) features of `split_features`."""
    cell = _cell_of(block.coords, sentinels) + _CELLS * (~treated).astype(jnp.int32)
    own = jnp.where(treated[:, None], features[0].T, features[1].T)
    columns = jnp.hstack([jnp.ones_like(own[:, :1]), block.coords, own])
    sums = jax.ops.segment_sum(block.masked(columns / block.noise[:, None]), cell, 2 * _CELLS)

    def whiten(side: tuple[Array, Array]) -> Array:
        sums, sign = side
        precision = sums[:, :1]
        centres, means = jnp.split(ratio(sums[:, 1:], precision), [sentinels.shape[1]], axis=1)
        # In units of each cell's noise, so that an empty cell drops out.
        scale = jnp.sqrt(precision)
        cov = scale * block.kernel(centres, centres) * scale.T + jnp.eye(_CELLS, dtype=scale.dtype)
        rows = scale.T * jnp.vstack([means.T, sign * block.kernel(sentinels, centres)])
        return solve_lower(cholesky(cov), rows.T).T

    signs = jnp.array([1, -1], sums.dtype)
    rows = jnp.hstack(list(lax.map(whiten, (sums.reshape(2, _CELLS, -1), signs))))
    gram = rows @ rows[features.shape[1] :].T
    return gram[: features.shape[1]], gram[features.shape[1] :]
