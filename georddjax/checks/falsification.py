"""Checks that could falsify a jump: other variables, other units, other borders, and sorting."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax._support.inputs import check_count, checked
from georddjax._support.messages import counted, length, option, progress_bar
from georddjax.columns.dates import elapsed, holds_dates
from georddjax.columns.encoding import encode, numbers
from georddjax.columns.lookup import column, plain_values
from georddjax.design.layout import SIDES
from georddjax.geometry.falsification import checked_shifts, plots
from georddjax.gp.units import Units
from georddjax.identified import INVERSE_VARIANCE, NotIdentified
from georddjax.methods.arrays import by_side
from georddjax.methods.method import Method, Row, as_row, attempt, jumps_table
from georddjax.options import as_list
from georddjax.robust.arguments import checked_sides
from georddjax.robust.estimate import jump_and_log_ratio
from georddjax.robust.model import RobustModel
from georddjax.sample.rules.weights import precisions
from georddjax.sample.sample import SIDE_COLUMNS, Sample
from georddjax.splits import MAX_ANGLES, check_halves

_SHARES = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # of the units, that the windows hold
_FEWEST = 10  # units on a side of a window


# Balance, the donut, shifted borders and windows. Each varies the sample for the method.


def balance_table(
    method: Method, sample: Sample, names: Sequence[Hashable] | None = None
) -> pd.DataFrame:
    """The jump in each of these columns, or in each level of one.

    A row uses the units that have a value of its column, and gives each side's count and mean.
    """
    if not (names := as_list(sample.options.covariates if names is None else names)):
        raise ValueError("The analysis has no covariates. Name the columns to check.")
    bare = _without_covariates(sample := method.units_read(sample))
    outcomes = {label: x for name in names for label, x in _before_the_policy(sample, name)}

    def jump_in(name: str) -> Row | NotIdentified:
        bar.update()
        if (lacks := np.isnan(values := outcomes[name])).all():
            return NotIdentified(
                f"Too few units have a value of {name!r} to compare, or all have the same."
                + " Only the rows before the start count." * (sample.options.period is not None)
            )
        centred = bare.measuring(name, np.nan_to_num(values - np.nanmean(values)))
        return attempt(method.jump_afresh, centred.without_weight(lacks))

    with progress_bar("Balance", len(outcomes), sample.options.progress) as bar:
        table = jumps_table(method.each(jump_in, outcomes), pd.Index(outcomes, name="covariate"))
    missing = [np.isnan(values).sum() for values in outcomes.values()]
    table = table.assign(missing=missing) if any(missing) else table
    reach = table.reindex(columns=["bandwidth"])["bandwidth"].fillna(np.inf)
    sides = [
        bare.measuring(name, x).take(~np.isnan(x) & (bare.distance < reach[name])).side_columns()
        for name, x in outcomes.items()
    ]
    shown = pd.DataFrame(sides, table.index)[SIDE_COLUMNS]
    return table.join(shown.astype(dict.fromkeys(shown.columns[shown.isna().any()], "Float64")))


def _without_covariates(sample: Sample) -> Sample:
    """But with those terms that stand for fixed effects."""
    kept = np.array([source in sample.options.absorb for source in sample.terms.values()], bool)
    terms = dict(compress(sample.terms.items(), kept))
    return replace(sample, covariates=sample.covariates[:, kept], terms=terms)


def _before_the_policy(sample: Sample, name: Hashable) -> Iterable[tuple[str, np.ndarray]]:
    """Each unit's mean of a column, or of each level, over its rows before any start; or NaN."""
    parts = sample.parts
    early = parts if parts.time is None else parts.take(parts.time < parts.start)
    rows = np.sort(early.members.indices)
    values = column(sample.layout.table, name, "covariate", rows)
    present = plain_values(values).notna().to_numpy()
    if values[present].nunique() < 2:
        return [(str(name), np.full(len(sample), np.nan))]
    labels, columns = _in_own_units(values[present])
    shares = sample.members[:, rows[present]]
    totals = np.where((totals := shares.sum(axis=1)) > 0, totals, np.nan)
    return zip(labels, (shares @ columns).T / totals, strict=True)


def _in_own_units(values: pd.Series) -> tuple[list[str], np.ndarray]:
    """The names and the (n, k) columns of `encode`, but not standardised."""
    encoded, labels = encode(values)
    if len(labels) > 1:  # an indicator for each level
        return labels, encoded
    own = elapsed(values)[0] if holds_dates(values) else numbers(values, "Covariate")
    return labels, np.asarray(own, float)[:, None]


