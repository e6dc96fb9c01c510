"""The cliff and the six estimands, for a sample and a model."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import geopandas as gpd
import jax
import numpy as np

from georddjax._support.compiler import compiled_together, program
from georddjax._support.inputs import to_host
from georddjax._support.messages import number
from georddjax.analysis.families import in_users_units
from georddjax.analysis.hypotheses import run_tests
from georddjax.analysis.models import longest_lengthscale
from georddjax.analysis.sample import SIDES, BorderSample
from georddjax.analysis.tables import effects_table, finite, with_interval
from georddjax.border.averages import Effect, late, prepare_weights
from georddjax.border.bands import Band, simultaneous_band
from georddjax.border.cliff import Cliff
from georddjax.border.estimates import cliff_and_averages
from georddjax.border.ratios import ratios
from georddjax.geometry.estimands import ESTIMANDS, estimand, kernel_density
from georddjax.geometry.offsets import nearest
from georddjax.geometry.shifted import distance_to_data
from georddjax.gp.units import Units

_PROJECTED = [name for name in ESTIMANDS if name.startswith("projected")]
_FEW_UNITS = 3072


def own_weightings(sample: BorderSample, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the user's weights on the sentinels, calling those that are functions."""
    weightings = {}
    for name, weights in (given or {}).items():
        if name in ESTIMANDS:
            raise ValueError(f"{name!r} is a built-in estimand. Give your own another name.")
        values = weights(sample.sentinel_table()) if callable(weights) else weights
        weightings[name] = prepare_weights(values, sample.sentinels)
    return weightings


