"""The arguments of the robust functions, their checks, and the route that they call for."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import is_traced, on_any_mesh
from georddjax._support.inputs import (
    MIN_UNITS,
    as_array,
    as_scale,
    cast,
    check_finite,
    check_probability,
    check_shape,
    default,
    known,
    weights_that_count,
)
from georddjax._support.messages import option
from georddjax._support.pytree import Pytree
from georddjax.families import family_named
from georddjax.gp.units import (
    OptionalRows,
    Units,
    check_outcomes,
    check_regions,
    covariate_count,
    dtype_of,
    known_weights,
)
from georddjax.identified import (
    DENSITY,
    INVERSE_VARIANCE,
    NotIdentified,
    check_covariates,
    checked_estimand,
)

EXACT_CELLS = 512  # up to this many places, their covariance is inverted exactly
MOST_COLUMNS = 256  # with more places, up to this many clusters are integrated out exactly


class RobustPrior(Pytree):
    """Factors on the robust model's own scales. At 1 they give the default estimate.

    Differentiate by it to see how much an estimate leans on each.

    Attributes:
        roughness: On the sd of the rough surface, whose whole prior it scales.
        reach: On the lengthscales of that surface.
        bend: On the sd of every curve by which the outcome may climb or bend near the border.
        sharpness: On how quickly those curves turn: at 2, each is half as wide.
    """

    roughness: jax.typing.ArrayLike = 1.0
    reach: jax.typing.ArrayLike = 1.0
    bend: jax.typing.ArrayLike = 1.0
    sharpness: jax.typing.ArrayLike = 1.0

    def __post_init__(self) -> None:
        # `grad` refuses whole numbers.
        self._set(**{name: float(x) for name, x in vars(self).items() if type(x) is int})


def checked_prior(prior: RobustPrior | None, dtype: jax.typing.DTypeLike) -> RobustPrior:
    """Positive numbers in one type. None is the default."""
    prior = RobustPrior() if prior is None else prior
    if not isinstance(prior, RobustPrior):
        raise TypeError(
            f"prior must be a georddjax.RobustPrior, but has the type {type(prior).__name__}."
        )
    for name, factor in vars(prior).items():
        check_shape(as_scale(factor, f"prior.{name}", allow_zero=False), f"prior.{name}")
    return cast(prior, dtype)


def changed_factors(prior: RobustPrior | None, is_used: bool = True) -> dict[str, float]:
    """Those that are not 1, as plain numbers. There must be none unless the prior `is_used`."""
    factors = vars(checked_prior(prior, float))
    if any(known(factor) is None for factor in factors.values()):
        raise TypeError(
            "A call that takes tables cannot be traced. To differentiate by the prior, pass it to "
            "robust_late, with the arguments that estimate(...).arrays() gives."
        )
    changed = {name: float(factor) for name, factor in factors.items() if factor != 1}
    if changed and not is_used:
        raise ValueError(
            option("prior") + " belongs to the method 'robust'. Add that, or leave it out."
        )
    return changed


class Inversion(IntEnum):
    """The route: how the covariance of the cells is inverted.

    It depends on the units that count and never on an array's shape, so padding changes no result.
    """

    EXACT = 0
    NEIGHBOURS = 1
    NEIGHBOURS_AND_CLUSTER = 2  # each tile is also conditioned on its clusters' means


class Grouped(Units):
    """`Units` from a table with very many fixed effects, or with two ways of clustering.

    Attributes:
        leverage: (n,) or None. If the columns are net of fixed effects, each unit's part in the
            degrees of freedom that those used.
        second_clusters: (n,) ids or None, beside the ids in `clusters`, of which there are more.
        second_loading: (n,) or None. The sd of their shocks, over that of the others'.
    """

    leverage: OptionalRows = default(None)
    second_clusters: OptionalRows = default(None)
    second_loading: OptionalRows = default(None)


class Reweighted(Grouped):
    """`Grouped` units whose `weights` are precisions that were estimated.

    Attributes:
        estimand_weights: (n,) the user's own weights, by which the jumps are averaged.
    """

    estimand_weights: OptionalRows = default(None)


class Clusters(Pytree):
    """The cluster of each unit of both sides."""

    numbers: Array | np.ndarray  # (n,) from 0
    count: int = field(metadata={"static": True})  # above all the numbers
    # Traced ids cannot be counted in advance, and `count` is then that of the units.
    is_counted: bool = field(default=True, metadata={"static": True})
    second: "Clusters | None" = None  # another way of clustering the units, with fewer clusters


class Sides(Pytree):
    """The checked arguments of every robust function. Treated first, or one region."""

    units: Sequence[Units]
    distances: Sequence[Array]
    prior: RobustPrior
    clusters: Clusters | None  # if they came as ids, and so are not among the `units`
    has_family: Array | np.bool  # whether the outcomes are shares or rates
    route: Inversion | None = field(metadata={"static": True})  # None if traced values decide it
    estimand: str = field(metadata={"static": True, "formerly": INVERSE_VARIANCE})


def checked_sides(
    treated: Units,
    control: Units,
    distances: Sequence[ArrayLike],
    prior: RobustPrior | None = None,
    family: str | None = None,
    estimand: str = DENSITY,
) -> Sides:
    """The two sides in one type, once they are known to carry an estimate."""
    sides = checked_regions({"treated": treated, "control": control}, prior, family, estimand)
    units, far = sides.units, _pair(distances, "distances", sides.units)
    rows = [*map(_checked_rows, ("treated", "control"), units, far)]
    if rows[0] is not None and rows[1] is not None:
        _check_covariates(units, [rows[0], rows[1]])
    if family is not None and getattr(treated, "leverage", None) is None:
        _check_range(units, family)
    return sides.replace(distances=cast(far, units[0].y.dtype))


def checked_regions(
    named: Mapping[str, Units], prior: RobustPrior | None, family: str | None, estimand: str
) -> Sides:
    """The regions, with any clusters that came as ids apart from them. All distances are 1."""
    clusters = _clusters_of([units for units in named.values() if isinstance(units, Units)])
    if clusters is not None:
        apart = dict.fromkeys(["clusters", *["second_clusters"] * (clusters.second is not None)])
        named = {name: units.replace(**apart) for name, units in named.items()}
    check_regions(named)
    regions = cast([*named.values()], dtype := dtype_of([*named.values()]))
    return Sides(
        units=regions,
        distances=cast([np.ones(len(units.y)) for units in regions], dtype),
        prior=checked_prior(prior, dtype),
        clusters=clusters,
        has_family=is_family(family),
        route=_known_route(regions, clusters),
        estimand=checked_estimand(estimand),
    )


def is_family(family: str | None) -> np.bool:
    """Whether a family is named. Raises a ValueError for an unknown one."""
    return np.bool(family is not None and family_named(family) is not None)


def checked_level(level: ArrayLike, sides: Sides) -> Array:
    """The probability of an interval, in the sides' type."""
    check_probability(level, "level")
    check_shape(level, "level")
    return cast(level, sides.units[0].y.dtype)


