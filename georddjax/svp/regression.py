"""Steps 4 and 6: least squares or two stages, and how each pattern loads on the errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.inputs import first_dependent_column, known
from georddjax._support.lapack import solve_positive
from georddjax._support.pytree import Pytree


class Regression(Pytree):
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
) -> Regression:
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
    return Regression(beta, y_rest - beta * x_rest, loadings)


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
