"""Least squares on a polynomial in distance or location (Dell 2010)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from georddjax._support.precision import in_full_precision
from georddjax.local.least_squares import least_squares
from georddjax.local.lines import powers, sides
from georddjax.local.running import LocalEffect, Running


def distance_terms(x: Array, degree: int) -> Array:
    """(n, 2 × degree): each side's own powers of the signed distance."""
    return jnp.hstack([side[:, None] * powers(x, degree + 1)[:, 1:] for side in sides(x)])


def coordinate_terms(coords: Array, degree: int) -> Array:
    """All products of the two coordinates up to this degree, which both sides share."""
    a, b = (powers(axis, degree + 1) for axis in coords.T)
    pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)][1:]
    return jnp.hstack([coords[:, :0], *((a[:, i] * b[:, j])[:, None] for i, j in pairs)])


# By the variable, from the signed distances, the coordinates and the degree.
TERMS: dict[str, Callable[[Array, Array, int], Array]] = {
    "distance": lambda x, _, degree: distance_terms(x, degree),
    "unsigned": lambda x, _, degree: powers(jnp.abs(x), degree + 1)[:, 1:],
    "coordinates": lambda _, coords, degree: coordinate_terms(coords, degree),
}


@in_full_precision
def polynomial(
    data: Running, terms: Array, level: Array | float, conley: tuple[Array, Array] | None = None
) -> LocalEffect:
    """The coefficient of the side in `least_squares`, beside (n, k) `terms`."""
    return least_squares(data, sides(data.x)[1], terms, level, conley)
