"""From checked sides to their evidence, through the stages that every robust function shares.

    lay_out → cells and tiles → noise → footprints → terms → Gram matrices → the grid → evidence

Up to 512 places the covariance is inverted exactly, and above that by nearest neighbours.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support import loops
from georddjax._support.compiler import Result, is_traced, own_settings, program
from georddjax._support.machine import on_one_thread
from georddjax._support.padding import padded
from georddjax._support.stages import compiler_of
from georddjax.identified import DENSITY
from georddjax.robust.arguments import EXACT_CELLS, MOST_COLUMNS, Inversion, Sides
from georddjax.robust.grid import Evidence, evidence_under
from georddjax.robust.large.cells import in_tiles
from georddjax.robust.large.screening import Screen, Window
from georddjax.robust.large.vecchia import TileConditionals, blocks_of
from georddjax.robust.layout import Located, PooledRows, PooledSides, lay_out
from georddjax.robust.noise import NoisePattern, blur_of, local_noise, nearest_cells, noise_pattern
from georddjax.robust.surface import STRENGTHS, Points, Spectra, footprints
from georddjax.robust.terms import (
    Terms,
    cluster_terms,
    compared_cells,
    curve_terms,
    in_cells,
    linear_terms,
    present,
    stretch_terms,
)


@jax.tree_util.register_dataclass
@dataclass
class CellModel:
    """What is the same for all outcomes of some units, once the first has shown the noise."""

    rows: PooledRows
    pooled: PooledSides
    tiles: Array | None  # None on the exact route
    linear: Array  # (n, p) and
    residuals: Array  # (n,) are the `linear_terms`
    noise: NoisePattern
    scale: Array  # (cells,) one over the sd of a mean's noise, or 0 for an empty cell
    blur: Array
    window: Window | None = None  # the likeliest points for its own outcome, once they are known

    @classmethod
    def of(cls, rows: PooledRows, pooled: PooledSides, tiles: Array | None) -> Self:
        """For units that are laid out."""
        linear, residuals = linear_terms(pooled, rows.covariates, rows.y)
        noise = noise_pattern(pooled, residuals, nearest_cells(pooled, tiles))
        scale = (
            noise.scale if rows.estimand == DENSITY else noise.scale / local_noise(pooled, noise)
        )
        return cls(rows, pooled, tiles, linear, residuals, noise, scale, blur_of(pooled, residuals))

    def terms(self, outcomes: Array | None = None, varying: Array | None = None) -> Terms:
        """For (n, q) outcomes, or its own. `varying` are the cells' means of any further terms."""
        rows, pooled, scale = self.rows, self.pooled, self.scale
        terms = in_cells(
            pooled, self.linear, rows.y[:, None] if outcomes is None else outcomes, scale
        )
        columns = {"curves": curve_terms(pooled, scale)}
        if varying is not None:
            columns["varying"] = scale[:, None] * varying
        elif rows.estimand == DENSITY:
            columns["stretches"] = stretch_terms(pooled, compared_cells(pooled, self.linear), scale)
        if rows.has_clusters:
            given = rows.cluster_columns, rows.clusters, rows.second_loading
            columns["clusters"] = cluster_terms(pooled, scale, *given, route=rows.route)
        return terms.with_columns(**columns)

    def spectra(
        self, strengths: np.ndarray = STRENGTHS, noise_root: Array | None = None
    ) -> Spectra:
        """The exact route's inverse of the covariance."""
        cells, inside = footprints(self.pooled, self.scale, self.blur)
        points = Points.at(strengths[None], 0, inside, True)
        return Spectra.of(self.pooled, cells, points, noise_root)

    def screen(self, terms: Terms) -> Screen:
        """The other routes' search for the grid points that matter."""
        assert self.tiles is not None
        cells, inside = footprints(self.pooled, self.scale, self.blur)
        by_means = (
            self.rows.clusters if self.rows.route == Inversion.NEIGHBOURS_AND_CLUSTER else None
        )
        blocks = blocks_of(self.pooled, cells, self.tiles, self.scale, by_means)
        return Screen(self.pooled, blocks, inside, terms, self.rows.clusters)

    def weigh(self, terms: Terms) -> tuple[Evidence, Spectra | TileConditionals]:
        """The evidence, and the inverse behind it. The first outcome must be the model's own."""
        if self.tiles is None:
            spectra = self.spectra()
            return evidence_under(spectra, self.pooled, terms, self.rows.clusters), spectra
        screen = self.screen(terms)
        # Only with clusters as columns does the search depend on the other terms.
        if self.window is None or terms.columns.clusters.shape[1]:
            window, evidence = screen.likeliest()
        else:
            window, evidence = self.window, screen.evidence(self.window, True)
        self.window = window
        return evidence, screen.surfaces(window)

    def with_outcome(self, y: Array) -> Self:
        """With the pattern of the noise held."""
        return replace(self, rows=self.rows.replace(y=y), window=None)


