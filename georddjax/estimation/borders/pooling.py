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
from georddjax.estimation.sample import Sample
from georddjax.robust.pooled import pooled_late

_FEW_REGIONS = 8


def region_doses(
    sample: Sample,
    regions: pd.DataFrame,
    region_id: Hashable,
    name: Hashable,
    pairs: Sequence[Pair],
) -> np.ndarray:
    """The treatment of each of the sample's regions, from their rows."""
    ids = id_texts(column(regions, region_id, "region id")).to_numpy(str)
    values = column(regions, name, "treatment")
    given = np.isin(ids, sample.names) & values.notna().to_numpy()
    if lacking := [region for region in sample.names if region not in ids[given]]:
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
    treatment = by_region.first()[list(sample.names)].to_numpy()
    if not np.diff(treatment[np.array(usable(sample, pairs))]).any():
        raise ValueError(
            f"Treatment {name!r} is the same on both sides of every border that has enough units, "
            "so no jump can be its effect. Name a column that differs between neighbours."
        )
    return treatment


def pool(
    effects: pd.DataFrame,
    pairs: Sequence[Pair],
    treatment: np.ndarray,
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
    done, gaps = jumps.notna().to_numpy(), treatment[ends[:, 0]] - treatment[ends[:, 1]]
    jumps, sds = (values[done].to_numpy(float) for values in (jumps, sds))
    found = as_row(pooled_late(jumps, sds, ends[done], treatment, level=level))
    if (count := len(np.unique(ends[done]))) < _FEW_REGIONS:
        notes.append(
            f"Warning: {count} regions say little of how much regions differ for other reasons, so "
            "the pooled interval rests partly on its prior."
        )
    return found.rename("pooled"), effects.assign(treatment_difference=gaps)
