"""The calls for one border. `analyze` is `estimate`, with one more method."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import call
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from georddjax._support.compiler import own_settings
from georddjax._support.messages import Note, Notes, length, message_of, option, rounded
from georddjax.checks.along import cliff_table, gaps_to_units
from georddjax.checks.falsification import sweeps
from georddjax.checks.multiple import event_study
from georddjax.checks.outliers import ByMethod, odd_values, outlier_notes, steering_note
from georddjax.design.design import Design
from georddjax.gp.model import BorderModel
from georddjax.identified import NotIdentified
from georddjax.kernels import Kernel
from georddjax.methods.method import WEAK_F, OwnEstimands, attempt, own_weightings, sentinel_table
from georddjax.methods.rischard.method import Rischard
from georddjax.methods.rischard.routes import shared_out
from georddjax.methods.rischard.sample import ModelOptions, RoutedSample
from georddjax.methods.robust import Headline, Robust
from georddjax.options import Options, Rules, picked
from georddjax.robust.arguments import RobustPrior, changed_factors
from georddjax.sample.choosing import choose
from georddjax.sample.sample import Sample
from georddjax.workflows.one_border.analysis import Analysed, Analysis
from georddjax.workflows.one_border.estimate import Estimate

WHY_THEY_DISAGREE = (
    "The method of Rischard et al. takes one fitted model for the truth and extrapolates each "
    "side flat, so a slope across the border, or structure that the fit took for noise, can pass "
    "for a jump or hide one. Report the robust estimate."
)


def estimate(
    design: Design,
    outcome: Hashable,
    covariates: Sequence[Hashable] | None = None,
    window: float | None = None,
    *,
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
    level: float = 0.95,
    drop_missing: bool = False,
    rules: Rules = None,
    prior: RobustPrior | None = None,
    estimand: str = "density",
    progress: bool | None = None,
) -> Estimate:
    """The jump in an outcome at a border: the robust estimate, with its interval and p-value.

    Nothing is fitted, and the time is linear in the units. It computes in float64, whatever JAX's
    setting, and reports in the user's units.

    Args:
        design: From `Design.from_regions`, `Design.from_border` or `Design.from_distance`.
        outcome: The column of the outcome.
        covariates: Columns to adjust for. Text, boolean and categorical columns become one
            indicator for each level, and numbers are standardised.
        window: Keep only the units within this distance of the border, in the map's unit of
            length, which is the metre if the map had to be projected, or in that of a distance
            column. None keeps all.
        weights: A column of precision weights, such as the number of observations behind a mean.
        fuzzy: A column of uptake, if the border only shifts who is treated, or how much. `robust`
            is then the effect of one unit of uptake.
        cluster: A column of groups, such as villages, whose units share a shock; or two columns.
        absorb: Columns of fixed effects, with any number of levels. They are categories, whatever
            their type.
        family: "binomial" for yes or no, or successes out of `trials`; "poisson" for counts.
            Effects are then differences in probability or rate, and `ratio` is their ratio.
        trials: A column of the numbers of trials. None is one for each row.
        exposure: A column of the bases of the counts, such as populations. None is 1.
        period: A column of numbers or dates. Effects are then changes in the jump, from before
            `start` to after it, and `periods` has the jump in each period.
        start: The first period under the policy.
        unit_id: A column that names the units of a panel. None is repeated cross-sections.
        level: The probability of the intervals.
        drop_missing: Leave out, and count, the rows that lack a value in a column that is used.
            Otherwise they are an error.
        rules: Switches for the rules that choose the rows, by name: `{"copies": False}` turns one
            off, and True forces it. `rules=False` turns them all off.
        prior: Factors on the scales of the robust model. Every check uses them too.
        estimand: How an effect that varies along the border is averaged. "density" is the mean
            over the units at the border, by their weights, trials or exposures.
            "inverse_variance" counts each place by its precision, which depends on the outcome's
            noise there. It is the sharper test of no effect anywhere.
        progress: Whether to show progress bars. None shows them in a terminal or a notebook.

    Example:
        >>> import georddjax as gx
        >>> sales, districts = gx.simulated_city(n=400)  # the true jump is 0.25
        >>> design = gx.Design.from_regions(sales, districts, "district", "north", "south")
        >>> result = gx.estimate(design, "log_price", ["floor_area", "kind"])
        >>> result.robust[["mean", "lower", "upper"]].round(2).to_dict()
        {'mean': 0.23, 'lower': 0.11, 'upper': 0.33}
    """
    sample = choose(design, Options.among(locals(), prior=changed_factors(prior)))
    with own_settings():
        headline = (method := Robust(level)).headline(sample, notes := Notes(sample.notes))
        notes += outlier_notes(method, sample, headline.effect)
        return _estimate(design, method, sample, headline, notes)


def _estimate(
    design: Design,
    method: Robust,
    sample: Sample,
    headline: Headline | None,
    notes: Notes,
    outliers: Sequence[Note] = (),
) -> Estimate:
    study = event_study(method, sample, notes)
    return Estimate(
        design=design,
        notes=Notes([*notes, *outliers]).shown(),
        settings=sample.settings() | {"level": method.level},
        _level=method.level,
        _method=method,
        _sample=sample,
        _headline=headline,
        _study=study,
    )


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
    options = Options.among(locals(), prior=changed_factors(prior, robust))
    own = ModelOptions(**picked(ModelOptions, locals()))
    sample, first = choose(design, options), Robust(level)
    with own_settings():
        (routed, weightings), notes = _planned(sample, own), Notes(sample.notes)
        headline = attempt(first.headline, sample, notes) if robust else None
        if isinstance(headline, NotIdentified):
            notes.warn(f"there is no robust estimate. {headline}")
            headline = None
        outliers = outlier_notes(first, sample, headline.effect) if headline else Notes()
        result = _estimate(design, first, sample, headline, notes, outliers)
        outcome_of_fit = _fitted_if_possible(result, routed, own, weightings, outliers, notes)
    settings = routed.settings() | {
        "robust": robust,
        "fitted": model is None,
        "level": level,
        "seed": seed,
    }
    settings["distance"] = (
        distance if isinstance(outcome_of_fit, str) else outcome_of_fit.method.distance
    )
    settings["n_angles"] = n_angles if placebo else 0
    shared: dict[str, Any] = vars(result) | {"notes": notes.shown(), "settings": settings}
    return Analysis(**picked(Analysis, shared), estimate=result, _outcome=outcome_of_fit)


def _planned(sample: Sample, options: ModelOptions) -> tuple[RoutedSample, dict[str, np.ndarray]]:
    """The route and the user's own estimands. Options that these data rule out are refused."""
    if sample.used_border is None:
        raise ValueError(
            "The method of Rischard et al. needs the line of the border, and a design from "
            "distances has none. Use estimate or compare, which do not."
        )
    routed = RoutedSample.of(sample, options)
    if options.placebo == "all" and not routed.route.has_likelihood_ratio:
        raise ValueError(
            option("placebo", "all") + " needs " + option("method", "exact") + ". For large data, "
            "run it on the units near the border, with " + option("window") + "."
        )
    return routed, own_weightings(
        options.estimands, sentinel_table(routed, routed.line, options.n_sentinels)
    )


