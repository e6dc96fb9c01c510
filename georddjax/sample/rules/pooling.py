"""Rows whose unit is not seen both before and after the start, which join their neighbours."""

import numpy as np
import pandas as pd

from georddjax.sample.groups import group_means, has_both, numbered, offsets
from georddjax.sample.sample import Sample


def own_changes(panel: Sample, phase: np.ndarray) -> np.ndarray:
    """(n,) whether each row's unit has rows both before (`phase` −1) and after (1)."""
    return (
        np.zeros(len(panel), bool) if panel.ids is None else has_both(panel.ids, phase)[panel.ids]
    )


def groups_across(panel: Sample, phase: np.ndarray) -> np.ndarray:
    """(n,) groups that each have rows before and after. It is −1 for a row with no counterpart.

    Rows of `phase` 0 take no part. Repeated cross-sections are pooled even if the rule is off.
    """
    own = (phase != 0) & own_changes(panel, phase)
    group, loose = np.where(own, 0 if panel.ids is None else panel.ids, -1), (phase != 0) & ~own
    if loose.any() and (panel.ids is None or panel.rules.get("pooling", True)):
        rows, phase = panel.take(loose), phase[loose]
        unit = np.arange(len(rows)) if rows.ids is None else numbered(rows.ids)
        coords, distance = ((group_means(unit) @ x)[unit] for x in (rows.coords, rows.distance))
        apart = rows.region  # no patch crosses the border, and none splits a unit
        if rows.clusters is not None:
            # A cluster that lasts is kept to itself. Any other, such as a village of one survey, is
            # paired whole with its neighbours, so that no shock enters two groups.
            part = numbered(rows.clusters, rows.region)
            lasts, means = has_both(part, phase)[part], group_means(part)
            coords = np.where(lasts[:, None], coords, (means @ coords)[part])
            distance = np.where(lasts, distance, (means @ distance)[part])
            apart = np.where(lasts, 2 + part, apart)
        patch = _patches(coords, distance, phase, numbered(apart))
        group[loose] = np.where(has_both(patch, phase)[patch], group.max() + 1 + patch, -1)
    group[group >= 0] = pd.factorize(group[group >= 0])[0]
    return group


def _patches(
    coords: np.ndarray, distance: np.ndarray, phase: np.ndarray, patch: np.ndarray
) -> np.ndarray:
    """Halve each patch, across its longer axis if possible, while both halves hold both phases."""
    rounding = 1e-10 * np.abs(coords).max()
    while True:
        means, offset = group_means(patch), offsets(patch, coords)
        # The way from the border decides the axis of a square patch, and which end is which.
        outward = means @ (offset * (distance - (means @ distance)[patch]))
        outward = np.exp(1j * (np.angle(outward) + 0.3))
        longer = np.sqrt(means @ offset**2 + 1e-4 * (means @ np.abs(offset) ** 2) * outward**2)
        upper = np.zeros(len(patch), bool)
        for axis in (1j * longer, longer):
            axis = np.exp(1j * np.angle(axis)) * np.sign((axis / outward).real + 1e-300)
            above = (offset / axis[patch]).real > rounding
            viable = has_both(2 * patch + above, phase, 2 * len(axis))
            upper = np.where(viable[2 * patch] & viable[2 * patch + 1], above, upper)
        if not upper.any():
            return patch
        patch = numbered(2 * patch + upper)
