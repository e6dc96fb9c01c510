"""The papers' averages in a fuzzy design: ratios whose two parts use the same unit weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from georddjax._support.compiler import program
from georddjax.border.averages import Effect
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.units import Units


def ratios(
    model: Any,
    outcomes: Sequence[Sequence[Units]],
    reduced: Mapping[str, Effect],
    shortfalls: Mapping[str, Effect],
) -> dict[str, Effect]:
    """Each jump in the outcome over that in uptake, with the reduced form's p-value.

    `outcomes` are the sides with y, with uptake less the side, whose jumps are `shortfalls`,
    and with the sum of the two.
    A ratio's error is that of the jump in y − ratio × uptake, over the first stage. For that
    outcome the model's overall scale is estimated anew, which leaves the unit weights as they are.
    """
    gram = np.asarray(program(_gram)(model, outcomes))
    effects = {}
    for name, found in reduced.items():
        first_stage = 1 + shortfalls[name].mean
        mix = np.array([1, -found.mean / first_stage])
        factor = np.sqrt(max(mix @ gram @ mix, 0) / gram[0, 0]) / abs(first_stage)
        effects[name] = Effect(-mix[1], factor * found.sd, factor * found.null_sd, found.p_value)
    return effects


def _gram(model: Any, outcomes: Sequence[Sequence[Units]]) -> jax.Array:
    """(2, 2): products of two outcomes under Σ⁻¹, from their likelihoods and that of their sum."""
    nothing = [units.replace(y=0 * units.y) for units in outcomes[0]]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), nothing, *outcomes)
    values = jax.lax.map(lambda sides: log_marginal_likelihood(model, sides), stacked)
    a, b, both = 2 * (values[0] - values[1:])
    return jnp.array([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])
