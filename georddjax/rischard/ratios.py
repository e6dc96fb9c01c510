"""The papers' averages in a fuzzy design: ratios whose two parts use the same unit weights."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units
from georddjax.rischard.averages import Effect


def ratio_of(reduced: Effect, first_stage: float, gram: np.ndarray) -> Effect:
    """The jump in the outcome over that in uptake, with the reduced form's p-value.

    Its error is that of the jump in y − ratio × uptake, over the first stage. For that outcome the
    model's overall scale is estimated anew from `gram`, which leaves the unit weights as they are.
    """
    mix = np.array([1, -reduced.mean / first_stage])
    factor = np.sqrt(max(mix @ gram @ mix, 0) / gram[0, 0]) / abs(first_stage)
    return Effect(-mix[1], factor * reduced.sd, factor * reduced.null_sd, reduced.p_value)


def outcome_products(model: BorderModel, outcomes: Sequence[Sequence[Units]]) -> jax.Array:
    """(2, 2): products of two outcomes under Σ⁻¹, from the sides with each and with their sum."""
    nothing = [units.replace(y=0 * units.y) for units in outcomes[0]]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), nothing, *outcomes)
    values = jax.lax.map(lambda sides: log_marginal_likelihood(model, sides), stacked)
    a, b, both = 2 * (values[0] - values[1:])
    return jnp.array([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])
