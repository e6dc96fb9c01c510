"""The data of one region, and its rows of weight 0.

Such rows pad a region to a few sizes, since each new size compiles again.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from georddjax._support.inputs import (
    Converted,
    as_array,
    check_finite,
    check_shape,
    default,
    known,
    working_dtype,
)
from georddjax._support.padding import padded
from georddjax._support.pytree import Pytree, Role, Tree
from georddjax.families import family_named
from georddjax.gp.parameters import leaves_of


class Rows(Converted[ArrayLike, Any]):
    """A field that takes any array-like. Reading it is unchecked: it keeps NumPy or JAX arrays."""


class OptionalRows(Converted[ArrayLike | None, Any]):
    """The same, or None."""


class Units(Pytree):
    """The observations of one region.

    Attributes:
        coords: (n, d) locations, in a unit of length. Project longitude and latitude first.
        y: (n,) outcomes.
        covariates: (n, p) or None. Their effects are linear and the same in all regions.
        weights: (n,) or None. A unit's noise variance is `sigma_noise**2 / weight`, so the mean
            of k observations has weight k. Weight 0 removes the unit exactly. The derivative of an
            effect or a prediction by that weight is the limit from above.
        clusters: (n, c) or None: 1 where a unit belongs to a cluster, as from `jax.nn.one_hot`.
            The units of a cluster share a shock. All regions have the same c columns.
            The robust functions also take (n,) ids.
    """

    coords: Rows
    y: Rows
    covariates: OptionalRows = default(None)
    weights: OptionalRows = default(None)
    clusters: OptionalRows = default(None)

    def __post_init__(self) -> None:
        # Shapes are checked on use, since a batch of Units for `vmap` has a leading axis.
        given = {name: value for name, value in vars(self).items() if value is not None}
        self._set(**{name: as_array(value, name) for name, value in given.items()})


class Places(Units):
    """`Units` that are the means of places, followed by contrasts between the units at one place.

    A contrast has covariates and noise, but no surface, intercept or trend.

    Attributes:
        contrasts: (n,) 0 for a place. Otherwise the number of contrasts that the row stands for:
            its own, and any that are 0 in every column.
    """

    contrasts: OptionalRows = default(None)


def is_located(units: Units) -> Any:
    """(n,) whether each row lies on the surface: it is neither padding nor a contrast."""
    counted = units.weights != 0
    return counted & (units.contrasts == 0) if isinstance(units, Places) else counted


def known_weights(units: Units) -> np.ndarray | None:
    """(n,) the weights, which are 1 if there are none. None if they are being traced."""
    return np.ones(len(units.y)) if units.weights is None else known(units.weights)


def check_units(units: Units, name: str) -> None:
    """Raise an error that names what is wrong with `units`, if anything is."""
    if not isinstance(units, Units):
        raise TypeError(f"{name} must be a georddjax.Units, but is a {type(units).__name__}.")
    check_shape(units.coords, f"{name}.coords", "n", "d")
    n = len(units.coords)
    if 0 in units.coords.shape:
        raise ValueError(f"{name} has no units: its coords have shape {units.coords.shape}.")
    check_shape(units.y, f"{name}.y", n)
    if units.covariates is not None:
        check_shape(units.covariates, f"{name}.covariates", n, "p")
    if np.ndim(units.clusters) == 1:
        raise ValueError(f"{name}.clusters needs a column for each: jax.nn.one_hot(ids, count).")
    if units.clusters is not None:
        check_shape(units.clusters, f"{name}.clusters", n, "c")

    counted = None
    if units.weights is not None:
        check_shape(units.weights, f"{name}.weights", n)
        check_finite(units.weights, f"{name}.weights")
        weights = known(units.weights)
        if weights is None:
            return  # any row may be padding, which can hold anything
        if np.any(weights < 0):
            raise ValueError(f"{name}.weights must be zero or positive, but has {weights.min()}.")
        counted = weights > 0
    for field in ("coords", "y", "covariates", "clusters"):
        if getattr(units, field) is not None:
            check_finite(getattr(units, field), f"{name}.{field}", counted)


def check_regions(regions: Mapping[str, Units]) -> None:
    """Check named regions, each alone and against each other."""
    for name, units in regions.items():
        check_units(units, name)
    for what, counts in {
        "coordinates": {name: units.coords.shape[1] for name, units in regions.items()},
        "covariates": {name: covariate_count(units) for name, units in regions.items()},
        "clusters": {name: cluster_count(units) for name, units in regions.items()},
    }.items():
        if len(set(counts.values())) > 1:
            raise ValueError(f"All regions need the same number of {what}, but have {counts}.")
    if len({type(units) for units in regions.values()}) > 1:
        raise ValueError("If one region went through vecchia or merge, all must.")


def check_outcomes(regions: Sequence[Units], family: str) -> None:
    """Refuse known outcomes that the family cannot give."""
    largest = family_named(family).largest
    for index, units in enumerate(regions):
        y, sizes = known(units.y), known_weights(units)
        if y is None or sizes is None:
            continue
        if (bad := ((y < 0) | (y > largest)) & (sizes > 0)).any():
            raise ValueError(
                f"A {family} outcome lies between 0 and {largest:g}, but region {index} has "
                f"{y[bad][0]:g} in row {bad.argmax()}. Give shares or rates as y, and the trials "
                "or exposures as weights."
            )


def dtype_of(regions: Sequence[Units]) -> np.dtype:
    """The type in which to compute on these regions."""
    return working_dtype(*(array for units in regions for array in (units.coords, units.y)))


def covariate_count(units: Units) -> int:
    """The number of covariates, p."""
    return 0 if units.covariates is None else units.covariates.shape[1]


def cluster_count(units: Units) -> int:
    """The number of clusters, c."""
    return 0 if units.clusters is None else units.clusters.shape[1]


def completed(units: Units) -> Units:
    """The same units with no field left None, and zeros in the rows of weight 0."""
    n, dtype = len(units.y), units.y.dtype
    absent = [name for name in ("covariates", "clusters") if getattr(units, name) is None]
    units = units.replace(**{name: jnp.zeros((n, 0), dtype) for name in absent})
    if units.weights is None:
        return units.replace(weights=jnp.ones(n, dtype))
    active = units.weights != 0
    return units.replace(
        coords=jnp.where(active[:, None], units.coords, 0),
        y=jnp.where(active, units.y, 0),
        covariates=jnp.where(active[:, None], units.covariates, 0),
        clusters=jnp.where(active[:, None], units.clusters, 0),
    )


def pooled(regions: Sequence[Units]) -> Units:
    """The units of all regions as one, in order."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(completed, regions))


