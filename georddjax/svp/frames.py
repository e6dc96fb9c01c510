"""The test for a spatially varying coefficient, from a GeoDataFrame."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import geopandas as gpd
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from georddjax._support.compiler import own_settings, program
from georddjax._support.inputs import check_count, is_finite, to_host
from georddjax._support.messages import Notes, number, percent
from georddjax._support.numerics import kernel_product
from georddjax.columns.encoding import complete_rows, encode, numbers
from georddjax.columns.lookup import column
from georddjax.design import maps
from georddjax.design.layout import Layout, located_shapes
from georddjax.geometry.cells import place_numbers
from georddjax.options import Rules, as_list
from georddjax.report import text
from georddjax.report.markup import Summarised
from georddjax.sample.choosing import checked_rules
from georddjax.sample.rules.repeats import repeats_note
from georddjax.sample.sample import reasons
from georddjax.svp.basis import Basis, distances, spatial_basis
from georddjax.svp.inference import Variation, check_regression, estimate, regress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHARED = 0.15
_ALIKE = (
    "the regressor and the errors are both alike over long distances. The test then understates "
    "their covariance, and finds variation too often: 17% of the time at the 5% level in one "
    "simulation. Add controls that explain the errors' pattern, and see whether the verdict lasts "
    "under a larger rho_bar."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VariationAnalysis(Summarised):
    """The result of `svp.analyze`.

    Attributes:
        estimate: The result of `svp.estimate`.
        path: The rows that were used, with their geometry and the `coefficient` at each.
        rows: For each row of your table, whether it was `used`, and if not the `reason`.
        notes: What was left out or projected.
        settings: The options that were used.
    """

    estimate: Variation
    path: gpd.GeoDataFrame
    rows: pd.DataFrame
    notes: list[str]
    settings: dict[str, object]
    _level: float
    _coords: np.ndarray
    _plane: maps.Plane

    def _sections(self) -> list[text.Section]:
        variation, given = self.estimate, self.settings
        method = "two-stage least squares" if given["instruments"] else "least squares"
        lower, upper = map(number, variation.kappa_interval)
        lines = [
            f"Constant coefficient: {number(variation.beta)} ({method}, {len(self.path):,} units).",
            f"Test of constancy: statistic {number(variation.statistic)}, "
            f"p = {number(variation.p_value)}.",
            f"kappa, the sd of its change across the whole map: {number(variation.kappa)} "
            f"({percent(self._level)} interval {lower} to {upper}).",
            f"Its path runs from {number(variation.path.min())} to {number(variation.path.max())}.",
        ]
        title = (
            f"Does the coefficient of {given['regressor']} in {given['outcome']} vary over space?"
        )
        return [text.Section(title, lines=lines), text.Section("Notes", lines=self.notes)]

    def plot(self) -> "Figure":
        """A map of the coefficient's path."""
        from georddjax.report.figures import drawing

        figure, axes = drawing.panels([["map"]], 9, 5.5)
        label = f"Coefficient of {self.settings['regressor']}"
        drawing.draw_values(axes["map"], self._coords, np.asarray(self.estimate.path), label)
        title = (
            f"{label} in {self.settings['outcome']} (p = {self.estimate.p_value:.2g} if constant)"
        )
        axes["map"].set_title(drawing.plain(title))
        drawing.finish_map(axes["map"], self._plane.unit)
        return figure


