"""The cliff, the six estimands and the tests, for a sample and a model."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax.border.averages import Effect, late, prepare_weights
from georddjax.border.bands import simultaneous_band
from georddjax.border.bootstrap import bootstrap
from georddjax.border.chi2 import chi2_test, homogeneity_test
from georddjax.border.cliff import Cliff, prepare_border
from georddjax.border.estimates import cliff_and_averages
from georddjax.border.likelihood_ratio import likelihood_ratio_test
from georddjax.geometry.estimands import ESTIMANDS, estimand, kernel_density
from georddjax.geometry.shifted import distance_to_data
from georddjax.gp.model import Model
from georddjax.gp.variants import SharedSurface
from georddjax.study import modelling, tables
from georddjax.study.sample import SIDES, Sample
from georddjax.study.text import number

_LARGEST_EXACT_RATIO_TEST = 1200  # units on the smaller side; its eigenproblem is twice that


def own_weightings(sample: Sample, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the user's weights on the sentinels, calling those that are functions."""
    weightings = {}
    for name, weights in (given or {}).items():
        if name in ESTIMANDS:
            raise ValueError(f"{name!r} is a built-in estimand. Give your own another name.")
        values = weights(tables.sentinel_table(sample)) if callable(weights) else weights
        weightings[name] = prepare_weights(values, sample.sentinels)
    return weightings


def projection_distance(sample: Sample, model: Any, notes: list[str]) -> float:
    """The lengthscale, unless that is too short to reach the units."""
    reach = np.sort(np.abs(sample.signed_distances))
    least = max(reach[min(len(reach), 10) - 1], sample.design.border.length / 100)
    lengthscale = modelling.longest_lengthscale(model)
    if lengthscale is not None and lengthscale >= least:
        return lengthscale
    distance = max(least, float(np.median(reach)))
    why = (
        "The kernel has no lengthscale" if lengthscale is None else "The lengthscale is very short"
    )
    notes.append(
        f"{why}, so the projected estimands reach {number(distance)} {sample.design._plane.unit} "
        "from the border. Set `distance` to change that."
    )
    return distance


def estimate(
    sample: Sample, model: Any, distance: float, own: Mapping[str, Any]
) -> tuple[Cliff, dict[str, Effect]]:
    """The cliff, and an effect for each estimand."""
    design, coords = sample.design, sample.coords
    projected = {
        name: estimand(name, design.border, coords, distance=distance, land=design.regions)
        for name in ESTIMANDS
        if name.startswith("projected")
    }
    size = modelling.padded_size(max(len(points) for points, _ in projected.values()))
    points, weights = np.zeros((len(projected), size, 2)), np.zeros((len(projected), size))
    for row, (at, weight) in enumerate(projected.values()):
        points[row, : len(at)], weights[row, : len(at)] = at - sample.origin, weight

    arguments = prepare_border(
        model, sample.sides[0], sample.sides[1], sample.sentinels, "sentinels"
    )
    cliff, averages = modelling.finite(cliff_and_averages(*arguments, points, weights), "the cliff")

    def average(weights: Any) -> Effect:
        return modelling.finite(late(cliff, weights), "an average effect")

    effects = {
        "uniform": average(np.ones(len(cliff.mean))),
        "density": average(kernel_density(sample.units.coords, sample.sentinels)),
        "inverse_variance": average(None),
    }
    for row, name in enumerate(projected):
        effects[name] = jax.tree.map(lambda field, row=row: field[row], averages)
    return cliff, effects | {name: average(weights) for name, weights in own.items()}


def cliff_table(
    sample: Sample, cliff: Cliff, level: float, key: Any, notes: list[str]
) -> gpd.GeoDataFrame:
    """The cliff with its envelope and band. Notes any stretch of border far from a side's units."""
    band = modelling.finite(simultaneous_band(key, cliff, level), "the simultaneous band")
    sd = np.sqrt(np.maximum(np.diagonal(cliff.cov), 0))
    columns = tables.with_interval(cliff.mean, sd, level)
    columns |= {"band_lower": band.lower, "band_upper": band.upper}
    columns["sparse"] = np.zeros(len(sd), bool)
    for side, rows in zip(SIDES, sample.masks, strict=True):
        gaps, limit = distance_to_data(sample.units.coords[rows], sample.sentinels)
        limit = max(limit, sample.design.border.length / 100)
        columns[f"nearest_{side}"] = gaps
        columns["sparse"] |= gaps > limit
        if np.any(gaps > limit):
            notes.append(
                f"Warning: {np.mean(gaps > limit):.0%} of the border has no {side} unit within "
                f"{number(limit)} {sample.design._plane.unit}. The cliff there is extrapolated, "
                "and the uniform and land estimands lean on it most."
            )
    return tables.sentinel_table(sample).assign(**columns)


def tests_table(sample: Sample, model: Any, cliff: Cliff, best: Effect, key: Any) -> pd.DataFrame:
    """A row for each test that applies to the model."""
    rows: dict[str, tuple] = {
        "inverse_variance": (best.mean / best.null_sd, best.p_value, "exact"),
        "uncalibrated": (best.mean / best.sd, best.uncalibrated_p_value, "none: a pseudo p-value"),
    }

    def add(name: str, test: Any, calibration: str = "exact") -> None:
        rows[name] = (
            *modelling.finite((test.statistic, test.p_value), f"the {name} test"),
            calibration,
        )

    add("chi2", chi2_test(cliff))
    if isinstance(model, Model):
        sides = [modelling.subset(sample.units, rows) for rows in sample.masks]
        # Each side is padded on its own, since the smaller one sets the cost.
        treated, control = (modelling.padded_regions([units])[0] for units in sides)
        if min(map(np.sum, sample.masks)) <= _LARGEST_EXACT_RATIO_TEST:
            add("likelihood_ratio", likelihood_ratio_test(model, treated, control))
        else:
            simulated = bootstrap(key, model, treated, control, sample.sentinels[:1], draws=2000)
            add("likelihood_ratio", simulated.likelihood_ratio, "2,000 draws")
    constant = isinstance(model, SharedSurface) and model.effect_kernel is None
    if len(cliff.mean) > 1 and not constant:
        add("homogeneity", homogeneity_test(cliff))
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p_value", "calibration"])
    return table.astype({"statistic": float, "p_value": float}).rename_axis("test")
