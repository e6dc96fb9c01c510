"""How much each unit moves the robust estimate, without leaving any out in turn."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import ratio
from georddjax.robust import grid, profiles, surface
from georddjax.robust.cells import Cells, in_cells, noise_scale, residuals_of
from georddjax.robust.mixture import jump_in
from georddjax.robust.strip import Sides, Strip, lay_out

_DRAWS = 32  # grid points, spaced evenly through the posterior


def robust_influence(sides: Sides) -> Array:
    """(n,), treated first: the estimate less that without each unit, the noise's pattern held."""
    strip = lay_out(sides)
    outcomes, scales = strip.standardised(strip.units.y[:, None])
    cells = in_cells(strip, outcomes, noise_scale(strip, outcomes[:, 0]))
    weights = jump_in(grid.weigh_cells(strip, cells, scales), jnp.ones_like(scales)).weights
    drawn = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(_DRAWS) + 0.5) / _DRAWS)
    jumps, pulls, changes, fits = lax.map(partial(_leave_each_cell_out, strip, cells), drawn)
    # Without a cell, the grid points that predicted it badly gain weight.
    without = jnp.sum(jax.nn.softmax(-fits, axis=0) * (jumps[:, None] - changes), axis=0)

    # A unit that shares its cell takes its share of that, and also moves the cell's mean.
    share = ratio(strip.units.weights, strip.sums(strip.units.weights)[strip.cell])
    residuals = residuals_of(strip, outcomes[:, 0])
    shift = ratio(residuals - strip.means(residuals[:, None])[strip.cell, 0], 1 - share)
    pull = (pulls.mean(axis=0) * cells.scale)[strip.cell]
    return scales[0] * share * ((jumps.mean() - without)[strip.cell] + pull * shift)


def _leave_each_cell_out(strip: Strip, cells: Cells, point: Array) -> tuple[Array, ...]:
    """At a grid point: τ; the cells' weights in it; its change without each; how well each fits."""
    shocks = grid.SHOCKS if cells.members.shape[1] else np.zeros(1)
    variances = np.array([candidate.variances() for candidate in profiles.CANDIDATES])
    grids = (grid.LENGTHSCALES, grid.STRENGTHS, shocks, variances)
    places = jnp.unravel_index(point, [*map(len, grids)])
    lengthscale, strength, shock, profile = (
        jnp.asarray(x)[i] for x, i in zip(grids, places, strict=True)
    )
    identity = jnp.eye(len(cells.scale))
    cov = identity + strength * surface.covariance(strip, cells.scale, lengthscale)[0]
    cov += shock * cells.members @ cells.members.T + cells.curves * profile @ cells.curves.T
    precision = solve_positive(cov, identity)
    mixed = precision @ cells.linear
    gram = cells.linear.T @ mixed + jnp.eye(mixed.shape[1])
    precision -= mixed @ solve_positive(gram, mixed.T)

    side, y = cells.targets.T
    pulls = precision @ side / (side @ precision @ side)
    precision -= jnp.outer(pulls, precision @ side)
    sharpness, scores = jnp.maximum(jnp.diagonal(precision), 1e-9), precision @ y
    noise = y @ scores / cells.freedom
    fits = (jnp.log(sharpness) - scores**2 / (sharpness * noise)) / 2
    return pulls @ y, pulls, pulls * scores / sharpness, fits
