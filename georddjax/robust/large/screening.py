"""Which grid points matter. With many cells only a few do, and a sample of the tiles finds them.

The log likelihood is a sum over the tiles, so every k-th tile, weighted by k, estimates it. A
search on that estimate looks at seven points for each ℓ in a pass, first far apart and then close
around the best so far. A last pass weighs the likeliest of those by all the tiles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.compiler import Result, is_traced
from georddjax._support.stages import array_module, scan, stage
from georddjax.robust.arguments import Clusters
from georddjax.robust.grid import BATCH, SHOCKS, Evidence, evidence_under
from georddjax.robust.large.vecchia import Blocks, TileConditionals
from georddjax.robust.layout import PooledSides
from georddjax.robust.mixture import log_posterior
from georddjax.robust.surface import LENGTHSCALES, STRENGTHS, Points
from georddjax.robust.terms import Terms

# The steps of λ and of κ between the points of each pass.
_PASSES = [(4, 0), (1, 0)]
_PASSES_WITH_SHOCKS = [(4, 0), (0, 3), (2, 0), (0, 1), (1, 0)]
_FIRST = 8  # tiles, which alone show the widest scales, and so are all in the sample
_SAMPLED, _STRIDE = 96, 3  # of the others: the most that are in it, and its least spacing
_WORK = 16_384  # cells times the grid points that are kept
# The sample can misplace λ by two steps, so this many are kept for up to four times that work.
_FEWEST, _MOST_WORK = 6, 4 * _WORK


class Window(NamedTuple):
    """Some grid points for each ℓ."""

    positions: Array  # (ℓ, m, 2) in `STRENGTHS` and in `SHOCKS`
    used: Array  # (ℓ, m)


@dataclass(frozen=True)
class Screen:
    """Weighs grid points for some terms, by a sample of the tiles or by all."""

    pooled: PooledSides
    blocks: Blocks
    inside: Array  # as `footprints` gives it
    terms: Terms
    clusters: Clusters | None

    def surfaces(self, window: Window) -> TileConditionals:
        """At those points."""
        xp, shocks = array_module(), SHOCKS * (self.blocks.cluster_means is not None)
        values = (
            xp.asarray(STRENGTHS)[window.positions[..., 0]],
            xp.asarray(shocks)[window.positions[..., 1]],
        )
        return TileConditionals(Points.at(*values, self.inside, window.used), self.blocks)

    def evidence(self, window: Window, is_whole: Array | bool) -> Evidence:
        """That of all the tiles, or of the sample."""
        xp, terms, filled = array_module(), self.terms, self.blocks.weights
        later = xp.arange(-_FIRST, len(filled) - _FIRST, dtype=filled.dtype)
        stride = xp.maximum(xp.ceil((filled.sum() - _FIRST) / _SAMPLED), _STRIDE)
        weights = filled * xp.where(
            is_whole | (later < 0), 1, xp.where(later % stride == 0, stride, 0)
        )
        if terms.columns.clusters.shape[1]:
            # A weight of k would count a tile's shocks k times but their prior once, and so
            # overstate κ. The sample is taken as a smaller data set instead.
            weights = xp.minimum(weights, 1)
            left = terms.degrees_of_freedom * weights.sum() / filled.sum()
            terms = terms.replace(degrees_of_freedom=left)
        else:  # likewise the stretches would fit the sample's noise, and so hide λ
            terms = terms.with_columns(stretches=xp.where(is_whole, terms.columns.stretches, 0))
        surfaces = self.surfaces(window).replace(blocks=self.blocks.weighted(weights))
        return evidence_under(surfaces, self.pooled, terms, self.clusters)

    def likeliest(self) -> tuple[Window, Evidence]:
        """The likeliest points for the first outcome, and the evidence of all the tiles at them."""

        def weigh(window: Window, is_last: Array) -> tuple[Array, Evidence]:
            evidence = self.evidence(window, is_last)
            return _log_weights(evidence, count=window.used.size), evidence

        return self._search(weigh)

    def every_strength(self, shock: Array | int) -> Window:
        """All λ, with one position in `SHOCKS` for each ℓ."""
        xp, shape = array_module(), (len(LENGTHSCALES), len(STRENGTHS))
        index = xp.broadcast_arrays(np.indices(shape)[1], shock)
        return Window(xp.stack(index, axis=-1), xp.ones(shape, bool))

    def of_each_outcome(self) -> Evidence:
        """That of `likeliest` for each outcome, along a new axis. They share all work on the tiles.

        It is only ever traced, and the shocks must not be inverted with the surface.
        """
        every, outcomes = self.every_strength(0), jnp.arange(len(self.terms.outcome_sds))
        sampled, first = self.evidence(every, False), len(STRENGTHS) * jnp.arange(len(LENGTHSCALES))

        def choose(outcome: Array) -> tuple[Array, Array]:
            logs = _log_weights(sampled.alone(outcome), count=every.used.size)

            def look_up(window: Window, _: Array) -> tuple[Array, Array]:
                at = (first[:, None] + window.positions[..., 0]).ravel()
                return jnp.where(window.used.ravel(), logs[at], -jnp.inf), at

            window, at = self._search(look_up)
            return at, window.used.ravel()

        def own(outcome: Array, at: Array, used: Array) -> Evidence:
            evidence = whole.alone(outcome)
            logs = evidence.log_weight.reshape(every.used.size, -1)[at]
            gram = evidence.gram.reshape(every.used.size, -1, 2, 2)[at].reshape(-1, 2, 2)
            return evidence.replace(
                gram=gram, log_weight=jnp.where(used[:, None], logs, -jnp.inf).ravel()
            )

        at, used = lax.map(choose, outcomes)
        needed = jnp.zeros(every.used.size, bool).at[at].max(used).reshape(every.used.shape)
        whole = self.evidence(every._replace(used=needed), True)
        return lax.map(lambda given: own(*given), (outcomes, at, used))

    def _search(
        self, weigh: Callable[[Window, Array], tuple[Array, Result]]
    ) -> tuple[Window, Result]:
        """The last window, and what `weigh` gave for it beside its points' log weights."""
        xp, shape = array_module(), (len(LENGTHSCALES), BATCH)
        sizes, filled = np.array([len(STRENGTHS), len(SHOCKS)]), self.pooled.filled
        wanted = xp.maximum(_WORK // filled, xp.minimum(_MOST_WORK // filled, _FEWEST))
        passes = _PASSES if self.blocks.cluster_means is None else _PASSES_WITH_SHOCKS

        # The last pass is in the loop too, so that a traced search compiles the model once.
        def look(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple:
            (index, logs), (stride, left) = state, step
            best = index[np.arange(shape[0]), xp.argmax(logs, axis=1)]
            reach = (BATCH // 2 * stride)[None]
            start = xp.clip(best, reach, sizes[None] - 1 - reach) - reach
            around = start[:, None] + (np.arange(BATCH)[:, None] * stride[None])[None]
            is_likely = xp.sum(logs.ravel()[None, None] > logs[..., None], axis=2) < wanted
            # If all of the last window will be kept, it need not be ranked.
            used = xp.where(left == 0, is_likely, (left > 1) | (wanted < logs.size))
            window = Window(xp.where(left == 0, index, around), used)
            if not is_traced() and not used.any():
                return (window.positions, np.zeros_like(logs)), None
            logs, result = weigh(window, left == 0)
            return (window.positions, logs.reshape(shape)), (window, result)

        middle = xp.tile(sizes // 2, (*shape, 1)), xp.zeros(shape, self.inside.dtype)
        return scan(look, middle, (xp.array([*passes, (0, 0)]), xp.arange(len(passes), -1, -1)))


@stage
def _log_weights(evidence: Evidence, count: int) -> Array:
    """(count,) those of the surface's points, with the other grids summed over."""
    return jax.nn.logsumexp(log_posterior(lax.stop_gradient(evidence)).reshape(count, -1), axis=1)