def _fitted_if_possible(
    first: Estimate,
    sample: RoutedSample,
    options: ModelOptions,
    weightings: Mapping[str, np.ndarray],
    outliers: Notes,
    notes: Notes,
) -> Analysed | str:
    """The method of Rischard et al., or why it failed. Its note on `outliers` replaces those."""
    try:
        fitted = Rischard.fitted(sample, options, own := Notes(), weightings)
        method = replace(fitted, options=replace(fitted.options, mesh=None))  # not to be pickled
        steps: list[Callable[[], Any]] = [
            lambda: (
                sweeps(fitted, fitted.sample, options.n_angles) if options.placebo else (None, {})
            ),
            lambda: cliff_table(method, method.sample, options.n_sentinels),
        ]
        (placebo, missing), cliff = fitted.each(call, steps)
    except RuntimeError as error:
        if first.robust is None:
            raise
        reason = (
            "Rischard et al.'s tables (effects, cliff, tests, placebos) are missing. "
            + message_of(error)
        )
        notes += outliers
        notes.warn(reason + " The robust estimate is not affected.")
        return reason
    own.warn_of(*_on_sparse_stretches(method.sample))
    notes += [
        *own,
        *map(Note, missing.values()),
        *(_steering(first, sample, method, options) or outliers),
    ]
    notes += _cautions(first.robust, method)
    return Analysed(method, cliff, placebo)


def _on_sparse_stretches(sample: RoutedSample) -> Iterator[str]:
    for side, (gaps, limit) in gaps_to_units(sample, sample.line, sample.n_sentinels).items():
        if share := np.mean(gaps > limit):
            yield (
                f"{share:.0%} of the border has no {side} unit within "
                f"{length(limit, sample.layout.plane.unit)}. Rischard et al.'s cliff there is "
                "extrapolated, and the uniform and land estimands lean on it most."
            )


def _steering(
    first: Estimate, sample: RoutedSample, method: Rischard, options: ModelOptions
) -> Notes:
    """A warning on rows that steer either method."""
    fitted, averages = method.sample, method.averages
    weights = fitted.by_row(shared_out(averages.unit_weights, fitted.sides, fitted.split()))
    rows, values = odd_values(
        sample, [weights / x.sd if x.sd > 0 else None for x in averages.jumps]
    )
    robust = {} if first.robust is None else {Robust.name: first.robust}

    def without() -> ByMethod:
        again = {
            name: first._method.effect(sample.without_weight(rows), Notes()) for name in robust
        }
        return again | {
            method.name: Rischard.fitted(sample.take(~rows), options, Notes()).averages.late
        }

    return steering_note(values, robust | {method.name: averages.late}, without)


def _cautions(robust: pd.Series | None, method: Rischard) -> Notes:
    """On weak uptake, on a vague fit, and on methods that disagree."""
    notes, late = Notes(), method.averages.late
    if any(stage.mean**2 < WEAK_F * stage.null_sd**2 for stage in method.averages.jumps[1:]):
        notes.warn(
            "uptake does not clearly jump at the border, so the intervals of Rischard et al.'s "
            "ratios are far too narrow. Only the robust interval stays valid."
        )
    if method.sample.is_latent and late["sd"] > method.sample.y.std():
        notes.warn(
            "Rischard et al.'s differences are too vague to use. Their model explains many zeros "
            "or much overdispersion by enormous rates. Report the robust estimate."
        )
    if robust is not None and _disagree(robust, late, method.level):
        ours, theirs = (
            f"{rounded(x['mean'], x['sd'])}, p = {x['p_value']:.2g}" for x in (robust, late)
        )
        notes.add(
            f"The robust estimate ({ours}) and Rischard et al.'s inverse-variance LATE ({theirs}) "
            f"disagree. {WHY_THEY_DISAGREE}"
        )
    return notes


def _disagree(robust: pd.Series, late: pd.Series, level: float) -> bool:
    """Whether the two methods give different verdicts, or estimates far apart."""
    verdicts = {row["p_value"] < 1 - level for row in (robust, late)}
    return len(verdicts) > 1 or not robust["lower"] <= late["mean"] <= robust["upper"]
