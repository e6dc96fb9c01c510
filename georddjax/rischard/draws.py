"""The LATE with the hyperparameters averaged out, over the draws of any sampler."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast
from georddjax._support.messages import listed
from georddjax._support.pytree import Role
from georddjax.gp.closures import sealed
from georddjax.gp.kriging import Kriging
from georddjax.gp.model import BorderModel
from georddjax.gp.parameters import POSITIVE, Leaf, leaves_of, with_values
from georddjax.gp.units import Units, check_units, dtype_of, from_above
from georddjax.rischard.averages import Effect, effect, krige_late, prepare_late
from georddjax.rischard.cliff import calibrate


def late_over_draws(
    models: BorderModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    weights: ArrayLike | None = None,
) -> Effect:
    """The LATE averaged over draws of the hyperparameters.

    `models` is one model in which each sampled leaf has a leading axis of draws, such as
    `posterior.model(draws)` or `Model(Matern32(draws["sigma"], 0.5), draws["noise"])`. A leaf
    counts as sampled if its first axis is as long as the draws, and the others are held.

    The variance adds the spread between the draws to that within them. The p-value treats the
    averaged unit weights as fixed, and the null law as normal. The rest is as in `late_at`.
    """
    check_units(treated, "treated")
    draws = _sampled(leaves_of(models), treated.coords.shape[1])
    draws = _without_held_arrays(models, draws, treated)
    model = _first(models, draws)
    model, sides, points, weights = prepare_late(model, treated, control, points, weights)
    return _late_over_draws(model, cast(draws, points.dtype), sides, points, weights)


def _sampled(leaves: Sequence[Leaf], dimension: int) -> dict[str, Array]:
    """The leaves that have an axis of draws, whose length the scales show."""
    arrays = [x for x in leaves if np.ndim(x.value)]
    # A lengthscale with one value for each axis of the map may be draws, or may not.
    lengths = [x for x in arrays if x.role in POSITIVE and x.name.endswith(".lengthscale")]
    unclear = [x.name for x in lengths if np.shape(x.value) == (dimension,)]
    clear = [x for x in arrays if x.name not in unclear]
    counts = {x.name: len(x.value) for x in [x for x in clear if x.role in POSITIVE] or clear}
    has_chains = any(x.role == Role.NOISE and np.ndim(x.value) > 1 for x in leaves)
    if len({*counts.values()}) != 1 or has_chains:
        shapes = {x.name: np.shape(x.value) for x in clear if x.name in counts}
        raise ValueError(
            "The sampled leaves of models need one leading axis of draws, of one length, as in "
            f"posterior.model(x), but have {shapes or 'none'}. Join any chains into that axis."
        )
    (count,) = {*counts.values()}
    if unclear and count == dimension and len(arrays) < len(leaves):
        raise ValueError(
            f"{unclear[0]} may hold {count} draws, or a length for each of {count} axes. Pass more "
            "draws, or give every leaf the axis of draws."
        )
    return {x.name: x.value for x in arrays if len(x.value) == count}


def _first(models: BorderModel, draws: dict[str, Array]) -> BorderModel:
    first = [x.value[0] if x.name in draws else x.value for x in leaves_of(models)]
    return jax.tree.unflatten(jax.tree.structure(models), first)


def _without_held_arrays(
    models: BorderModel, draws: dict[str, Array], units: Units
) -> dict[str, Array]:
    """A user's array may be as long as the draws by chance, as a network's layer can be."""
    leaves = leaves_of(models)
    scales = {x.name: x.value for x in leaves if x.name in draws and x.role in POSITIVE}
    if len(draws) in (len(leaves), len(scales)) or not scales:
        return draws

    def works(sampled: dict[str, Array]) -> bool:
        try:
            sealed(_first(models, sampled), units.coords.shape[1], dtype_of([units]))
        except (TypeError, ValueError, IndexError):
            return False
        return True

    if not works(scales):
        return draws
    if not works(draws):
        return scales
    warnings.warn(
        f"Took {listed(x for x in draws if x not in scales)} for draws, though the kernel would "
        "also take the whole array. To hold it, pass another number of draws. To confirm it, give "
        "every leaf the axis of draws.",
        stacklevel=3,
    )
    return draws


@jit
def _late_over_draws(
    model: BorderModel,
    draws: dict[str, Array],
    sides: Sequence[Units],
    points: Array,
    weights: Array | None,
) -> Effect:
    sides = from_above(sides, model)
    each = lax.map(
        jax.checkpoint(lambda x: krige_late(with_values(model, x), sides, points, weights)), draws
    )
    mean = Kriging(each.weights.mean(axis=0), each.cov.mean(axis=0))
    nulls = lax.map(lambda x: calibrate(mean, with_values(model, x)._null_block(sides)), draws)
    estimates = each.weights[..., 0] @ model._null_block(sides).y
    return effect(estimates.mean(), mean.cov[0, 0] + estimates.var(), nulls.null_cov.mean())
