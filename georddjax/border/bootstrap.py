"""Calibration by simulation (Rischard et al. 2021, equation 15)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._inputs import check_count
from georddjax._numerics import simulated_p_value
from georddjax._pytree import Pytree
from georddjax.border.averages import krige_late, prepare_weights
from georddjax.border.cliff import prepare_border
from georddjax.border.null import simulate
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units


class SimulatedTest(Pytree):
    """A test calibrated by simulation.

    Attributes:
        statistic: The observed value.
        p_value: (1 + the number of draws at least as extreme) / (1 + the number of draws).
        draws: (draws,) the statistic under the null model.
    """

    statistic: Array
    p_value: Array
    draws: Array


class Bootstrap(Pytree):
    """Tests on one set of simulated outcomes.

    Attributes:
        late: The two-sided test of the LATE.
    """

    late: SimulatedTest


def bootstrap(
    key: Array,
    model: BorderModel,
    treated: Units,
    control: Units,
    sentinels: Any,
    draws: int = 10_000,
    weights: Any = None,
) -> Bootstrap:
    """Calibrate by drawing outcomes from the null model. `weights` are those of `late`."""
    check_count(draws, "draws")
    model, sides, sentinels = prepare_border(model, treated, control, sentinels, "sentinels")
    return _bootstrap(key, model, sides, sentinels, prepare_weights(weights, sentinels), draws)


@partial(jax.jit, static_argnums=5)
def _bootstrap(
    key: Array, model: Any, sides: Sequence[Units], sentinels: Array, weights: Any, draws: int
) -> Bootstrap:
    null, signed = model._null_block(sides), krige_late(model, sides, sentinels, weights).weights
    observed, simulated = null.y @ signed[:, 0], signed[:, 0] @ simulate(key, null, draws)
    p_value = simulated_p_value(jnp.abs(observed), jnp.abs(simulated))
    return Bootstrap(SimulatedTest(observed, p_value, simulated))
