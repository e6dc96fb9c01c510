"""Which grid points matter. With many cells only a few do, and a sample of the tiles finds them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax.robust.cells import CellColumns
from georddjax.robust.grid import SHOCKS, Evidence, Points, evidence_under
from georddjax.robust.mixture import log_posterior
from georddjax.robust.strip import Strip
from georddjax.robust.surface import LENGTHSCALES, STRENGTHS
from georddjax.robust.vecchia import Blocks, TileConditionals

_WINDOW = 7  # grid points for each ℓ, in a pass
# Each pass looks around the best point so far, in these steps of λ and of κ.
_PASSES = [(4, 0), (1, 0)]
_PASSES_WITH_SHOCKS = [(4, 0), (0, 3), (2, 0), (0, 1), (1, 0)]
_FIRST = 8  # tiles, which alone show the widest scales, and so are all in the sample
_SAMPLED, _STRIDE = 96, 3  # of the others: the most that are in it, and its least spacing
_WORK = 16_384  # cells times the grid points that are kept
# The sample can misplace λ by two steps, so this many are kept for up to four times that work.
_FEWEST, _MOST_WORK = 6, 4 * _WORK


def screened(
    strip: Strip, blocks: Blocks, cells: CellColumns, scales: Array
) -> tuple[Points, Evidence]:
    """The likeliest points for the first outcome, and the evidence of all the tiles at them."""
    dtype, shape = scales.dtype, (len(LENGTHSCALES), _WINDOW)
    sizes, sample = np.array([len(STRENGTHS), len(SHOCKS)]), _sample(blocks.weights)
    if cells.members.shape[1]:  # a tile that stood for several would buy their shocks at a discount
        sample = jnp.minimum(sample, 1)
    wanted = jnp.maximum(_WORK // strip.filled, jnp.minimum(_MOST_WORK // strip.filled, _FEWEST))
    passes = _PASSES if blocks.kin is None else _PASSES_WITH_SHOCKS

    # The whole is one more pass, over the window of the one before, so that it is compiled once.
    def look(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple:
        (index, logs), (stride, left) = state, step
        best = index[np.arange(shape[0]), jnp.argmax(logs, axis=1)]
        reach = (_WINDOW // 2 * stride)[None]
        start = jnp.clip(best, reach, sizes[None] - 1 - reach) - reach
        window = start[:, None] + (np.arange(_WINDOW)[:, None] * stride[None])[None]
        index = jnp.where(left == 0, index, window)
        is_likely = jnp.sum(logs.ravel()[None, None] > logs[..., None], axis=2) < wanted
        # If all of the last window will be kept, it need not be ranked.
        used = jnp.where(left == 0, is_likely, (left > 1) | (wanted < logs.size))
        strength = jnp.asarray(STRENGTHS, dtype)[index[..., 0]]
        shock = jnp.asarray(SHOCKS * (blocks.kin is not None), dtype)[index[..., 1]]
        points = Points.at(strength, shock, blocks.inside, used)
        tiles = blocks.replace(weights=jnp.where(left == 0, blocks.weights, sample))
        freedom = cells.freedom * tiles.weights.sum() / blocks.weights.sum()
        sampled = cells.replace(freedom=freedom) if cells.members.shape[1] else cells
        # The sample's tiles stand for several, so the stretches would fit their noise and hide λ.
        is_whole = (left == 0) | (cells.members.shape[1] > 0)
        sampled = sampled.replace(stretches=jnp.where(is_whole, cells.stretches, 0))
        evidence = evidence_under(TileConditionals(points, tiles), strip, sampled, scales)
        logs = log_posterior(lax.stop_gradient(evidence)).reshape(*shape, -1)
        return (index, jax.nn.logsumexp(logs, axis=2)), (points, evidence)

    middle = jnp.tile(sizes // 2, (*shape, 1)), jnp.zeros(shape, dtype)
    steps = jnp.array([*passes, (0, 0)]), jnp.arange(len(passes), -1, -1)
    return jax.tree.map(lambda x: x[-1], loops.scan(look, middle, steps)[1])


def _sample(is_filled: Array) -> Array:
    """(tiles,) weights, of which most are 0."""
    later = jnp.arange(-_FIRST, len(is_filled) - _FIRST, dtype=is_filled.dtype)
    stride = jnp.maximum(jnp.ceil((is_filled.sum() - _FIRST) / _SAMPLED), _STRIDE)
    return is_filled * jnp.where(later < 0, 1, jnp.where(later % stride == 0, stride, 0))
