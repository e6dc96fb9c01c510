"""Steps 4, 6 and 8 to 15: the regression, the test, the size of the variation, and its path."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.compiler import jit
from georddjax._support.inputs import (
    as_array,
    cast,
    check_count,
    check_probability,
    checked,
    first_dependent_column,
    known,
    working_dtype,
)
from georddjax._support.lapack import eigh, solve_positive
from georddjax._support.numerics import (
    kernel_product,
    safe_sqrt,
    simulated_p_value,
    tail_probability,
)
from georddjax._support.pytree import Pytree
from georddjax.svp.basis import Basis, distances, quadratic_forms


class ConstantFit(Pytree):
    """y on x and the controls, with a constant coefficient."""

    beta: Array
    residuals: Array  # (n,) ê
    loadings: Array  # (n, q) r̄'ŵ: the pattern times x̂, less what estimating the coefficients takes


def _fitted(columns: Array, values: Array) -> Array:
    """The projection of `values` (n, k) on centred columns."""
    if columns.shape[1] == 0:
        return jnp.zeros_like(values)
    return columns @ solve_positive(columns.T @ columns, columns.T @ values)


def regress(
    vectors: Array, y: Array, x: Array, controls: Array, instruments: Array | None
) -> ConstantFit:
    """The controls and the constant are partialled out first, which keeps all solves small."""
    controls = controls - controls.mean(axis=0, keepdims=True)

    def partialled(values: Array) -> Array:
        centred = values - values.mean(axis=0, keepdims=True)
        return centred - _fitted(controls, centred)

    y_rest, x_rest = partialled(jnp.column_stack([y, x])).T
    moved = x_rest  # the part of x that identifies β
    if instruments is not None:
        moved = _fitted(partialled(instruments), x_rest[:, None])[:, 0]
    beta = moved @ y_rest / (moved @ moved)
    patterned = vectors * (x - x_rest + moved)[:, None]
    loadings = partialled(patterned) - jnp.outer(moved, x_rest @ patterned) / (moved @ moved)
    return ConstantFit(beta, y_rest - beta * x_rest, loadings)


def check_regression(y: Any, x: Any, controls: Any, instruments: Any) -> None:
    """Refuse a regression that is not identified, as far as the values are known."""
    y, x, controls = map(known, (y, x, controls))
    if instruments is not None and instruments.shape[1] == 0:
        raise ValueError("Too few instruments: x needs at least one. For none, pass None.")
    if controls is None:
        return
    p = controls.shape[1]
    if (index := first_dependent_column(controls)) is not None:
        raise ValueError(
            f"Control {index} is constant, or collinear with the controls before it. Leave it "
            "out: a constant is always included."
        )
    if x is not None and first_dependent_column(np.column_stack([controls, x])) is not None:
        raise ValueError("x is constant, or collinear with the controls, so it has no coefficient.")
    if (
        x is not None
        and y is not None
        and first_dependent_column(np.column_stack([controls, x, y]))
    ):
        raise ValueError("y is constant, or an exact function of the regressors. Nothing can vary.")
    if instruments is None or (instruments := known(instruments)) is None:
        return
    index = first_dependent_column(np.column_stack([controls, instruments]))
    if index is not None:
        raise ValueError(
            f"Too few instruments that are distinct: instrument {index - p} is constant, or "
            "collinear with the controls and the instruments before it. Pass only the excluded "
            "instruments; the controls are added for you."
        )


class Variation(Pytree):
    """How the coefficient of x varies over space.

    Attributes:
        beta: The estimate if it is constant.
        statistic: ξ, which is large if it is not.
        p_value: Computed exactly from the normal limit, without simulation.
        simulated_p_value: The same by simulation, as in the paper.
        kappa: The median-unbiased κ. The coefficients at two places differ with standard
            deviation κ √(distance / largest distance).
        kappa_interval: (2,) its confidence interval.
        path: (n,) the coefficient at each location, given κ.
    """

    beta: Array
    statistic: Array
    p_value: Array
    simulated_p_value: Array
    kappa: Array
    kappa_interval: Array
    path: Array


def estimate(
    key: Array,
    basis: Basis,
    y: ArrayLike,
    x: ArrayLike,
    controls: ArrayLike | None = None,
    instruments: ArrayLike | None = None,
    *,
    level: ArrayLike = 0.95,
    draws: int = 10_000,
) -> Variation:
    """Test whether the coefficient of x is constant over space, and estimate how it varies.

    Under `vmap` over (y, x), all regressions share each pass over the distances.

    Args:
        key: A random key. Only `simulated_p_value` depends on it.
        basis: From `spatial_basis`, with the locations in the same order.
        y: (n,) the outcome.
        x: (n,) the regressor. Its origin matters: a change in the slope pivots on x = 0.
        controls: (n,) or (n, p) regressors with constant coefficients. A constant is always added.
        instruments: (n,) or (n, m) excluded instruments for x, for two-stage least squares.
        level: The coverage of `kappa_interval`.
        draws: The number of draws behind `simulated_p_value`.
    """
    if not isinstance(basis, Basis):
        raise TypeError("basis must come from georddjax.svp.spatial_basis.")
    check_count(draws, "draws")
    check_probability(level, "level")
    n = len(basis.points)

    def columns(values: Any, name: str) -> Any:
        values = as_array(values, name)
        return checked(values[:, None] if values.ndim == 1 else values, name, n, "columns")

    y, x = checked(y, "y", n), checked(x, "x", n)
    controls = np.zeros((n, 0)) if controls is None else columns(controls, "controls")
    instruments = None if instruments is None else columns(instruments, "instruments")
    check_regression(y, x, controls, instruments)
    arguments = cast((basis, y, x, controls, instruments, level), working_dtype(y, x))
    return _estimate(key, *arguments, draws)


@partial(jit, static_argnums=7)
def _estimate(
    key: Array,
    basis: Basis,
    y: Array,
    x: Array,
    controls: Array,
    instruments: Array | None,
    level: Array,
    draws: int,
) -> Variation:
    """ξ = Σ λⱼYⱼ², for the basis's eigenvalues λ and the scores Y ~ N(0, V₀ + nκ²V₁)."""
    n, fitted = len(y), regress(basis.vectors, y, x, controls, instruments)
    scores = fitted.residuals @ fitted.loadings / n**0.5  # Yₙ
    statistic = basis.eigenvalues @ scores**2
    noise, signal = _covariances(basis, fitted.loadings, fitted.residuals, x)

    root = jnp.sqrt(basis.eigenvalues)
    null, alternative = (jnp.outer(root, root) * cov for cov in (noise, n * signal))
    weights = jnp.maximum(eigh(null)[0], 0)
    simulated = jax.random.normal(key, (draws, len(root)), y.dtype) ** 2 @ weights
    tails = jnp.stack([(1 - level) / 2, jnp.full_like(level, 0.5), (1 + level) / 2])
    p_value = tail_probability(weights, statistic, positive=True)
    lower, kappa, upper = _kappas(null, alternative, statistic, p_value, tails)

    mix = x * (fitted.loadings @ solve_positive(noise + n * kappa**2 * signal, scores))
    between = partial(distances, spherical=basis.spherical)
    spread = kernel_product(between, basis.points, basis.points, (mix - mix.mean())[:, None])[:, 0]
    path = fitted.beta - kappa**2 * (spread - spread.mean()) / (2 * basis.diameter * n**0.5)
    by_simulation = simulated_p_value(statistic, simulated)
    interval = jnp.stack([lower, upper])
    return Variation(fitted.beta, statistic, p_value, by_simulation, kappa, interval, path)


