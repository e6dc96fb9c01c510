"""Whether neighbours are more alike than the rough surface allows, as on an interpolated raster.

Under that surface, and with no noise at all, the mean absolute difference between two places grows
as the fourth root of their distance. If it clearly grows faster, each value is itself an average
over its surroundings.
"""

import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.numerics import ratio, safe_sqrt, smallest, squared_distances
from georddjax.robust.strip import EXACT_CELLS, Strip

_NEAR, _FAR = slice(0, 4), slice(8, 16)  # neighbours, by their rank
_CLEARLY = 2  # standard errors
_FEWEST = 128  # places. With fewer, the far neighbours span the map, and any trend would do.


def blur_of(strip: Strip, residuals: Array) -> Array:
    """The usual distance between neighbouring cells if the (n,) residuals are blurred, or 0."""
    centres = strip.means(strip.units.coords)
    side, values = strip.means(jnp.column_stack([strip.treated, residuals])).T
    if len(side) < _FEWEST:
        return jnp.zeros_like(side[0])
    cells = jnp.arange(len(side), dtype=strip.cell.dtype)
    probes = cells[:EXACT_CELLS]  # all the cells, or a random sample of them
    allowed = (abs(side[probes, None] - side[None]) < 0.5) & (probes[:, None] != cells[None])
    allowed &= (probes[:, None] < strip.filled) & (cells[None] < strip.filled)
    squares = squared_distances(*lax.stop_gradient((centres[probes], centres)))
    others = smallest(jnp.where(allowed, squares, jnp.inf), _FAR.stop)
    seen = (allowed.sum(axis=1) >= _FAR.stop).astype(side.dtype)
    gaps = safe_sqrt(jnp.sum((centres[probes, None] - centres[others]) ** 2, axis=2))
    near, far = (ratio(seen @ gaps[:, ranks].mean(axis=1), seen.sum()) for ranks in (_NEAR, _FAR))
    steps = abs(values[probes, None] - values[others])
    excess = steps[:, _FAR].mean(axis=1) * near**0.25 - steps[:, _NEAR].mean(axis=1) * far**0.25
    is_clear = seen @ excess > _CLEARLY * jnp.sqrt(seen @ excess**2) + 1e-6
    return jnp.where(is_clear & (seen.sum() >= _FEWEST), near, 0)