class RobustModel:
    """Runs steps on some sides. With known arrays, all the steps share one `CellModel`.

    `table_rows` is the size of any table of which the sides are a part, as `padded_shape` takes it.
    """

    def __init__(self, sides: Sides, table_rows: int = 0) -> None:
        self.sides, self.table_rows = sides, table_rows
        self._cells: CellModel | None = None

    def run(
        self,
        step: Callable[..., Result],
        *arguments: object,
        by_row: Sequence[Array | np.ndarray] = (),
        **static: object,
    ) -> Result:
        """`step(cell_model, *by_row, *arguments, **static)`. Arrays `by_row` are padded too."""
        if self.sides.route is None or is_traced((self.sides, arguments, by_row)):
            whole = program(_traced, step=step, **static)
            return on_one_thread(whole, self.sides, (*by_row, *arguments))
        # A failure shows as NaN in the result, as it does in a program.
        with own_settings(jax.config.jax_enable_x64), np.errstate(all="ignore"):
            rows = (
                self._cells.rows
                if self._cells
                else PooledRows.of(self.sides).padded(self.table_rows)
            )
            given = jax.tree.map(np.asarray, (*padded(by_row, len(rows.y)), *arguments))
            compiler_of(_on_its_route, step=step, **static)(rows, given)
            self._cells = self._cells or on_one_thread(_cell_model, rows, *lay_out(rows.placement))
            return on_one_thread(partial(step, **static), self._cells, *given)

    def unpadded(self, values: Array) -> Array:
        """An array over the padded rows, for the sides' own."""
        return values[: sum(len(units.y) for units in self.sides.units)]


def _cell_model(rows: PooledRows, pooled: PooledSides, located: Located) -> CellModel:
    is_exact = rows.route == Inversion.EXACT
    return CellModel.of(rows, *((pooled, None) if is_exact else in_tiles(pooled, located)))


def _traced(sides: Sides, arguments: tuple, **static: Any) -> object:
    return _on_its_route(PooledRows.of(sides), arguments, **static)


def _on_its_route(
    rows: PooledRows, arguments: tuple, step: Callable[..., Result], **static: object
) -> Result:
    """If traced values decide the route, the program holds every one that they could choose."""

    def by(route: Inversion, rows: PooledRows, layout: tuple, arguments: tuple) -> Result:
        return step(_cell_model(rows.replace(route=route), *layout), *arguments, **static)

    pooled, _ = layout = lay_out(rows.placement)
    if rows.route is not None:
        return by(rows.route, rows, layout, arguments)
    routes = [Inversion.EXACT, Inversion.NEIGHBOURS]
    number = (pooled.filled > EXACT_CELLS).astype(jnp.int32)
    if rows.clusters is not None and rows.clusters.count > MOST_COLUMNS:
        routes.append(Inversion.NEIGHBOURS_AND_CLUSTER)
        number *= jnp.where(present(rows.clusters, pooled.counted).sum() > MOST_COLUMNS, 2, 1)
    return loops.switch(number, [partial(by, route) for route in routes], rows, layout, arguments)
