"""The LATE at many borders, with each region factored once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.compiler import jit
from georddjax.gp.kriging import Kriging, Target, combine, pointwise
from georddjax.gp.linalg import Block, Factored, Probe, factor
from georddjax.gp.model import Model, prepare_regions
from georddjax.gp.units import Units, padded
from georddjax.rischard.averages import (
    Effect,
    inverse_variance_mean,
    scalar_effect,
)
from georddjax.rischard.cliff import calibrate


def late_by_pair(
    model: Model,
    regions: Mapping[int, Units],
    sentinels: Mapping[tuple[int, int], np.ndarray],
    after_region: Callable[[], Any],
) -> dict[tuple[int, int], Effect]:
    """`late(cliff(...))` for each (treated, control) pair of keys of `regions`.

    The loop runs on the host, so that programs are compiled for sizes and not for pairs of sizes.
    """
    model, checked = prepare_regions(model, [*regions.values()])
    regions = dict(zip(regions, checked, strict=True))
    longest = max(len(units.y) for units in checked)
    waiting: dict[tuple[int, int], dict[int, Any]] = {pair: {} for pair in sentinels}
    effects = {}
    for index, units in regions.items():
        pairs = [pair for pair in sentinels if index in pair]
        factored = _factor(model, units) if pairs else None
        for pair in pairs:
            side = pair.index(index)
            waiting[pair][side] = jax.device_get(
                _solve(model, factored, sentinels[pair], 1 - 2 * side)
            )
            if len(waiting[pair]) == 2:
                halves = waiting.pop(pair)
                effects[pair] = _finish(
                    model, [regions[i] for i in pair], [halves[0], halves[1]], longest
                )
        after_region()
    return effects


@jit
def _factor(model: Model, units: Units) -> Factored:
    return factor(model._block(units))


@jit
def _solve(model: Model, factored: Factored, sentinels: Array, sign: Array) -> tuple[Any, ...]:
    block = factored.block
    target = pointwise(block, Probe(sentinels, model._features(sentinels), sign))
    return block, target, factored.solve(jnp.hstack([block.features, target.cross]))


def _finish(model: Model, sides: Sequence[Units], halves: Sequence[Any], longest: int) -> Effect:
    blocks, targets, solved = zip(*halves, strict=True)
    counts = [len(units.y) for units in sides]
    average = _average(
        [block.take(np.minimum(np.arange(longest), len(block.y) - 1)) for block in blocks],
        [target.replace(cross=padded(target.cross, longest)) for target in targets],
        [padded(rows, longest) for rows in solved],  # the zeros here cancel the blocks' filler
    )
    weights = np.asarray(average.weights).reshape(2, longest, 1)
    active = np.concatenate([units.weights != 0 for units in sides])
    size = max(1024, 2 ** int(active.sum() - 1).bit_length())

    def pool(*parts: np.ndarray) -> Any:
        return padded(np.concatenate(parts)[active], size)

    kriging = Kriging(pool(weights[0, : counts[0]], weights[1, : counts[1]]), average.cov)
    return jax.device_get(_calibrate(model, jax.tree.map(pool, *sides), kriging))


@jit
def _average(blocks: list[Block], targets: list[Target], solved: list[Array]) -> Kriging:
    return inverse_variance_mean(combine(blocks, targets, solved))


@jit
def _calibrate(model: Model, both: Units, kriging: Kriging) -> Effect:
    return scalar_effect(calibrate(kriging, model._block(both)))
