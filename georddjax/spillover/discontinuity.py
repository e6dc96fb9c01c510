"""The local linear discontinuity estimate and its bandwidth.

Here x is the running variable less the cutoff, and arrays over sides are ordered (left, right).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.inputs import as_scale, cast, checked, known, working_dtype
from georddjax._support.lapack import solve_positive
from georddjax._support.pytree import Pytree

MIN_UNITS = 5


class LocalLinear(Pytree):
    """The jump at the cutoff, right minus left, ignoring spillovers.

    Attributes:
        estimate: The difference of two lines fitted with triangular weights.
        sd: Its standard error, robust to unequal variances.
        bandwidth: (2,) to the left and to the right.
    """

    estimate: Array
    sd: Array
    bandwidth: Array


def ik_bandwidth(y: Any, running: Any, cutoff: Any = 0.0) -> Array:
    """The bandwidth of Imbens and Kalyanaraman (2012) for the triangular kernel."""
    y, x, _ = prepare_discontinuity(y, running, cutoff, "ik")
    return require_finite(optimal_bandwidth(y, x))


def local_linear(y: Any, running: Any, cutoff: Any = 0.0, bandwidth: Any = "ik") -> LocalLinear:
    """The usual discontinuity estimate. `bandwidth` is "ik", a number, or a (left, right) pair."""
    return require_finite(_local_linear(*prepare_discontinuity(y, running, cutoff, bandwidth)))


@jax.jit
def _local_linear(y: Array, x: Array, bandwidth: Array | None) -> LocalLinear:
    bandwidth = chosen_bandwidth(y, x, bandwidth)
    weights, design = triangular_weights(x, bandwidth), powers(x, 2)
    inverses = inverse_2x2(moment_matrix(weights @ powers(x, 3)))
    maps = weights[:, None, :] * (inverses @ design.T)  # from y to each side's line
    lines = maps @ y
    variance = jnp.sum((maps[:, 0] * (y[None] - lines @ design.T)) ** 2)
    return LocalLinear(lines[1, 0] - lines[0, 0], jnp.sqrt(variance), bandwidth)


def sides(x: Array) -> Array:
    """(2, n) indicators. A unit at the cutoff is on the right."""
    return jnp.stack([x < 0, x >= 0]).astype(x.dtype)


def powers(x: Array, count: int) -> Array:
    """(n, count): 1, x, x², ..."""
    return jnp.stack([x**k for k in range(count)], axis=1)


def triangular_weights(x: Array, bandwidth: Array) -> Array:
    """(2, n)."""
    return sides(x) * jnp.maximum(0, 1 - jnp.abs(x)[None] / bandwidth[:, None])


def moment_matrix(moments: Array) -> Array:
    """X'WX for polynomial columns X, from the weighted sums of the powers of x."""
    size = (moments.shape[-1] + 1) // 2
    return moments[..., np.add.outer(np.arange(size), np.arange(size))]


def inverse_2x2(matrices: Array) -> Array:
    """In closed form, which under `vmap` is far faster than a loop of LAPACK calls."""
    a, b, d = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    adjugate = jnp.stack([jnp.stack([d, -b], -1), jnp.stack([-b, a], -1)], -2)
    return adjugate / (a * d - b * b)[..., None, None]


def chosen_bandwidth(y: Array, x: Array, given: Array | None) -> Array:
    """(2,): the given bandwidths, or else the optimal one."""
    return jnp.full(2, optimal_bandwidth(y, x)) if given is None else given


@jax.jit
def optimal_bandwidth(y: Array, x: Array) -> Array:
    """The three steps of the rule. It works in units of sd(x), on which the result scales."""
    n, scale = len(x), jnp.std(x, ddof=1)
    x, y, side = x / scale, y - y.mean(), sides(x)

    pilot = 1.84 * n ** (-1 / 5)
    near = side * (jnp.abs(x) <= pilot)[None]
    counts = near.sum(axis=1)
    density = counts.sum() / (2 * n * pilot)
    variances = (near @ y**2 - (near @ y) ** 2 / counts) / (counts - 1)

    cubic = jnp.column_stack([side[1], powers(x, 4)])
    third = 6 * solve_positive(cubic.T @ cubic, cubic.T)[-1] @ y
    second_pilot = (7200 * variances / (density * third**2 * side.sum(axis=1))) ** (1 / 7)
    near = side * (jnp.abs(x)[None] <= second_pilot[:, None])
    gram, products = moment_matrix(near @ powers(x, 5)), (near * y[None]) @ powers(x, 3)
    last_row = jnp.cross(gram[:, 0], gram[:, 1])  # of the inverse, up to the determinant
    curvatures = 2 * jnp.sum(last_row * products, 1) / jnp.sum(last_row * gram[:, 2], 1)
    curvatures = jnp.where(gram[:, 0, 0] < 3, jnp.nan, curvatures)

    penalty = jnp.sum(2160 * variances / (gram[:, 0, 0] * second_pilot**4))
    bias = (curvatures[1] - curvatures[0]) ** 2 + penalty
    return scale * (480 * variances.sum() / (density * n * bias)) ** (1 / 5)


def prepare_discontinuity(
    y: Any, running: Any, cutoff: Any, bandwidth: Any
) -> tuple[Any, Any, Any]:
    """Checked y and x, and the bandwidths (2,) or None for the optimal one."""
    y = checked(y, "y", "n")
    running, cutoff = checked(running, "running", len(y)), checked(cutoff, "cutoff")
    dtype = working_dtype(y, running)
    if isinstance(bandwidth, str):
        if bandwidth != "ik":
            raise ValueError(f'bandwidth must be "ik", a number or a pair, but is {bandwidth!r}.')
        bandwidth = None
    else:
        bandwidth = as_scale(bandwidth, "bandwidth", allow_zero=False)
        if np.shape(bandwidth) not in ((), (2,)):
            raise ValueError('bandwidth must be "ik", a number or a (left, right) pair.')
        bandwidth = bandwidth * np.ones(2)

    x, outcomes = running - cutoff, known(y)
    if outcomes is not None and len(y) and np.ptp(outcomes.astype(float)) == 0:
        raise ValueError("y is constant, so it cannot jump.")
    _check_sides(known(x), None if bandwidth is None else known(bandwidth))
    return cast((y, x, bandwidth), dtype)


def _check_sides(x: np.ndarray | None, bandwidth: np.ndarray | None) -> None:
    if x is None:
        return
    for index, (name, side) in enumerate((("below", x[x < 0]), ("at or above", x[x >= 0]))):
        where = f"{name} the cutoff"
        if bandwidth is not None and len(side) >= MIN_UNITS:
            side, where = side[np.abs(side) < bandwidth[index]], f"{where} within the bandwidth"
        if len(side) < MIN_UNITS or len(np.unique(side)) < 3:
            raise ValueError(
                f"Too few units: {len(side)} are {where}, at {len(np.unique(side))} distinct "
                f"values. Each side needs {MIN_UNITS}, at 3 values. Check the cutoff, or widen "
                "the bandwidth."
            )


def require_finite(result: Any) -> Any:
    """Raise if a result that is not being traced holds NaN."""
    for leaf in jax.tree.leaves(result):
        values = known(leaf)
        if values is not None and not np.isfinite(values).all():
            raise ValueError(
                "Too few units lie near the cutoff on one side, or their outcomes do not vary, so "
                "the bandwidth or the local fit is undefined. Pass a wider, fixed bandwidth."
            )
    return result
