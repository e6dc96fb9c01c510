"""The whole analysis of one border: the robust estimate, then the papers' method."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import pandas as pd
from jax.sharding import Mesh

from georddjax._support.devices import own_settings
from georddjax._support.messages import Notes, message_of
from georddjax.columns.roles import Roles, as_list
from georddjax.design.design import Design
from georddjax.gp.model import BorderModel
from georddjax.kernels import Kernel
from georddjax.robust.prior import RobustPrior, changed_factors
from georddjax.sample.choosing import Rules, choose
from georddjax.sample.sample import Sample
from georddjax.workflows.analyze.cautions import cautions
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.papers import Papers, Plan, plan_papers, run_papers
from georddjax.workflows.analyze.results import Analysis
from georddjax.workflows.estimate.along import OwnEstimands
from georddjax.workflows.estimate.headline import Headline, headline
from georddjax.workflows.estimate.outliers import outlier_notes
from georddjax.workflows.estimate.periods import event_study
from georddjax.workflows.estimate.results import Estimate


def analyze(
    design: Design,
    outcome: Hashable,
    covariates: Sequence[Hashable] | None = None,
    placebo: bool | str = True,
    *,
    window: float | None = None,
    weights: Hashable = None,
    fuzzy: Hashable = None,
    cluster: Hashable | Sequence[Hashable] = None,
    absorb: Sequence[Hashable] | None = None,
    family: str = "normal",
    trials: Hashable = None,
    exposure: Hashable = None,
    period: Hashable = None,
    start: Hashable = None,
    unit_id: Hashable = None,
    robust: bool = True,
    kernel: str | type | Kernel = "matern12",
    surfaces: str = "independent",
    trend: bool = False,
    model: BorderModel | None = None,
    method: str = "auto",
    mesh: Mesh | None = None,
    estimands: OwnEstimands | None = None,
    distance: float | None = None,
    n_sentinels: int = 100,
    n_angles: int = 90,
    level: float = 0.95,
    drop_missing: bool = False,
    rules: Rules = None,
    prior: RobustPrior | None = None,
    estimand: str = "density",
    seed: int = 0,
    progress: bool | None = None,
) -> Analysis:
    """`estimate`, and beside it the Gaussian process analysis of Rischard et al. (2021).

    The arguments that `estimate` takes mean the same here. If only their model's fit fails, the
    result still has the robust estimate, and a warning says why the other tables are missing.

    Args:
        placebo: Whether to sweep placebo borders within each side. "all" also sweeps the χ² and
            likelihood-ratio tests.
        robust: Whether to find `result.robust`, the estimate to report, and the robust columns of
            the checks. It uses none of the options below that set Rischard et al.'s model.
        kernel: "matern12", "matern32", "matern52" or "squared_exponential"; or any kernel, which
            then gives the starting values, in the user's units.
        surfaces: "independent" for a surface on each side with common hyperparameters;
            "separate" for each side its own; "constant_effect" for one surface and a constant
            jump; "shared_baseline" for one surface and an effect surface.
        trend: Whether to add a linear trend in the coordinates.
        model: Hyperparameters to use in place of a fit, such as an earlier `result.model`.
        method: "exact", "approximate", or "auto", which is exact up to 6,000 places a side, but
            from about 3,000 runs the likelihood-ratio test on merged cells.
        mesh: A `jax.sharding.Mesh` over which to spread the likelihood and the placebos.
        estimands: Your own averages, by name: weights on the sentinels, or a function from the
            sentinels' GeoDataFrame to such weights.
        distance: How far from the border the projected estimands reach. None is the lengthscale.
        n_sentinels: The number of points along the border.
        n_angles: The number of placebo borders on each side.
        seed: For the simultaneous band, and any simulated p-value.

    Example:
        >>> import georddjax as gx
        >>> sales, districts = gx.simulated_city(n=400)  # the true jump is 0.25
        >>> design = gx.Design.from_regions(sales, districts, "district", "north", "south")
        >>> analysis = gx.analyze(design, "log_price", ["floor_area", "kind"], placebo=False)
        >>> analysis.effects.loc[["inverse_variance", "uniform"], ["mean", "sd"]].round(2)
                          mean    sd
        estimand
        inverse_variance  0.23  0.05
        uniform           0.24  0.05
    """
    roles = Roles(
        outcome, tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing, changed_factors(prior, robust),
        tuple(as_list(absorb)), estimand=estimand,
    )  # fmt: skip
    options = Options(
        kernel=kernel, surfaces=surfaces, trend=trend, model=model, method=method, mesh=mesh,
        estimands=estimands, distance=distance, n_sentinels=n_sentinels, placebo=placebo,
        n_angles=n_angles, level=level, seed=seed, progress=progress,
    )  # fmt: skip
    sample = choose(design, roles, window, rules)
    notes, settings = Notes(sample.notes), sample.settings() | {"level": level}
    with own_settings():
        plan = plan_papers(sample, options)
        first = _headline_if_possible(sample, level, notes) if robust else None
        outliers = outlier_notes(sample, first, level) if first else Notes()
        shared = sample, level, first, event_study(sample, level, notes, progress)
        found = Estimate(design, Notes(notes + outliers).shown(), settings, *shared)
        papers = _papers_if_possible(plan, found.robust, outliers, notes)
    settings = _settings(plan, papers, robust)
    options = replace(options, estimands=None, mesh=None)  # done with, and not to be pickled
    return Analysis(design, notes.shown(), settings, *shared, found, options, robust, papers)


def _headline_if_possible(sample: Sample, level: float, notes: Notes) -> Headline | None:
    try:
        return headline(sample, level, notes)
    except ValueError as reason:
        notes.warn(f"there is no robust estimate. {reason}")
        return None


def _papers_if_possible(
    plan: Plan, robust: pd.Series | None, outliers: Notes, notes: Notes
) -> Papers | str:
    """The papers' results, or why there are none."""
    try:
        papers = run_papers(plan, own := Notes())
    except RuntimeError as error:
        if robust is None:
            raise
        reason = "Rischard et al.'s tables (effects, cliff, tests, placebos) are missing. "
        notes += outliers
        notes.warn((reason := reason + message_of(error)) + " The robust estimate is not affected.")
        return reason
    notes += own + cautions(robust, outliers, plan, papers)
    return papers


def _settings(plan: Plan, papers: Papers | str, robust: bool) -> dict[str, object]:
    options = plan.options
    return plan.sample.settings() | {
        "robust": robust,
        "fitted": options.model is None,
        "level": options.level,
        "seed": options.seed,
        "distance": papers.distance if isinstance(papers, Papers) else options.distance,
        "n_angles": options.n_angles if options.placebo else 0,
    }
