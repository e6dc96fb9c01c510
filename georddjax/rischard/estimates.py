"""The cliff and several projected averages, from one factorisation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax.gp.kriging import Target, averaged, krige, pointwise
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units
from georddjax.rischard.averages import Effect, effect, sentinel_weights
from georddjax.rischard.cliff import Cliff, calibrate


def cliff_and_averages(
    model: BorderModel, sides: Sequence[Units], sentinels: Array, points: Array, weights: Array
) -> tuple[Cliff, Effect, Array]:
    """`cliff` at the sentinels, `late_at` for each of `points` (k, m, d) with `weights` (k, m),
    and the inverse-variance LATE's signed weights on the units.
    """
    blocks = model._blocks(sides)

    def averages(item: tuple[Array, Array]) -> list[Target]:
        pairs = zip(blocks, model._cliff_probes(item[0]), strict=True)
        return [averaged(block, probe, item[1] / item[1].sum()) for block, probe in pairs]

    # Prior covariances between the quantities are left at 0: they affect only unused entries.
    targets = [
        Target(
            jnp.hstack([each.cross, means.cross[..., 0].T]),
            jax.scipy.linalg.block_diag(each.prior, jnp.diag(means.prior.ravel())),
            jnp.vstack([each.features, means.features[:, 0]]),
        )
        for each, means in zip(
            map(pointwise, blocks, model._cliff_probes(sentinels)),
            lax.map(averages, (points, weights)),
            strict=True,
        )
    ]
    kriging, r = krige(blocks, targets), len(sentinels)
    both = calibrate(kriging, model._null_block(sides))
    cliff = Cliff(both.mean[:r], both.cov[:r, :r], both.null_cov[:r, :r])
    means = effect(both.mean[r:], jnp.diagonal(both.cov)[r:], jnp.diagonal(both.null_cov)[r:])
    return cliff, means, kriging.weights[:, :r] @ sentinel_weights(cliff.cov, None)
