"""The laws of yes-or-no and count outcomes, given a latent value η.

As in a generalised linear model, a unit's outcome is a share or a rate, and its weight is the
number of trials or the exposure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logit, xlogy

from georddjax._support.messages import suggestion

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(24)


class Family(NamedTuple):
    """An exponential family: log p = size × (y η − cumulant(η)) + constant(y, size)."""

    cumulant: Callable[[Array], Array]
    mean: Callable[[Array], Array]  # the cumulant's derivative
    link: Callable[[Array], Array]  # the inverse of `mean`
    variance: Callable[[Any], Any]  # of one trial, or of a unit of exposure, given the mean
    constant: Callable[[Array, Array], Array]
    largest: float  # of the outcomes

    def overall(self, y: Any, sizes: Any) -> Any:
        """The pooled mean, with half an event added so that it is never at an end of its range."""
        return (sizes @ y + 0.5) / (sizes.sum() + 1 / self.largest)


def _log_choose(y: Array, n: Array) -> Array:
    """log C(n, ny), for a share y of n trials."""
    return gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n * (1 - y) + 1)


def _poisson_constant(y: Array, exposure: Array) -> Array:
    """k log(exposure) − log k!, for the count k = exposure × y."""
    return xlogy(exposure * y, exposure) - gammaln(exposure * y + 1)


FAMILIES = {
    "binomial": Family(
        jax.nn.softplus, jax.nn.sigmoid, logit, lambda mean: mean * (1 - mean), _log_choose, 1.0
    ),
    "poisson": Family(jnp.exp, jnp.exp, jnp.log, lambda mean: mean, _poisson_constant, np.inf),
}


def family_named(name: Any) -> Family:
    """The family, or an error that lists the choices."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"Unknown family {name!r}. {suggestion(name, FAMILIES)}")
    return FAMILIES[name]


def normal_rule(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Hermite nodes, and masses that sum to 1, for means under a standard normal law."""
    return _NODES.astype(dtype), (_MASSES / _MASSES.sum()).astype(dtype)
