"""The whole analysis of one border."""

from collections.abc import Mapping, Sequence
from typing import Any

from georddjax._support.compiler import compiled_together
from georddjax._support.devices import own_settings
from georddjax._support.inputs import as_scale, check_count, check_probability
from georddjax._support.messages import option
from georddjax.analysis import effects
from georddjax.analysis.cautions import cautions, edge_notes
from georddjax.analysis.families import settle_family
from georddjax.analysis.fitting import settle_model
from georddjax.analysis.models import starting_model
from georddjax.analysis.periods import period_fields
from georddjax.analysis.placebos import Sweep, placebo_table, plan_sweeps
from georddjax.analysis.results import Analysis
from georddjax.analysis.robust import headline
from georddjax.analysis.sample import BorderSample, border_sample
from georddjax.analysis.tables import rescaled
from georddjax.design.design import Design
from georddjax.design.variables import read_variables
from georddjax.geometry.splits import MAX_ANGLES, MAX_SENTINELS


def analyze(
    design: Design,
    outcome: Any,
    covariates: Sequence[Any] | None = None,
    placebo: bool | str = True,
    *,
    weights: Any = None,
    fuzzy: Any = None,
    cluster: Any = None,
    family: str = "normal",
    trials: Any = None,
    exposure: Any = None,
    period: Any = None,
    start: Any = None,
    unit_id: Any = None,
    robust: bool = True,
    kernel: Any = "matern12",
    surfaces: str = "independent",
    trend: bool = False,
    model: Any = None,
    method: str = "auto",
    mesh: Any = None,
    estimands: Mapping[str, Any] | None = None,
    distance: float | None = None,
    n_sentinels: int = 100,
    n_angles: int = 90,
    level: float = 0.95,
    drop_missing: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Analysis:
    """Estimate and test the jump in an outcome at a border.

    It computes in float64, whatever JAX's setting, and reports in the user's units.

    Args:
        design: From `Design.from_regions` or `Design.from_border`.
        outcome: The column of the outcome.
        covariates: Columns to adjust for. Text, boolean and categorical columns become one
            indicator for each level, and numbers are standardised.
        placebo: Whether to sweep placebo borders within each side. "all" also sweeps the χ² and
            likelihood-ratio tests.
        weights: A column of precision weights, such as the number of observations behind a mean.
        fuzzy: A column of uptake, if the border only shifts who is treated, or how much. `robust`
            and `effects` are then effects of one unit of uptake.
        cluster: A column of groups, such as villages, whose units share a shock.
        family: "binomial" for yes or no, or successes out of `trials`; "poisson" for counts.
            Effects are then differences in probability or rate, and `result.ratio` is their ratio.
        trials: A column of the numbers of trials. None is one for each row.
        exposure: A column of the bases of the counts, such as populations. None is 1.
        period: A column of numbers or dates. Effects are then changes in the jump, from before
            `start` to after it, and `result.periods` has the jump in each period.
        start: The first period under the policy.
        unit_id: A column that names the units of a panel. None is repeated cross-sections.
        robust: Whether to find `result.robust`, the estimate to report, and the robust columns of
            the checks. It uses none of the options of the model, which are for the papers' method.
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
        level: The probability of the intervals and the band.
        drop_missing: Leave out, and count, the rows that lack a value in a column that is used.
            Otherwise they are an error.
        seed: For the simultaneous band, and any simulated p-value.
        progress: Whether to show progress bars. None shows them in a terminal or a notebook.
    """
    _check_options(design, placebo, n_angles, n_sentinels, seed, level, distance)
    notes = list(design.notes)
    roles = {"fuzzy": fuzzy, "cluster": cluster, "family": family, "trials": trials}
    roles |= {"exposure": exposure, "period": period, "start": start, "unit_id": unit_id}
    columns = (outcome, covariates, weights)
    variables = read_variables(design.points, *columns, drop_missing, notes, **roles)
    sample = border_sample(design, variables, n_sentinels, method, notes)
    own = effects.own_weightings(sample, estimands)
    sweeps = plan_sweeps(sample, placebo, n_angles, seed, notes)

    def results_for(given: BorderSample, sweeps: Sequence[Sweep], notes: list[str]) -> dict:
        first = starting_model(given, kernel, trend, surfaces, model)
        settle = settle_family if variables.is_latent else settle_model
        fitted, log_likelihood, sample = compiled_together(
            lambda: settle(given, first, model is None, mesh, progress),
            lambda: placebo_table(given, sweeps, first, mesh, progress),
            lambda: effects.rehearse_tables(given, first, distance, own, level, seed),
            lambda: robust and headline(given, level, []),
        )
        normal = sample.as_normal(fitted)
        notes += edge_notes(sample, first, normal) if model is None else []
        reach = float(distance or effects.projection_distance(sample, normal, notes))
        fields = effects.papers_tables(sample, normal, reach, own, level, seed, notes)
        placebos = placebo_table(sample, sweeps, normal, mesh, progress)
        fields |= {"model": fitted, "log_likelihood": log_likelihood, "_sample": sample}
        fields |= {"placebo": rescaled(placebos, fields["_slope"]), "settings": {"distance": reach}}
        return fields | (headline(given, level, notes) if robust else {})

    with own_settings():
        fields = results_for(sample, sweeps, notes)
        notes += cautions(sample, fields, lambda rest: results_for(rest, [], []), level)
        if sample.panel is not None:
            fields |= period_fields(sample, sample.panel, level, notes, progress)
    settings = sample.settings(robust=robust, fitted=model is None, level=level, seed=seed)
    fields["settings"] = settings | fields["settings"] | {"n_angles": n_angles if placebo else 0}
    return Analysis(**fields, notes=notes)


def _check_options(
    design: Any, placebo: Any, n_angles: Any, n_sentinels: Any, seed: Any, level: Any, distance: Any
) -> None:
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions or Design.from_border.")
    if placebo not in (True, False, "all"):
        raise ValueError(f'placebo must be True, False or "all", but is {placebo!r}.')
    check_count(n_angles, option("n_angles"), most=MAX_ANGLES)
    check_count(n_sentinels, option("n_sentinels"), most=MAX_SENTINELS)
    check_count(seed, option("seed"), least=0, most=2**32 - 1)
    check_probability(level, option("level"))
    if distance is not None:
        as_scale(distance, "distance", allow_zero=False)
