"""The checks that the robust functions apply to their arguments."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.inputs import (
    MIN_UNITS,
    as_array,
    cast,
    check_finite,
    check_probability,
    check_shape,
    known,
)
from georddjax.families import family_named
from georddjax.gp.units import Units, check_outcomes, check_regions, covariate_count, dtype_of
from georddjax.identified import DENSITY, NotIdentified, check_covariates, checked_estimand
from georddjax.robust.clusters import numbered
from georddjax.robust.prior import RobustPrior, checked_prior
from georddjax.robust.routes import counted_rows, known_route
from georddjax.robust.strip import Clusters, Sides


def checked_sides(
    treated: Units,
    control: Units,
    distances: Sequence[ArrayLike],
    prior: RobustPrior | None = None,
    family: str | None = None,
    estimand: str = DENSITY,
) -> Sides:
    """The two sides in one type, once they are known to carry an estimate."""
    named, clusters = checked_regions({"treated": treated, "control": control})
    units, far = [*named.values()], _pair(distances, "distances", [*named.values()])
    rows = [_checked_rows(*side, one) for side, one in zip(named.items(), far, strict=True)]
    if rows[0] is not None and rows[1] is not None:
        _check_covariates(units, [rows[0], rows[1]])
    if family is not None and getattr(treated, "leverage", None) is None:
        _check_range(units, family)
    dtype = dtype_of(units)
    model = checked_prior(prior, dtype), clusters, is_family(family), known_route(units, clusters)
    return Sides(cast(units, dtype), cast(far, dtype), *model, checked_estimand(estimand))


def is_family(family: str | None) -> np.bool:
    """Whether a family is named. Raises a ValueError for an unknown one."""
    return np.bool(family is not None and family_named(family) is not None)


def checked_regions(named: Mapping[str, Units]) -> tuple[Mapping[str, Units], Clusters | None]:
    """The regions, and apart from them any clusters that came as ids."""
    clusters = numbered([units for units in named.values() if isinstance(units, Units)])
    if clusters is not None:
        apart = dict.fromkeys(["clusters", *["second_clusters"] * (clusters.second is not None)])
        named = {name: units.replace(**apart) for name, units in named.items()}
    check_regions(named)
    return named, clusters


def checked_level(level: ArrayLike, sides: Sides) -> Array:
    """The probability of an interval, in the sides' type."""
    check_probability(level, "level")
    check_shape(level, "level")
    return cast(level, sides.units[0].y.dtype)


def checked_uptake(uptake: Sequence[ArrayLike], sides: Sides) -> list[Array]:
    """Each side's uptake, which must vary."""
    pair = checked_pair(uptake, "uptake", sides)
    if (values := _counted_values(pair, sides)) is not None and not np.ptp(values[0][values[1]]):
        raise NotIdentified(
            "uptake is constant, so the border does not shift it. Check the column."
        )
    return pair


def checked_pair(given: Sequence[ArrayLike], name: str, sides: Sides) -> list[Array]:
    """A value for each unit of each side, in the sides' type. Those that count must be finite."""
    pair = cast(_pair(given, name, sides.units), sides.units[0].y.dtype)
    if (values := _counted_values(pair, sides)) is not None:
        check_finite(values[0], name, values[1])
    return pair


def _counted_values(pair: Sequence[Array], sides: Sides) -> tuple[np.ndarray, np.ndarray] | None:
    """Both sides' values, and which of them count, unless either is traced."""
    rows = [counted_rows(units) for units in sides.units]
    if any(x is None for x in (*rows, *map(known, pair))):
        return None
    return np.concatenate(pair), np.concatenate([np.asarray(x) for x in rows])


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
    rows = counted_rows(units)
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
