"""The robust estimate at one border, from a design to the number to report."""

from collections.abc import Hashable, Sequence

from georddjax._support.devices import own_settings
from georddjax._support.inputs import check_probability
from georddjax._support.messages import Notes, option
from georddjax.columns.roles import Roles, as_list
from georddjax.design.design import Design
from georddjax.robust.prior import RobustPrior, changed_factors
from georddjax.sample.choosing import Rules, choose
from georddjax.workflows.estimate.headline import headline
from georddjax.workflows.estimate.outliers import outlier_notes
from georddjax.workflows.estimate.periods import event_study
from georddjax.workflows.estimate.results import Estimate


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
    check_probability(level, option("level"))
    roles = Roles(
        outcome, tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing, changed_factors(prior), tuple(as_list(absorb)),
        estimand=estimand,
    )  # fmt: skip
    sample = choose(design, roles, window, rules)
    notes, settings = Notes(sample.notes), sample.settings() | {"level": level}
    with own_settings():
        found = headline(sample, level, notes)
        notes += outlier_notes(sample, found, level)
        study = event_study(sample, level, notes, progress)
    return Estimate(design, notes.shown(), settings, sample, level, found, study)
