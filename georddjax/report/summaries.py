"""What each summary says about its tables."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, length, listed, percent, rounded
from georddjax.columns.lookup import plain_id
from georddjax.gp.model import BorderModel, Model
from georddjax.identified import DENSITY
from georddjax.options import Options, as_list
from georddjax.report.scene import Scene
from georddjax.report.text import Section, parameters
from georddjax.rischard.overturn import Overturn

ROBUST, RISCHARD = "robust estimate", "method of Rischard et al."
ASSUMPTION = (
    "The method of Rischard et al. assumes that its fitted model is the truth. Where the outcome "
    "slopes across the border, and on most real data, it reports too many jumps."
)
_WEIGHTS = ("weights", "trials", "exposure")
_RATIOS = {"binomial": "an odds ratio", "poisson": "a rate ratio"}
_LABELS = ["treated", "control", "start", "until", "treatment_difference"]
_FIGURES = ["mean", "lower", "upper", "p_value", "p_holm", "first_stage", "ratio", "weight"]


def in_words(estimate: pd.Series, level: float, is_ratio: bool = False) -> str:
    """Such as "0.25 (95% interval 0.1 to 0.4, p = 0.0011)"."""
    p = estimate["p_value"]
    tested = "p < 1e-16" if p < 1e-16 else f"p = {p:.2g}"
    # A ratio's lower end may be far smaller than its sd, and must not be rounded to 0 or 1.
    mean, lower, upper = (
        rounded(x, min(estimate["sd"], x) if is_ratio else estimate["sd"])
        for x in estimate[["mean", "lower", "upper"]]
    )
    ends = f"{lower} to {upper}"
    if np.isinf(estimate["upper"]):
        ends = "unbounded" if np.isinf(estimate["lower"]) else f"from {lower} up"
    return f"{mean} ({percent(level)} interval {ends}, {tested})"


def estimand_line(settings: Mapping, subject: str = "It", where: str = "the border") -> str:
    """What the robust estimate is an average over."""
    if settings["estimand"] != DENSITY:
        return f"{subject} is an average along {where} in which noisy places count for less."
    by = " times ".join(str(x) for x in map(settings.get, _WEIGHTS) if x is not None)
    whom = "compliers" if "fuzzy" in settings else "units"
    return f"{subject} is the mean over the {whom} at {where}{by and ', weighted by ' + by}."


def border_section(
    scene: Scene,
    robust: pd.Series | None,
    first_stage: pd.Series | None,
    ratio: pd.Series | None,
    options: Options,
    window: float | None,
    level: float,
) -> Section:
    """The headline, and what was compared."""
    (treated, control), counts, lines = scene.names, np.bincount(scene.region), []
    if robust is not None:
        what = "the jump" if options.period is None else "the change in the jump"
        what = what if options.fuzzy is None else f"the effect of {options.fuzzy}"
        lines.append(f"The robust estimate of {what} is {in_words(robust, level)}.")
        lines.append(estimand_line(options.settings()))
        if np.isinf(robust["upper"]):
            zero = ", though not one of 0" if robust["p_value"] < 1 - level else ""
            lines.append(f"The first stage is weak: arbitrarily large effects fit the data{zero}.")
    if first_stage is not None:
        lines.append(f"First stage: {options.fuzzy} jumps by {in_words(first_stage, level)}.")
    if ratio is not None:
        whose = "As" if options.fuzzy is None else "The outcome's own jump as"
        lines.append(f"{whose} {_RATIOS[options.family]}: {in_words(ratio, level, is_ratio=True)}.")
    if options.period is not None:
        lines.append(
            f"Changes run from before {options.period} {plain_id(options.start)} to after."
        )
    within = (
        "" if window is None else f" within {length(window, scene.distance_unit)} of the border"
    )
    along = "" if scene.border is None else length(scene.border.length, scene.unit)
    along = along and f", along {along} of {'it' if within else 'border'}"
    if scene.border is not None and scene.identified_share < 1:
        carrying = length(scene.identified_share * scene.border.length, scene.unit)
        along += f", of which about {carrying} carry the estimate"
    lines.append(f"{counts[0]:,} treated and {counts[1]:,} control units{within}{along}.")
    title = f"Jump in {scene.outcome}: {treated} minus {control}"
    return Section(title, lines=lines + groupings(options.settings()))


def weights_section(weights: np.ndarray, distances: np.ndarray, scene: Scene) -> Section:
    """Where the weight of the robust estimate lies."""
    outward, sizes = np.argsort(abs(distances)), abs(weights)
    half = abs(distances)[outward][np.searchsorted(sizes[outward].cumsum(), sizes.sum() / 2)]
    lines = [
        f"The robust jump in {scene.outcome} is a weighted sum of the outcomes. The treated units' "
        "weights sum to 1 and the controls' to −1. Far units can have the opposite sign, which is "
        "how a trend is carried to the border.",
        f"Half of the absolute weight lies within {length(half, scene.distance_unit)} of the "
        f"border, and the heaviest unit has {sizes.max():.2g}. The figure frames the heaviest.",
    ]
    return Section("Who is compared with whom", lines=lines)


def rows_section(reasons: pd.Series) -> Section:
    """How many rows of the user's table were used, and why the others were not."""
    counts = reasons.replace("", "used").value_counts().sort_index(key=lambda x: x != "used")
    line = "The file rows.csv says what became of each. The manual explains every reason."
    return Section("Rows", counts.map("{:,}".format).rename_axis("reason").to_frame("rows"), [line])