def checked_uptake(uptake: Sequence[ArrayLike], sides: Sides) -> Array | np.ndarray:
    """(n,) both sides' uptake, which must vary."""
    values, rows = checked_pair(uptake, "uptake", sides), _all_counted_rows(sides)
    if rows is not None and known(values) is not None and not np.ptp(values[rows]):
        raise NotIdentified(
            "uptake is constant, so the border does not shift it. Check the column."
        )
    return values


def checked_pair(given: Sequence[ArrayLike], name: str, sides: Sides) -> Array | np.ndarray:
    """(n,) a value for each unit, in the sides' type. Those that count must be finite."""
    pair = cast(_pair(given, name, sides.units), sides.units[0].y.dtype)
    values = on_any_mesh(jnp.concatenate, pair) if is_traced(pair) else np.concatenate(pair)
    if (rows := _all_counted_rows(sides)) is not None:
        check_finite(values, name, rows)
    return values


def _all_counted_rows(sides: Sides) -> np.ndarray | None:
    rows = [x for x in map(_counted_rows, sides.units) if x is not None]
    return np.concatenate(rows) if len(rows) == len(sides.units) else None


def _check_range(sides: Sequence[Units], family: str) -> None:
    """The outcomes may be changes in shares or rates, and so negative."""
    sizes = [units.replace(y=abs(y)) for units in sides if (y := known(units.y)) is not None]
    check_outcomes(sizes if len(sizes) == len(sides) else [], family)


def _pair(given: Sequence[ArrayLike], name: str, sides: Sequence[Units]) -> list[Array]:
    if not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(
            f"{name} must be a pair of arrays: one for the treated units, and one for the controls."
        )
    arrays = [as_array(values, name) for values in given]
    for values, side, units in zip(arrays, ("treated", "control"), sides, strict=True):
        check_shape(values, f"{name} of the {side} units", len(units.y))
    return arrays


