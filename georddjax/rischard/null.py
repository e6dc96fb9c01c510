"""The null hypothesis of one surface: calibration by it, and the power of the tests against it."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from georddjax._support.compiler import flat_mesh, jit, map_over, takes_mesh
from georddjax._support.inputs import as_array, cast, check_count, check_probability, checked, known
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import root, safe_sqrt, simulated_p_value, two_sided_tail
from georddjax._support.pytree import Pytree
from georddjax.gp.linalg import Block
from georddjax.gp.model import BorderModel, Model, require_plain
from georddjax.gp.units import Units, pooled
from georddjax.rischard.cliff import (
    Cliff,
    krige_cliff,
    late,
    late_of,
    prepare_late,
    prepare_sides,
    sentinel_weights,
)
from georddjax.rischard.significance import (
    Canonical,
    CanonicalColumns,
    canonical,
    chi2_statistics,
    whitening,
)

_DRAWS_AT_ONCE = 500


# The null hypothesis of one surface: its outcomes, its variances, and calibration by them.


def null_sd(
    model: BorderModel, treated: Units, control: Units, weights: Sequence[ArrayLike] | ArrayLike
) -> Array:
    """The sd of any estimate `w_T @ treated.y + w_C @ control.y`, if there is no jump.

    This is √(w'Σ₀w), equation B.4 of Rischard et al. (2021). It calibrates an estimator of your
    own, whose p-value is 2Φ(−|estimate| / null_sd), provided that its weights do not depend on the
    outcomes. Memory is linear in the units, and units of weight 0 are left out.

    Args:
        model: The fitted model, whose null covariance Σ₀ is that of `simulate_null`.
        treated: The treated units.
        control: The control units.
        weights: The pair (w_T, w_C), or one array with the treated units first. For a jump the
            controls' weights sum to −1, so negate the second result of `unit_weights`.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated, control = gx.Units(north, np.zeros(100)), gx.Units(-south, np.zeros(100))
        >>> noise = gx.Model(gx.kernels.Matern32(sigma=0.0, lengthscale=1.0), sigma_noise=1.0)
        >>> means = np.full(100, 1 / 100), np.full(100, -1 / 100)
        >>> print(f"{gx.null_sd(noise, treated, control, means):.4f}")  # the root of 2 / 100
        0.1414
    """
    model, sides = prepare_sides(model, treated, control)
    n, m = (len(units.y) for units in sides)
    given: Any = weights
    if hasattr(given, "__len__") and len(given) == 2 and np.ndim(next(iter(given))):
        pair = [checked(w, f"weights[{i}]", (n, m)[i]) for i, w in enumerate(given)]
    else:
        whole = checked(given, "weights (or a pair of arrays, one for each side)", n + m)
        pair = [whole[:n], whole[n:]]
    if all((w := known(x)) is not None and abs(w.sum() - 1) < 0.01 for x in pair):
        warnings.warn(
            "The weights of both sides sum to 1, so the estimate adds their levels. For a jump, "
            "as from unit_weights, negate the controls' weights.",
            stacklevel=2,
        )
    return _null_sd(model, sides, cast(pair, sides[0].y.dtype))


@jit
def _null_sd(model: BorderModel, sides: Sequence[Units], pair: Sequence[Array]) -> Array:
    weights = jnp.where(pooled(sides).weights != 0, jnp.concatenate(pair), 0)
    return safe_sqrt(null_variances(model._null_block(sides), weights[:, None])[0])


def null_variances(null: Block, weights: Array) -> Array:
    """(k,) w'Σ₀w for each column w of the unit weights (n, k)."""
    of_linear_terms = jnp.sum((null.features.T @ weights) ** 2, axis=0)
    return jnp.sum(weights * null.covariance_product(weights), axis=0) + of_linear_terms


def simulate_null(
    key: Array, model: BorderModel, treated: Units, control: Units, draws: int
) -> Array:
    """Outcomes at the units' locations when one surface, intercept and trend span both sides.

    Returns:
        (draws, n_T + n_C), treated first. Units of weight 0 get 0.
    """
    check_count(draws, "draws")
    return _simulate_null(key, *prepare_sides(model, treated, control), draws)


@partial(jit, static_argnums=3)
def _simulate_null(key: Array, model: BorderModel, sides: Sequence[Units], draws: int) -> Array:
    return simulate(key, model._null_block(sides), draws).T


def simulate(key: Array, block: Block, draws: int) -> Array:
    """(n, draws) outcomes from a block's prior."""
    n, width = block.features.shape
    normal = jax.random.normal(key, (n + width, draws), block.y.dtype)
    loadings = jnp.hstack([cholesky(block.covariance()), block.features])
    real = block.active if block.contrasts is None else block.active | (block.contrasts > 0)
    return jnp.where(real[:, None], loadings @ normal, 0)


class SimulatedTest(Pytree):
    """A test calibrated by simulation.

    Attributes:
        statistic: The observed value.
        p_value: (1 + the number of draws at least as extreme) / (1 + the number of draws).
        draws: (draws,) the statistic under the null model.
    """

    statistic: Array
    p_value: Array
    draws: Array


class Bootstrap(Pytree):
    """Three tests on one set of simulated outcomes.

    Attributes:
        late: The two-sided test of the LATE.
        chi2: The test of `chi2_test`.
        likelihood_ratio: The test of `likelihood_ratio_test`.
    """

    late: SimulatedTest
    chi2: SimulatedTest
    likelihood_ratio: SimulatedTest


class Statistics(Pytree):
    """The three test statistics as functions of the outcomes, with all factors computed."""

    related: Canonical
    to_cliff: Sequence[Array]  # from each side's whitened outcomes to the cliff's mean
    whiten: Array  # (R, R). A solve in each batch would wake BLAS threads, which slow the products.
    weights: Array  # (R,)

    def __call__(self, whitened: CanonicalColumns) -> Array:
        """(3, k): the LATE, χ² and the log likelihood ratio of each column."""
        means = self.to_cliff[0] @ whitened.on_a + self.to_cliff[1] @ whitened.on_b
        chi2 = chi2_statistics(self.whiten, means)
        return jnp.stack([self.weights @ means, chi2, self.related.log_ratios(whitened)])

    def simulate(
        self, key: Array, draws: int, shift: CanonicalColumns | None = None, mesh: Any = None
    ) -> Array:
        """(3, draws) under the null, or with the whitened column `shift` added to the outcomes."""
        batches = -(-draws // _DRAWS_AT_ONCE)

        @jax.checkpoint
        def batch(key: Array) -> Array:
            outcomes = self.related.simulate(key, -(-draws // batches))
            return self(outcomes if shift is None else jax.tree.map(jnp.add, outcomes, shift))

        simulated = map_over(batch, jax.random.split(key, batches), mesh)
        return simulated.swapaxes(0, 1).reshape(3, -1)[:, :draws]


def statistics(model: Model, sides: Sequence[Units], sentinels: Array, weights: Any) -> Statistics:
    """Do the cubic work once."""
    related, kriging = canonical(model, sides), krige_cliff(model, sides, sentinels)
    w = sentinel_weights(kriging.cov, weights)
    return Statistics(related, related.pull_back(kriging.weights), whitening(kriging.cov), w)


@takes_mesh
def bootstrap(
    key: Array,
    model: Model,
    treated: Units,
    control: Units,
    sentinels: ArrayLike,
    draws: int = 10_000,
    weights: ArrayLike | None = None,
    *,
    mesh: Mesh | None = None,
) -> Bootstrap:
    """Calibrate the three tests by drawing outcomes from the null model.

    The p-values estimate the exact ones of `late`, `chi2_test` and `likelihood_ratio_test`.
    `weights` are those of `late`. A `mesh` spreads the draws over its devices, with equal results.
    """
    require_plain(model, "bootstrap")
    check_count(draws, "draws")
    return _bootstrap(
        key, *prepare_late(model, treated, control, sentinels, weights), draws, flat_mesh(mesh)
    )


@partial(jit, static_argnums=(5, 6))
def _bootstrap(
    key: Array,
    model: Model,
    sides: Sequence[Units],
    sentinels: Array,
    weights: Any,
    draws: int,
    mesh: Any,
) -> Bootstrap:
    compute = statistics(model, sides, sentinels, weights)
    observed = compute(compute.related.whiten(model._null_block(sides).y[:, None]))[:, 0]
    late, chi2, ratio = simulated = compute.simulate(key, draws, mesh=mesh)
    p_values = [
        simulated_p_value(jnp.abs(observed[0]), jnp.abs(late)),
        simulated_p_value(observed[1], chi2),
        simulated_p_value(observed[2], ratio),
    ]
    return Bootstrap(*map(SimulatedTest, observed, p_values, simulated))


# What a design can detect. None of it depends on the observed outcomes.


class Power(Pytree):
    """The chance that each test rejects.

    Attributes:
        late: The calibrated test of the LATE. Exact.
        uncalibrated: The test by the pseudo p-value. Exact.
        chi2: The χ² test. Simulated.
        likelihood_ratio: The likelihood-ratio test. Simulated.
    """

    late: Array
    uncalibrated: Array
    chi2: Array
    likelihood_ratio: Array


def power(
    key: Array,
    model: Model,
    treated: Units,
    control: Units,
    sentinels: ArrayLike,
    effect: ArrayLike,
    *,
    alpha: ArrayLike = 0.05,
    draws: int = 10_000,
    weights: ArrayLike | None = None,
) -> Power:
    """The power of each test when `effect` is added to treated outcomes from the null model.

    Args:
        key: A random key.
        model: The true hyperparameters, which the tests also use.
        treated: The treated units. Their outcomes are ignored.
        control: The control units, likewise.
        sentinels: (R, d) points on the border.
        effect: One number, or (n_T,) one for each treated unit. 0 gives the tests' size.
        alpha: The level of the tests.
        draws: The number of simulations for the critical values, and again for the power.
        weights: As in `late`.
    """
    require_plain(model, "power")
    check_count(draws, "draws")
    check_probability(alpha, "alpha")
    arguments = prepare_late(model, treated, control, sentinels, weights)
    effect = checked(effect, "effect", *([len(treated.y)] if np.ndim(effect) else []))
    return _power(key, arguments, *cast((effect, alpha), arguments[2].dtype), draws)


@partial(jit, static_argnums=4)
def _power(key: Array, arguments: Sequence[Any], effect: Array, alpha: Array, draws: int) -> Power:
    model, (treated, control), sentinels, weights = arguments
    sides = [
        treated.replace(y=effect + jnp.zeros_like(treated.y)),
        control.replace(y=jnp.zeros_like(control.y)),
    ]
    expected, critical = late_of(model, sides, sentinels, weights), -ndtri(alpha / 2)
    shift = expected.mean / expected.null_sd

    compute = statistics(model, sides, sentinels, weights)
    null_key, effect_key = jax.random.split(key)
    thresholds = jnp.quantile(compute.simulate(null_key, draws)[1:], 1 - alpha, axis=1)
    added = compute.related.whiten(model._null_block(sides).y[:, None])
    excess = compute.simulate(effect_key, draws, added)[1:] - thresholds[:, None]
    chi2, ratio = jnp.mean(jnp.heaviside(excess, 0 * excess), axis=1)
    uncalibrated = two_sided_tail(critical * expected.sd / expected.null_sd, shift)
    return Power(two_sided_tail(critical, shift), uncalibrated, chi2, ratio)


def detectable_effect(
    cliff: Cliff,
    weights: ArrayLike | None = None,
    *,
    alpha: ArrayLike = 0.05,
    power: ArrayLike = 0.8,
) -> Array:
    """The smallest constant effect that the calibrated LATE test finds with the given power.

    It takes the estimate to be unbiased for a constant effect, which a wide `sigma_mean` ensures.
    """
    check_probability(alpha, "alpha")
    check_probability(power, "power")
    check_probability(as_array(power, "power") - as_array(alpha, "alpha"), "power − alpha")
    null_sd = late(cliff, weights).null_sd
    return null_sd * _shift_for(*cast((alpha, power), null_sd.dtype))


@jit
def _shift_for(alpha: Array, power: Array) -> Array:
    critical = -ndtri(alpha / 2)

    start = critical + ndtri(power)  # exact but for the far tail
    return root(lambda shift: two_sided_tail(critical, shift) - power, 0 * start, start + 1, start)
