"""What a design can detect. None of it depends on the observed outcomes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpy.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.compiler import jit
from georddjax._support.inputs import as_array, cast, check_count, check_probability, checked
from georddjax._support.pytree import Pytree
from georddjax.gp.model import Model, require_plain
from georddjax.gp.units import Units
from georddjax.rischard.averages import late, late_of, prepare_late
from georddjax.rischard.cliff import Cliff
from georddjax.rischard.null import statistics


class Power(Pytree):
    """The chance that each test rejects.

    Attributes:
        late: The calibrated test of the LATE. Exact.
        uncalibrated: The test by the pseudo p-value. Exact.
        chi2: The χ² test. Simulated.
        likelihood_ratio: The likelihood-ratio test. Simulated.
    """

    late: Array
    uncalibrated: Array
    chi2: Array
    likelihood_ratio: Array


def power(
    key: Array,
    model: Model,
    treated: Units,
    control: Units,
    sentinels: ArrayLike,
    effect: ArrayLike,
    *,
    alpha: ArrayLike = 0.05,
    draws: int = 10_000,
    weights: ArrayLike | None = None,
) -> Power:
    """The power of each test when `effect` is added to treated outcomes from the null model.

    Args:
        key: A random key.
        model: The true hyperparameters, which the tests also use.
        treated: The treated units. Their outcomes are ignored.
        control: The control units, likewise.
        sentinels: (R, d) points on the border.
        effect: One number, or (n_T,) one for each treated unit. 0 gives the tests' size.
        alpha: The level of the tests.
        draws: The number of simulations for the critical values, and again for the power.
        weights: As in `late`.
    """
    require_plain(model, "power")
    check_count(draws, "draws")
    check_probability(alpha, "alpha")
    arguments = prepare_late(model, treated, control, sentinels, weights)
    effect = checked(effect, "effect", *([len(treated.y)] if np.ndim(effect) else []))
    return _power(key, arguments, *cast((effect, alpha), arguments[2].dtype), draws)


@partial(jit, static_argnums=4)
def _power(key: Array, arguments: Sequence[Any], effect: Array, alpha: Array, draws: int) -> Power:
    model, (treated, control), sentinels, weights = arguments
    sides = [
        treated.replace(y=effect + jnp.zeros_like(treated.y)),
        control.replace(y=jnp.zeros_like(control.y)),
    ]
    expected, critical = late_of(model, sides, sentinels, weights), -ndtri(alpha / 2)
    shift = expected.mean / expected.null_sd

    compute = statistics(model, sides, sentinels, weights)
    null_key, effect_key = jax.random.split(key)
    thresholds = jnp.quantile(compute.simulate(null_key, draws)[1:], 1 - alpha, axis=1)
    added = compute.related.whiten(model._null_block(sides).y[:, None])
    excess = compute.simulate(effect_key, draws, added)[1:] - thresholds[:, None]
    chi2, ratio = jnp.mean(jnp.heaviside(excess, 0 * excess), axis=1)
    uncalibrated = _two_sided_power(shift, critical * expected.sd / expected.null_sd)
    return Power(_two_sided_power(shift, critical), uncalibrated, chi2, ratio)


def _two_sided_power(shift: Array, critical: Array) -> Array:
    return ndtr(shift - critical) + ndtr(-shift - critical)


def detectable_effect(
    cliff: Cliff,
    weights: ArrayLike | None = None,
    *,
    alpha: ArrayLike = 0.05,
    power: ArrayLike = 0.8,
) -> Array:
    """The smallest constant effect that the calibrated LATE test finds with the given power.

    It takes the estimate to be unbiased for a constant effect, which a wide `sigma_mean` ensures.
    """
    check_probability(alpha, "alpha")
    check_probability(power, "power")
    check_probability(as_array(power, "power") - as_array(alpha, "alpha"), "power − alpha")
    null_sd = late(cliff, weights).null_sd
    return null_sd * _shift_for(*cast((alpha, power), null_sd.dtype))


@jit
def _shift_for(alpha: Array, power: Array) -> Array:
    critical = -ndtri(alpha / 2)

    def newton(_: Array, shift: Array) -> Array:
        slope = norm.pdf(shift - critical) - norm.pdf(shift + critical)
        return shift - (_two_sided_power(shift, critical) - power) / slope

    # The start is exact but for the far tail.
    return loops.fori_loop(8, newton, critical + ndtri(power))