def projection_distance(sample: BorderSample, model: Any, notes: list[str]) -> float:
    """The lengthscale, unless that is too short to reach the units."""
    thinned = sample.coords[:: 1 + len(sample.coords) // 20_000]
    reach = np.sort(nearest(sample.border, thinned).distance)
    least = max(reach[min(len(reach), 10) - 1], sample.border.length / 100)
    lengthscale = longest_lengthscale(model)
    if lengthscale is not None and lengthscale >= least:
        return lengthscale
    distance = max(least, float(np.median(reach)))
    why = (
        "The kernel has no lengthscale" if lengthscale is None else "The lengthscale is very short"
    )
    notes.append(
        f"{why}, so the projected estimands reach {number(distance)} {sample.plane.unit} "
        "from the border. Set `distance` to change that."
    )
    return distance


def papers_tables(
    sample: BorderSample,
    model: Any,
    distance: float,
    own: Mapping[str, Any],
    level: float,
    seed: int,
    notes: list[str],
) -> dict[str, Any]:
    """The cliff, its averages and its tests, as fields of an `Analysis`."""
    projected, sides, departed = projections(sample, distance), sample.sides, departures(sample)
    density = kernel_density(sample.units.coords, sample.sentinels)
    weightings = {"uniform": np.ones_like(density), "density": density, "inverse_variance": None}
    averaged = (sample.sentinels, projected, weightings | dict(own))

    def compute() -> tuple[Any, ...]:
        cliff, effects, unit_weights = estimate(model, sides, *averaged)
        tests, band, detectable = run_tests(sample, model, cliff, level, seed)
        of_logs, slope = effects, 1.0
        if sample.working is not None:
            by_name = dict(zip(_PROJECTED, zip(*projected, strict=True), strict=True))
            cliff, effects, slope = in_users_units(sample, cliff, effects, averaged[2], by_name)
            band = to_host(program(_band, small=True)(seed, cliff, level))
        jumps = [effects["inverse_variance"]]
        if departed is not None:
            shortfalls = estimate(model, departed[0], *averaged)[1]
            effects = finite(ratios(model, [sides, *departed], effects, shortfalls), "the ratios")
            jumps.append((one := shortfalls["inverse_variance"]).replace(mean=1 + one.mean))
        table = effects_table(effects, level, "estimand")
        if sample.working is not None:
            logs = effects_table(of_logs, level, "estimand")[["mean", "lower", "upper"]]
            table[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(logs)
        fields = {"effects": table.loc[[*ESTIMANDS, *own]], "tests": tests, "_slope": slope}
        fields |= {"detectable_effect": slope * detectable, "_unit_weights": unit_weights}
        return cliff, band, fields | {"_papers_jumps": list(map(vars, jumps))}

    cliff, band, fields = compiled_together(compute)
    return fields | {"cliff": cliff_table(sample, cliff, band, level, notes)}


def rehearse_tables(
    sample: BorderSample, model: Any, distance: Any, own: Any, level: float, seed: int
) -> None:
    """`papers_tables` before the fit, to compile it early. For many units that would not pay."""
    if len(sample.coords) <= _FEW_UNITS:
        with suppress(ValueError):  # the starting lengthscale may be no distance to project from
            reach = float(distance or projection_distance(sample, model, []))
            papers_tables(sample, model, reach, own, level, seed, [])


def _band(seed: Any, cliff: Cliff, level: Any) -> Band:
    return simultaneous_band(jax.random.key(seed), cliff, level)


def departures(sample: BorderSample) -> list[list[Units]] | None:
    """The sides with uptake less the side as the outcome, and with the outcome added to that.

    The jump in the first is the first stage less 1.
    """
    if (uptake := sample.variables.uptake) is None:
        return None
    departed = uptake - (sample.region == 0)
    outcomes = departed - departed.mean(), departed - departed.mean() + sample.units.y
    return [sample.route.for_kriging(sample.split(y=y), sample.sentinels) for y in outcomes]


def projections(sample: BorderSample, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """The points (3, m, 2) and weights (3, m) of the projected estimands, padded with weight 0."""
    design = sample.design
    options: dict[str, Any] = {"distance": distance, "land": design.regions}
    options["resolution"] = sample.route.resolution
    projected = [estimand(name, sample.border, sample.coords, **options) for name in _PROJECTED]
    # Room for every unit makes the size the same for most distances, and so known before the fit.
    most = max(min(len(sample.coords), _FEW_UNITS), *(len(points) for points, _ in projected))
    size = 1024 * -(-most // 1024)
    points, weights = np.zeros((len(projected), size, 2)), np.zeros((len(projected), size))
    for row, (at, weight) in enumerate(projected):
        points[row, : len(at)], weights[row, : len(at)] = at - sample.origin, weight
    return points, weights


def estimate(
    model: Any, sides: Any, sentinels: np.ndarray, projected: Any, weightings: Mapping[str, Any]
) -> tuple[Cliff, dict[str, Effect], np.ndarray]:
    """The cliff, an effect for each projection and each weighting, and the units' weights."""
    found = program(cliff_and_averages)(model, sides, sentinels, *projected)
    cliff, averages, unit_weights = finite(found, "the cliff")
    effects = {name: program(late, small=True)(cliff, w) for name, w in weightings.items()}
    for row, name in enumerate(_PROJECTED):
        effects[name] = jax.tree.map(lambda field, row=row: field[row], averages)
    return cliff, finite(effects, "an average effect"), unit_weights


def cliff_table(
    sample: BorderSample, cliff: Cliff, band: Band, level: float, notes: list[str]
) -> gpd.GeoDataFrame:
    """The cliff with its envelope and band. Notes any stretch of border far from a side's units."""
    sd = np.sqrt(np.maximum(np.diagonal(cliff.cov), 0))
    columns = with_interval(cliff.mean, sd, level)
    columns |= {"band_lower": band.lower, "band_upper": band.upper}
    columns["sparse"] = np.zeros(len(sd), bool)
    for side, rows in zip(SIDES, sample.masks, strict=True):
        gaps, limit = distance_to_data(sample.units.coords[rows], sample.sentinels)
        limit = max(limit, sample.border.length / 100)
        columns[f"nearest_{side}"] = gaps
        columns["sparse"] |= gaps > limit
        if np.any(gaps > limit):
            notes.append(
                f"Warning: {np.mean(gaps > limit):.0%} of the border has no {side} unit within "
                f"{number(limit)} {sample.plane.unit}. The cliff there is extrapolated, "
                "and the uniform and land estimands lean on it most."
            )
    return sample.sentinel_table().assign(**columns)
