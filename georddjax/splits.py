"""Placebo borders: straight lines that halve a region's units, and a plan to sweep over them."""

import dataclasses
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import (
    MIN_UNITS,
    Values,
    as_array,
    cast,
    check_count,
    check_finite,
    check_shape,
    checked,
    known,
    working_dtype,
)
from georddjax._support.pytree import Pytree, Tree
from georddjax.identified import NotIdentified

MAX_ANGLES, MAX_SENTINELS = 3600, 2000


class Arcs(Pytree):
    """Splits grouped into arcs of neighbouring angles. −1 marks an empty slot.

    The shapes depend on the numbers of units and angles alone, unless very many units share a
    location, so that new data of the same size needs no new compilation.
    """

    cores: np.ndarray  # (arcs, 2, c): units that are treated, and control, all through the arc
    movers: np.ndarray  # (arcs, n − 2c): the other units
    members: np.ndarray  # (arcs, slots): the splits of each arc
    places: np.ndarray  # (A, 2): the arc and slot of each split
    extras: np.ndarray  # (A, 2, h): which of its arc's movers each side of a split holds


class PlaceboSplits(Pytree):
    """Ways to divide one region's units in two. Build it yourself for borders of any shape.

    Attributes:
        angles: (A,) the angle of each split, or any number that puts similar splits together.
        treated: (A, n) whether each unit is on the treated side.
        sentinels: (A, R, d) points along each placebo border.
    """

    angles: np.ndarray
    treated: np.ndarray
    sentinels: np.ndarray
    arcs: Arcs = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        angles = np.asarray(checked(self.angles, "angles", "A"), float)
        treated = np.asarray(self.treated, bool)
        check_shape(treated, "treated", len(angles), "n")
        sentinels = np.asarray(checked(self.sentinels, "sentinels", len(angles), "R", "d"), float)
        _check_both_sides(treated, angles)
        arcs = _plan_arcs(treated, angles)
        self._set(angles=angles, treated=treated, sentinels=sentinels, arcs=arcs)


def placebo_splits(
    coords: ArrayLike,
    angles: ArrayLike,
    n_sentinels: int = 100,
    *,
    weights: ArrayLike | None = None,
) -> PlaceboSplits:
    """Halve the units with a straight line at each angle.

    A line passes through the median unit, or midway between the two middle ones. Units to its
    left are treated, and units on it are controls. Its sentinels span the units' extent along it.

    Args:
        coords: (n, 2) locations.
        angles: (A,) directions in degrees, counter-clockwise from the x axis.
        n_sentinels: The number of sentinels on each line.
        weights: (n,) the units' weights, if some are 0. Those units do not move the lines.

    Example:
        >>> placebo_splits([[0, 0], [1, 3], [2, 1], [3, 2]], angles=[0, 90]).treated
        array([[False,  True, False,  True],
               [ True,  True, False, False]])
    """
    return PlaceboSplits(*halve(coords, angles, n_sentinels, weights))