def donut_table(
    method: Method, sample: Sample, radii: Sequence[float] | None = None
) -> pd.DataFrame:
    """The jump without the units nearest the border. None takes up to a fifth of a side."""
    if radii is None:
        nearest = [np.quantile(sample.distance[x], [0.02, 0.05, 0.1, 0.2]) for x in sample.masks]
        radii = [0, *_between_values(np.min(nearest, axis=0), sample.distance)]
    index = pd.Index(checked(np.atleast_1d(radii), "radii", "k").astype(float), name="radius")
    if not index.max() <= (depth := min(sample.distance[rows].max() for rows in sample.masks)):
        raise ValueError(
            f"A radius above {depth:.4g} leaves one side without units. Give one or more below it."
        )
    holes = [sample.distance < radius for radius in index]
    jumps = method.each(lambda hole: attempt(method.jump, sample.without_weight(hole)), holes)
    return jumps_table(jumps, index).assign(left_out=np.sum(holes, axis=1))


def shifted_table(
    method: Method, sample: Sample, distances: Sequence[float] | None = None
) -> pd.DataFrame:
    """The jump, far minus near units, at copies of the border that are shifted into each side."""
    copies = []
    for side, rows in enumerate(sample.masks):
        own = sample.take(rows)
        usual = _between_values(np.quantile(own.distance, [0.2, 0.35, 0.5]), own.distance)
        for shift in usual if distances is None else checked_shifts(distances, own.distance):
            moved = {"distance": abs(own.distance - shift), "region": 1 * (own.distance <= shift)}
            copies.append((replace(own, **moved), side, shift))
    labels = pd.DataFrame([(SIDES[x[1]], x[2]) for x in copies], columns=["side", "distance"])
    return labels.join(
        jumps_table(method.each(lambda copy: attempt(method.jump_at_shift, *copy), copies))
    )


