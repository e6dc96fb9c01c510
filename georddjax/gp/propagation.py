"""Yes-or-no and count outcomes as normal ones, by expectation propagation (Minka 2001).

Each unit's likelihood is replaced by a site: a normal observation of its latent value. A site is
right if, joined to what all other units say of that value, it gives the same mean and variance as
the true likelihood does. What the others say is the leave-one-out prediction, so a sweep over all
sites costs one factorisation. The model's noise is part of the latent value: it is overdispersion.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.pytree import Pytree, Role
from georddjax.families import Family, family_named, normal_rule
from georddjax.gp.kriging import residuals_of
from georddjax.gp.linalg import Block
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units, by_part, completed, pooled

_MOST_SWEEPS = 100


class Sites(Pytree):
    """A normal observation for each unit, over the regions in order."""

    outcomes: Array  # (n,) less the `centre`
    variances: Array  # (n,)


class WithSites(BorderModel):
    """A model whose noise has the sites' variances added."""

    base: Any
    site_variances: Array

    def _role(self, field: str) -> Role | None:
        return Role.GIVEN if field == "site_variances" else None

    def _check(self, regions: Sequence[Units]) -> None:
        self.base._check(regions)

    def _blocks(self, regions: Sequence[Units]) -> list[Block]:
        blocks = self.base._blocks(regions)
        added = by_part(self.site_variances, blocks)
        return [b.replace(noise=b.noise + v * b.active) for b, v in zip(blocks, added, strict=True)]


def as_normal(model: Any, regions: Sequence[Units], sites: Sites) -> tuple[WithSites, list[Units]]:
    """The normal problem that stands in for the true one."""
    return WithSites(model, sites.variances), [
        units.replace(y=y, weights=(completed(units).weights != 0).astype(y.dtype))
        for units, y in zip(regions, by_part(sites.outcomes, regions), strict=True)
    ]


def centre(regions: Sequence[Units], law: Family) -> Array:
    """The latent value on which the model's priors are centred: that of the overall mean."""
    everyone = pooled(regions)
    return law.link(law.overall(everyone.y, everyone.weights))


def first_sites(regions: Sequence[Units], family: str) -> Sites:
    """One step of weighted least squares, from each outcome drawn toward the overall mean."""
    law, everyone = family_named(family), pooled(regions)
    y, sizes, middle = everyone.y, everyone.weights, centre(regions, law)
    prior = 4 / law.variance(law.mean(middle))
    guess = (sizes * y + prior * law.mean(middle)) / (sizes + prior)
    outcomes = law.link(guess) - middle + (y - guess) / law.variance(guess)
    return Sites(
        outcomes * (sizes != 0), 1 / (jnp.where(sizes == 0, 1, sizes) * law.variance(guess))
    )


def _match(law: Family, y: Array, size: Array, mean: Array, variance: Array) -> tuple[Array, ...]:
    """One unit's site, given the others' normal prediction, and its log predictive probability."""
    nodes, masses = normal_rule(y.dtype)

    def curvature(eta: Array) -> Array:
        return size * law.variance(law.mean(eta))

    def newton(_: Array, eta: Array) -> Array:
        slope = size * (y - law.mean(eta)) - (eta - mean) / variance
        return eta + jnp.clip(slope / (curvature(eta) + 1 / variance), -1, 1)

    # The nodes sit where the product is, as a large count is far sharper than the prediction.
    peak = loops.fori_loop(20, newton, lax.stop_gradient(mean))
    peak, sharpness = lax.stop_gradient((peak, curvature(peak) * variance))
    width = lax.stop_gradient(jnp.sqrt(variance / (1 + sharpness)))
    eta = peak + width * nodes
    logs = size * (y * eta - law.cumulant(eta)) + (nodes**2 - (eta - mean) ** 2 / variance) / 2
    logs += np.log(masses)
    tilted = jax.nn.softmax(logs)

    def moments(values: Array) -> tuple[Array, Array]:
        return tilted @ values, tilted @ (values - tilted @ values) ** 2

    # Two forms of the same slope and curvature in `mean`. Each cancels badly in the other's range.
    (moved, spread), (score, scatter) = moments(eta), moments(size * (y - law.mean(eta)))
    slope = jnp.where(sharpness > 1, (moved - mean) / variance, score)
    bend = jnp.where(
        sharpness > 1, (1 - spread / variance) / variance, tilted @ curvature(eta) - scatter
    )
    total = 1 / jnp.maximum(bend, jnp.finfo(y.dtype).eps ** 0.4)
    log_probability = (
        jax.nn.logsumexp(logs) + jnp.log(width**2 / variance) / 2 + law.constant(y, size)
    )
    own = jnp.maximum(total - variance, 0.5 / (curvature(peak) + 1))
    return mean + slope * total, own, log_probability