def analyze(
    points: gpd.GeoDataFrame,
    outcome: Hashable,
    regressor: Hashable,
    controls: Sequence[Hashable] | None = None,
    instruments: Sequence[Hashable] | None = None,
    *,
    q: int = 15,
    rho_bar: float = 0.015,
    level: float = 0.95,
    drop_missing: bool = False,
    rules: Rules = None,
    planar: bool = False,
    seed: int = 0,
) -> VariationAnalysis:
    """Test whether the coefficient of `regressor` is constant over space, and map it.

    Longitude and latitude give great-circle distances. Text, boolean and categorical controls and
    instruments become indicators. The other arguments are those of `spatial_basis`, `estimate`
    and `georddjax.analyze`. The only rule that applies is "strays".
    """
    check_count(seed, "seed", least=0)
    located, notes = located_shapes(points, planar), Notes()
    plane = maps.choose_plane(points.crs, located, planar, Notes())
    layout = Layout.of(points, plane, Notes())
    if checked_rules(rules, ("strays",)).get("strays", True):
        layout = layout.without_strays(None)
    notes += [note for note in layout.notes if note.rule]  # the others are for this rough plane
    placed, points = np.flatnonzero(layout.kept), points[layout.kept]
    y, x = column(points, outcome, "outcome"), column(points, regressor, "regressor")
    others = [column(points, name, "control") for name in as_list(controls)]
    excluded = [column(points, name, "instrument") for name in as_list(instruments)]
    kept = complete_rows([y, x, *others, *excluded], drop_missing, notes)
    if not kept.any():
        raise ValueError(f"No rows are left to analyse. {notes[-1].text}")
    reason = reasons(len(layout.table), (*layout.left_out, ("missing", placed[~kept])))
    data = (
        numbers(y[kept], "Outcome"),
        numbers(x[kept], "Regressor"),
        _columns(others, kept, notes),
        None if instruments is None else _columns(excluded, kept, notes),
    )
    used = [values[kept].to_numpy() for values in (y, x, *others, *excluded)]
    notes += repeats_note(points.index[kept], place_numbers(layout.coords[placed[kept]]), used)
    check_regression(*data)  # before the basis, which is the slow part

    shapes = points.geometry[kept]
    plane = maps.choose_plane(points.crs, shapes, planar, Notes() if points.crs else notes)
    coords = locations = maps.locate(shapes, plane, notes)
    spherical = plane.crs != points.crs
    if spherical:
        notes.add("Distances are along great circles.")
        lonlat = gpd.GeoSeries.from_xy(*coords.T, crs=plane.crs).to_crs(4326)
        locations = lonlat.get_coordinates().to_numpy().round(9)
    with own_settings():
        basis = spatial_basis(locations, q, rho_bar, spherical)
        variation = to_host(estimate(jax.random.key(seed), basis, *data, level=level))
        if float(program(_shared_correlation)(basis, *data)) >= _MOST_SHARED:
            notes.warn(_ALIKE)
    if not is_finite(variation):
        raise RuntimeError(
            "The scores' covariance is singular. Lower q, or use a regressor that varies more."
        )

    return VariationAnalysis(
        estimate=variation,
        path=gpd.GeoDataFrame({"coefficient": variation.path}, shapes.index, geometry=shapes.array),
        rows=pd.DataFrame({"used": reason == "", "reason": reason}, layout.table.index),
        notes=notes.shown(),
        settings={
            "outcome": outcome,
            "regressor": regressor,
            "controls": as_list(controls),
            "instruments": as_list(instruments),
            "q": q,
            "rho_bar": rho_bar,
            "level": level,
        },
        _level=level,
        _coords=coords,
        _plane=plane,
    )


def _shared_correlation(
    basis: Basis, y: Array, x: Array, controls: Array, instruments: Array | None
) -> Array:
    """About the share by which correlation adds to the scores' variance, within the kernel."""
    residuals = regress(basis.vectors, y, x, controls, instruments).residuals
    columns = jnp.column_stack([jnp.ones_like(x), x, residuals])

    def kernel(a: Array, b: Array) -> Array:
        return jnp.exp(-basis.c * distances(a, b, basis.spherical) / basis.diameter)

    smoothed = kernel_product(kernel, basis.points, basis.points, columns)
    neighbours, of_x, of_errors = jnp.sum(columns * smoothed, 0) / jnp.sum(columns**2, 0) - 1
    return jnp.maximum(of_x, 0) * of_errors / neighbours


def _columns(series: Sequence[pd.Series], kept: np.ndarray, notes: Notes) -> np.ndarray:
    """Without priors, a set of indicators must lose its first level to the constant."""
    encoded = [encode(values[kept], notes)[0] for values in series]
    return np.hstack([np.zeros((kept.sum(), 0)), *(x[:, x.shape[1] > 1 :] for x in encoded)])