def halve(
    coords: ArrayLike, angles: ArrayLike, n_sentinels: int, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles, sides and sentinels of `placebo_splits`."""
    _check_sweep(coords, angles, n_sentinels)
    coords = np.asarray(coords, float)
    counted = np.ones(len(coords), bool)
    if weights is not None:
        counted = np.asarray(checked(weights, "weights", len(coords))) > 0
    check_finite(coords, "coords", counted)
    angles = np.asarray(checked(np.atleast_1d(angles), "angles", "A"), float)
    if counted.sum() < 3:
        raise NotIdentified("A placebo sweep needs at least one angle and three units.")
    treated, sentinels = _lines(coords, counted, angles, n_sentinels, np)
    _check_both_sides(treated[:, counted], angles)
    return angles, treated, sentinels


class Lines(NamedTuple):
    """The sides and the sentinels of `PlaceboSplits`, without a plan. They may be traced."""

    treated: np.ndarray | Array
    sentinels: np.ndarray | Array


def is_planned(splits: object) -> bool:
    """Whether these are splits, and not the angles for some."""
    return hasattr(splits, "sentinels")


def by_angle(results: Tree, splits: object) -> Tree:
    """The results of a sweep, without their axis if `splits` is a single angle."""
    is_single = not is_planned(splits) and np.ndim(as_array(splits, "angles")) == 0
    return jax.tree.map(lambda x: x[0], results) if is_single else results


def lines_at(
    coords: ArrayLike, angles: ArrayLike, n_sentinels: int, weights: ArrayLike | None
) -> Lines:
    """`halve`, for arguments that may be traced. A traced line with an empty side is NaN."""
    advice = "splits must be angles in degrees, or come from georddjax.geometry.placebo_splits."
    try:
        angles = as_array(angles, "angles")
    except ValueError:
        raise TypeError(advice) from None
    if np.result_type(angles) == np.bool:
        raise TypeError(advice + " For sides of your own, build a geometry.PlaceboSplits.")
    if all(x is None or known(x) is not None for x in (coords, angles, weights)):
        return Lines(*halve(coords, angles, n_sentinels, weights)[1:])
    _check_sweep(coords, angles, n_sentinels)
    angles = checked(angles if np.ndim(angles) else angles[None], "angles", "A")
    counted = np.ones(np.shape(coords)[0], bool) if weights is None else weights != 0
    return Lines(
        *_traced_lines(*cast((coords, angles), working_dtype(coords)), counted, n_sentinels)
    )


@partial(jit, static_argnums=3)
def _traced_lines(coords: Array, angles: Array, counted: Array, count: int) -> tuple[Array, Array]:
    treated, sentinels = _lines(coords, counted, angles, count, jnp)
    is_split = jnp.any(treated & counted[None], axis=1)
    return treated, jnp.where(is_split[:, None, None], sentinels, jnp.nan)


def _check_sweep(coords: ArrayLike, angles: ArrayLike, n_sentinels: int) -> None:
    check_count(n_sentinels, "n_sentinels", most=MAX_SENTINELS)
    check_count(np.size(angles), "The number of angles", least=0, most=MAX_ANGLES)
    check_shape(coords, "coords", "n", 2)
    if np.size(angles) == 0:
        raise NotIdentified("A placebo sweep needs at least one angle and three units.")


def _lines(
    coords: Values, counted: Values, angles: Values, n_sentinels: int, xp: ModuleType
) -> tuple[Values, Values]:
    """(A, n) sides and (A, R, 2) sentinels, in NumPy or in JAX."""
    centre = xp.mean(xp.where(counted[:, None], coords, 0), axis=0, where=counted[:, None])
    points = xp.where(counted[:, None], coords - centre[None], 0)
    radians = xp.radians(angles)
    along = xp.stack([xp.cos(radians), xp.sin(radians)], axis=1)
    left = xp.stack([-along[:, 1], along[:, 0]], axis=1)
    offsets, positions = left @ points.T, along @ points.T
    middle = xp.stack([counted.sum() - 1, counted.sum()]) // 2
    ordered = xp.sort(xp.where(counted[None], offsets, xp.inf), axis=1)
    median = ordered[:, middle].mean(axis=1, keepdims=True)

    # Rounding must not decide the side of units that lie on the line, as rows of a grid do.
    margin = max(1e-9, 4 * float(xp.finfo(points.dtype).eps)) * xp.ptp(points, axis=0).max()
    in_turn = xp.cumsum(~counted) % 2 == 0  # units of weight 0 keep the halves equal
    treated = xp.where(counted[None], offsets > median + margin, in_turn[None])

    first, last = positions.min(axis=1, keepdims=True), positions.max(axis=1, keepdims=True)
    fractions = np.linspace(0, 1, n_sentinels) if n_sentinels > 1 else np.array([0.5])
    distances = first + (last - first) * fractions[None].astype(points.dtype)
    return treated, (centre[None] + median * left)[:, None] + distances[..., None] * along[:, None]


def _check_both_sides(treated: np.ndarray, angles: np.ndarray) -> None:
    one_sided = treated.all(axis=1) | ~treated.any(axis=1)
    if one_sided.any():
        raise NotIdentified(
            f"The placebo border at angle {angles[one_sided][0]:g} leaves one side without units. "
            "This happens when most units lie on one line or at one point. Leave that angle out."
        )


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def _arc_size(angles: np.ndarray) -> tuple[int, float]:
    """The most splits in an arc, and the share of the units that may change side within it.

    Longer arcs factor fewer cores but leave more to each split. At steps of 1°, 16 is fastest.
    """
    step = float(np.median(np.diff(np.sort(angles)))) if len(angles) > 1 else 0.0
    slots = min(len(angles), 16, max(1, round(16 / max(step, 0.01) ** 0.5)))
    # In a round region the share is the arc over 180°. Other shapes need some slack.
    return slots, float(np.clip(1.7 * (slots - 1) * step / 180, 0.05, 0.5))


def _plan_arcs(treated: np.ndarray, angles: np.ndarray) -> Arcs:
    """Cut the splits, in order of angle, into the longest arcs that keep a core on each side."""
    count, n = treated.shape
    if count == 0 or n < 3:
        raise NotIdentified("A placebo sweep needs at least one angle and three units.")
    smallest_side = int(min(treated.sum(axis=1).min(), (~treated).sum(axis=1).min()))
    slots, moving_share = _arc_size(angles)
    core = min(max(1, int(n * (1 - moving_share) / 2)), smallest_side)

    runs: list[list[int]] = []
    stays: list[np.ndarray] = []
    for split in np.argsort(angles, kind="stable"):
        sides = np.stack([treated[split], ~treated[split]])
        if runs and len(runs[-1]) < slots and (stays[-1] & sides).sum(axis=1).min() >= core:
            runs[-1].append(split)
            stays[-1] &= sides
        else:
            runs.append([split])
            stays.append(sides)

    arcs, moving = min(count, _round_up(len(runs), 32)), n - 2 * core
    width = min(moving, _round_up(max(n - smallest_side - core, moving // 2 + 8), 16))
    plan = Arcs(
        cores=np.zeros((arcs, 2, core), np.int32),
        movers=np.zeros((arcs, moving), np.int32),
        members=np.full((arcs, slots), -1, np.int32),
        places=np.zeros((count, 2), np.int32),
        extras=np.full((count, 2, width), -1, np.int32),
    )
    for arc, (run, stay) in enumerate(zip(runs, stays, strict=True)):
        plan.cores[arc] = [np.flatnonzero(side)[:core] for side in stay]
        plan.movers[arc] = np.setdiff1d(np.arange(n), plan.cores[arc])
        plan.members[arc, : len(run)] = run
        for slot, split in enumerate(run):
            plan.places[split] = arc, slot
            is_treated = treated[split, plan.movers[arc]]
            for side, holds in enumerate((is_treated, ~is_treated)):
                plan.extras[split, side, : holds.sum()] = np.flatnonzero(holds)
    return plan


def placebo_angles(count: int) -> np.ndarray:
    """Evenly spaced directions in degrees, none of them along an axis of the map."""
    return (np.arange(count) + 0.5) * 180 / count


def check_halves(units: int) -> None:
    """Refuse a side too small to be cut in two."""
    if units < 2 * MIN_UNITS:
        raise NotIdentified(f"It has fewer than {2 * MIN_UNITS} units.")
