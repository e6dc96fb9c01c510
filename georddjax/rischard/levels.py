"""Effects on a probability or a rate, through a normal problem that stands in for the true one."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.pytree import Pytree, Role
from georddjax.families import family_named, normal_rule
from georddjax.gp import propagation
from georddjax.gp.closures import unsealed
from georddjax.gp.kriging import Kriging, krige, pointwise
from georddjax.gp.likelihood import solve_likelihood
from georddjax.gp.model import ModelT, SameModel, prepare_regions
from georddjax.gp.parameters import leaves_of, with_values
from georddjax.gp.units import Units, by_part, check_outcomes, covariate_count, pooled
from georddjax.rischard.cliff import Cliff, calibrate, prepare_border

_TERMS = 10  # of the series for a covariance


class Working(Generic[ModelT], Pytree):
    """The result of `linearize`: a normal problem on the scale of log odds or log rates.

    Attributes:
        model: The model, with a `sigma_noise` of 1. Pass it with `regions` to `cliff`, `placebo`
            and the rest, whose effects are then logarithms of odds ratios or rate ratios.
        regions: The units, with working outcomes and weights.
        log_likelihood: The log marginal likelihood of the counts.
        converged: Whether the approximation settled.
        offset: What to add to a surface for the latent value of a unit with average covariates.
        spread: For each region, the variance of the units' latent values about that.
        family: Its name.
    """

    model: ModelT
    regions: Sequence[Units]
    log_likelihood: Array
    converged: Array
    offset: Array
    spread: Array
    family: str = dataclasses.field(metadata={"static": True})


def linearize(model: SameModel, regions: Sequence[Units], family: str) -> Working[SameModel]:
    """Approximate a model of yes-or-no or count outcomes by a normal one.

    The model describes the log odds or the log rate, less that of the overall mean. Its
    `sigma_noise` is the overdispersion: make it 0 for single trials, which cannot show any.
    The method is expectation propagation, and derivatives are those of its fixed point.

    Args:
        model: The hyperparameters, as from `fit(..., family=)`.
        regions: `Units` whose `y` is a share or a rate, and whose `weights` are the trials or the
            exposures. Without weights, `y` is 0 or 1, or a count.
        family: "binomial" or "poisson".
    """
    prepared, regions = prepare_regions(model, regions)
    check_outcomes(regions, family)
    return unsealed(_linearize(prepared, regions, family), model)


@partial(jit, static_argnums=2)
def _linearize(model: Any, regions: Sequence[Units], family: str) -> Working:
    return working_of(model, regions, *propagation.settled_sites(model, regions, family), family)


def working_of(
    model: Any, regions: Sequence[Units], sites: Any, correction: Any, converged: Any, family: str
) -> Working:
    """Fold the results of `propagate` into the units' weights."""
    with_sites, normal = propagation.as_normal(model, regions, sites)
    solution, everyone = solve_likelihood(with_sites._stacks(normal)), pooled(normal)
    blocks = model._blocks(normal)
    noise, shared = (
        jnp.concatenate(x) for x in zip(*((b.noise, b.shared) for b in blocks), strict=True)
    )
    weights = everyone.weights / (noise + sites.variances)

    p, share = covariate_count(everyone), everyone.weights / everyone.weights.sum()
    effects = shared[:, :p] @ solution.covariate_effects[:p]
    scatter = noise + (effects - share @ effects) ** 2 + jnp.sum(shared[:, p:] ** 2, axis=1)
    parts = zip(normal, *(by_part(x, normal) for x in (weights, scatter)), strict=True)
    working, spread = zip(
        *((u.replace(weights=w), u.weights @ v / u.weights.sum()) for u, w, v in parts), strict=True
    )
    if p:  # so that a surface is that of a unit with average covariates
        average = (share @ everyone.covariates)[None]
        working = tuple(u.replace(covariates=u.covariates - average) for u in working)

    unit_noise = {x.name: jnp.ones_like(x.value) for x in leaves_of(model) if x.role == Role.NOISE}
    return Working(
        with_values(model, unit_noise),
        list(working),
        solution.log_density + correction,
        converged,
        propagation.centre(regions, family_named(family)),
        jnp.stack(spread),
        family,
    )


def difference_cliff(working: Working, sentinels: ArrayLike) -> Cliff:
    """The cliff as a difference in probability or rate, from `linearize` of [treated, control].

    Its mean and covariance are the posterior's. Its `null_cov` is that of the ratio's logarithm,
    times the `slope` between the two sides' levels.
    """
    if not isinstance(working, Working) or len(working.regions) != 2:
        raise TypeError("Pass the result of georddjax.linearize for [treated, control].")
    treated, control = working.regions
    model, sides, sentinels = prepare_border(
        working.model, treated, control, sentinels, "sentinels"
    )
    return differences(working.replace(model=model, regions=sides), sentinels)[0]


@jit
def differences(working: Working, sentinels: Array) -> tuple[Cliff, Array]:
    """`difference_cliff`, and at each sentinel the difference for one unit of the log ratio."""
    model, law, r = working.model, family_named(working.family), len(sentinels)
    blocks = model._blocks(working.regions)
    both = krige(blocks, list(map(pointwise, blocks, model._level_probes(sentinels))))
    null = model._null_block(working.regions)
    mean, sd = working.offset + null.y @ both.weights, jnp.sqrt(jnp.diagonal(both.cov))
    nodes, masses = normal_rule(mean.dtype)

    def level(latent: Array, spread: Array) -> Array:
        """The mean outcome of units whose latent values scatter about `latent`."""
        return law.mean(latent[..., None] + (jnp.sqrt(spread + 1e-12) * nodes)[None]) @ masses

    # Mehler's series: with c_k the Hermite coefficients of each level, cov = Σ c_k c_k' ρᵏ.
    values = jax.vmap(level)(
        mean[:, None] + sd[:, None] * nodes[None], jnp.repeat(working.spread, r)
    )
    norms = np.sqrt([math.factorial(k) for k in range(_TERMS + 1)])
    hermite = np.polynomial.hermite_e.hermevander(nodes, _TERMS) / norms
    terms = (values @ (masses[:, None] * hermite).astype(mean.dtype)).T
    correlation = both.cov / jnp.outer(sd, sd)
    cov = sum(jnp.outer(terms[k], terms[k]) * correlation**k for k in range(1, _TERMS + 1))

    contrast = jnp.hstack([jnp.eye(r, dtype=mean.dtype), -jnp.eye(r, dtype=mean.dtype)])
    of_logs = calibrate(Kriging(both.weights @ contrast.T, both.cov[:r, :r]), null)
    middle, half = (mean[:r] + mean[r:]) / 2, jnp.sqrt(of_logs.mean**2 / 4 + 1e-4)
    ends = [
        level(middle + sign * half, working.spread.mean() + jnp.mean(sd**2)) for sign in (1, -1)
    ]
    slope = (ends[0] - ends[1]) / (2 * half)
    null_cov = jnp.outer(slope, slope) * of_logs.null_cov
    return Cliff(contrast @ terms[0], contrast @ cov @ contrast.T, null_cov), slope
