"""What each summary says about its tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from georddjax._support.messages import length, percent, rounded
from georddjax.columns.lookup import plain_id
from georddjax.columns.roles import Roles, as_list
from georddjax.gp.model import BorderModel, Model
from georddjax.identified import DENSITY
from georddjax.report.scene import Scene
from georddjax.report.text import Section, parameters

ROBUST, PAPERS = "robust estimate", "method of Rischard et al."
# The title of each check's table, and how to read it.
CHECKS = {
    "averages": (
        "Averages of the robust jump along the border",
        "They differ only if the jump varies. Choose one before you look at them.",
    ),
    "placebo": (
        "Placebo borders, by the robust test",
        "These are straight lines through each side, where nothing should jump.",
    ),
    "power": (
        "Power of the robust test",
        "The chance of finding each effect, and the smallest that is found 80% of the time.",
    ),
    "balance": (
        "Balance: the robust jump in each covariate",
        "Nothing that was fixed before the policy should jump.",
    ),
    "stacked_balance": (
        "Balance: the stacked regression of each covariate",
        "Nothing that was fixed before the policy should jump with the treatment.",
    ),
    "donut": (
        "Donut: the robust jump without the nearest units",
        "The estimate should not move by several sds. Radii are in the unit of a window.",
    ),
    "shifted_borders": (
        "Shifted borders: the robust jump at copies of the border within each side",
        "There should be none. Distances are in the unit of a window.",
    ),
}
ASSUMPTION = (
    "The method of Rischard et al. assumes that its fitted model is the truth. Where the outcome "
    "slopes across the border, and on most real data, it reports too many jumps."
)
_WEIGHTS = ("weights", "trials", "exposure")
_RATIOS = {"binomial": "an odds ratio", "poisson": "a rate ratio"}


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
    roles: Roles,
    window: float | None,
    level: float,
) -> Section:
    """The headline, and what was compared."""
    (treated, control), counts, lines = scene.names, np.bincount(scene.region), []
    if robust is not None:
        what = "the jump" if roles.period is None else "the change in the jump"
        what = what if roles.fuzzy is None else f"the effect of {roles.fuzzy}"
        lines.append(f"The robust estimate of {what} is {in_words(robust, level)}.")
        lines.append(estimand_line(roles.settings()))
        if np.isinf(robust["upper"]):
            zero = ", though not one of 0" if robust["p_value"] < 1 - level else ""
            lines.append(f"The first stage is weak: arbitrarily large effects fit the data{zero}.")
    if first_stage is not None:
        lines.append(f"First stage: {roles.fuzzy} jumps by {in_words(first_stage, level)}.")
    if ratio is not None:
        whose = "As" if roles.fuzzy is None else "The outcome's own jump as"
        lines.append(f"{whose} {_RATIOS[roles.family]}: {in_words(ratio, level, is_ratio=True)}.")
    if roles.period is not None:
        lines.append(f"Changes run from before {roles.period} {plain_id(roles.start)} to after.")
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
    return Section(title, lines=lines + groupings(roles.settings()))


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
    """The papers' estimands."""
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
    title = f"Average effects by the {PAPERS}, with {percent(settings['level'])} intervals"
    return Section(title, effects.drop(columns="null_sd"), lines)


def periods_section(periods: pd.DataFrame | None, p_value: float | None) -> Section:
    """The jump in each period, and whether it was level before the start."""
    title = "The robust jump in each period, and its change from before the start"
    if periods is None:
        return Section(title)
    line = "Too few periods before the start to test that the jump was level then."
    if p_value is not None:
        line = f"Test that the jump was level before the start: p = {p_value:.2g}."
    return Section(title, periods.drop(columns=["rows", "sd", "p_value"]), [line])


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
    return Section(f"Placebo borders, by the {PAPERS}", lines=lines)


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
