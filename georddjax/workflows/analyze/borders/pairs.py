"""The papers' estimate at every border between regions, beside the robust one."""

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from georddjax._support.messages import counted
from georddjax.geometry.lines import sentinels
from georddjax.geometry.stretches import averaged_over, facing
from georddjax.gp.model import Model
from georddjax.workflows.analyze.cautions import WHY_THEY_DISAGREE
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import effects_table, finite, with_interval
from georddjax.workflows.borders.all_borders import Study
from georddjax.workflows.borders.pairs import too_few
from georddjax.workflows.borders.pooling import pooled
from georddjax.workflows.estimate.jumps import FIVE, beside
from georddjax.workflows.estimate.multiple import holm
from georddjax.workflows.estimate.sample import SIDES


def pairs_table(
    sample: RoutedSample, model: Model, study: Study, level: float, progress: bool | None
) -> pd.DataFrame:
    """A row for each of the study's borders, with the reason if it could not be estimated."""
    counts, names, at = sample.counts, sample.names, {}
    regions = dict(zip(np.flatnonzero(counts).tolist(), sample.split(), strict=True))
    reasons = {border.pair: too_few(border.pair, counts, names) for border in study.borders}
    for border in (x for x in study.borders if not reasons[x.pair]):
        rows = np.isin(sample.region, border.pair)
        faced = facing(border.line, sample.coords[rows], sample.region[rows] == border.pair[0])
        at[border.pair] = (
            sentinels(averaged_over(border.line, faced), sample.n_sentinels) - sample.origin
        )
    effects = finite(sample.route.late_by_pair(model, regions, at, progress), "the effects")
    row_of = {pair: row for row, pair in enumerate(reasons)}
    estimates = effects_table({row_of[pair]: x for pair, x in effects.items()}, level, "row")
    estimates["p_holm"] = holm(estimates["p_value"].to_numpy())
    estimates["p_bh"] = false_discovery_control(estimates["p_value"])
    table = pd.DataFrame(
        [[study.found.ids[names[i]] for i in pair] for pair in reasons], columns=SIDES
    )
    return table.join(estimates.astype("Float64")).assign(
        n_treated=counts[study.pairs[:, 0]],
        n_control=counts[study.pairs[:, 1]],
        length=[border.line.length for border in study.borders],
        reason=list(reasons.values()),
    )


def with_robust(
    effects: pd.DataFrame, robust: pd.DataFrame, level: float, notes: list[str]
) -> pd.DataFrame:
    """Add the robust columns, and note where the two methods give different verdicts."""
    table = beside(effects, robust, "robust_").assign(robust_p_holm=robust["p_holm"])
    table = table.astype(dict.fromkeys(table.columns.difference(effects.columns), "Float64"))
    for row in robust[(robust["reason"] != "") & (effects["reason"] == "")].itertuples():
        notes.append(
            f"Warning: there is no robust estimate for {row.treated} and {row.control}. "
            + row.reason
        )
    if differing := ((table["p_holm"] < 1 - level) != (table["robust_p_holm"] < 1 - level)).sum():
        notes.append(
            f"After Holm's adjustment, the robust estimate and the papers' method disagree at "
            f"{counted(differing, 'border')}. {WHY_THEY_DISAGREE}"
        )
    return table


def pooled_by_the_papers(
    study: Study, effects: pd.DataFrame, level: float, notes: list[str]
) -> pd.Series:
    """For want of robust estimates: from the papers' own, with their null sds."""
    jumps = effects[FIVE].to_numpy(float, na_value=np.nan)
    spread = effects["null_sd"].to_numpy(float, na_value=np.nan)
    table = pd.DataFrame(jumps, columns=FIVE).assign(**with_interval(jumps[:, 0], spread, level))
    return pooled(study.pool(np.eye(len(effects)), level), table, study.doses, notes)
