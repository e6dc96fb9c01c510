"""One effect from the jumps at many borders (as in Black 1999).

    jump between a and b = β (treatment a − treatment b) + (α_a − α_b) + the border's own + error

Regions differ for other reasons too. Those differences α enter every border of a region, so its
borders are not independent evidence. The sds of α and of the borders' own terms are summed over.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.compiler import program
from georddjax._support.inputs import cast, check_probability, checked, known, working_dtype
from georddjax.border.robust.mixture import Mixture, RobustEffect, summarise
from georddjax.border.robust.spectral import with_random_effects

# As multiples of the typical jump's sd, each under a half-Cauchy prior of that scale.
_REGION_SDS, _BORDER_SDS = np.geomspace(0.03, 1000, 60), np.geomspace(0.03, 1000, 40)


def pooled_late(
    jumps: Any, sds: Any, pairs: Any, treatment: Any, *, level: Any = 0.95
) -> RobustEffect:
    """The change in the outcome per unit of treatment, over the borders where treatment differs.

    The other borders only show how much regions differ for other reasons.

    Args:
        jumps: (k,) at each border, the first region of its pair minus the second.
        sds: (k,) their standard deviations.
        pairs: (k, 2) the two regions of each border, as positions in `treatment`.
        treatment: (regions,) 0 or 1, or a dose.
        level: The probability of the interval.

    Example:
        >>> pairs, dose = np.column_stack(np.triu_indices(6, 1)), np.arange(6.0)
        >>> jumps = 0.5 * (dose[pairs[:, 0]] - dose[pairs[:, 1]])
        >>> round(float(pooled_late(jumps, np.full(15, 0.1), pairs, dose).mean), 6)
        0.5
    """
    check_probability(level, "level")
    jumps, treatment = checked(jumps, "jumps", "k"), checked(treatment, "treatment", "regions")
    sds, pairs = checked(sds, "sds", len(jumps)), checked(pairs, "pairs", len(jumps), 2)
    spreads, ends, doses = known(sds), known(pairs), known(treatment)
    if spreads is not None and np.any(spreads <= 0):
        raise ValueError(f"sds must be positive, but include {spreads.min()}.")
    if ends is not None and not np.isin(ends, np.arange(len(treatment))).all():
        raise ValueError(f"pairs must hold positions in treatment, from 0 to {len(treatment) - 1}.")
    if ends is not None and doses is not None and not np.diff(doses[ends.astype(int)]).any():
        raise ValueError(
            "The treatment is the same on both sides of every border, so no jump can be its effect."
        )
    arguments = cast((jumps, sds, pairs, treatment, level), working_dtype(jumps, sds))
    return program(_pooled_late)(*arguments)


def _pooled_late(jumps: Array, sds: Array, pairs: Array, treatment: Array, level: Array) -> Any:
    dtype, ends = jumps.dtype, pairs.astype(jnp.int32)
    first, second = jax.nn.one_hot(ends.T, len(treatment), dtype=dtype)
    gaps, typical = treatment[ends[:, 0]] - treatment[ends[:, 1]], jnp.exp(jnp.log(sds).mean())
    columns = jnp.column_stack([first - second, gaps, jumps / typical])
    region_sds, border_sds = _REGION_SDS.astype(dtype), _BORDER_SDS.astype(dtype)

    def given(border_sd: Array) -> tuple[Array, ...]:
        variances = (sds / typical) ** 2 + border_sd**2

        def slopes(used: Array) -> tuple[Array, ...]:
            gram = columns.T @ (jnp.where(used, 1 / variances, 0)[:, None] * columns)
            grams, log_dets = with_random_effects(gram, len(treatment), region_sds**2)
            precision, slope = grams[:, 0, 0], grams[:, 0, 1] / grams[:, 0, 0]
            misfit = grams[:, 1, 1] - precision * slope**2
            return slope, precision, -(misfit + log_dets + jnp.log(precision)) / 2

        slope, precision, logs = lax.map(slopes, jnp.stack([gaps != 0, jnp.ones(len(gaps), bool)]))
        prior = region_sds / (1 + region_sds**2) * border_sd / (1 + border_sd**2)
        return slope[0], precision[0], logs[1] + jnp.log(prior) - jnp.log(variances).sum() / 2

    slope, precision, logs = map(jnp.ravel, lax.map(given, border_sds))
    normal = jnp.full_like(level, 1e9)  # degrees of freedom
    posterior = Mixture(jax.nn.softmax(logs), typical * slope, typical * precision**-0.5, normal)
    return summarise(posterior, level)
