"""The robust test at many placebo borders through one region.

The surface and the noise are the same for every split, so they are inverted once. A split then
only brings new columns: its side, and the curves of its distances.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.inputs import MIN_UNITS, cast, check_shape, known
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import safe_sqrt
from georddjax.gp.units import Units, dtype_of, known_weights
from georddjax.identified import NotIdentified, checked_estimand
from georddjax.robust import profiles
from georddjax.robust.along import feet
from georddjax.robust.arguments import checked_level, checked_regions, is_family
from georddjax.robust.cells import CellColumns, in_cells, noise_scale
from georddjax.robust.clusters import members
from georddjax.robust.exact import Spectra
from georddjax.robust.grid import SHOCKS, Surfaces, evidence_under
from georddjax.robust.mixture import RobustEffect, jump_in, likeliest, summarise
from georddjax.robust.prior import RobustPrior, checked_prior
from georddjax.robust.routes import known_route, run, weigh
from georddjax.robust.screening import screened
from georddjax.robust.strip import Inversion, Sides, Strip
from georddjax.robust.surface import STRENGTHS
from georddjax.robust.vecchia import Blocks, FactoredTiles, TileConditionals
from georddjax.splits import by_angle, is_planned, lines_at

_STRENGTHS = np.sqrt(STRENGTHS[::2] * STRENGTHS[1::2])  # half as many do as well
_KEPT, _NEGLIGIBLE = 4, 0.01  # grid points above 512 places, and the least weight of one


class Halvings(Protocol):
    """Such as the result of `geometry.placebo_splits`."""

    @property
    def treated(self) -> np.ndarray:
        """(A, n) whether each unit is on the treated side."""

    @property
    def sentinels(self) -> np.ndarray:
        """(A, R, d) points along each placebo border."""


def robust_placebo(
    units: Units,
    splits: Halvings | ArrayLike,
    *,
    n_sentinels: int = 100,
    family: str | None = None,
    level: ArrayLike = 0.95,
    prior: RobustPrior | None = None,
    estimand: str = "density",
) -> RobustEffect:
    """The fields of `robust_late`, each of shape (A,), for each split of one region.

    They are close to those of a call for each split, and many times quicker. Above 16,384 places
    the cells are not drawn afresh along each line, so the intervals are somewhat longer.

    Args:
        units: The units of one region, in which there is no real border.
        splits: One angle or (A,) angles in degrees, which may be traced, or the result of
            `geometry.placebo_splits` or `geometry.shifted_splits` for their coordinates.
        n_sentinels: With angles, the number of sentinels on each line. A line needs at least two.
        family: As in `robust_late`.
        level: The probability of the intervals.
        prior: As in `robust_late`.
        estimand: As in `robust_late`.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> coords = rng.random((100, 2))
        >>> units = gx.Units(coords, np.sin(4 * coords[:, 0]) + rng.normal(0, 0.1, 100))
        >>> print(np.round(gx.robust_placebo(units, [0, 45, 90], n_sentinels=10).p_value, 2))
        [0.85 0.5  0.96]
    """
    named, clusters = checked_regions({"units": units})
    given: Any = splits
    if not is_planned(given):
        given = lines_at(units.coords, given, n_sentinels, units.weights)
    if not hasattr(given, "treated"):
        raise TypeError("splits must come from georddjax.geometry.placebo_splits.")
    (n, d), dtype = units.coords.shape, dtype_of([units])
    check_shape(given.treated, "splits (one column for each unit)", "A", n)
    check_shape(given.sentinels, "splits.sentinels", len(given.treated), "R", d)
    if given.sentinels.shape[1] < 2:
        raise ValueError("Each split needs at least two sentinels, to measure distances from it.")
    sides, weights = known(given.treated), known_weights(units)
    if sides is not None and weights is not None:
        fewest = min(np.sum(x & (weights > 0), axis=1).min() for x in (sides, ~sides))
        if fewest < MIN_UNITS:
            raise NotIdentified(
                f"Too few units: a split has {fewest} on a side, and needs {MIN_UNITS}."
            )
    region = cast(named["units"], dtype)
    model = (
        checked_prior(prior, dtype),
        clusters,
        is_family(family),
        known_route([*named.values()], clusters),
        checked_estimand(estimand),
    )
    whole = Sides([region], [jnp.ones(n, dtype)], *model)
    lines = given.treated, cast(given.sentinels, dtype)
    return by_angle(run(_robust_placebo, whole, lines, checked_level(level, whole)), splits)


def _robust_placebo(strip: Strip, lines: tuple[Array, Array], level: Array) -> RobustEffect:
    outcomes, scales = strip.standardised(strip.units.y[:, None])
    tiles = strip.tiles()
    scale = noise_scale(strip, outcomes[:, 0], tiles)
    # One split shows how strong the surface and the shocks are, which then hold for all.
    first = _reference(strip)
    surfaces: Surfaces
    if tiles is None:
        surfaces = _spectra(first, scale)
        strip = strip.replace(units=strip.units.replace(clusters=outcomes[:, :0]), clusters=None)
    else:
        if strip.clusters is not None:
            strip, first = (
                x.replace(route=Inversion.NEIGHBOURS_AND_CLUSTER) for x in (strip, first)
            )
        surfaces = _factored(first, in_cells(first, outcomes, scale), tiles, scales)

    @jax.checkpoint
    def one_split(line: tuple[Array, Array]) -> RobustEffect:
        cells = in_cells(_split(strip, line), outcomes, scale)
        evidence = evidence_under(surfaces, strip, cells, scales)
        return summarise(jump_in(evidence), level)

    return lax.map(one_split, lines)


def _reference(strip: Strip) -> Strip:
    """A split that the units alone decide, so that no result depends on the other angles."""
    coords = lax.stop_gradient(strip.units.coords)
    squares = jnp.sum(coords**2, axis=1)
    skew = squares @ coords / squares.sum() ** 1.5 * strip.counted.sum() ** 0.5
    # It lies across the direction in which they are skewed. A lattice has none.
    across = skew + 1e-4 * 0.618 ** jnp.arange(len(skew), dtype=skew.dtype)
    offsets = coords @ (across / jnp.linalg.norm(across))
    return strip.split((offsets > 0).astype(coords.dtype), jnp.abs(offsets))


def _split(strip: Strip, line: tuple[Array, Array]) -> Strip:
    coords, sentinels = strip.units.coords, strip.located(line[1])
    distance = safe_sqrt(jnp.sum((coords - feet(coords, sentinels, jnp.inf)) ** 2, axis=1))
    # A line passes through the median unit, and rounding must not decide whether that is off it.
    return strip.split(line[0].astype(coords.dtype), jnp.where(distance < 1e-9, 0, distance))


def _factored(strip: Strip, cells: CellColumns, tiles: Array, scales: Array) -> FactoredTiles:
    """At the few grid points that hold most of the weight."""
    blocks = Blocks.of(strip, cells.scale, tiles)
    points, evidence = screened(strip, blocks, cells, scales)
    weights = jump_in(evidence).weights
    weights = lax.stop_gradient(weights).reshape(points.strength.size, -1).sum(axis=1)
    chosen = likeliest(weights, _KEPT)
    return FactoredTiles.of(TileConditionals(points, blocks), chosen, weights[chosen] > _NEGLIGIBLE)


def _spectra(strip: Strip, scale: Array) -> Spectra:
    """With any shocks as part of the noise, at the posterior mean of their variance κ."""
    columns = members(strip, scale)
    if columns.shape[1] == 0:
        return Spectra.of(strip, scale, _STRENGTHS)
    evidence = weigh(strip, strip.units.y[:, None])
    weights = jump_in(evidence).weights
    by_shock = weights.reshape(-1, len(SHOCKS), len(profiles.roots())).sum(axis=(0, 2))
    shock = by_shock @ SHOCKS.astype(weights.dtype)
    root = cholesky(jnp.eye(len(scale), dtype=scale.dtype) + shock * columns @ columns.T)
    found = Spectra.of(strip, scale, _STRENGTHS, root)
    return found.replace(points=found.points._replace(scatter=found.points.scatter + shock))