def sweep(model: Any, regions: Sequence[Units], sites: Sites, family: str) -> tuple[Sites, Array]:
    """Match every site at once. Also returns the log likelihood less that of the old sites."""
    law, everyone = family_named(family), pooled(regions)
    active, middle = everyone.weights != 0, centre(regions, law)
    left_out = residuals_of(*as_normal(model, regions, sites), planned=True)
    mean = jnp.where(active, sites.outcomes - left_out.residual, 0) + middle
    variance = jnp.where(active, jnp.maximum(left_out.sd**2 - sites.variances, 1e-6), 1)
    outcomes, variances, true = jax.vmap(lambda *unit: _match(law, *unit))(
        everyone.y, jnp.where(active, everyone.weights, 1), mean, variance
    )
    normal = jax.scipy.stats.norm.logpdf(left_out.residual, scale=left_out.sd)
    matched = Sites(jnp.where(active, outcomes - middle, 0), jnp.where(active, variances, 1))
    return matched, jnp.sum(jnp.where(active, true - normal, 0))


def _natural(sites: Sites) -> Array:
    """(2, n) the natural parameters, outcome / variance and 1 / variance."""
    return jnp.stack([sites.outcomes / sites.variances, 1 / sites.variances])


def _from_natural(natural: Array) -> Sites:
    return Sites(natural[0] / natural[1], 1 / natural[1])


def propagate(
    model: Any, regions: Sequence[Units], sites: Sites, tolerance: Any, family: str
) -> tuple[Sites, Array, Array]:
    """Sweep until no site moves: the sites, `sweep`'s second result, and whether they settled."""

    def step(state: tuple) -> tuple:
        _, old, _, last, pace, count = state
        new, correction = sweep(model, regions, old, family)
        move = _natural(new) - _natural(old)
        change = jnp.max(jnp.abs(move) * jnp.stack([new.variances**0.5, new.variances]))
        # Sites that all pull one way overshoot together, as on a side with no events.
        pace = jnp.where(change > last, jnp.maximum(0.7 * pace, 0.3), pace)
        return old, _from_natural(_natural(old) + pace * move), correction, change, pace, count + 1

    one = jnp.ones((), sites.outcomes.dtype)
    sites, _, correction, change, *_ = loops.while_loop(
        lambda state: (state[3] > tolerance) & (state[5] < _MOST_SWEEPS),
        step,
        (sites, sites, one, jnp.inf * one, one, 0),
    )
    return sites, correction, change <= tolerance


def settled_sites(model: Any, regions: Sequence[Units], family: str) -> tuple[Sites, Array, Array]:
    """`propagate` from the start, with the derivatives of the fixed point itself."""
    tolerance = jnp.finfo(regions[0].y.dtype).eps ** 0.45
    held = lax.stop_gradient((model, regions))
    settled, _, converged = propagate(*held, first_sites(held[1], family), tolerance, family)

    def move(natural: Array) -> Array:
        return natural - _natural(sweep(model, regions, _from_natural(natural), family)[0])

    def iterate(product: Callable[[Array], Array], right: Array) -> Array:
        def step(state: tuple) -> tuple:
            gap = right - product(state[0])
            return state[0] + 0.8 * gap, jnp.max(jnp.abs(gap)), state[2] + 1

        size = jnp.max(jnp.abs(right))
        return loops.while_loop(
            lambda state: (state[1] > tolerance * size) & (state[2] < _MOST_SWEEPS),
            step,
            (right, size, 0),
        )[0]

    def solve(product: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(product, right, iterate, iterate)

    sites = _from_natural(lax.custom_root(move, _natural(settled), lambda _, start: start, solve))
    return sites, sweep(model, regions, sites, family)[1], converged
