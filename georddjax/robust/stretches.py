"""The terms that make τ the mean jump over the units at the border (as in Lin 2013).

    y = … + (τ + Σₖ hₖ (φₖ − πₖ)) (T − ½) + Σₖ bₖ φₖ tanh(r) + …

φₖ is how much a unit belongs to the k-th stretch of the border, and πₖ is the mean of φₖ over the
units at the border. Each stretch so has a jump of its own, and whatever the hₖ are, τ is the mean
of the units' jumps. Without these terms a crowded stretch would count for less than its units,
since neighbours share the surface. So would a heavy unit, and the last φₖ is the log of the weight.

Each stretch also has a slope bₖ across the border. A skewed outcome is steepest where it is high,
which one surface for the whole map would not expect.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support import loops
from georddjax._support.inputs import Values
from georddjax._support.numerics import ratio
from georddjax.robust.partition import leading_axes
from georddjax.robust.strip import Strip

_DEPTH = 0.25  # in typical distances: there a unit counts 1/e as much as one on the line
_HALVINGS = 4
_BLEND = 0.25  # the width over which two halves blend, as a share of their radius
_SHORTEST = 0.02  # a radius, over `Strip.extent`, below which two halves blend into one
_SLOPE_SD = 0.7  # of bₖ over that of hₖ. More would hide a trend from the profile.
_SURFACE_SHARE = 0.3  # of the surface's variance, about what lies within a stretch


def nearness(running: Values, xp: ModuleType = jnp) -> Values:
    """How much a unit counts as one at the border, given its distance over the typical one."""
    return xp.exp(-abs(running) / _DEPTH)


def estimand_weights(strip: Strip) -> Array:
    """(n,) the user's weights, which are the units' precisions too unless they were given apart."""
    given = getattr(strip.units, "estimand_weights", strip.units.weights)
    return jnp.where(strip.counted > 0, given, 0)


def stretch_terms(strip: Strip, compared: Array) -> Array:
    """(cells, 33) for the hₖ and the bₖ. Cells count as far as they are `compared`, from 0 to 1."""
    weights = estimand_weights(strip)
    at_border = compared * strip.sums(weights * nearness(strip.running))
    centres, log_weights = strip.means(strip.units.coords), jnp.log(weights + (1 - strip.counted))
    side, *others = strip.means(jnp.column_stack([strip.treated, strip.running, log_weights])).T
    running, log_weights = others

    def halve(belonging: Array, bit: Array) -> tuple[Array, None]:
        """Rows that agree in their earlier bits are still one stretch, and are halved alike."""
        beyond = _beyond_the_middle(belonging * at_border[None], centres, running)
        return belonging * jax.nn.sigmoid(bit[:, None] * beyond / _BLEND), None

    bits = 2 * (np.arange(2**_HALVINGS) >> np.arange(_HALVINGS)[:, None] & 1) - 1
    whole = jnp.ones((2**_HALVINGS, len(side)), side.dtype)
    terms = jnp.vstack([loops.scan(halve, whole, bits.astype(side.dtype))[0], log_weights])
    jumps = (terms.T - (terms @ at_border / at_border.sum())[None]) * (side[:, None] - 0.5)
    return jnp.hstack([jumps, _SLOPE_SD * terms[:-1].T * jnp.tanh(running)[:, None]])


def jump_variance(strength: Array) -> Array:
    """The prior variance of each hₖ: that of the noise, and of a surface of this λ in a stretch.

    It must not grow with the shocks too, or a level jump would be evidence that those are small.
    """
    return 1 + _SURFACE_SHARE * strength


def _beyond_the_middle(weights: Array, centres: Array, running: Array) -> Array:
    """(k, cells) how far along the border each cell lies from k stretches' middles, in radii."""
    shares = ratio(weights, weights.sum(axis=1, keepdims=True))
    both = jnp.column_stack([centres, running])
    size, means = both.shape[1], shares @ both
    moments = shares @ (both[:, :, None] * both[:, None]).reshape(len(both), -1)
    moments = moments.T.reshape(size, size, -1) - means.T[:, None] * means.T[None]
    # What the distance predicts of a location lies across the border, and the rest along it.
    across = moments[:-1, -1] / (moments[-1:, -1] + _SHORTEST**2)
    scatter = moments[:-1, :-1] - across[:, None] * moments[None, -1, :-1]
    axes = leading_axes(scatter, means.T[:-1])
    axes = jnp.vstack([axes, -jnp.sum(axes * across, axis=0)]).T
    radius = jnp.sqrt(jnp.maximum(jnp.trace(scatter), 0) + _SHORTEST**2)
    return (axes @ both.T - jnp.sum(axes * means, axis=1, keepdims=True)) / radius[:, None]
