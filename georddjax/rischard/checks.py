"""Checks of the design: do covariates jump too, and do the units next to the border decide it?"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, checked, known
from georddjax._support.pytree import Pytree
from georddjax.gp.fitting import fit
from georddjax.gp.model import BorderModel, Model, require_plain
from georddjax.gp.units import Units, completed, covariate_count, pooled
from georddjax.rischard.cliff import Effect, late_of, prepare_late


class Balance(Pytree):
    """The jump in each of p covariates.

    Attributes:
        effect: Fields of shape (p,), in each covariate's own units.
        converged: (p,) whether each covariate's fit converged.
    """

    effect: Effect
    converged: Array


def covariate_balance(
    model: Model,
    treated: Units,
    control: Units,
    points: ArrayLike,
    weights: ArrayLike | None = None,
) -> Balance:
    """Take each covariate as the outcome, and estimate its jump. There should be none.

    A covariate varies over space in its own way, so each is standardised and gets its own fit.
    `model` gives the starting values, for an outcome of variance 1.
    """
    require_plain(model, "covariate_balance")
    # The covariates are outcomes here, so their prior is not needed.
    prepared, sides, points, weights = prepare_late(
        model.replace(sigma_covariates=1.0), treated, control, points, weights
    )
    if covariate_count(treated) == 0:
        raise ValueError("The units have no covariates to check.")
    return _covariate_balance(prepared, sides, points, weights)


@jit
def _covariate_balance(
    model: Model, sides: Sequence[Units], points: Array, weights: Any
) -> Balance:
    everyone = pooled(sides)
    counts = (everyone.weights != 0)[:, None]
    centres = everyone.covariates.mean(axis=0, where=counts)
    scales = everyone.covariates.std(axis=0, where=counts)

    def jump(column: Array) -> Balance:
        values = [
            (completed(u).covariates[:, column] - centres[column]) / scales[column] for u in sides
        ]
        as_outcome = [u.replace(y=y, covariates=None) for u, y in zip(sides, values, strict=True)]
        fitted = fit(model.replace(sigma_covariates=0.0), as_outcome)
        effect = late_of(fitted.model, as_outcome, points, weights)
        in_own_units = jax.tree.map(lambda x: x * scales[column], effect)
        return Balance(in_own_units.replace(p_value=effect.p_value), fitted.converged)

    return lax.map(jump, jnp.arange(len(centres)))


def donut(
    model: BorderModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    distances: ArrayLike,
    radii: ArrayLike,
    weights: ArrayLike | None = None,
) -> Effect:
    """The LATE without the units closer to the border than each radius.

    Args:
        model: The fitted model, which is not fitted again.
        treated: The treated units.
        control: The control units.
        points: (R, d) points on the border.
        distances: (n_T + n_C,) each unit's distance to the border, treated first. The sign is
            ignored.
        radii: (k,) the widths of the strip to leave out on each side.
        weights: As in `late`.

    Returns:
        Fields of shape (k,).
    """
    model, sides, points, weights = prepare_late(model, treated, control, points, weights)
    n = len(treated.y)
    distances = checked(distances, "distances", n + len(control.y))
    radii = checked(radii, "radii", "k")
    far, widths = known(distances), known(radii)
    if far is not None and widths is not None:
        reach = min(np.abs(far[:n]).max(), np.abs(far[n:]).max())
        if widths.max() > reach:
            raise ValueError(f"A radius above {reach:.4g} leaves one side without units.")
    return _donut(model, sides, points, weights, *cast((distances, radii), points.dtype))


@jit
def _donut(
    model: Any, sides: Sequence[Units], points: Array, weights: Any, distances: Array, radii: Array
) -> Effect:
    @jax.checkpoint
    def without(radius: Array) -> Effect:
        outside = jnp.split(jnp.abs(distances) >= radius, [len(sides[0].y)])
        kept = [
            units.replace(weights=jnp.where(rows, completed(units).weights, 0))
            for units, rows in zip(sides, outside, strict=True)
        ]
        return late_of(model, kept, points, weights)

    return lax.map(without, radii)
