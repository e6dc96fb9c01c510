"""Derivatives by a weight of 0, as the limit from above.

A row of weight 0 is masked out, which leaves no path for a derivative. So while the weights are
being differentiated, and only then, such a row gets a weight so small that it moves no value beyond
rounding. Its noise is then huge, which costs a Cholesky factor no accuracy.

This suits only what is continuous at a weight of 0. The likelihood is not, and so neither is a fit.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from georddjax._support.pytree import Role
from georddjax.gp.parameters import leaves_of
from georddjax.gp.units import Units


def from_above(regions: Sequence[Units], model: object = None) -> list[Units]:
    """The same regions, with a derivative by each weight of 0.

    If the `model` has no noise, any weight above 0 counts in full, and the derivative stays 0.
    """
    has_noise = jnp.array([x.value != 0 for x in leaves_of(model) if x.role == Role.NOISE], bool)
    return [_from_above(units, has_noise.all()) for units in regions]


def could_count(units: Units) -> Array:
    """(n,) whether each row has a real place and real covariates, whatever its weight."""
    fields = (units.coords, units.covariates, units.clusters)
    return jnp.stack([_is_real(units, x) for x in fields if x is not None]).all(axis=0)


def _is_real(units: Units, values: Array) -> Array:
    """(n,) False for padding that is missing, or so large that even a tiny weight would show it."""
    sizes = jnp.abs(values.reshape(len(values), values.size // len(values))).max(axis=1, initial=0)
    counted = True if units.weights is None else units.weights != 0
    usual = jnp.where(counted, sizes, 0).max(initial=1)
    return counted | (sizes < usual / jnp.sqrt(jnp.finfo(values.dtype).eps))


def _from_above(units: Units, has_noise: Array) -> Units:
    if units.weights is None:
        return units
    weights, y = _weights_and_outcomes(units.weights, units.y, units, has_noise)
    return units.replace(weights=weights, y=y)


@jax.custom_jvp
def _weights_and_outcomes(
    weights: Array, y: Array, units: Units, has_noise: Array
) -> tuple[Array, Array]:
    return weights, y


def _weights_and_outcomes_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    weights, y, units, has_noise = primals
    if isinstance(tangents[0], SymbolicZero):
        return _weights_and_outcomes(*primals), tangents[:2]
    tiny = jnp.finfo(weights.dtype).eps ** 2 * jax.lax.stop_gradient(weights).max()
    raised = weights + jnp.where((weights == 0) & could_count(units) & has_noise, tiny, 0)
    # A site that has no outcome yet still has a derivative of every variance.
    return (raised, jnp.where(_is_real(units, y), y, 0)), tangents[:2]


_weights_and_outcomes.defjvp(_weights_and_outcomes_jvp, symbolic_zeros=True)
