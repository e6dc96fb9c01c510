"""The cliff and the six estimands, for a sample and a model."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import jax
import numpy as np

from georddjax.border.averages import Effect, late, prepare_weights
from georddjax.border.bands import Band
from georddjax.border.cliff import Cliff, prepare_border
from georddjax.border.estimates import cliff_and_averages
from georddjax.geometry.estimands import ESTIMANDS, estimand, kernel_density
from georddjax.geometry.offsets import nearest
from georddjax.geometry.shifted import distance_to_data
from georddjax.study import modelling, tables
from georddjax.study.programs import Call, program, small_program
from georddjax.study.sample import SIDES, Sample
from georddjax.study.text import number

_PROJECTED = [name for name in ESTIMANDS if name.startswith("projected")]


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
    thinned = sample.coords[:: 1 + len(sample.is_treated) // 20_000]
    reach = np.sort(nearest(sample.design.border, thinned).distance)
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


def kriging_call(sample: Sample, model: Any, distance: float) -> Call:
    """The call that finds the cliff and the projected estimands."""
    design, coords = sample.design, sample.coords
    options: dict[str, Any] = {"distance": distance, "land": design.regions}
    options["resolution"] = None if sample.exact else 2000
    projected = [estimand(name, design.border, coords, **options) for name in _PROJECTED]
    size = 1024 * -(-max(len(points) for points, _ in projected) // 1024)
    points, weights = np.zeros((len(projected), size, 2)), np.zeros((len(projected), size))
    for row, (at, weight) in enumerate(projected):
        points[row, : len(at)], weights[row, : len(at)] = at - sample.origin, weight

    arguments = prepare_border(
        model, sample.sides[0], sample.sides[1], sample.sentinels, "sentinels"
    )
    return program(cliff_and_averages), (*arguments, points, weights)


def stand_in_cliff(sample: Sample) -> Cliff:
    """A cliff of the right shape, for which to compile ahead."""
    cov: Any = np.eye(len(sample.sentinels))
    return Cliff(cov[0], cov, cov)


def average_calls(like: Cliff) -> list[Call]:
    """`late` with and without weights, to compile ahead."""
    return [(small_program(late), (like, weights)) for weights in (like.mean, None)]


def estimate(
    sample: Sample, kriging: Call, own: Mapping[str, Any]
) -> tuple[Cliff, dict[str, Effect]]:
    """The cliff, and an effect for each estimand."""
    krige, arguments = kriging
    cliff, averages = modelling.finite(krige(*arguments), "the cliff")

    def average(weights: Any) -> Effect:
        return modelling.finite(small_program(late)(cliff, weights), "an average effect")

    effects = {
        "uniform": average(np.ones(len(cliff.mean))),
        "density": average(kernel_density(sample.units.coords, sample.sentinels)),
        "inverse_variance": average(None),
    }
    for row, name in enumerate(_PROJECTED):
        effects[name] = jax.tree.map(lambda field, row=row: field[row], averages)
    return cliff, effects | {name: average(weights) for name, weights in own.items()}


def cliff_table(
    sample: Sample, cliff: Cliff, band: Band, level: float, notes: list[str]
) -> gpd.GeoDataFrame:
    """The cliff with its envelope and band. Notes any stretch of border far from a side's units."""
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
