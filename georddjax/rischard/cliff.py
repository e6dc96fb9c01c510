"""The jump at each point of the border, its weighted averages, and their calibrated test."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, check_shape, checked, known, working_dtype
from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import safe_sqrt, two_sided_p_value
from georddjax._support.padding import padded
from georddjax._support.pytree import Pytree
from georddjax.gp.kriging import Kriging, Target, averaged, combine, krige, pointwise
from georddjax.gp.linalg import Block, Factored, Probe, factor
from georddjax.gp.model import BorderModel, Model, prepare, prepare_regions
from georddjax.gp.units import Units, from_above, known_weights

# The jump in the outcome at each point of the border.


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


# The local average treatment effect (LATE): a weighted mean of the cliff, and its test.


class Effect(Pytree):
    """An average effect, treated minus control.

    Attributes:
        mean: Its posterior mean.
        sd: Its posterior standard deviation.
        null_sd: The standard deviation of `mean` if one continuous surface spans both sides.
        p_value: The calibrated two-sided p-value, 2Φ(−|mean| / null_sd).
    """

    mean: Array
    sd: Array
    null_sd: Array
    p_value: Array

    @property
    def uncalibrated_p_value(self) -> Array:
        """The pseudo p-value 2Φ(−|mean| / sd). It rejects too often: report `p_value`."""
        return two_sided_p_value(self.mean, self.sd)


def effect(mean: Array, variance: Array, null_variance: Array) -> Effect:
    """Summarise an estimate (Rischard et al. 2021, equation B.6)."""
    null_sd = safe_sqrt(null_variance)
    return Effect(mean, safe_sqrt(variance), null_sd, two_sided_p_value(mean, null_sd))


def with_nugget(cov: Array) -> Array:
    """The cliff's covariance made safe to invert. With a smooth kernel it is singular as it is."""
    relative = 1e-8 if cov.dtype == jnp.float64 else 1e-3
    return cov + relative * jnp.mean(jnp.diagonal(cov)) * jnp.eye(len(cov), dtype=cov.dtype)


def sentinel_weights(cov: Array, weights: Array | None) -> Array:
    """`weights` scaled to sum to 1. For None, the inverse-variance weights, Σ⁻¹1 so scaled."""
    if weights is None:
        weights = solve_positive(with_nugget(cov), jnp.ones_like(cov[0]))
    return weights / jnp.sum(weights)


def late(cliff: Cliff, weights: ArrayLike | None = None) -> Effect:
    """Average the cliff along the border (Rischard et al. 2021, equations 8 and 13).

    Args:
        cliff: The result of `cliff`.
        weights: (R,) weights on the sentinels, on any scale. None gives the inverse-variance
            weights, which make the posterior variance as small as it can be.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated = gx.Units(north, rng.normal(0.5, 0.1, 100))
        >>> control = gx.Units(south * [1, -1], rng.normal(0, 0.1, 100))
        >>> model = gx.Model(gx.kernels.Matern32(sigma=1.0, lengthscale=1.0), sigma_noise=0.1)
        >>> sentinels = np.column_stack([np.linspace(0.1, 0.9, 5), np.zeros(5)])
        >>> effect = gx.late(gx.cliff(model, treated, control, sentinels))
        >>> print(f"{effect.mean:.2f} ({effect.sd:.2f})")
        0.54 (0.07)
    """
    cliff = prepare_cliff(cliff)
    return _late(cliff, prepare_weights(weights, cliff.mean))


@jit
def _late(cliff: Cliff, weights: Array | None) -> Effect:
    w = sentinel_weights(cliff.cov, weights)
    return effect(w @ cliff.mean, w @ cliff.cov @ w, w @ cliff.null_cov @ w)


def late_at(
    model: BorderModel, treated: Units, control: Units, points: ArrayLike, weights: ArrayLike | None
) -> Effect:
    """`late(cliff(model, treated, control, points), weights)`, in memory linear in the points.

    Use it for many thousands of `points` (m, d) with `weights` (m,). With `weights=None` it gives
    the inverse-variance LATE, which does need the m × m covariance.
    """
    return late_of(*prepare_late(model, treated, control, points, weights))


