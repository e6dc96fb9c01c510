"""One effect from the jumps at many borders (as in Black 1999).

    jump between a and b = β (treatment a − treatment b) + (α_a − α_b) + the border's own + error

Regions differ for other reasons too. Those differences α enter every border of a region, so its
borders are not independent evidence. The sds of α and of the borders' own terms are summed over.
"""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.compiler import program
from georddjax._support.inputs import (
    as_scale,
    cast,
    check_probability,
    checked,
    known,
    working_dtype,
)
from georddjax._support.lapack import eigh
from georddjax._support.pytree import Pytree
from georddjax.robust.mixture import Mixture, RobustEffect, summarise
from georddjax.robust.surface import with_random_effects

# Each sd runs over these multiples of the scale of its half-Cauchy prior.
_MULTIPLES = np.geomspace(0.05, 3000, 60)
_REGION_SCALE, _BORDER_SCALE = 0.3, 0.1  # as shares of the typical jump's sd
_ABSENT = 1.0  # any variance will do for a border that is left out


class Borders(Pytree):
    """The jumps at k borders, each the first region of its pair minus the second."""

    jumps: Array  # (k,)
    sds: Array  # (k,)
    correlation: Array | None  # (k, k) of their errors, if borders share units
    pairs: Array  # (k, 2)
    gaps: Array  # (k,) the differences in treatment
    weights: Array | None  # (k,) to average the jumps by. None takes the most precise estimate.
    counted: Array  # (k,) 1 or 0; a border can be left out only if there is a `correlation`
    regions: int = field(default=0, metadata={"static": True})


def pooled_late(
    jumps: ArrayLike,
    sds: ArrayLike,
    pairs: ArrayLike,
    treatment: ArrayLike,
    *,
    level: ArrayLike = 0.95,
    weights: ArrayLike | None = None,
) -> RobustEffect:
    """The change in the outcome per unit of treatment, over the borders where treatment differs.

    Pass the other borders too: they show how regions differ for other reasons.

    Args:
        jumps: (k,) at each border, the first region of its pair minus the second.
        sds: (k,) their standard deviations.
        pairs: (k, 2) the two regions of each border, as positions in `treatment`.
        treatment: (regions,) 0 or 1, or a dose.
        level: The probability of the interval.
        weights: (k,) such as the number of units at each border, by which to average effects that
            differ. None gives the most precise estimate, in which noisy borders count for less.

    Example:
        >>> pairs, dose = np.column_stack(np.triu_indices(6, 1)), np.arange(6.0)
        >>> jumps = 0.5 * (dose[pairs[:, 0]] - dose[pairs[:, 1]])
        >>> round(float(pooled_late(jumps, np.full(15, 0.1), pairs, dose).mean), 6)
        0.5
    """
    check_probability(level, "level")
    jumps, treatment = checked(jumps, "jumps", "k"), checked(treatment, "treatment", "r")
    count, regions = len(jumps), len(treatment)
    sds, pairs = checked(sds, "sds", count), checked(pairs, "pairs", count, 2)
    spreads, ends, doses = known(sds), known(pairs), known(treatment)
    if spreads is not None and np.any(spreads <= 0):
        raise ValueError(f"sds must be positive, but include {spreads.min()}.")
    if ends is not None and not np.isin(ends, np.arange(regions)).all():
        raise ValueError(f"pairs must hold positions in treatment, from 0 to {regions - 1}.")
    if ends is not None and doses is not None and not np.diff(doses[ends.astype(int)]).any():
        raise ValueError(
            "The treatment is the same on both sides of every border, so no jump can be its effect."
        )
    if weights is not None:
        weights = checked(as_scale(weights, "weights"), "weights", count)
    given = jumps, sds, pairs, treatment, level, weights
    return program(_pooled_late)(*cast(given, working_dtype(jumps, sds)))


def _pooled_late(
    jumps: Array, sds: Array, pairs: Array, treatment: Array, level: Array, weights: Array | None
) -> RobustEffect:
    ends = pairs.astype(jnp.int32)
    gaps, all_count = treatment[ends[:, 0]] - treatment[ends[:, 1]], jnp.ones_like(jumps)
    weights = None if weights is None else weights * gaps  # as least squares has them
    return pooled_over(
        Borders(jumps, sds, None, ends, gaps, weights, all_count, len(treatment)), level
    )


def pooled_over(borders: Borders, level: Array) -> RobustEffect:
    """`pooled_late`, for arguments that are already checked."""
    dtype, counted = borders.jumps.dtype, borders.counted
    typical = jnp.exp(counted @ jnp.log(borders.sds) / counted.sum())
    first, second = jax.nn.one_hot(borders.pairs.T, borders.regions, dtype=dtype)
    columns = counted[:, None] * jnp.column_stack(
        [first - second, borders.gaps, borders.jumps / typical]
    )
    sds, weights = borders.sds / typical, borders.weights
    errors = sds**2
    if borders.correlation is not None:  # in the basis of the errors' own axes they are independent
        among = jnp.outer(counted * sds, counted * sds) * borders.correlation
        errors, axes = eigh(among + jnp.diag(_ABSENT * (1 - counted)))
        columns, weights = axes.T @ columns, None if weights is None else axes.T @ weights
    multiples = _MULTIPLES.astype(dtype)
    log_prior = jnp.log(multiples / (1 + multiples**2))
    of_regions = (_REGION_SCALE * multiples) ** 2

    def given(border_sd: Array) -> tuple[Array, ...]:
        variances = errors + border_sd**2
        gram = columns.T @ (columns / variances[:, None])
        grams, log_dets = with_random_effects(gram, borders.regions, of_regions)
        precision, slope = grams[:, 0, 0], grams[:, 0, 1] / grams[:, 0, 0]
        log_dets += jnp.log(precision) + jnp.log(variances).sum()
        log_dets -= jnp.sum(1 - counted) * jnp.log(_ABSENT + border_sd**2)
        logs = -(grams[:, 1, 1] - precision * slope**2 + log_dets) / 2
        if weights is None:
            return slope, 1 / precision, logs
        loadings, gap, jump = jnp.split(weights @ columns, [borders.regions, borders.regions + 1])
        variance = weights**2 @ variances + of_regions * jnp.sum(loadings**2)
        return jnp.broadcast_to(jump / gap, logs.shape), variance / gap**2, logs

    slope, variance, logs = map(jnp.ravel, lax.map(given, _BORDER_SCALE * multiples))
    logs += (log_prior[:, None] + log_prior[None]).ravel()
    normal = jnp.full_like(level, 1e9)  # degrees of freedom
    posterior = Mixture(jax.nn.softmax(logs), typical * slope, typical * variance**0.5, normal)
    return summarise(posterior, level)
