"""The steps that find every border between regions, and the robust jump at each."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import shapely
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import option
from georddjax._support.progress import progress_bar
from georddjax.estimation.jumps import robust_jump
from georddjax.estimation.outliers import steering_note, suspects
from georddjax.estimation.sample import AtBorder, Sample
from georddjax.geometry.borders import default_tolerance, find_border
from georddjax.geometry.offsets import nearest
from georddjax.gp.padding import subset

Pair = tuple[int, int]


def adjacent(sample: Sample, tolerance: float | None) -> dict[Pair, Geometry]:
    """The border of each pair of regions that has one."""
    shapes = sample.shapes
    reach = [default_tolerance(s, s) for s in shapes] if tolerance is None else tolerance
    near = shapely.STRtree(shapes).query(shapes, "dwithin", reach).T.tolist()
    found = {(a, b): find_border(shapes[a], shapes[b], tolerance) for a, b in sorted(near) if a < b}
    lines = {pair: line for pair, line in found.items() if line is not None}
    if not lines:
        raise ValueError(
            "No two regions share a border. If there are gaps, pass a " + option("tolerance") + "."
        )
    if not usable(sample, lines):
        raise ValueError(f"Too few units: no border has {MIN_UNITS} or more on both sides.")
    return lines


def usable(sample: Sample, pairs: Iterable[Pair]) -> list[Pair]:
    """The pairs with enough units on both sides."""
    return [pair for pair in pairs if sample.counts[list(pair)].min() >= MIN_UNITS]


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values, which control the chance of any false rejection."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def robust_jumps(
    sample: Sample,
    lines: Mapping[Pair, Geometry],
    level: float,
    notes: list[str],
    progress: bool | None,
) -> list[pd.Series | None]:
    """The robust estimate at each of the `lines`, from that pair's units alone."""
    jumps: dict[Pair, pd.Series | None] = dict.fromkeys(lines)
    with progress_bar("Robust estimates", len(kept := usable(sample, lines)), progress) as bar:
        for a, b in kept:
            rows, names = np.isin(sample.region, (a, b)), f"{sample.names[a]} and {sample.names[b]}"
            distance = nearest(lines[a, b], sample.coords[rows]).distance
            at = AtBorder(subset(sample.observed, rows), distance, sample.region[rows] == a)
            try:
                jumps[a, b] = robust_jump(at, level)
            except ValueError as reason:
                notes.append(f"Warning: there is no robust estimate for {names}. {reason}")
            else:
                odd, label = suspects(at), f"the robust estimate for {names}"
                without = partial(_without, label, at.without(odd), level)
                notes += steering_note([sample.outcomes[rows][odd]], {label: jumps[a, b]}, without)
            bar.update()
    return list(jumps.values())


def _without(label: str, at: AtBorder, level: float) -> dict[str, pd.Series]:
    return {label: robust_jump(at, level)}