def _checked_rows(name: str, units: Units, distances: Array) -> np.ndarray | None:
    """Check one side. Returns the rows that count, if they are known."""
    label = f"distances of the {name} units"
    rows = _counted_rows(units)
    count = len(units.y) if rows is None else rows.sum()
    if count < MIN_UNITS:
        raise NotIdentified(
            f"Too few units: the robust estimate needs at least {MIN_UNITS} on each side, and the "
            f"{name} side has {count}. Add data or choose a larger region."
        )
    values, coords = known(distances), known(units.coords)
    if rows is None or values is None:
        return rows
    check_finite(values, label, rows)
    if np.any(values[rows] < 0):
        raise ValueError(
            f"The {label} are negative in {np.sum(values[rows] < 0)} rows. Distances have no sign "
            "here: pass abs() of signed ones."
        )
    one_place = coords is not None and not np.ptp(coords[rows], axis=0).any()
    if one_place or np.ptp(values[rows].astype(float)) <= 1e-7 * values[rows].max():
        raise NotIdentified(
            f"All {name} units lie at one distance from the border ({values[rows][0]:.4g}), so a "
            "jump cannot be told from a slope. Add units at other distances."
        )
    return rows


def _check_covariates(sides: Sequence[Units], rows: Sequence[np.ndarray]) -> None:
    if not covariate_count(sides[0]) or any(known(units.covariates) is None for units in sides):
        return
    columns = np.vstack([units.covariates for units in sides])[np.concatenate(rows)].astype(float)
    check_covariates(columns, np.repeat([True, False], [kept.sum() for kept in rows]))


def _clusters_of(sides: Sequence[Units]) -> Clusters | None:
    """The sides' clusters, if they are given as ids. A unit of weight 0 may have any id."""
    if not any(np.ndim(units.clusters) == 1 for units in sides):
        return None
    for units in sides:
        check_shape(units.clusters, "clusters, as ids on both sides,", len(units.y))
    first = _numbered(sides, [units.clusters for units in sides])
    others = [getattr(units, "second_clusters", None) for units in sides]
    return first if others[0] is None else first.replace(second=_numbered(sides, others))


def _numbered(sides: Sequence[Units], given: Sequence) -> Clusters:
    if any(known(ids) is None for ids in given):
        ids = on_any_mesh(jnp.concatenate, given)
        return Clusters(jnp.unique(ids, return_inverse=True, size=len(ids))[1], len(ids), False)
    for units, ids in zip(sides, given, strict=True):
        if (weights := known_weights(units)) is not None:
            check_finite(ids, "clusters", weights > 0)
    names, numbers = np.unique(np.concatenate(given), return_inverse=True)
    # The count is part of a posterior's structure, which exported programs expect to find.
    step = 2 ** max(3, len(names).bit_length() - 2)
    return Clusters(numbers.astype(np.int32), step * -(-len(names) // step))


def _counted_rows(units: Units) -> np.ndarray | None:
    """The rows that count, if that is known."""
    weights = known_weights(units)
    return None if weights is None else weights_that_count(weights)


def _known_route(regions: Sequence[Units], clusters: Clusters | None) -> Inversion | None:
    """The route, unless traced values decide it."""
    if sum(len(units.y) for units in regions) <= EXACT_CELLS:
        return Inversion.EXACT
    places = 0
    counted: list[np.ndarray] = []
    for units in regions:
        if (rows := _counted_rows(units)) is None or (coords := known(units.coords)) is None:
            return None
        places, counted = places + _enough_places(coords[rows]), [*counted, rows]
    if places <= EXACT_CELLS:
        return Inversion.EXACT
    if clusters is None or clusters.count <= MOST_COLUMNS:
        return Inversion.NEIGHBOURS
    if (numbers := known(clusters.numbers)) is None:
        return None
    many = np.count_nonzero(np.bincount(numbers[np.concatenate(counted)])) > MOST_COLUMNS
    return Inversion.NEIGHBOURS_AND_CLUSTER if many else Inversion.NEIGHBOURS


def _enough_places(coords: np.ndarray) -> int:
    """The number of places, or any part of it that is too many for the exact route."""
    some = len(np.unique(coords[:: 1 + len(coords) // (4 * EXACT_CELLS)], axis=0))
    return some if some > EXACT_CELLS else len(np.unique(coords, axis=0))
