"""The cliff and the six estimands, for a sample and a model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax._support.messages import Notes, length
from georddjax.design.layout import SIDES
from georddjax.geometry.estimands import ESTIMANDS, estimand, kernel_density
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units
from georddjax.rischard.averages import Effect, cliff_and_averages, late
from georddjax.rischard.bands import Band
from georddjax.rischard.cliff import Cliff
from georddjax.rischard.ratios import outcome_products, ratio_of
from georddjax.workflows.analyze.families import in_users_units
from georddjax.workflows.analyze.models import longest_lengthscale
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import effects_table, finite, times, with_interval
from georddjax.workflows.estimate.along import gaps_to_units, sentinel_table

_PROJECTED = [name for name in ESTIMANDS if name.startswith("projected")]
_FEW_UNITS = 3072


class Averages(NamedTuple):
    """The cliff and its averages, for a settled model."""

    effects: pd.DataFrame
    cliff: Cliff
    of_model: Cliff  # for a family in log odds or log rates, and otherwise the same
    slope: float  # the effect in the user's units, for one unit on the model's scale
    unit_weights: np.ndarray  # of the inverse-variance LATE, over the sample's `sides`
    jumps: list[Effect]  # in the outcome, and in any uptake

    @property
    def late(self) -> pd.Series:
        """The inverse-variance average."""
        return self.effects.loc["inverse_variance"]


def projection_distance(sample: RoutedSample, model: BorderModel, notes: Notes) -> float:
    """The lengthscale, unless that is too short to reach the units."""
    reach = np.sort(sample.distance[:: 1 + len(sample.coords) // 20_000])
    least = max(reach[min(len(reach), 10) - 1], sample.line.length / 100)
    lengthscale = longest_lengthscale(model)
    if lengthscale is not None and lengthscale >= least:
        return lengthscale
    distance = max(least, float(np.median(reach)))
    why = (
        "The kernel has no lengthscale" if lengthscale is None else "The lengthscale is very short"
    )
    notes.add(
        f"{why}, so the projected estimands reach {length(distance, sample.layout.plane.unit)} "
        "from the border. Set `distance` to change that."
    )
    return distance


def averages_of(
    sample: RoutedSample,
    model: BorderModel,
    distance: float,
    own: Mapping[str, np.ndarray],
    level: float,
) -> Averages:
    """The six estimands, of which the projected ones reach `distance`, and the user's own."""
    projected = projections(sample, distance)
    density = kernel_density(sample.units.coords, sample.sentinels)
    weightings = {"uniform": np.ones_like(density), "density": density, "inverse_variance": None}
    averaged = (sample.sentinels, projected, weightings | dict(own))
    cliff, effects, unit_weights = averages(model, sample.sides, *averaged)
    of_model, of_logs, slope = cliff, effects, 1.0
    if sample.working is not None:
        by_name = dict(zip(_PROJECTED, zip(*projected, strict=True), strict=True))
        cliff, effects, slope = in_users_units(sample, cliff, effects, averaged[2], by_name)
    jumps = [effects["inverse_variance"]]
    if sample.uptake is not None:
        effects, first_stage = per_unit_of_uptake(sample, model, averaged, effects)
        jumps.append(first_stage)
    table = effects_table(effects, level, "estimand")
    if sample.working is not None:
        logs = effects_table(of_logs, level, "estimand")[["mean", "lower", "upper"]]
        table[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(logs)
    return Averages(table.loc[[*ESTIMANDS, *own]], cliff, of_model, slope, unit_weights, jumps)


def per_unit_of_uptake(
    sample: RoutedSample, model: BorderModel, averaged: tuple, reduced: Mapping[str, Effect]
) -> tuple[dict[str, Effect], Effect]:
    """Each of the `reduced` forms over its first stage, and the inverse-variance first stage.

    The model's priors suit the outcome. So uptake loses the gap between the sides' means, which is
    added back to its jump, and what is left takes the outcome's spread.
    """
    uptake, y, treated = np.asarray(sample.uptake), sample.units.y, sample.region == 0
    gap = uptake[treated].mean() - uptake[~treated].mean()
    rest = uptake - gap * treated - uptake[~treated].mean()
    scale = max(rest.std(), 1e-6 * uptake.std()) / y.std()
    sides = [
        sample.route.for_kriging(sample.split(y=outcome), sample.sentinels)
        for outcome in (rest / scale, rest / scale + y)
    ]
    jumps = averages(model, sides[0], *averaged)[1]
    stages = {name: gap + scale * found.mean for name, found in jumps.items()}
    products = program(outcome_products)(model, [sample.sides, *sides])
    gram = np.outer([1, scale], [1, scale]) * np.asarray(products)
    spread = times(reduced["inverse_variance"], np.sqrt(max(gram[1, 1], 0) / gram[0, 0]))
    effects = {name: ratio_of(reduced[name], stages[name], gram) for name in reduced}
    return finite(effects, "the ratios"), spread.replace(mean=stages["inverse_variance"])


def projections(sample: RoutedSample, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """The points (3, m, 2) and weights (3, m) of the projected estimands, padded with weight 0."""
    options: dict = {
        "distance": distance,
        "land": sample.shapes or None,
        "resolution": sample.route.resolution,
    }
    projected = [estimand(name, sample.line, sample.coords, **options) for name in _PROJECTED]
    # Room for every unit makes the size the same for most distances, so programs are reused.
    most = max(min(len(sample.coords), _FEW_UNITS), *(len(points) for points, _ in projected))
    size = 1024 * -(-most // 1024)
    points, weights = np.zeros((len(projected), size, 2)), np.zeros((len(projected), size))
    for row, (at, weight) in enumerate(projected):
        points[row, : len(at)], weights[row, : len(at)] = at - sample.origin, weight
    return points, weights


def averages(
    model: BorderModel,
    sides: Sequence[Units],
    sentinels: np.ndarray,
    projected: tuple[np.ndarray, np.ndarray],
    weightings: Mapping[str, np.ndarray | None],
) -> tuple[Cliff, dict[str, Effect], np.ndarray]:
    """The cliff, an effect for each projection and each weighting, and the units' weights."""
    found = program(cliff_and_averages)(model, sides, sentinels, *projected)
    cliff, of_projected, unit_weights = finite(found, "the cliff")
    effects = {name: program(late, small=True)(cliff, w) for name, w in weightings.items()}
    for row, name in enumerate(_PROJECTED):
        effects[name] = jax.tree.map(lambda field, row=row: field[row], of_projected)
    return cliff, finite(effects, "an average effect"), unit_weights


def cliff_table(
    sample: RoutedSample, cliff: Cliff, band: Band, level: float, notes: Notes
) -> gpd.GeoDataFrame:
    """The cliff with its envelope and band. Notes any stretch of border far from a side's units."""
    sd = np.sqrt(np.maximum(np.diagonal(cliff.cov), 0))
    columns: dict = with_interval(cliff.mean, sd, level)
    columns |= {"band_lower": band.lower, "band_upper": band.upper}
    gaps, limits = gaps_to_units(sample, sample.line, sample.n_sentinels)
    for side, limit in zip(SIDES, limits, strict=True):
        if share := np.mean(gaps[f"nearest_{side}"] > limit):
            notes.warn(
                f"{share:.0%} of the border has no {side} unit within "
                f"{length(limit, sample.layout.plane.unit)}. Rischard et al.'s cliff there is "
                "extrapolated, and the uniform and land estimands lean on it most."
            )
    return sentinel_table(sample, sample.line, sample.n_sentinels).assign(**columns, **gaps)