def _covariances(basis: Basis, loadings: Array, residuals: Array, x: Array) -> Array:
    """V₀ and V₁, stacked (2, q, q): the scores have covariance V₀ + nκ²V₁."""
    n = len(x)
    mean = x @ loadings / n

    def terms(tile: Array, left: Any, right: Any) -> Array:
        def form(matrix: Array, columns: Any) -> Array:
            # With the points last, `vmap` makes one wide product and no transposes.
            a, b = lax.optimization_barrier((columns(*left).T, columns(*right).T))
            return (a @ matrix) @ b.T

        tile /= basis.diameter
        noise = form(jnp.exp(-basis.c * tile), lambda r, e, x, one: r * e[:, None])
        # The demeaned Lévy–Brownian covariance is −½ MDM.
        signal = form(tile, lambda r, e, x, one: r * x[:, None] - jnp.outer(one, mean))
        return jnp.stack([noise / n, -signal / (2 * n**2)])

    rows = (loadings, residuals, x, jnp.ones_like(x))
    return quadratic_forms(basis.points, basis.spherical, rows, terms)


def _kappas(
    null: Array, alternative: Array, statistic: Array, p_value: Array, tails: Array
) -> Array:
    """For each of `tails`, the κ at which the statistic is exceeded that often, or else 0."""
    unit = jnp.trace(null) / jnp.trace(alternative)
    tiny = 10 * jnp.finfo(null.dtype).eps

    def probit(p: Array) -> Array:
        return ndtri(jnp.clip(p, tiny, 1 - tiny))

    # The gap is nearly linear in s, the log of the statistic's mean relative to the null.
    def gap(s: Array) -> Array:
        def tail(s: Array) -> Array:
            weights, _ = eigh(null + unit * jnp.expm1(s) * alternative)
            return tail_probability(jnp.maximum(weights, 0), statistic, positive=True)

        return probit(jax.vmap(tail)(s)) - probit(tails)

    # Not even a χ²₁ is this far below its mean that often, so the root lies beneath.
    top = jnp.maximum(1, jnp.log(statistic / jnp.trace(null) / (1 - tails) ** 2))
    at_zero = jnp.minimum(probit(p_value) - probit(tails), -tiny)
    bracket = lax.stop_gradient((0 * top, at_zero, top))
    s = lax.custom_root(
        gap, top, lambda f, _: _root(f, *bracket), lambda f, b: b / f(jnp.ones_like(b))
    )
    return jnp.where(p_value >= tails, 0, safe_sqrt(unit * jnp.expm1(s)))


def _root(function: Any, low: Array, at_low: Array, high: Array) -> Array:
    """The roots of an increasing function in brackets, by the Illinois form of false position."""

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        kept, at_kept, last, at_last, point = state
        value = function(point)
        crossed = value * at_last < 0
        kept, at_kept = jnp.where(crossed, last, kept), jnp.where(crossed, at_last, at_kept / 2)
        share = jnp.clip(value / jnp.where(value == at_kept, 1, value - at_kept), 0, 1)
        return kept, at_kept, point, value, point + share * (kept - point)

    start: tuple[Array, ...] = low, at_low, low, at_low, high
    return loops.fori_loop(14, step, start)[-1]
