"""How much each unit moves the robust estimate, without leaving any out in turn."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import ratio, unless_idle
from georddjax.robust import profiles
from georddjax.robust.cells import residuals_of
from georddjax.robust.grid import SHOCKS
from georddjax.robust.mixture import jump_in
from georddjax.robust.routes import CellModel, model_of, run
from georddjax.robust.stretches import jump_variance
from georddjax.robust.strip import Sides, Strip
from georddjax.robust.surface import grid_factor

# Grid points, spaced evenly through the posterior. Many cells make it narrow, and each costly.
_DRAWS, _FEWER_DRAWS, _MANY_CELLS = 128, 32, 2048


def robust_influence(sides: Sides) -> Array:
    """(n,), treated first: the estimate less that without each unit, the noise's pattern held."""
    return run(_influence, sides)


def _influence(strip: Strip) -> Array:
    cells, _, evidence = model = model_of(strip, strip.units.y[:, None])
    weights = jump_in(evidence).weights
    count = jnp.where(strip.filled > _MANY_CELLS, _FEWER_DRAWS, _DRAWS).astype(weights.dtype)
    quantiles = (jnp.arange(_DRAWS, dtype=weights.dtype) + 0.5) / count
    draws = quantiles < 1, jnp.searchsorted(jnp.cumsum(weights), quantiles)
    jumps, pulls, changes, fits = lax.map(
        lambda draw: unless_idle(draw[0], _leave_each_cell_out, strip, model, draw[1]), draws
    )
    fits = jnp.where(draws[0][:, None], fits, jnp.inf)
    # Without a cell, the grid points that predicted it badly gain weight.
    without = jnp.sum(jax.nn.softmax(-fits, axis=0) * (jumps[:, None] - changes), axis=0)

    # A unit that shares its cell takes its share of that, and also moves the cell's mean.
    share = ratio(strip.units.weights, strip.sums(strip.units.weights)[strip.cell])
    residuals = residuals_of(strip, strip.outcome)
    shift = ratio(residuals - strip.means(residuals[:, None])[strip.cell, 0], 1 - share)
    pull = (pulls.sum(axis=0) / count * cells.scale)[strip.cell]
    return evidence.scales[0] * share * ((jumps.sum() / count - without)[strip.cell] + pull * shift)


def _leave_each_cell_out(strip: Strip, model: CellModel, point: Array) -> tuple[Array, ...]:
    """At a grid point: τ; the cells' weights in it; its change without each; how well each fits."""
    cells, surfaces, _ = model
    shocks, roots = SHOCKS if cells.members.shape[1] else np.zeros(1), profiles.roots()
    grids = *surfaces.points.strength.shape, len(shocks), len(roots)
    lengthscale, strength, shock, candidate = jnp.unravel_index(point, grids)
    shock, at = jnp.asarray(shocks)[shock], (lengthscale, strength)
    rough = grid_factor(strip.prior) * surfaces.points.strength[at]
    stretches = jump_variance(rough) ** 0.5 * cells.stretches
    curves = cells.curves @ jnp.asarray(roots)[candidate]
    terms = jnp.hstack([shock**0.5 * cells.members, cells.linear, stretches, curves])
    solved, diagonal = surfaces.solve(at, jnp.hstack([terms, cells.targets]))
    mixed, targets = jnp.split(solved, [terms.shape[1]], axis=1)
    # The Woodbury identity takes the terms out of the precision, and then the side.
    taken = solve_positive(terms.T @ mixed + jnp.eye(terms.shape[1]), mixed.T).T
    for_side, for_y = (targets - taken @ (mixed.T @ cells.targets)).T
    side, y = cells.targets.T
    pulls = for_side / (side @ for_side)
    sharpness = jnp.maximum(diagonal - jnp.sum(taken * mixed, axis=1) - pulls * for_side, 1e-9)
    scores = for_y - pulls * (for_side @ y)
    noise = y @ scores / cells.freedom
    fits = (jnp.log(sharpness) - scores**2 / (sharpness * noise)) / 2
    return pulls @ y, pulls, pulls * scores / sharpness, fits
