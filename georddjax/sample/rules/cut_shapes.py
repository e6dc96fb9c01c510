"""Polygons and lines that the border cuts, whose outcome mixes the two sides."""

import numpy as np
import shapely

from georddjax.geometry.offsets import minority_shares
from georddjax.sample.sample import Sample

_MOST_CUT = 0.05  # of a unit's area; less is put down to how the lines were drawn


def without_cut_shapes(sample: Sample) -> Sample:
    """Forced, it leaves out a shape however little of it is cut off."""
    if sample.whole_border is None:
        return sample
    layer, cut = sample.layout.table.geometry.iloc[sample.row], np.zeros(len(sample), bool)
    if (extended := shapely.get_dimensions(layer.to_numpy()) > 0).any():
        shares = minority_shares(sample.whole_border, sample.layout.plane.shapes(layer[extended]))
        cut[extended] = shares > (1e-6 if sample.forces("cut_shapes") else _MOST_CUT)
    if not cut.any():
        return sample
    why = f"whose shape the border cuts, {sample.first_of(cut)}: such a unit is partly treated."
    return sample.leave_out(cut, "cut_shapes", why)
