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
    sides: Sequence[Units],
    departed: Sequence[Units],
    reduced: Mapping[str, Effect],
    shortfalls: Mapping[str, Effect],
) -> dict[str, Effect]:
    """Each jump in the outcome over that in uptake, with the reduced form's p-value.

    `departed` are the sides with uptake less the side as their outcome, and `shortfalls` its jumps.
    A ratio's error is that of the jump in y − ratio × uptake, over the first stage. For that
    outcome the model's overall scale is estimated anew, which leaves the unit weights as they are.
    """
    gram = np.asarray(program(_gram)(model, sides, departed))
    effects = {}
    for name, found in reduced.items():
        first_stage = 1 + shortfalls[name].mean
        mix = np.array([1, -found.mean / first_stage])
        factor = np.sqrt(max(mix @ gram @ mix, 0) / gram[0, 0]) / abs(first_stage)
        effects[name] = Effect(-mix[1], factor * found.sd, factor * found.null_sd, found.p_value)
    return effects


def _gram(model: Any, first: Sequence[Units], second: Sequence[Units]) -> jax.Array:
    """(2, 2): products of two outcomes under Σ⁻¹, from likelihoods that share one factor."""

    def log_likelihood(mix: jax.Array) -> jax.Array:
        pairs = zip(first, second, strict=True)
        return log_marginal_likelihood(
            model, [a.replace(y=mix[0] * a.y + mix[1] * b.y) for a, b in pairs]
        )

    values = jax.vmap(log_likelihood)(jnp.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]))
    a, b, both = 2 * (values[0] - values[1:])
    return jnp.array([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])