def groupings(settings: Mapping) -> list[str]:
    """A sentence on any fixed effects, and one on any clusters."""
    absorbed, clusters = (map(str, as_list(settings.get(x))) for x in ("absorb", "cluster"))
    lines = {
        "There are fixed effects of {}.": " and ".join(absorbed),
        "Every interval and test allows for shocks by {}.": " and by ".join(clusters),
    }
    return [line.format(names) for line, names in lines.items() if names]


def effects_section(
    effects: pd.DataFrame, detectable: float, settings: Mapping, method: str
) -> Section:
    """The estimands of Rischard et al."""
    lines = [
        ASSUMPTION,
        f"Smallest effect found with 80% power: {rounded(detectable, detectable)}.",
        method,
    ]
    if "fuzzy" in settings:
        lines[1:1] = [
            f"Each row is the jump in {settings['outcome']} over that in {settings['fuzzy']}. All "
            "that follows concerns the first of these jumps alone."
        ]
    if "ratio" in effects:
        lines.insert(1, f"The model is {settings['family']}, and its scales are in logarithms.")
    title = f"Average effects by the {RISCHARD}, with {percent(settings['level'])} intervals"
    return Section(title, effects.drop(columns="null_sd"), lines)


def periods_section(periods: pd.DataFrame | None, p_value: float | None) -> Section:
    """The jump in each period, and whether it was level before the start."""
    title = "The robust jump in each period, and its change from before the start"
    if periods is None:
        return Section(title)
    hidden = periods.filter(["rows", "sd", "p_value", "reason", "change_reason"]).columns
    return Section(title, periods.drop(columns=hidden), [_pretrend_line(p_value)])


def _pretrend_line(p_value: float | None) -> str:
    if p_value is None:
        return "Too few periods before the start to test that the jump was level then."
    return f"Test that the jump was level before the start: p = {p_value:.2g}."


def density_section(density: pd.Series, level: float) -> Section:
    """Whether units heap on one side."""
    lines = [f"The log density of units jumps by {in_words(density, level)}."]
    if density["p_value"] < 1 - level:
        side = "treated" if density["mean"] > 0 else "control"
        lines.append(f"Units heap on the {side} side, so they may have chosen their side.")
    return Section("Sorting", lines=lines)


def placebo_section(placebo: pd.DataFrame | None, level: float) -> Section:
    """How many placebo borders reject."""
    lines = [
        f"Within {side}: {(p < 1 - level).sum()} of {len(p)} have p < {1 - level:.3g}."
        for side, p in ([] if placebo is None else placebo.groupby("side", sort=False)["p_value"])
    ]
    return Section(f"Placebo borders, by the {RISCHARD}", lines=lines)


def model_section(model: BorderModel, log_likelihood: float, unit: str) -> Section:
    """A model's hyperparameters."""
    plain = model if isinstance(model, Model) else vars(model)["base"]
    kind = type(plain.kernel).__name__ + ("" if plain is model else f", {type(model).__name__}")
    table = pd.DataFrame({"value": parameters(model)}).rename_axis("hyperparameter")
    return Section(
        f"The model of Rischard et al.: {kind}, lengths in {unit}",
        table,
        [f"Log likelihood {log_likelihood:,.2f}."],
    )


