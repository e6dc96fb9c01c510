"""The steps that pool the jumps at all borders into one effect of a region's treatment."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from georddjax._support.messages import counted, listed
from georddjax.design.columns import column, id_texts
from georddjax.design.encoding import doses
from georddjax.estimation.borders.pairs import Pair, usable
from georddjax.estimation.jumps import as_row
from georddjax.estimation.outliers import far_out, steering_note
from georddjax.estimation.sample import Sample
from georddjax.robust.pooled import pooled_late

_FEW_REGIONS, _FAR_OUT = 8, 6


def region_doses(
    sample: Sample,
    regions: pd.DataFrame,
    region_id: Hashable,
    name: Hashable,
    pairs: Sequence[Pair],
) -> pd.Series:
    """The treatment of each of the sample's regions, from their rows."""
    ids = id_texts(column(regions, region_id, "region id")).to_numpy(str)
    values = column(regions, name, "treatment")
    given = np.isin(ids, sample.names) & values.notna().to_numpy()
    needed = [sample.names[index] for index in np.unique(usable(sample, pairs))]
    if lacking := [region for region in needed if region not in ids[given]]:
        raise ValueError(
            f"Treatment {name!r} is missing for {counted(len(lacking), 'region')}: "
            f"{listed(lacking)}. Fill it in, or leave those regions out."
        )
    by_region = pd.Series(doses(values[given], "Treatment")).groupby(ids[given])
    if len(mixed := by_region.nunique().loc[lambda count: count > 1]):
        raise ValueError(
            f"Treatment {name!r} differs between the rows of region {listed(mixed.index)}. Give "
            "each region one value."
        )
    treatment = by_region.first().reindex(sample.names).rename(name)
    if not np.diff(treatment.to_numpy()[np.array(usable(sample, pairs))]).any():
        raise ValueError(
            f"Treatment {name!r} is the same on both sides of every border that has enough units, "
            "so no jump can be its effect. Name a column that differs between neighbours."
        )
    return treatment


def pool(
    effects: pd.DataFrame,
    pairs: Sequence[Pair],
    treatment: pd.Series,
    level: float,
    notes: list[str],
) -> tuple[pd.Series, pd.DataFrame]:
    """`pooled`, from the robust estimates if there are any, and `effects` with the differences."""
    ends = np.array(pairs)
    if "robust_mean" in effects:
        width = effects["robust_upper"] - effects["robust_lower"]
        jumps, sds = effects["robust_mean"], width / (2 * ndtri((1 + level) / 2))
    else:
        jumps, sds = effects["mean"], effects["null_sd"]
    done, gaps = jumps.notna().to_numpy(), -np.diff(treatment.to_numpy()[ends])[:, 0]
    if not gaps[done].any():
        raise ValueError(
            "No border where the treatment differs has a robust estimate, so there is nothing to "
            "pool. A covariate that is constant within regions is the usual cause: leave it out."
        )
    borders = jumps[done].to_numpy(float), sds[done].to_numpy(float), ends[done]
    found, regions = _pooled(*borders, treatment, level), np.unique(ends[done])
    if len(regions) < _FEW_REGIONS:
        notes.append(
            f"Warning: {len(regions)} regions say little of how much regions differ for other "
            "reasons, so the pooled interval rests partly on its prior."
        )
    doses = treatment.iloc[regions]
    odd = regions[far_out((doses - doses.median()).to_numpy(), _FAR_OUT)]
    rest = [x[~np.isin(ends[done], odd).any(axis=1)] for x in borders]
    label = "the pooled effect"
    notes += steering_note(
        [treatment.iloc[odd]],
        {label: found},
        lambda: {label: _pooled(rest[0], rest[1], rest[2], treatment, level)},
    )
    return found, effects.assign(
        treatment_difference=pd.array(gaps, "Float64") if np.isnan(gaps).any() else gaps
    )


def _pooled(
    jumps: np.ndarray, sds: np.ndarray, ends: np.ndarray, treatment: pd.Series, level: float
) -> pd.Series:
    if not len(jumps):
        raise ValueError("No border is left.")
    found = pooled_late(jumps, sds, ends, treatment.fillna(0).to_numpy(), level=level)
    return as_row(found).rename("pooled")
