"""The jump in the outcome at each point of the border."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, checked
from georddjax._support.pytree import Pytree
from georddjax.gp.kriging import Kriging, krige, pointwise
from georddjax.gp.linalg import Block
from georddjax.gp.model import BorderModel, prepare
from georddjax.gp.units import Units, from_above, known_weights


class Cliff(Pytree):
    """The effect, treated minus control, at R sentinels.

    Attributes:
        mean: (R,) posterior mean.
        cov: (R, R) posterior covariance.
        null_cov: (R, R) sampling covariance of `mean` if one continuous surface spans both sides.
    """

    mean: Array
    cov: Array
    null_cov: Array


def cliff(model: BorderModel, treated: Units, control: Units, sentinels: ArrayLike) -> Cliff:
    """Extrapolate both sides to the `sentinels` (R, d) and take the difference.

    These are equations 6 and B.4 of Rischard et al. (2021), with covariate effects integrated out.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated = gx.Units(north, rng.normal(0.5, 0.1, 100))
        >>> control = gx.Units(south * [1, -1], rng.normal(0, 0.1, 100))
        >>> model = gx.Model(gx.kernels.Matern32(sigma=1.0, lengthscale=1.0), sigma_noise=0.1)
        >>> sentinels = np.column_stack([np.linspace(0.1, 0.9, 5), np.zeros(5)])
        >>> print(np.round(gx.cliff(model, treated, control, sentinels).mean, 1))
        [0.5 0.5 0.5 0.6 0.5]
    """
    return _cliff(*prepare_border(model, treated, control, sentinels, "sentinels"))


@jit
def _cliff(model: BorderModel, sides: Sequence[Units], sentinels: Array) -> Cliff:
    sides = from_above(sides, model)
    return calibrate(krige_cliff(model, sides, sentinels), model._null_block(sides))


def krige_cliff(model: BorderModel, sides: Sequence[Units], sentinels: Array) -> Kriging:
    """The cliff's posterior covariance and its weights on the units, treated first."""
    blocks = model._blocks(sides)
    return krige(blocks, list(map(pointwise, blocks, model._cliff_probes(sentinels))))


def calibrate(kriging: Kriging, null: Block) -> Cliff:
    """Apply unit weights W to the outcomes, and find the null covariance W'Σ₀W (equation B.4)."""
    weights = kriging.weights
    null_cov = weights.T @ null.covariance_product(weights)
    linear = null.features.T @ weights
    return Cliff(null.y @ weights, kriging.cov, (null_cov + null_cov.T) / 2 + linear.T @ linear)


def prepare_sides(model: Any, treated: Units, control: Units) -> tuple[Any, tuple[Units, ...]]:
    """Check and cast a model and the two sides of a border."""
    prepared = prepare(model, treated=treated, control=control)
    for name, units in (("treated", treated), ("control", control)):
        weights = known_weights(units)
        if weights is not None and not np.any(weights):
            raise ValueError(f"{name} has no units: all its weights are 0.")
    return prepared


def prepare_border(
    model: Any, treated: Units, control: Units, points: Any, name: str
) -> tuple[Any, tuple[Units, ...], Array]:
    """Check and cast a model, two sides and points on their border."""
    model, sides = prepare_sides(model, treated, control)
    points = checked(points, name, "R", sides[0].coords.shape[1])
    if len(points) == 0:
        raise ValueError(f"{name} is empty. Pass at least one point on the border.")
    return model, sides, cast(points, sides[0].y.dtype)