def estimate_sections(
    effects: pd.DataFrame,
    pooled: pd.Series | None,
    periods: pd.DataFrame | None,
    pretrend: float | None,
    settings: Mapping,
    level: float,
) -> list[Section]:
    """The headline, any event study, the borders that were estimated, and those that were not."""
    done, lead = effects[effects["reason"] == ""], pooled_lines(effects, pooled, settings, level)
    share = f"{(done['p_holm'] < 1 - level).sum()} of {counted(len(done), 'border')}"
    bar = f"p < {1 - level:.3g} after Holm's adjustment"
    lead += [estimand_line(settings, "It", "the borders")] * (pooled is not None)
    lead += [f"The robust estimate finds a jump at {share} ({bar})."]
    lead += [estimand_line(settings, "Each jump", "its border")] * (pooled is None)
    lead += groupings(settings)
    study = "The pooled change, by the time since the start"
    shown = done.filter([*_LABELS, *_FIGURES]) if len(done) else None
    return [
        Section(title(effects, settings), lines=lead),
        Section(study, periods, [] if periods is None else [_pretrend_line(pretrend)]),
        Section(f"Robust estimates, with {percent(level)} intervals", shown),
        left_out(effects),
    ]


def title(effects: pd.DataFrame, settings: Mapping) -> str:
    """What was estimated, and at how many borders."""
    what = "Changes in the jump" if "period" in settings else "Jumps"
    count = counted((effects["reason"] == "").sum(), "border")
    return f"{what} in {_outcome(settings)} at {count}: treated minus control"


def _outcome(settings: Mapping) -> str:
    base = settings.get("exposure", settings.get("trials"))
    return f"{settings['outcome']}" + ("" if base is None else f" per {base}")


def pooled_lines(
    effects: pd.DataFrame, pooled: pd.Series | None, settings: Mapping, level: float
) -> list[str]:
    """A sentence on the pooled effect, if there is one."""
    if pooled is None:
        return []
    done, where, cause = effects[effects["reason"] == ""], "", "the policy"
    if "fuzzy" in settings:
        cause = f"one unit more of {settings['fuzzy']}"
    elif "treatment" in settings:
        done = done[done["treatment_difference"] != 0]
        where, cause = f" where {settings['treatment']} differs", "one unit more of it"
    changes = f"changes {_outcome(settings)} by {in_words(pooled, level)}"
    return [f"Pooled over the {counted(len(done), 'border')}{where}, {cause} {changes}."]


def stacked_line(stacked: pd.Series, clusters: Sequence[Hashable], level: float) -> str:
    """A sentence on the stacked regression."""
    by = " and by ".join(map(str, clusters))
    errors = f"clustered by {by}" if by else "that take the units for independent"
    return (
        f"Least squares with an effect for each border, and errors {errors}, gives "
        f"{in_words(stacked, level)}. It takes any slope within the window for a jump."
    )


def left_out(effects: pd.DataFrame) -> Section:
    """The pairs without an estimate, by their reason."""
    lines = []
    for why, rows in effects[effects["reason"] != ""].groupby("reason", sort=False):
        names = [f"{a} and {b}" for a, b in zip(rows["treated"], rows["control"], strict=True)]
        lines.append(f"{names[0] if len(names) == 1 else listed(names, 40)}: " + why)
    return Section("Not estimated", lines=lines)


def rischard_section(effects: pd.DataFrame, method: str) -> Section:
    """Their estimate at each border."""
    done = effects[effects["reason"] == ""]
    shown = done.filter([*_LABELS, "mean", "sd", "p_value", "p_holm", "p_bh"])
    return Section(
        "The inverse-variance LATE by the method of Rischard et al.", shown, [ASSUMPTION, method]
    )


def overturn_line(overturn: Overturn | None, alpha: float) -> str:
    """At which hyperparameters the verdict of the test would change."""
    if overturn is None:
        return f"No hyperparameters were found at which the p-value is {alpha:.3g}."
    values = ", ".join(f"{name} {value}" for name, value in parameters(overturn.model).items())
    return (
        f"The p-value reaches {alpha:.3g} at a cost of {overturn.cost:,.2f} in log likelihood "
        f"(under about 2 is plausible), with {values}."
    )
