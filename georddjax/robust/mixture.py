"""The posterior of a jump: a mixture of Student's t laws, one for each grid point."""

import math
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri

from georddjax._support.compiler import is_traced
from georddjax._support.loops import in_turn
from georddjax._support.numerics import known_root, root, smallest, with_jvp
from georddjax._support.pytree import Pytree
from georddjax._support.stages import stage
from georddjax.robust.grid import Evidence, grid_size


class RobustEffect(Pytree):
    """A jump, treated minus control, with the hyperparameters averaged out.

    Attributes:
        mean: The estimate.
        sd: Its posterior standard deviation.
        lower: The lower end of the interval.
        upper: Its upper end.
        p_value: Two-sided. It is below 1 − level exactly when the interval leaves out 0.
    """

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    p_value: Array


class Mixture(Pytree):
    """Components with `weights`, `centres` and `scales` (G,), and common degrees of freedom."""

    weights: Array
    centres: Array
    scales: Array
    degrees_of_freedom: Array

    @property
    def mean(self) -> Array:
        """The posterior mean."""
        return self.weights @ self.centres

    @property
    def sd(self) -> Array:
        """The posterior standard deviation. NaN with under three degrees of freedom."""
        inflation = jnp.where(
            self.degrees_of_freedom > 2,
            self.degrees_of_freedom / (self.degrees_of_freedom - 2),
            jnp.nan,
        )
        spread = inflation * self.scales**2 + (self.centres - self.mean) ** 2
        return jnp.sqrt(self.weights @ spread)

    def below(self, value: Array) -> Array:
        """The probability below `value`, which is accurate when it is small."""
        z = _normal_deviate((value - self.centres) / self.scales, self.degrees_of_freedom)
        return lax.erfc(-z / 2**0.5) @ self.weights / 2

    def p_value(self) -> Array:
        """Twice the smaller tail at 0."""
        zero, mirrored = jnp.zeros_like(self.mean), self.replace(centres=-self.centres)
        return jnp.minimum(2 * jnp.minimum(self.below(zero), mirrored.below(zero)), 1)

    def quantile(self, probability: Array) -> Array:
        """The value with this much probability below it."""
        reach = self.sd / jnp.sqrt(probability * (1 - probability))  # Cantelli's inequality
        target = ndtri(probability)

        def miss(value: Array) -> Array:  # nearly linear, which suits Newton's method
            return ndtri(self.below(value)) - target

        return root(miss, self.mean - reach, self.mean + reach, self.mean + target * self.sd)

    def sample(self, key: Array, draws: int) -> Array:
        """(draws,) values, which move as their quantiles do (Figurnov, Mohamed and Mnih 2018)."""
        law, keys = lax.stop_gradient(self), jax.random.split(key)
        component = jax.random.choice(keys[0], len(law.weights), (draws,), p=law.weights)
        deviates = jax.random.t(keys[1], law.degrees_of_freedom, (draws,), law.centres.dtype)

        @jax.checkpoint
        def at_its_quantile(draw: Array) -> Array:
            return known_root(lambda value: self.below(value) - law.below(draw), draw)

        return lax.map(at_its_quantile, law.centres[component] + law.scales[component] * deviates)

    def padded(self, size: int) -> Self:
        """With at least so many components. The added ones have weight 0."""
        xp = jnp if is_traced(self) else np
        more = 0, max(size - len(self.weights), 0)
        weights, centres = xp.pad(self.weights, more), xp.pad(self.centres, more)
        scales = xp.pad(self.scales, more, constant_values=1)
        return self.replace(weights=weights, centres=centres, scales=scales)


def summarise(posterior: Mixture, level: Array) -> RobustEffect:
    """The mean, the central interval and the p-value."""
    return _summary(posterior.padded(grid_size(False)), level)


@stage
def _summary(posterior: Mixture, level: Array) -> RobustEffect:
    # A batch at once would hold every component of every member, many times over.
    return with_jvp(partial(jax.jvp, _of_one))(in_turn(_of_one))(posterior, level)


def _of_one(posterior: Mixture, level: Array) -> RobustEffect:
    lower, upper = lax.map(posterior.quantile, jnp.stack([1 - level, 1 + level]) / 2)
    return RobustEffect(posterior.mean, posterior.sd, lower, upper, posterior.p_value())


@stage
def jump_in(evidence: Evidence, mix: Array | None = None) -> Mixture:
    """The posterior of the jump in a weighted sum of the outcomes, in their own units.

    Without a `mix`, it is the jump in the first outcome.
    """
    centres, scales, logs = _components(evidence, mix)
    return Mixture(jax.nn.softmax(logs), centres, scales, evidence.degrees_of_freedom)


def log_posterior(evidence: Evidence) -> Array:
    """(G,) the logarithms of the weights for the first outcome alone, up to a constant."""
    count = len(evidence.outcome_sds)
    alone = evidence.replace(gram=evidence.gram[:, -1 - count :, -1 - count :])
    return _components(alone, None)[2]


@stage
def log_evidence(evidence: Evidence) -> Array:
    """The first outcome's log density, for a flat prior on the jump and 1/s on the noise's sd."""
    half = evidence.degrees_of_freedom / 2
    constant = gammaln(half) - half * math.log(math.pi) - math.log(2)
    return jax.nn.logsumexp(log_posterior(evidence)) + constant


def _components(evidence: Evidence, mix: Array | None) -> tuple[Array, Array, Array]:
    if mix is None:
        mix = jnp.eye(len(evidence.outcome_sds), dtype=evidence.outcome_sds.dtype)[0]
    mix = mix * evidence.outcome_sds
    side, cross = evidence.gram[:, 0, 0], evidence.gram[:, 0, 1:] @ mix
    total = evidence.gram[:, 1:, 1:] @ mix @ mix
    # An outcome that the side explains fully leaves only rounding, which must not pick the model.
    floor = 1e4 * jnp.finfo(mix.dtype).eps * (mix @ mix) * evidence.degrees_of_freedom
    unexplained = jnp.maximum(total - cross**2 / side, floor)
    logs = (
        evidence.log_weight
        - (jnp.log(side) + evidence.degrees_of_freedom * jnp.log(unexplained)) / 2
    )
    return cross / side, jnp.sqrt(unexplained / (evidence.degrees_of_freedom * side)), logs


def likeliest(logs: Array, count: int) -> Array:
    """The positions of the largest log weights. Shifting them keeps close ones apart."""
    return smallest(logs.max() - logs, count)


def _normal_deviate(t: Array, degrees: Array) -> Array:
    """The z with the same tail as Student's t, by the approximation of Wallace (1959)."""
    x = jnp.maximum(t**2 / degrees, 1e-12)
    return t * jnp.sqrt(jnp.log1p(x) / x) * (8 * degrees + 1) / (8 * degrees + 3)
