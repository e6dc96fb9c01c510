"""The method of Rischard et al. at every border, from one fit to all regions."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from georddjax._support.messages import Notes, counted
from georddjax.checks.multiple import holm
from georddjax.geometry.borders import averaged_over
from georddjax.geometry.lines import sentinels
from georddjax.methods.method import FIVE, beside, with_interval
from georddjax.methods.rischard.effects import effects_table
from georddjax.methods.rischard.fitting import Settled, settle, side_models
from georddjax.methods.rischard.method import Rischard
from georddjax.methods.rischard.routes import Route
from georddjax.methods.rischard.sample import ModelOptions, RoutedSample, finite
from georddjax.sample.derived import joined
from georddjax.sample.sample import Sample
from georddjax.workflows.borders.pairs import Study
from georddjax.workflows.borders.pooling import Pool, pooled
from georddjax.workflows.one_border.calls import WHY_THEY_DISAGREE


def fit_and_average(
    study: Study, options: ModelOptions, notes: Notes
) -> tuple[Route, Settled, pd.DataFrame]:
    """One fit, to each region's fullest side, and with it the LATE at each border."""
    samples = {row: x.sample for row, x in enumerate(study.borders) if x.sample}
    if not samples:
        raise ValueError(f"No border can be estimated. {study.borders[0].reason}")
    sides, pairs = _distinct_sides(samples)
    every = RoutedSample.of(joined(sides), options)
    fullest = pd.Series(every.counts).groupby([*every.regions]).idxmax()
    settled, _ = settle(every.take(np.isin(every.region, fullest)), options, notes)
    if every.is_latent or every.uptake is not None:  # these take more than one solve a side
        held, rows = replace(options, model=settled.model), []
        for sample in samples.values():
            own = (
                replace(sample, clusters=None, second_clusters=None)
                if every.clusters is None
                else sample
            )
            rows.append(Rischard.fitted(RoutedSample.of(own, held), held, Notes()).averages.late)
        return every.route, settled, pd.DataFrame(rows, [*samples])
    lines = (averaged_over(x.whole_border, x.faced) for x in samples.values())
    at = {
        x: sentinels(line, options.n_sentinels) - every.origin
        for x, line in zip(pairs, lines, strict=True)
    }
    model, regions = side_models(settled.model)[0], dict(enumerate(every.split()))
    lates = finite(
        every.route.late_by_pair(model, regions, at, every.options.progress), "the effects"
    )
    effects = {row: lates[pair] for row, pair in zip(samples, pairs, strict=True)}
    return every.route, settled, effects_table(effects, every.options.level, "row")


def _distinct_sides(samples: dict[int, Sample]) -> tuple[list[Sample], list[tuple[int, ...]]]:
    """A region that has the same units at several borders comes once, and so is factored once."""
    sides: dict[bytes, tuple[int, Sample]] = {}

    def position(side: Sample) -> int:
        key = b"".join(x.tobytes() for x in (side.row, side.y, side.weights))
        return sides.setdefault(key, (len(sides), side))[0]

    pairs = [tuple(position(x.take(rows)) for rows in x.masks) for x in samples.values()]
    return [side for _, side in sides.values()], pairs


def pairs_table(study: Study, estimates: pd.DataFrame) -> pd.DataFrame:
    """A row for each of the study's borders, with the reason if it could not be estimated."""
    p_values, described = estimates["p_value"].to_numpy(), study.described()
    estimates = estimates.assign(p_holm=holm(p_values), p_bh=false_discovery_control(p_values))
    table = described.iloc[:, :2].join([estimates.astype("Float64"), described.iloc[:, 2:4]])
    return table.assign(length=[x.line.length for x in study.borders], reason=described["reason"])


def with_robust(
    effects: pd.DataFrame, robust: pd.DataFrame, level: float, notes: Notes
) -> pd.DataFrame:
    """Add the robust columns, and note where the two methods give different verdicts."""
    table = beside(effects, robust, "robust_").assign(robust_p_holm=robust["p_holm"])
    table = table.astype(dict.fromkeys(table.columns.difference(effects.columns), "Float64"))
    for row in robust[(robust["reason"] != "") & (effects["reason"] == "")].itertuples():
        notes.warn(
            f"there is no robust estimate for {row.treated} and {row.control}. " + row.reason
        )
    if differing := ((table["p_holm"] < 1 - level) != (table["robust_p_holm"] < 1 - level)).sum():
        notes.add(
            f"After Holm's adjustment, the robust estimate and Rischard et al.'s disagree at "
            f"{counted(differing, 'border')}. {WHY_THEY_DISAGREE}"
        )
    return table


def pooled_without_robust(
    study: Study, effects: pd.DataFrame, level: float, notes: Notes
) -> pd.Series | None:
    """For want of robust estimates: from the LATEs, with their null sds."""
    pool = Pool.of(study, np.eye(len(effects)))
    if study.read.uptake is not None:  # each effect is already that of one unit of uptake
        pool = replace(pool, gaps=np.ones(len(effects)), is_average=True)
    elif study.doses is None and study.starts is None:
        return None
    jumps = effects[FIVE].to_numpy(float, na_value=np.nan)
    spread = effects["null_sd"].to_numpy(float, na_value=np.nan)
    table = pd.DataFrame(jumps, columns=FIVE).assign(**with_interval(jumps[:, 0], spread, level))
    return pooled(pool, table, study.doses, notes)
