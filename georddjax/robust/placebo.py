"""The robust test at many placebo borders through one region.

The surface and the noise are the same for every split, so they are decomposed once. A split then
only brings new columns: its side, and the curves of its distances.
"""

from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from georddjax._support.blas import on_one_thread
from georddjax._support.compiler import program
from georddjax._support.inputs import MIN_UNITS, cast, check_shape, known
from georddjax._support.lapack import cholesky, solve_lower
from georddjax._support.numerics import safe_sqrt
from georddjax.gp.units import Units, dtype_of
from georddjax.robust import grid, surface
from georddjax.robust.along import feet
from georddjax.robust.arguments import checked_level, checked_regions, is_family
from georddjax.robust.cells import in_cells, noise_scale
from georddjax.robust.clusters import members
from georddjax.robust.mixture import RobustEffect, jump_in, summarise
from georddjax.robust.prior import RobustPrior, checked_prior
from georddjax.robust.spectral import Spectrum
from georddjax.robust.strip import Sides, Strip, lay_out

_STRENGTHS = np.sqrt(grid.STRENGTHS[::2] * grid.STRENGTHS[1::2])  # half as many do as well


class Splits(Protocol):
    """Such as the result of `geometry.placebo_splits`."""

    @property
    def treated(self) -> np.ndarray:
        """(A, n) whether each unit is on the treated side."""

    @property
    def sentinels(self) -> np.ndarray:
        """(A, R, d) points along each placebo border."""


def robust_placebo(
    units: Units,
    splits: Splits,
    *,
    family: str | None = None,
    level: ArrayLike = 0.95,
    prior: RobustPrior | None = None,
) -> RobustEffect:
    """The fields of `robust_late`, each of shape (A,), for each split of one region.

    They are close to those of a call for each split, and many times quicker. Above 512 units the
    cells are not drawn afresh along each line, so the intervals are longer than those calls'.

    Args:
        units: The units of one region, in which there is no real border.
        splits: The result of `geometry.placebo_splits` or `geometry.shifted_splits` for their
            coordinates, with at least two sentinels on each line.
        family: As in `robust_late`.
        level: The probability of the intervals.
        prior: As in `robust_late`.
    """
    named, clusters = checked_regions({"units": units})
    if not hasattr(splits, "treated"):
        raise TypeError("splits must come from georddjax.geometry.placebo_splits.")
    (n, d), dtype = units.coords.shape, dtype_of([units])
    check_shape(splits.treated, "splits (one column for each unit)", "A", n)
    check_shape(splits.sentinels, "splits.sentinels", len(splits.treated), "R", d)
    if splits.sentinels.shape[1] < 2:
        raise ValueError("Each split needs at least two sentinels, to measure distances from it.")
    sides, weights = known(splits.treated), known(1 if units.weights is None else units.weights)
    if sides is not None and weights is not None:
        fewest = min(np.sum(x & (weights > 0), axis=1).min() for x in (sides, ~sides))
        if fewest < MIN_UNITS:
            raise ValueError(
                f"Too few units: a split has {fewest} on a side, and needs {MIN_UNITS}."
            )
    region = cast(named["units"], dtype)
    model = checked_prior(prior, dtype), clusters, is_family(family)
    whole = Sides([region], [jnp.ones(n, dtype)], *model)
    lines = splits.treated, cast(splits.sentinels, dtype)
    return on_one_thread(program(_robust_placebo), whole, lines, checked_level(level, whole))


def _robust_placebo(whole: Sides, lines: tuple[Array, Array], level: Array) -> RobustEffect:
    strip = lay_out(whole)
    outcomes, scales = strip.standardised(strip.units.y[:, None])
    scale = noise_scale(strip, outcomes[:, 0])
    shock, whiten = _shocks(strip, scale, jax.tree.map(lambda x: x[0], lines))
    strip = strip.replace(units=strip.units.replace(clusters=outcomes[:, :0]), clusters=None)
    strengths = _STRENGTHS.astype(level.dtype)

    def decomposed(lengthscale: Array) -> tuple[Spectrum, Array]:
        between, inside = surface.covariance(strip, scale, lengthscale)
        return Spectrum.of(whiten(whiten(between).T)), 1 + shock + strengths * inside

    surfaces = lax.map(decomposed, grid.LENGTHSCALES.astype(level.dtype))

    @jax.checkpoint
    def one_split(line: tuple[Array, Array]) -> RobustEffect:
        cells = in_cells(_split(strip, line), outcomes, scale)
        columns = whiten(cells.columns)

        def given(one: tuple[Spectrum, Array]) -> grid.Grams:
            return grid.given_surfaces(cells, *one[0].shifted_grams(columns, strengths), one[1])

        evidence = grid.as_evidence(lax.map(given, surfaces), _STRENGTHS, strip, cells, scales)
        return summarise(jump_in(evidence, jnp.ones_like(scales)), level)

    return lax.map(one_split, lines)


def _split(strip: Strip, line: tuple[Array, Array]) -> Strip:
    coords, sentinels = strip.units.coords, strip.located(line[1])
    distance = safe_sqrt(jnp.sum((coords - feet(coords, sentinels, jnp.inf)) ** 2, axis=1))
    return strip.split(line[0].astype(coords.dtype), distance)


def _shocks(strip: Strip, scale: Array, line: tuple[Array, Array]) -> tuple:
    """The clusters' variance κ, as one split shows it; and what makes noise and shocks white."""
    columns = members(strip, scale)
    if columns.shape[1] == 0:
        return 0, lambda columns: columns
    evidence = grid.weigh(_split(strip, line), strip.units.y[:, None])
    weights = jump_in(evidence, jnp.ones_like(evidence.scales)).weights
    by_shock = weights.reshape(-1, len(grid.SHOCKS), len(grid.profiles.CANDIDATES)).sum(axis=(0, 2))
    shock = by_shock @ grid.SHOCKS.astype(weights.dtype)
    lower = cholesky(jnp.eye(len(scale), dtype=scale.dtype) + shock * columns @ columns.T)
    return shock, partial(solve_lower, lower)
