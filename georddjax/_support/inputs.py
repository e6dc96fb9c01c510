"""Checks and conversions that the pure functions apply to their arguments.

Shapes are always checked. Values are checked when they are known, that is, when not traced.
"""

import functools
import numbers
import warnings
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.messages import option

Values = TypeVar("Values", jax.Array, np.ndarray)
MIN_UNITS = 5  # on a side of a border
FILL_VALUES = 1e30  # from this size on, numbers are the codes that formats store for missing data
NEGLIGIBLE = 1e-5  # a weight below this share of its side's fifth largest is taken as 0

Given = TypeVar("Given")
Kept = TypeVar("Kept")


class Converted(Generic[Given, Kept]):
    """Annotates a field that its constructor converts: it takes a `Given` and holds a `Kept`.

    Type checkers read both from these two methods. No instance is ever made.
    """

    def __set__(self, owner: object, value: Given) -> None:
        raise NotImplementedError

    def __get__(self, owner: object, kind: type | None = None) -> Kept:
        raise NotImplementedError


def default(value: object) -> Any:
    """The value itself, in a type that a `Converted` field accepts as its default."""
    return value


def weights_that_count(weights: np.ndarray) -> np.ndarray:
    """Which of one side's weights are neither 0 nor negligible."""
    if weights.min() > NEGLIGIBLE * weights.max():
        return np.ones(len(weights), bool)
    return (weights > 0) & (weights >= NEGLIGIBLE * np.sort(weights)[-MIN_UNITS:][0])


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is being traced."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def as_array(value: Any, name: str) -> Any:
    """Turn lists and pandas objects into arrays, without rounding them to JAX's precision."""
    if isinstance(value, Array):
        return value
    try:
        array = np.asarray(value)
        return array if array.dtype.kind in "fiub" else array.astype(float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def as_scale(value: Any, name: str, *, allow_zero: bool = True) -> Any:
    """Check a standard deviation or a length, and make it a float so that `grad` accepts it."""
    array = as_array(value, name)
    values = known(array)
    if values is None:
        return array
    if not np.all(np.isfinite(values) & (values >= 0 if allow_zero else values > 0)):
        bound = "zero or positive" if allow_zero else "positive"
        raise ValueError(name + f" must be finite and {bound}, but is {value}.")
    if values.dtype.kind == "f" and values.ndim:
        return array
    return values.astype(float) if values.ndim else float(values)


def working_dtype(*arrays: Any) -> np.dtype:
    """The floating-point type in which to compute on these arrays. Warns once if it is float32."""
    dtype = jnp.result_type(*(array for array in arrays if array is not None), float)
    if dtype != np.float64:
        _warn_of_float32()
        return np.dtype(np.float32)
    return np.dtype(np.float64)


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "georddjax is computing in float32, which can give inaccurate results or NaN. Run "
        'jax.config.update("jax_enable_x64", True) first, and pass float64 arrays.',
        stacklevel=2,
    )


def cast(tree: Any, dtype: Any) -> Any:
    """Give every leaf one type, so that a Python float and an array share a compiled program."""

    def convert(path: Any, leaf: Any) -> Any:
        if path and getattr(path[-1], "name", None) == "neighbours":
            return leaf  # row numbers
        # NumPy converts without compiling a program for each new shape.
        return jnp.asarray(leaf, dtype) if isinstance(leaf, Array) else np.asarray(leaf, dtype)

    return jax.tree.map_with_path(convert, tree)


def check_shape(array: Any, name: str, *expected: int | str) -> None:
    """Require a shape. A string stands for an axis of any length."""
    shape = np.shape(array)
    if len(shape) != len(expected) or any(
        isinstance(want, int) and want != got for want, got in zip(expected, shape, strict=True)
    ):
        wanted = f"({', '.join(map(str, expected))}{',' if len(expected) == 1 else ''})"
        hint = " For one column, pass array[:, None]." if len(shape) == 1 < len(expected) else ""
        raise ValueError(f"{name} must have shape {wanted}, but has shape {shape}.{hint}")


def check_finite(array: Any, name: str, rows: np.ndarray | None = None) -> None:
    """Refuse missing and infinite values, in all rows or in those of the mask `rows`."""
    values = known(array)
    if values is None:
        return
    bad = ~np.isfinite(np.atleast_1d(values))
    bad = bad.any(axis=tuple(range(1, bad.ndim))) & (True if rows is None else rows)
    if bad.any():
        raise ValueError(
            f"{name} has missing or infinite values in {bad.sum()} of {len(bad)} rows, "
            f"first in row {bad.argmax()}. Remove those rows or fill them in."
        )


def checked(value: Any, name: str, *shape: int | str) -> Any:
    """An array of the given shape, with no missing or infinite value."""
    array = as_array(value, name)
    check_shape(array, name, *shape)
    check_finite(array, name)
    return array


def check_count(value: Any, name: str, least: int = 1, most: float = np.inf) -> None:
    """Require a plain whole number, as any argument that sets an array's shape must be."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets the size of an array. Under jit, make it a static argument.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(name + f" must be a whole number of at least {least}, but is {value!r}.")
    if int(value) > most:
        raise ValueError(name + f" is {int(value):,}, and the limit is {most:,}. Use fewer.")


def check_probability(value: Any, name: str) -> None:
    """Require a level strictly between 0 and 1."""
    values = known(value)
    if values is not None and not np.all((values > 0) & (values < 1)):
        raise ValueError(name + f" must lie strictly between 0 and 1, but is {value}.")


def first_dependent_column(columns: np.ndarray) -> int | None:
    """The first column that a constant and the columns before it explain, if there is one."""
    columns = np.asarray(columns, float)
    centred = columns - columns.mean(axis=0)
    unexplained = np.zeros(columns.shape[1])
    diagonal = np.abs(np.diagonal(np.linalg.qr(centred, mode="r")))
    unexplained[: len(diagonal)] = diagonal
    floor = 1e-7 * np.linalg.norm(centred, axis=0) + 1e-12 * np.linalg.norm(columns, axis=0)
    dependent = np.flatnonzero(unexplained <= floor)
    return int(dependent[0]) if len(dependent) else None


def independent_columns(columns: np.ndarray) -> np.ndarray:
    """(k,) whether each column adds anything to a constant and the columns that vary less.

    So a category loses a level that its size picks out, and not one that its name does.
    """
    centred = columns - columns.mean(axis=0)
    gram = centred.T @ centred
    order = np.argsort(np.diagonal(gram).astype(np.float32), kind="stable")
    left, sizes = gram[np.ix_(order, order)], np.sum(columns**2, axis=0)[order]
    floor, adds = 1e-12 * np.diagonal(left) + 1e-24 * sizes, np.zeros(len(left), bool)
    for j in range(len(left)):
        adds[j] = left[j, j] > floor[j]
        if adds[j]:
            left[j:, j:] -= np.outer(left[j:, j], left[j:, j] / left[j, j])
    return adds[np.argsort(order)]


def to_host(tree: Any) -> Any:
    """Python scalars and NumPy arrays, which keep their precision outside `jax.enable_x64`."""
    return jax.tree.map(lambda x: np.asarray(x).item() if np.ndim(x) == 0 else np.asarray(x), tree)


def is_finite(tree: Any) -> bool:
    """Whether no leaf holds a missing or infinite value."""
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def checked_window(window: float) -> float:
    """One positive distance from the border."""
    if np.ndim(width := as_scale(window, option("window"), allow_zero=False)):
        raise ValueError(option("window") + " must be one number. For several, use compare.")
    return float(width)