def by_part(values: Any, parts: Sequence[Any]) -> list[Any]:
    """Values over the units of all regions or blocks, cut into one piece for each."""
    ends = np.cumsum([0, *(len(part.y) for part in parts)])
    return [values[start:stop] for start, stop in pairwise(ends)]


def subset(units: Tree, rows: np.ndarray) -> Tree:
    """Some of the rows of units, or of an array over them."""
    return jax.tree.map(lambda array: array[rows], units)


def padded_size(n: int) -> int:
    """For an exact likelihood, whose cubic cost calls for finer steps than `padded_count` has."""
    step = 64 if n <= 128 else max(128, 2 ** (n.bit_length() - 5))
    return -(-n // step) * step


def shared_sizes(counts: Sequence[int], power: int, worth: int) -> list[int]:
    """Sizes to pad to. Regions share one until they waste the work of a region of `worth`."""
    sizes, shared, waste = list(map(padded_size, counts)), 0, np.inf
    for index in np.argsort(sizes)[::-1]:
        waste += shared**power - sizes[index] ** power
        if waste > worth**power:
            shared, waste = sizes[index], 0
        sizes[index] = shared
    return sizes


def padded_regions(regions: Sequence[Units]) -> list[Units]:
    """Pad regions to a few sizes, for the exact likelihood."""
    # Fitting a region of about this size takes as long as compiling for it. Loops compile slower.
    worth = 1600 if len(regions) <= 2 else 2100
    return list(map(padded, regions, shared_sizes([len(units.y) for units in regions], 3, worth)))


def unpadded(values: Tree, regions: Sequence[Units], originals: Sequence[Units]) -> Tree:
    """Arrays over the units of padded regions in order, less the padding."""
    pairs = zip(regions, originals, strict=True)
    real = np.concatenate([np.arange(len(units.y)) < len(original.y) for units, original in pairs])
    return jax.tree.map(lambda array: array[real], values)


# Derivatives by a weight of 0, as the limit from above.
#
# A row of weight 0 is masked out, which leaves no path for a derivative. So while the weights are
# being differentiated, and only then, such a row gets a weight so small that it moves no value
# beyond rounding. Its noise is then huge, which costs a Cholesky factor no accuracy.
#
# This suits only what is continuous at a weight of 0. The likelihood is not, and so neither is a
# fit.


def from_above(regions: Sequence[Units], model: object = None) -> list[Units]:
    """The same regions, with a derivative by each weight of 0.

    If the `model` has no noise, any weight above 0 counts in full, and the derivative stays 0.
    """
    has_noise = jnp.array([x.value != 0 for x in leaves_of(model) if x.role == Role.NOISE], bool)
    return [_from_above(units, has_noise.all()) for units in regions]


def could_count(units: Units) -> Array:
    """(n,) whether each row has a real place and real covariates, whatever its weight."""
    fields = (units.coords, units.covariates, units.clusters)
    return jnp.stack([_is_real(units, x) for x in fields if x is not None]).all(axis=0)


def _is_real(units: Units, values: Array) -> Array:
    """(n,) False for padding that is missing, or so large that even a tiny weight would show it."""
    sizes = jnp.abs(values.reshape(len(values), values.size // len(values))).max(axis=1, initial=0)
    counted = True if units.weights is None else units.weights != 0
    usual = jnp.where(counted, sizes, 0).max(initial=1)
    return counted | (sizes < usual / jnp.sqrt(jnp.finfo(values.dtype).eps))


def _from_above(units: Units, has_noise: Array) -> Units:
    if units.weights is None:
        return units
    weights, y = _weights_and_outcomes(units.weights, units.y, units, has_noise)
    return units.replace(weights=weights, y=y)


@jax.custom_jvp
def _weights_and_outcomes(
    weights: Array, y: Array, units: Units, has_noise: Array
) -> tuple[Array, Array]:
    return weights, y


def _weights_and_outcomes_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    weights, y, units, has_noise = primals
    if isinstance(tangents[0], SymbolicZero):
        return _weights_and_outcomes(*primals), tangents[:2]
    tiny = jnp.finfo(weights.dtype).eps ** 2 * jax.lax.stop_gradient(weights).max()
    raised = weights + jnp.where((weights == 0) & could_count(units) & has_noise, tiny, 0)
    # A site that has no outcome yet still has a derivative of every variance.
    return (raised, jnp.where(_is_real(units, y), y, 0)), tangents[:2]


_weights_and_outcomes.defjvp(_weights_and_outcomes_jvp, symbolic_zeros=True)
