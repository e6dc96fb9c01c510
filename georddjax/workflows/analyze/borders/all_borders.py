"""Every border between adjacent regions, from one fit."""

from collections.abc import Hashable, Sequence

import geopandas as gpd
from jax.sharding import Mesh

from georddjax._support.devices import own_settings
from georddjax.columns.roles import Roles, as_list
from georddjax.gp.model import BorderModel, require_plain
from georddjax.kernels import Kernel
from georddjax.workflows.analyze.borders.pairs import pairs_table, pooled_by_the_papers, with_robust
from georddjax.workflows.analyze.borders.results import BorderAnalysis
from georddjax.workflows.analyze.fitting import settle_model
from georddjax.workflows.analyze.models import side_models
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.borders.all_borders import estimates_from, read_study
from georddjax.workflows.estimate.sample import region_sample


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
    """`estimate_borders`, and beside it the papers' method, from one fit to all regions.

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
    study = read_study(points, regions, region_id, roles, treatment, tolerance, planar, notes)
    sample = RoutedSample.of(region_sample(study.found, study.variables), options)
    with own_settings():
        found = estimates_from(study, None, level, [*notes], progress) if robust else None
        notes = notes if found is None else [*found.notes]
        settled = settle_model(sample, options, notes)
        effects = pairs_table(sample, side_models(settled.model)[0], study, level, progress)
        if found is not None:
            effects, pooled = with_robust(effects, found.effects, level, notes), found.pooled
        else:
            pooled = (
                None if treatment is None else pooled_by_the_papers(study, effects, level, notes)
            )
    if treatment is not None:
        effects["treatment_difference"] = study.differences()
    settings = (
        study.settings
        | sample.settings()
        | {"robust": robust, "fitted": model is None, "level": level}
    )
    lines = {border.pair: border.line for border in study.borders}
    return BorderAnalysis(
        found, effects, pooled, study.lines(), *settled, notes, settings, sample, lines, level
    )
