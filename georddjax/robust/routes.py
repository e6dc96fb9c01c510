"""From checked sides to their evidence, by the route that their size calls for.

Up to 512 places the covariance is inverted exactly, and above that by nearest neighbours. The route
depends on the units that count and never on an array's shape, so padding changes no result.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support import loops
from georddjax._support.compiler import program
from georddjax._support.inputs import known, weights_that_count
from georddjax._support.machine import on_one_thread
from georddjax.gp.units import Units, known_weights
from georddjax.robust.cells import CellColumns, in_cells, noise_scale
from georddjax.robust.clusters import MOST_COLUMNS, present
from georddjax.robust.exact import Spectra
from georddjax.robust.grid import Evidence, Points, evidence_under
from georddjax.robust.partition import place_numbers
from georddjax.robust.screening import screened
from georddjax.robust.strip import (
    EXACT_CELLS,
    Clusters,
    Inversion,
    Sides,
    Strip,
    lay_out,
    pooled_sides,
)
from georddjax.robust.surface import STRENGTHS
from georddjax.robust.vecchia import Blocks, TileConditionals

Found = TypeVar("Found")


def counted_rows(units: Units) -> np.ndarray | None:
    """The rows that count, if that is known."""
    weights = known_weights(units)
    return None if weights is None else weights_that_count(weights)


def known_route(regions: Sequence[Units], clusters: Clusters | None) -> Inversion | None:
    """The route, unless traced values decide it."""
    if sum(len(units.y) for units in regions) <= EXACT_CELLS:
        return Inversion.EXACT
    places = 0
    counted: list[np.ndarray] = []
    for units in regions:
        if (rows := counted_rows(units)) is None or (coords := known(units.coords)) is None:
            return None
        places, counted = places + _enough_places(coords[rows]), [*counted, rows]
    if places <= EXACT_CELLS:
        return Inversion.EXACT
    if clusters is None or clusters.count <= MOST_COLUMNS:
        return Inversion.NEIGHBOURS
    if (numbers := known(clusters.numbers)) is None:
        return None
    many = np.count_nonzero(np.bincount(numbers[np.concatenate(counted)])) > MOST_COLUMNS
    return Inversion.NEIGHBOURS_AND_CLUSTER if many else Inversion.NEIGHBOURS


def _enough_places(coords: np.ndarray) -> int:
    """The number of places, or any part of it that is too many for the exact route."""
    some = len(np.unique(coords[:: 1 + len(coords) // (4 * EXACT_CELLS)], axis=0))
    return some if some > EXACT_CELLS else len(np.unique(coords, axis=0))


def run(step: Callable[..., Found], sides: Sides, *arguments: object, **static: object) -> Found:
    """`step(strip, *arguments, **static)`, compiled. All steps share the program for the strip."""
    if sides.route is None:
        return on_one_thread(program(_on_any_route, step=step, **static), sides, arguments)
    strip = program(lay_out, loops=True)(sides)
    return on_one_thread(program(step, loops=True, **static), strip, *arguments)


def _on_any_route(
    sides: Sides, arguments: tuple, *, step: Callable[..., Found], **static: object
) -> Found:
    def by(route: Inversion, sides: Sides, arguments: tuple) -> Found:
        return step(lay_out(sides.replace(route=route)), *arguments, **static)

    units, treated, counted = pooled_sides(sides)
    is_large = place_numbers(units.coords, treated, counted)[1] > EXACT_CELLS
    routes, number = [Inversion.EXACT, Inversion.NEIGHBOURS], is_large.astype(jnp.int32)
    if sides.clusters is not None and sides.clusters.count > MOST_COLUMNS:
        routes.append(Inversion.NEIGHBOURS_AND_CLUSTER)
        number *= jnp.where(present(sides.clusters, counted).sum() > MOST_COLUMNS, 2, 1)
    return loops.switch(number, [partial(by, route) for route in routes], sides, arguments)


class CellModel(NamedTuple):
    """The model's terms over the cells, the inverse of their covariance, and what they show."""

    cells: CellColumns
    surfaces: Spectra | TileConditionals
    evidence: Evidence


def model_of(
    strip: Strip, outcomes: Array, varying: Array | None = None, scale: Array | None = None
) -> CellModel:
    """For (n, q) outcomes. The first decides which λ are likely, and `scale` if none is given.

    `varying` are the cells' means of further terms, which then come first in the Gram matrices.
    """
    (standard, scales), tiles = strip.standardised(outcomes), strip.tiles()
    scale = noise_scale(strip, standard[:, 0], tiles) if scale is None else scale
    if tiles is None:
        return exact_model(strip, Spectra.of(strip, scale, STRENGTHS), scale, outcomes, varying)
    cells, blocks = in_cells(strip, standard, scale, varying), Blocks.of(strip, scale, tiles)
    points, evidence = screened(strip, blocks, cells, scales)
    return CellModel(cells, TileConditionals(points, blocks), evidence)


def exact_model(
    strip: Strip, spectra: Spectra, scale: Array, outcomes: Array, varying: Array | None = None
) -> CellModel:
    """`model_of` on the exact route, where the inverse does not depend on the outcomes."""
    standard, scales = strip.standardised(outcomes)
    cells = in_cells(strip, standard, scale, varying)
    return CellModel(cells, spectra, evidence_under(spectra, strip, cells, scales))


def weigh(strip: Strip, outcomes: Array, varying: Array | None = None) -> Evidence:
    """The evidence of `model_of`."""
    return model_of(strip, outcomes, varying).evidence


def weigh_for_any_mix(strip: Strip, outcomes: Array) -> Evidence:
    """The same with no λ left out, since each mix of the outcomes has its own likely ones."""
    cells, surfaces, evidence = model_of(strip, outcomes)
    if not isinstance(surfaces, TileConditionals):
        return evidence
    shock = surfaces.points.shock[:, :1]
    strength, shock = jnp.broadcast_arrays(STRENGTHS[None].astype(shock.dtype), shock)
    points = Points.at(strength, shock, surfaces.blocks.inside, None)
    return evidence_under(surfaces.replace(points=points), strip, cells, evidence.scales)
