"""Draws of the whole cliff, and a band that holds all of it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, check_count, check_probability
from georddjax._support.lapack import cholesky
from georddjax._support.pytree import Pytree
from georddjax.rischard.averages import prepare_cliff, with_nugget
from georddjax.rischard.cliff import Cliff


class Band(Pytree):
    """The cliff's mean plus and minus `critical` posterior standard deviations.

    Attributes:
        lower: (R,).
        upper: (R,).
        critical: The multiple. At 95%, a pointwise envelope has 1.96.
    """

    lower: Array
    upper: Array
    critical: Array


def sample_cliff(key: Array, cliff: Cliff, draws: int) -> Array:
    """(draws, R) cliffs from the posterior."""
    check_count(draws, "draws")
    return _sample_cliff(key, prepare_cliff(cliff), draws)


@partial(jit, static_argnums=2)
def _sample_cliff(key: Array, cliff: Cliff, draws: int) -> Array:
    return cliff.mean[None] + _deviations(key, cliff.cov, draws)


def _deviations(key: Array, cov: Array, draws: int) -> Array:
    return jax.random.normal(key, (draws, len(cov)), cov.dtype) @ cholesky(with_nugget(cov)).T


def simultaneous_band(
    key: Array, cliff: Cliff, level: ArrayLike = 0.95, draws: int = 10_000
) -> Band:
    """A band that holds the cliff at all sentinels at once, with posterior probability `level`."""
    check_count(draws, "draws")
    check_probability(level, "level")
    cliff = prepare_cliff(cliff)
    return _simultaneous_band(key, cliff, cast(level, cliff.mean.dtype), draws)


@partial(jit, static_argnums=3)
def _simultaneous_band(key: Array, cliff: Cliff, level: Array, draws: int) -> Band:
    sd = jnp.sqrt(jnp.diagonal(with_nugget(cliff.cov)))
    largest = jnp.max(jnp.abs(_deviations(key, cliff.cov, draws)) / sd[None], axis=1)
    critical = jnp.quantile(largest, level)
    return Band(cliff.mean - critical * sd, cliff.mean + critical * sd, critical)
