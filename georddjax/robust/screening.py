"""Which grid points matter. With many cells only a few do, and a sample of the cells finds them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax.robust.cells import Cells
from georddjax.robust.grid import SHOCKS, Points, evidence_under
from georddjax.robust.mixture import log_posterior
from georddjax.robust.strip import Strip
from georddjax.robust.surface import LENGTHSCALES, STRENGTHS
from georddjax.robust.vecchia import Blocks, Conditionals, Rows

_FIRST, _SAMPLED = 512, 1024  # the first cells alone show the widest scales, so all are taken
_WINDOW = 7  # grid points for each ℓ, in a pass
# Each pass looks around the best point so far, in these steps of λ and of κ.
_PASSES = np.array([[4, 0], [1, 0]])
_PASSES_WITH_SHOCKS = np.array([[4, 0], [0, 3], [2, 0], [0, 1], [1, 0]])
_WORK, _FEWEST = 32_768, 4  # cells times the grid points that are kept; and the least that are
_TOLERANCE = 1e-3


def likely_points(strip: Strip, blocks: Blocks, cells: Cells) -> Points:
    """For the first outcome: the best λ for each ℓ, the three on each side of it, and the best κ."""
    given = strip, blocks, cells
    strip, blocks, cells = lax.stop_gradient(given)
    rows, dtype = _sample(strip, blocks), cells.scale.dtype
    wanted = jnp.maximum(_WORK // strip.filled, _FEWEST)
    passes = _PASSES if blocks.kin is None else _PASSES_WITH_SHOCKS
    sizes, shape = np.array([len(STRENGTHS), len(SHOCKS)]), (len(LENGTHSCALES), _WINDOW)

    def points_at(strip: Strip, blocks: Blocks, index: Array, used: Array) -> Points:
        strength = jnp.asarray(STRENGTHS, dtype)[index[..., 0]]
        shock = jnp.asarray(SHOCKS * (blocks.kin is not None), dtype)[index[..., 1]]
        return Points.at(strip, blocks.cells, strength, shock, used)

    def look(best: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        stride, is_last = step
        reach = (_WINDOW // 2 * stride)[None]
        start = jnp.clip(best, reach, sizes[None] - 1 - reach) - reach
        index = start[:, None] + (jnp.arange(_WINDOW)[:, None] * stride[None])[None]
        # If the whole of the last window will be kept, it need not be ranked.
        used = jnp.broadcast_to(~is_last | (wanted < np.prod(shape)), shape)
        surfaces = Conditionals.of(blocks, rows, points_at(strip, blocks, index, used), _TOLERANCE)
        evidence = evidence_under(surfaces, strip, cells, jnp.ones_like(cells.targets[0, 1:]))
        logs = log_posterior(evidence, jnp.zeros_like(evidence.scales).at[0].set(1))
        logs = jax.nn.logsumexp(logs.reshape(*shape, -1), axis=-1)
        return index[np.arange(shape[0]), jnp.argmax(logs, axis=1)], (index, logs)

    middle = jnp.tile(sizes // 2, (shape[0], 1))
    index, logs = lax.scan(look, middle, (passes, np.arange(len(passes)) == len(passes) - 1))[1]
    rank = jnp.argsort(jnp.argsort(-logs[-1].ravel())).reshape(shape)
    return points_at(*given[:2], index[-1], rank < wanted)


def _sample(strip: Strip, blocks: Blocks) -> Rows:
    count, dtype = min(strip.capacity, _FIRST + _SAMPLED), strip.running.dtype
    stride = jnp.maximum((strip.filled - _FIRST).astype(dtype) / _SAMPLED, 1)
    position = jnp.arange(count, dtype=dtype)
    cells = jnp.where(position < _FIRST, position, _FIRST + (position - _FIRST) * stride)
    cells, weights = cells.astype(strip.cell.dtype), jnp.where(position < _FIRST, 1, stride)
    return Rows.of(blocks, cells, jnp.where(cells < strip.filled, weights, 0))
