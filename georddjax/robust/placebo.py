"""The robust test at many placebo borders through one region.

The surface and the noise are the same for every split, so they are inverted once. A split then
only brings new columns: its side, and the curves of its distances.
"""

from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.compiler import is_traced
from georddjax._support.inputs import MIN_UNITS, cast, check_shape, known
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import safe_sqrt
from georddjax._support.stages import array_module, each, on_device, stage
from georddjax.gp.units import Units, known_weights
from georddjax.identified import NotIdentified
from georddjax.robust import profiles
from georddjax.robust.arguments import (
    EXACT_CELLS,
    Inversion,
    RobustPrior,
    checked_level,
    checked_regions,
)
from georddjax.robust.cliff import feet
from georddjax.robust.grid import BATCH, SHOCKS, Surfaces, evidence_under
from georddjax.robust.large.vecchia import TileConditionals
from georddjax.robust.layout import PooledSides
from georddjax.robust.mixture import RobustEffect, jump_in, summarise
from georddjax.robust.model import CellModel, RobustModel
from georddjax.robust.surface import STRENGTHS, Spectra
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
    region = checked_regions({"units": units}, prior, family, estimand)
    given: Any = splits
    if not is_planned(given):
        given = lines_at(units.coords, given, n_sentinels, units.weights)
    if not hasattr(given, "treated"):
        raise TypeError("splits must come from georddjax.geometry.placebo_splits.")
    (n, d), dtype = units.coords.shape, region.units[0].y.dtype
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
    lines = cast(given.sentinels, dtype), checked_level(level, region)
    effects = RobustModel(region).run(_sweep, *lines, by_row=[given.treated.T])
    return on_device(by_angle(effects, splits))


def _sweep(model: CellModel, treated: Array, sentinels: Array, level: Array) -> RobustEffect:
    rows = model.rows
    surfaces: Surfaces
    if model.tiles is not None and rows.clusters is not None:
        rows = rows.replace(route=Inversion.NEIGHBOURS_AND_CLUSTER)
    # One split shows how strong the surface and the shocks are, which then hold for all.
    reference = CellModel.of(rows, _reference(model.pooled), model.tiles)
    if model.tiles is None:
        surfaces = _spectra(reference, model.scale)
        rows = rows.replace(clusters=None, cluster_columns=rows.cluster_columns[:, :0])
    else:
        surfaces = _factored(replace(reference, scale=model.scale))

    def one_split(line: tuple[Array, Array]) -> RobustEffect:
        terms = replace(model, rows=rows, pooled=_split(model.pooled, *line)).terms()
        return summarise(
            jump_in(evidence_under(surfaces, model.pooled, terms, rows.clusters)), level
        )

    return each(
        jax.checkpoint(one_split) if is_traced() else one_split,
        (treated.T, sentinels),
        threads=True,
    )


@stage
def _reference(pooled: PooledSides) -> PooledSides:
    """A split that the units alone decide, so that no result depends on the other angles."""
    coords = lax.stop_gradient(pooled.coords)
    squares = jnp.sum(coords**2, axis=1)
    skew = squares @ coords / squares.sum() ** 1.5 * pooled.counted.sum() ** 0.5
    # It lies across the direction in which they are skewed. A lattice has none.
    across = skew + 1e-4 * 0.618 ** jnp.arange(len(skew), dtype=skew.dtype)
    offsets = coords @ (across / jnp.linalg.norm(across))
    return pooled.split((offsets > 0).astype(coords.dtype), jnp.abs(offsets))


@stage
def _split(pooled: PooledSides, treated: Array, sentinels: Array) -> PooledSides:
    coords, sentinels = pooled.coords, pooled.located(sentinels)
    distance = safe_sqrt(jnp.sum((coords - feet(coords, sentinels, jnp.inf)) ** 2, axis=1))
    # A line passes through the median unit, and rounding must not decide whether that is off it.
    return pooled.split(treated.astype(coords.dtype), jnp.where(distance < 1e-9, 0, distance))


def _factored(model: CellModel) -> TileConditionals:
    """At the few grid points that hold most of the weight."""
    screen, xp = model.screen(model.terms()), array_module()
    window, evidence = screen.likeliest()
    weights = jump_in(evidence).weights.reshape(window.used.size, -1).sum(axis=1)
    chosen, surfaces = xp.argsort(-weights, stable=True)[:BATCH], screen.surfaces(window)
    points = jax.tree.map(lambda x: x[chosen], surfaces.points)
    used = (np.arange(BATCH) < _KEPT) & (weights[chosen] > _NEGLIGIBLE)
    return surfaces.replace(points=points._replace(used=used)).factored()


def _spectra(model: CellModel, scale: Array) -> Spectra:
    """With any shocks as part of the noise, at the posterior mean of their variance κ."""
    scaled = replace(model, scale=scale)
    if not model.rows.has_clusters:
        return scaled.spectra(_STRENGTHS)
    weights = jump_in(model.weigh(model.terms())[0]).weights
    by_shock = weights.reshape(-1, len(SHOCKS), len(profiles.roots())).sum(axis=(0, 2))
    shock = (by_shock * SHOCKS.astype(weights.dtype)).sum()
    columns = scaled.terms().columns.clusters[: min(len(model.rows.y), EXACT_CELLS)]
    spectra = scaled.spectra(_STRENGTHS, _noise_root(columns, shock))
    return spectra.replace(points=spectra.points._replace(scatter=spectra.points.scatter + shock))


@stage
def _noise_root(columns: Array, shock: Array) -> Array:
    return cholesky(jnp.eye(len(columns), dtype=columns.dtype) + shock * columns @ columns.T)
