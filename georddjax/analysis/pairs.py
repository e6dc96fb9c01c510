"""The steps that find and estimate every border between regions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.stats import false_discovery_control

from georddjax._support.messages import counted, option
from georddjax.analysis.sample import SIDES, Sample
from georddjax.analysis.tables import effects_table, finite
from georddjax.design.design import MIN_UNITS
from georddjax.geometry.borders import default_tolerance, find_border
from georddjax.geometry.lines import sentinels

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
    at = {p: sentinels(lines[p], count) - sample.origin for p in usable(sample, lines)}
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
