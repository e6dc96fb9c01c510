"""The steps that find and estimate every border between regions."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.stats import false_discovery_control

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted, option
from georddjax._support.progress import progress_bar
from georddjax.analysis.robust import (
    WHY_THEY_DISAGREE,
    robust_if_possible,
    robust_jump,
    with_robust,
)
from georddjax.analysis.sample import SIDES, Sample
from georddjax.analysis.steering import steering_note, suspects
from georddjax.analysis.tables import effects_table, finite
from georddjax.geometry.borders import default_tolerance, find_border
from georddjax.geometry.lines import sentinels
from georddjax.geometry.offsets import nearest
from georddjax.geometry.stretches import inhabited
from georddjax.gp.padding import subset
from georddjax.gp.units import Units

Pair = tuple[int, int]


def adjacent(sample: Sample, tolerance: float | None) -> dict[Pair, Any]:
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


def pairs_table(
    sample: Sample,
    model: Any,
    ids: dict[str, Any],
    lines: dict[Pair, Any],
    level: float,
    progress: bool | None,
) -> pd.DataFrame:
    """A row for each of the `lines`, with the reason if it could not be estimated."""
    counts, count = sample.counts, sample.n_sentinels
    regions = dict(zip(np.flatnonzero(counts).tolist(), sample.split(), strict=True))
    at = {}
    for pair in usable(sample, lines):
        line = inhabited(lines[pair], sample.coords[np.isin(sample.region, pair)])
        at[pair] = sentinels(line, count) - sample.origin
    effects = finite(sample.route.late_by_pair(model, regions, at, progress), "the effects")
    names, pairs = sample.names, list(lines)
    estimates = effects_table({pairs.index(p): e for p, e in effects.items()}, level, "row")
    estimates["p_holm"] = holm(estimates["p_value"].to_numpy())
    estimates["p_bh"] = false_discovery_control(estimates["p_value"])

    def reason(pair: Pair) -> str:
        few = [
            f"{names[i]} has {counted(counts[i], 'unit')}" for i in pair if counts[i] < MIN_UNITS
        ]
        return f"too few units (region {' and '.join(few)}; {MIN_UNITS} are needed)" if few else ""

    table = pd.DataFrame([[ids[names[i]] for i in pair] for pair in pairs], columns=SIDES)
    return table.join(estimates.astype("Float64")).assign(
        n_treated=[counts[a] for a, _ in pairs],
        n_control=[counts[b] for _, b in pairs],
        length=[line.length for line in lines.values()],
        reason=list(map(reason, pairs)),
    )


def robust_jumps(
    sample: Sample, lines: dict[Pair, Any], level: float, notes: list[str], progress: bool | None
) -> list[pd.Series | None]:
    """The robust estimate at each of the `lines`, from that pair's units alone."""
    jumps: dict[Pair, pd.Series | None] = dict.fromkeys(lines)
    with progress_bar("Robust estimates", len(kept := usable(sample, lines)), progress) as bar:
        for a, b in kept:
            rows, names = np.isin(sample.region, (a, b)), f"{sample.names[a]} and {sample.names[b]}"
            distance = nearest(lines[a, b], sample.coords[rows]).distance
            border = subset(sample.units, rows), distance, sample.region[rows] == a
            jumps[a, b], reason = robust_if_possible(*border, level)
            if reason:
                notes.append(f"Warning: there is no robust estimate for {names}. {reason}")
            else:
                odd, label = suspects(*border), f"the robust estimate for {names}"
                without = partial(_without, label, odd, *border, level)
                notes += steering_note([sample.outcomes[rows][odd]], {label: jumps[a, b]}, without)
            bar.update()
    return list(jumps.values())


def _without(label: str, rows: np.ndarray, units: Units, *border: Any) -> dict[str, pd.Series]:
    return {label: robust_jump(units.replace(weights=units.weights * ~rows), *border)}


def with_robust_holm(
    effects: pd.DataFrame, jumps: list[pd.Series | None], level: float, notes: list[str]
) -> pd.DataFrame:
    """Add the robust columns, and note where the two methods give different verdicts."""
    table = with_robust(effects, jumps)
    table = table.astype(dict.fromkeys(table.columns.difference(effects.columns), "Float64"))
    p = table["robust_p_value"].dropna()
    table["robust_p_holm"] = pd.Series(holm(p.to_numpy(float)), p.index, "Float64")
    if differing := ((table["p_holm"] < 1 - level) != (table["robust_p_holm"] < 1 - level)).sum():
        notes.append(
            f"After Holm's adjustment, the robust estimate and the papers' method disagree at "
            f"{counted(differing, 'border')}. {WHY_THEY_DISAGREE}"
        )
    return table
