"""The papers' estimate at every border between regions, beside the robust one."""

import numpy as np
import pandas as pd
import shapely
from scipy.stats import false_discovery_control

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted
from georddjax.analysis.cautions import WHY_THEY_DISAGREE
from georddjax.analysis.sample import RoutedSample
from georddjax.analysis.tables import effects_table, finite
from georddjax.estimation.borders.pairs import Pair, holm, usable
from georddjax.estimation.jumps import beside, jumps_table
from georddjax.estimation.sample import SIDES
from georddjax.geometry.lines import sentinels
from georddjax.geometry.stretches import averaged_over, facing
from georddjax.gp.model import Model


def pairs_table(
    sample: RoutedSample,
    model: Model,
    ids: dict[str, object],
    lines: dict[Pair, shapely.Geometry],
    level: float,
    progress: bool | None,
) -> pd.DataFrame:
    """A row for each of the `lines`, with the reason if it could not be estimated."""
    counts, count = sample.counts, sample.n_sentinels
    regions = dict(zip(np.flatnonzero(counts).tolist(), sample.split(), strict=True))
    at = {}
    for pair in usable(sample, lines):
        rows = np.isin(sample.region, pair)
        faced = facing(lines[pair], sample.coords[rows], sample.region[rows] == pair[0])
        line = averaged_over(lines[pair], faced)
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


def with_robust_holm(
    effects: pd.DataFrame, jumps: list[pd.Series | None], level: float, notes: list[str]
) -> pd.DataFrame:
    """Add the robust columns, and note where the two methods give different verdicts."""
    table = beside(effects, jumps_table(jumps), "robust_")
    table = table.astype(dict.fromkeys(table.columns.difference(effects.columns), "Float64"))
    p = table["robust_p_value"].dropna()
    table["robust_p_holm"] = pd.Series(holm(p.to_numpy(float)), p.index, "Float64")
    if differing := ((table["p_holm"] < 1 - level) != (table["robust_p_holm"] < 1 - level)).sum():
        notes.append(
            f"After Holm's adjustment, the robust estimate and the papers' method disagree at "
            f"{counted(differing, 'border')}. {WHY_THEY_DISAGREE}"
        )
    return table