def _between_values(lengths: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Those lengths that part the units differently, each moved off any heap of distances."""
    values, counts = np.unique(distance, return_counts=True)
    at = np.minimum(np.searchsorted(values, lengths), max(len(values) - 2, 0))
    is_heap = (values[at] <= lengths) & ((counts[at] > 1) | (at == 0) | (values[at] < lengths))
    halfway = (values[at] + values[np.minimum(at + 1, len(values) - 1)]) / 2
    moved = np.where(is_heap, halfway, lengths)
    return moved[np.unique(np.searchsorted(values, moved), return_index=True)[1]]


def windows_table(method: Method, sample: Sample) -> pd.DataFrame:
    """The jump from the units within each of some distances of the border, and their numbers."""
    least = max(np.sort(sample.distance[rows])[:_FEWEST][-1] for rows in sample.masks)
    widths = np.unique(np.maximum(np.quantile(sample.distance, _SHARES), least))
    jumps = method.each(
        lambda x: attempt(method.jump, sample.without_weight(sample.distance > x)), widths
    )
    counts = [[np.sum(sample.distance[rows] <= width) for width in widths] for rows in sample.masks]
    return jumps_table(jumps, pd.Index(widths, name="window")).assign(
        n_treated=counts[0], n_control=counts[1]
    )


def verdict(
    method: Method,
    sample: Sample,
    profile: pd.DataFrame,
    windows: pd.DataFrame,
    influence: np.ndarray,
) -> str:
    """A sentence on which change of the prior, the window or the units would turn the test."""
    jump, alpha, ways = method.jump(sample), 1 - method.level, []
    is_significant = jump["p_value"] < alpha

    def turned(table: pd.DataFrame) -> pd.DataFrame:
        return table.dropna().loc[lambda rows: (rows["p_value"] < alpha) != is_significant]

    if len(rows := turned(profile)):
        nearest = rows.loc[np.log(rows["factor"]).abs().idxmin()]
        ways.append(f"the prior's {nearest['hyperparameter']} times {nearest['factor']:g}")
    if len(rows := turned(windows)):
        ways.append(f"a window of {length(rows.index[-1], sample.layout.distance_unit)}")
    # Leave out ever more of the units that push toward the present verdict.
    rank = np.argsort(np.argsort(np.sign(jump["mean"]) * (-1 if is_significant else 1) * influence))
    counts = np.unique(np.geomspace(1, max(1, len(rank) // 20), 7).round().astype(int))
    jumps = method.each(
        lambda count: attempt(method.jump, sample.without_weight(rank < count)), counts
    )
    if len(rows := turned(jumps_table(jumps, pd.Index(counts)))):
        ways.append(f"{counted(rows.index[0], 'unit')} left out, picked as the most influential")
    return (
        f"The jump is {'significant' if is_significant else 'not significant'} at {alpha:.3g}, and "
        + (
            f"that would change with {', or with '.join(ways)}."
            if ways
            else "stays so with each scale of the prior from ¼ to 4 times its own, in every "
            "window, and without the 5% of the units that weigh most on that verdict."
        )
    )


# Tests of what should not be there: jumps at straight borders through each side, and sorting.


def sweeps(
    method: Method, sample: Sample, n_angles: int
) -> tuple[pd.DataFrame | None, dict[str, str]]:
    """A row for each side and angle, if any; and by side, why one has no rows."""
    check_count(n_angles, option("n_angles"), most=MAX_ANGLES)
    if not sample.layout.is_located:
        raise NotIdentified("This needs the units' locations, and the design has only distances.")

    def on_side(index: int) -> pd.DataFrame:
        bar.update()
        check_halves(int(np.count_nonzero(sample.weights[sample.region == index])))
        return method.sweep(sample, index, n_angles)

    with progress_bar("Placebos", len(SIDES), sample.options.progress) as bar:
        swept = dict(zip(SIDES, method.each(lambda x: attempt(on_side, x), (0, 1)), strict=True))
    tables = {side: x for side, x in swept.items() if isinstance(x, pd.DataFrame)}
    missing = {x: f"No placebos on the {x} side. {swept[x]}" for x in SIDES if x not in tables}
    table = pd.concat(tables, names=["side"]).reset_index("side") if tables else None
    return None if table is None else table.reset_index(drop=True), missing


def placebo_table(method: Method, sample: Sample, n_angles: int = 90) -> pd.DataFrame:
    """The `sweeps`, with a sentence on each side in `attrs["notes"]`."""
    table, missing = sweeps(method, sample, n_angles)
    if table is None:
        raise NotIdentified(" ".join(missing.values()))
    table.attrs["notes"] = [
        missing.get(side)
        or f"Within {side}: {_verdict(table[table['side'] == side], 1 - method.level)}"
        for side in SIDES
    ]
    return table


def _verdict(table: pd.DataFrame, alpha: float) -> str:
    count, rejected = len(table), np.sum(table["p_value"] < alpha)
    most = usual_rejections((table["mean"] / table["sd"]).to_numpy(), alpha)
    return (
        f"{rejected} of {count} have p < {alpha:.3g}. Chance gives {alpha * count:.2g} on average. "
        f"Neighbouring angles agree, so one sweep in 20 has more than {most}."
    )


def usual_rejections(z: np.ndarray, alpha: float) -> int:
    """The 95th percentile of the number of rejections, for z that agree as much as these do.

    They are taken to be an autoregression. The count's mean and variance then give a beta-binomial.
    """
    from scipy import stats  # slow to import, and needed only here

    steps, lags = np.diff(z), np.arange(1, len(z))
    agreement = np.clip(1 - np.sum(steps**2) / max(2 * np.sum(z[1:] ** 2), 1e-12), 0, 0.999)
    critical, correlations = stats.norm.isf(alpha / 2), agreement ** np.minimum(lags, len(z) - lags)
    beyond = stats.norm.isf(alpha / 2 * (np.arange(200) + 0.5) / 200)[:, None]
    spread = np.sqrt(1 - correlations**2)
    again = sum(
        stats.norm.sf((critical + sign * correlations * beyond) / spread) for sign in (1, -1)
    )
    shared = np.sum(np.mean(again, axis=0) - alpha) / (1 - alpha) / max(len(z) - 1, 1)
    size = 1 / np.clip(shared, 1e-6, 0.99) - 1
    return int(stats.betabinom.ppf(0.95, len(z), alpha * size, (1 - alpha) * size))


def density_jump(
    border: Geometry,
    coords: np.ndarray,
    is_treated: np.ndarray,
    shapes: Sequence[Geometry],
    level: float,
) -> pd.Series:
    """The robust log rate ratio of the plots' counts, with their land as the exposure."""
    land = plots(border, coords, is_treated, shapes)
    rates = land.units / land.expected
    units = Units(land.centre, rates, weights=precisions(land.centre, rates, land.expected))
    far, levels = (by_side(land.signed > 0, x) for x in (abs(land.signed), rates))
    # The question is whether units heap anywhere, and not how much on average.
    both = checked_sides(*by_side(land.signed > 0, units), far, estimand=INVERSE_VARIANCE)
    ratio = jump_and_log_ratio(RobustModel(both), levels, "poisson", level)[1]
    return as_row(ratio).rename("density_test")
