"""Every border between adjacent regions, from one fit."""

from collections.abc import Hashable, Sequence

import geopandas as gpd
from jax.sharding import Mesh

from georddjax._support.devices import own_settings
from georddjax.analysis.borders.pairs import pairs_table, with_robust_holm
from georddjax.analysis.borders.results import BorderAnalysis
from georddjax.analysis.fitting import settle_model
from georddjax.analysis.models import side_models
from georddjax.analysis.options import Options
from georddjax.analysis.sample import RoutedSample
from georddjax.design.layers import overlay
from georddjax.design.roles import Roles, as_list
from georddjax.estimation.borders.pairs import adjacent, robust_jumps
from georddjax.estimation.borders.pooling import pool, region_doses
from georddjax.estimation.sample import region_sample
from georddjax.gp.model import BorderModel, require_plain
from georddjax.kernels import Kernel


def analyze_borders(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    outcome: Hashable,
    covariates: Sequence[Hashable] | None = None,
    *,
    weights: Hashable = None,
    treatment: Hashable = None,
    cluster: Hashable = None,
    robust: bool = True,
    kernel: str | type | Kernel = "matern12",
    trend: bool = False,
    model: BorderModel | None = None,
    method: str = "auto",
    mesh: Mesh | None = None,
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
    options = Options(
        kernel=kernel, trend=trend, model=model, method=method, mesh=mesh, n_sentinels=n_sentinels,
        level=level, progress=progress,
    )  # fmt: skip
    roles = Roles(
        outcome, tuple(as_list(covariates)), weights, cluster=cluster, drop_missing=drop_missing
    )
    if model is not None:
        require_plain(model, "analyze_borders")
    notes: list[str] = []
    found = overlay(points, regions, region_id, None, planar, notes)
    sample = RoutedSample.of(region_sample(found, roles, notes), options)
    lines, pooled = adjacent(sample, tolerance), None
    settings = sample.settings() | {"robust": robust, "fitted": model is None, "level": level}
    if treatment is not None:
        doses = region_doses(sample, regions, region_id, treatment, list(lines))
        settings["treatment"] = treatment

    with own_settings():
        settled = settle_model(sample, options, notes)
        effects = pairs_table(
            sample, side_models(settled.model)[0], found.ids, lines, level, progress
        )
        if robust:
            jumps = robust_jumps(sample, lines, level, notes, progress)
            effects = with_robust_holm(effects, jumps, level, notes)
        if treatment is not None:
            pooled, effects = pool(effects, list(lines), doses, level, notes)

    borders = gpd.GeoSeries(list(lines.values()), crs=found.plane.crs)
    borders = borders if borders.crs is None else borders.to_crs(points.crs)
    return BorderAnalysis(effects, pooled, borders, *settled, notes, settings, sample, lines)
