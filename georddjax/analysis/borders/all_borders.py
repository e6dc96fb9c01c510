"""Every border between adjacent regions, from one fit."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd

from georddjax._support.devices import own_settings
from georddjax._support.inputs import check_count, check_probability
from georddjax._support.messages import option
from georddjax.analysis.borders import pairs
from georddjax.analysis.borders.pooling import pooled_fields, region_doses
from georddjax.analysis.borders.results import BorderAnalysis
from georddjax.analysis.cautions import edge_notes
from georddjax.analysis.fitting import settle_model
from georddjax.analysis.models import starting_model
from georddjax.analysis.sample import region_sample
from georddjax.design.layers import overlay
from georddjax.design.variables import read_variables
from georddjax.geometry.splits import MAX_SENTINELS
from georddjax.gp.model import require_plain


def analyze_borders(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Any,
    outcome: Any,
    covariates: Sequence[Any] | None = None,
    *,
    weights: Any = None,
    treatment: Any = None,
    cluster: Any = None,
    robust: bool = True,
    kernel: Any = "matern12",
    trend: bool = False,
    model: Any = None,
    method: str = "auto",
    mesh: Any = None,
    n_sentinels: int = 100,
    level: float = 0.95,
    drop_missing: bool = False,
    tolerance: float | None = None,
    planar: bool = False,
    progress: bool | None = None,
) -> BorderAnalysis:
    """Fit one model to all regions, then estimate and test the jump at every border.

    Of each pair, the region whose id sorts first is "treated". `treatment` is a column of
    `regions`, 0 or 1 or a dose such as a school's score, whose effect is then pooled over the
    borders. The other arguments are those of `Design.from_regions` and `analyze`.
    """
    check_count(n_sentinels, option("n_sentinels"), most=MAX_SENTINELS)
    check_probability(level, option("level"))
    if model is not None:
        require_plain(model, "analyze_borders")
    notes: list[str] = []
    found = overlay(points, regions, region_id, None, planar, notes)
    variables = read_variables(
        found.points, outcome, covariates, weights, drop_missing, notes, cluster=cluster
    )
    sample = region_sample(found, variables, method, n_sentinels, notes)
    lines = pairs.adjacent(sample, tolerance)
    if treatment is not None:
        doses = region_doses(sample, regions, region_id, treatment, list(lines))

    with own_settings():
        start = starting_model(sample, kernel, trend, "independent", model)
        fitted, log_likelihood, _ = settle_model(sample, start, model is None, mesh, progress)
        notes += edge_notes(sample, start, fitted) if model is None else []
        effects = pairs.pairs_table(sample, fitted, found.ids, lines, level, progress)
        if robust:
            jumps = pairs.robust_jumps(sample, lines, level, notes, progress)
            effects = pairs.with_robust_holm(effects, jumps, level, notes)
        fields = {"effects": effects, "model": fitted, "log_likelihood": log_likelihood}
        fields["settings"] = sample.settings(robust=robust, fitted=model is None, level=level)
        if treatment is not None:
            fields |= pooled_fields(effects, list(lines), doses, level, notes)
            fields["settings"]["treatment"] = treatment

    borders = gpd.GeoSeries(list(lines.values()), crs=found.plane.crs)
    borders = borders if borders.crs is None else borders.to_crs(points.crs)
    return BorderAnalysis(**fields, borders=borders, notes=notes, _sample=sample, _lines=lines)
