"""The local linear discontinuity estimate and its bandwidth.

Here x is the running variable less the cutoff, and arrays over sides are ordered (left, right).
"""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import (
    MIN_UNITS,
    as_scale,
    cast,
    checked,
    is_finite,
    known,
    working_dtype,
)
from georddjax._support.pytree import Pytree
from georddjax.local.bandwidths import cct_rule, ik_rule
from georddjax.local.running import (
    Running,
    inverse_2x2,
    moment_matrix,
    neighbour_residuals,
    powers,
    triangular_weights,
)


class Rule(Pytree):
    """A way to choose the bandwidth: "ik" or "cct"."""

    name: str = field(metadata={"static": True})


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


def ik_bandwidth(y: ArrayLike, running: ArrayLike, cutoff: ArrayLike = 0.0) -> Array:
    """The bandwidth of Imbens and Kalyanaraman (2012) for the triangular kernel."""
    y, x, _ = prepare_discontinuity(y, running, cutoff, "ik")
    return require_finite(ik_rule(y, x, jnp.ones_like(y)))


def local_linear(
    y: ArrayLike, running: ArrayLike, cutoff: ArrayLike = 0.0, bandwidth: str | ArrayLike = "ik"
) -> LocalLinear:
    """The usual discontinuity estimate. `bandwidth` is as in `sample`."""
    return require_finite(_local_linear(*prepare_discontinuity(y, running, cutoff, bandwidth)))


@jit
def _local_linear(y: Array, x: Array, bandwidth: Array | Rule) -> LocalLinear:
    """The jump is Σ aᵢyᵢ, and its variance Σ aᵢ²eᵢ² for the two lines' residuals e (HC0)."""
    bandwidth = chosen_bandwidth(y, x, bandwidth)
    weights, design = triangular_weights(x, bandwidth), powers(x, 2)
    inverses = inverse_2x2(moment_matrix(weights @ powers(x, 3)))
    maps = weights[:, None, :] * (inverses @ design.T)  # from y to each side's line
    lines = maps @ y
    variance = jnp.sum((maps[:, 0] * (y[None] - lines @ design.T)) ** 2)
    return LocalLinear(lines[1, 0] - lines[0, 0], jnp.sqrt(variance), bandwidth)


def chosen_bandwidth(y: Array, x: Array, given: Array | Rule) -> Array:
    """(2,): the given bandwidths, or else those of the rule."""
    if not isinstance(given, Rule):
        return given
    ones = jnp.ones_like(y)
    if given.name == "ik":
        return jnp.full(2, ik_rule(y, x, ones))
    data = Running(x, y, ones, y[:, None][:, :0])
    return jnp.full(2, cct_rule(data, neighbour_residuals(data)).main)


def prepare_discontinuity(
    y: Any, running: Any, cutoff: Any, bandwidth: Any
) -> tuple[Any, Any, Any]:
    """Checked y and x, and the bandwidths (2,) or their `Rule`."""
    y = checked(y, "y", "n")
    running, cutoff = checked(running, "running", len(y)), checked(cutoff, "cutoff")
    dtype = working_dtype(y, running)
    if isinstance(bandwidth, str):
        if bandwidth not in ("ik", "cct"):
            raise ValueError(
                f'bandwidth must be "ik", "cct", a number or a pair, but is {bandwidth!r}.'
            )
        bandwidth = Rule(bandwidth)
    else:
        bandwidth = as_scale(bandwidth, "bandwidth", allow_zero=False)
        if np.shape(bandwidth) not in ((), (2,)):
            raise ValueError('bandwidth must be "ik", "cct", a number or a (left, right) pair.')
        bandwidth = bandwidth * np.ones(2)

    x, outcomes = running - cutoff, known(y)
    if outcomes is not None and len(y) and np.ptp(outcomes.astype(float)) == 0:
        raise ValueError("y is constant, so it cannot jump.")
    _check_sides(known(x), None if isinstance(bandwidth, Rule) else known(bandwidth))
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
    if not is_finite([known(leaf) for leaf in jax.tree.leaves(result)]):
        raise ValueError(
            "Too few units lie near the cutoff on one side, or their outcomes do not vary, so "
            "the bandwidth or the local fit is undefined. Pass a wider, fixed bandwidth."
        )
    return result