def unit_weights(
    model: BorderModel, treated: Units, control: Units, points: ArrayLike, weights: ArrayLike | None
) -> tuple[Array, Array]:
    """The weights (w_T, w_C) for which the LATE is `w_T @ treated.y - w_C @ control.y`.

    This is equation 10 of Rischard et al. (2021). The arguments are those of `late_at`.
    """
    return _unit_weights(*prepare_late(model, treated, control, points, weights))


@jit
def _unit_weights(
    model: BorderModel, sides: Sequence[Units], points: Array, weights: Any
) -> tuple[Array, Array]:
    signed = krige_late(model, from_above(sides, model), points, weights).weights[:, 0]
    return signed[: len(sides[0].y)], -signed[len(sides[0].y) :]


def krige_late(
    model: BorderModel, sides: Sequence[Units], points: Array, weights: Array | None
) -> Kriging:
    """The posterior of one weighted mean of the cliff."""
    if weights is None:
        return inverse_variance_mean(krige_cliff(model, sides, points))
    blocks, w = model._blocks(sides), weights / jnp.sum(weights)
    pairs = zip(blocks, model._cliff_probes(points), strict=True)
    return krige(blocks, [averaged(block, probe, w) for block, probe in pairs])


def inverse_variance_mean(each: Kriging) -> Kriging:
    """From the posterior at each sentinel, that of their most precise average."""
    w = sentinel_weights(each.cov, None)[:, None]
    return Kriging(each.weights @ w, w.T @ each.cov @ w)


@jit
def late_of(model: BorderModel, sides: Sequence[Units], points: Array, weights: Any) -> Effect:
    """`late_at`, for arguments that are already checked."""
    sides = from_above(sides, model)
    return scalar_effect(
        calibrate(krige_late(model, sides, points, weights), model._null_block(sides))
    )


def scalar_effect(one: Cliff) -> Effect:
    """The effect that a cliff of one entry holds."""
    return effect(one.mean[0], one.cov[0, 0], one.null_cov[0, 0])


def prepare_late(
    model: Any, treated: Units, control: Units, points: Any, weights: Any
) -> tuple[Any, tuple[Units, ...], Array, Array | None]:
    """Check and cast the arguments that define a LATE."""
    model, sides, points = prepare_border(model, treated, control, points, "points")
    return model, sides, points, prepare_weights(weights, points)


def prepare_cliff(cliff: Cliff) -> Cliff:
    """Check a cliff's shapes. Its values may be NaN, which then shows in the result."""
    if not isinstance(cliff, Cliff):
        raise TypeError(f"Pass the result of georddjax.cliff, not a {type(cliff).__name__}.")
    check_shape(cliff.mean, "cliff.mean", "R")
    size = len(cliff.mean)
    check_shape(cliff.cov, "cliff.cov", size, size)
    check_shape(cliff.null_cov, "cliff.null_cov", size, size)
    return cast(cliff, working_dtype(cliff.mean, cliff.cov))


def prepare_weights(weights: Any, points: Any) -> Array | None:
    """Check that there is one weight for each row of `points`, and that they can be scaled."""
    if weights is None:
        return None
    weights = checked(weights, "weights", len(points))
    values = known(weights)
    if values is not None and abs(values.sum()) <= 1e-12 * np.abs(values).sum():
        raise ValueError("weights sum to 0, so they define no average. Give some points weight.")
    return cast(weights, points.dtype)


def cliff_and_averages(
    model: BorderModel, sides: Sequence[Units], sentinels: Array, points: Array, weights: Array
) -> tuple[Cliff, Effect, Array]:
    """`cliff` at the sentinels, `late_at` for each of `points` (k, m, d) with `weights` (k, m),
    and the inverse-variance LATE's signed weights on the units.
    """
    blocks = model._blocks(sides)

    def averages(item: tuple[Array, Array]) -> list[Target]:
        pairs = zip(blocks, model._cliff_probes(item[0]), strict=True)
        return [averaged(block, probe, item[1] / item[1].sum()) for block, probe in pairs]

    # Prior covariances between the quantities are left at 0: they affect only unused entries.
    targets = [
        Target(
            jnp.hstack([each.cross, means.cross[..., 0].T]),
            jax.scipy.linalg.block_diag(each.prior, jnp.diag(means.prior.ravel())),
            jnp.vstack([each.features, means.features[:, 0]]),
        )
        for each, means in zip(
            map(pointwise, blocks, model._cliff_probes(sentinels)),
            lax.map(averages, (points, weights)),
            strict=True,
        )
    ]
    kriging, r = krige(blocks, targets), len(sentinels)
    both = calibrate(kriging, model._null_block(sides))
    cliff = Cliff(both.mean[:r], both.cov[:r, :r], both.null_cov[:r, :r])
    means = effect(both.mean[r:], jnp.diagonal(both.cov)[r:], jnp.diagonal(both.null_cov)[r:])
    return cliff, means, kriging.weights[:, :r] @ sentinel_weights(cliff.cov, None)


def late_by_pair(
    model: Model,
    regions: Mapping[int, Units],
    sentinels: Mapping[tuple[int, int], np.ndarray],
    after_region: Callable[[], Any],
) -> dict[tuple[int, int], Effect]:
    """`late(cliff(...))` for each (treated, control) pair of keys of `regions`.

    The loop runs on the host, so that programs are compiled for sizes and not for pairs of sizes.
    """
    model, checked = prepare_regions(model, [*regions.values()])
    regions = dict(zip(regions, checked, strict=True))
    longest = max(len(units.y) for units in checked)
    waiting: dict[tuple[int, int], dict[int, Any]] = {pair: {} for pair in sentinels}
    effects = {}
    for index, units in regions.items():
        pairs = [pair for pair in sentinels if index in pair]
        factored = _factor(model, units) if pairs else None
        for pair in pairs:
            side = pair.index(index)
            waiting[pair][side] = jax.device_get(
                _solve(model, factored, sentinels[pair], 1 - 2 * side)
            )
            if len(waiting[pair]) == 2:
                halves = waiting.pop(pair)
                effects[pair] = _finish(
                    model, [regions[i] for i in pair], [halves[0], halves[1]], longest
                )
        after_region()
    return effects


@jit
def _factor(model: Model, units: Units) -> Factored:
    return factor(model._block(units))


@jit
def _solve(model: Model, factored: Factored, sentinels: Array, sign: Array) -> tuple[Any, ...]:
    block = factored.block
    target = pointwise(block, Probe(sentinels, model._features(sentinels), sign))
    return block, target, factored.solve(jnp.hstack([block.features, target.cross]))


def _finish(model: Model, sides: Sequence[Units], halves: Sequence[Any], longest: int) -> Effect:
    blocks, targets, solved = zip(*halves, strict=True)
    counts = [len(units.y) for units in sides]
    average = _average(
        [block.take(np.minimum(np.arange(longest), len(block.y) - 1)) for block in blocks],
        [target.replace(cross=padded(target.cross, longest)) for target in targets],
        [padded(rows, longest) for rows in solved],  # the zeros here cancel the blocks' filler
    )
    weights = np.asarray(average.weights).reshape(2, longest, 1)
    active = np.concatenate([units.weights != 0 for units in sides])
    size = max(1024, 2 ** int(active.sum() - 1).bit_length())

    def pool(*parts: np.ndarray) -> Any:
        return padded(np.concatenate(parts)[active], size)

    kriging = Kriging(pool(weights[0, : counts[0]], weights[1, : counts[1]]), average.cov)
    return jax.device_get(_calibrate(model, jax.tree.map(pool, *sides), kriging))


@jit
def _average(blocks: list[Block], targets: list[Target], solved: list[Array]) -> Kriging:
    return inverse_variance_mean(combine(blocks, targets, solved))


@jit
def _calibrate(model: Model, both: Units, kriging: Kriging) -> Effect:
    return scalar_effect(calibrate(kriging, model._block(both)))
