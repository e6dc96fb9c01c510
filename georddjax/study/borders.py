"""Every border between adjacent regions, from one fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import shapely
from scipy.stats import false_discovery_control

from georddjax._inputs import check_count, check_probability
from georddjax.border.averages import Effect, late_at
from georddjax.border.pairs import late_by_pair
from georddjax.geometry.borders import default_tolerance, find_border
from georddjax.geometry.lines import sentinels
from georddjax.geometry.splits import MAX_SENTINELS
from georddjax.gp.model import require_plain
from georddjax.study import modelling, routes, tables, text
from georddjax.study.design import MIN_UNITS
from georddjax.study.layers import Overlay, overlay
from georddjax.study.names import counted
from georddjax.study.output import report
from georddjax.study.output.markup import Summarised
from georddjax.study.progress import progress_bar
from georddjax.study.variables import Variables, as_list, read_variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BorderAnalysis(Summarised):
    """The inverse-variance LATE at every border, in the user's units.

    Attributes:
        effects: A row for each adjacent pair: `treated` and `control`; the columns of
            `Analysis.effects`; `p_holm` and `p_bh`, adjusted by Holm's and by Benjamini and
            Hochberg's method; the numbers of units; the border's `length`; and `reason`, which is
            empty unless the pair could not be estimated, when its estimates are `<NA>`.
        borders: The line of each row, in the CRS of the points.
        model: The hyperparameters, as in `Analysis.model`.
        log_likelihood: The log marginal likelihood of the centred outcome.
        notes: What was left out, repaired or projected.
        settings: The options that were used.
    """

    effects: pd.DataFrame
    borders: gpd.GeoSeries
    model: Any
    log_likelihood: float
    notes: list[str]
    settings: dict[str, Any]
    _overlay: Overlay
    _variables: Variables
    _lines: dict[Pair, Any]

    def _sections(self) -> list[text.Section]:
        done = self.effects["reason"] == ""
        columns = ["treated", "control", "mean", "sd", "p_value", "p_holm", "p_bh"]
        sizes = np.bincount(self._overlay.region[self._variables.kept]).tolist()
        skipped = self.effects[~done].itertuples()
        return [
            text.Section(
                f"Jumps in {self.settings['outcome']} at {counted(len(done), 'border')}: treated "
                "minus control",
                self.effects.loc[done, columns],
                [routes.describe(self.settings["method"] == "exact", sizes)],
            ),
            text.Section(
                "Not estimated", lines=[f"{r.treated} and {r.control}: {r.reason}" for r in skipped]
            ),
            text.model_section(self.model, self.log_likelihood, self._overlay.plane.unit),
            text.Section("Notes", lines=self.notes),
        ]

    def plot(self) -> "Figure":
        """A map with a band on the higher side of each border, as wide as the jump."""
        from georddjax.study.borders_figure import borders_figure

        return borders_figure(self)

    def to_dict(self) -> dict[str, Any]:
        """The results as plain data, with `effects` a list of rows."""
        return {"effects": report.records(self.effects)} | report.common_fields(self)

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the table as CSV and LaTeX, the map, the borders and the model."""
        report.save_borders(self, Path(folder))


def analyze_borders(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Any,
    outcome: Any,
    covariates: Sequence[Any] | None = None,
    *,
    weights: Any = None,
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

    Of each pair, the region whose id sorts first is "treated". The arguments are those of
    `Design.from_regions` and `analyze`.
    """
    check_count(n_sentinels, "n_sentinels", most=MAX_SENTINELS)
    check_probability(level, "level")
    if model is not None:
        require_plain(model, "analyze_borders")
    notes: list[str] = []
    found = overlay(points, regions, region_id, None, planar, notes)
    variables = read_variables(found.points, outcome, covariates, weights, drop_missing, notes)
    lines = _adjacent(list(found.shapes.values()), tolerance)
    coords, region = found.coords[variables.kept], found.region[variables.kept]
    counts = np.bincount(region, minlength=len(found.shapes))
    usable = [pair for pair in lines if counts[list(pair)].min() >= MIN_UNITS]
    if not usable:
        raise ValueError(f"Too few units: no border has {MIN_UNITS} or more on both sides.")

    exact = routes.is_exact(method, counts.tolist())
    everyone = modelling.centred_units(coords, variables)
    units = {i: modelling.subset(everyone, region == i) for i in np.flatnonzero(counts).tolist()}
    at = {pair: sentinels(lines[pair], n_sentinels) - coords.mean(axis=0) for pair in usable}
    with jax.enable_x64(True):
        start = (
            modelling.starting_model([*units.values()], kernel, trend) if model is None else model
        )
        prepared = routes.for_likelihood([*units.values()], exact)
        fitted, log_likelihood = modelling.settled(start, model is None, prepared, progress, mesh)
        with progress_bar("Borders", len(units) if exact else len(at), progress) as bar:
            if exact:
                effects = late_by_pair(
                    fitted, dict(zip(units, prepared, strict=True)), at, bar.update
                )
            else:
                effects = {}
                for pair, line in at.items():
                    treated, control = routes.merged([units[i] for i in pair], line)
                    effects[pair] = jax.device_get(late_at(fitted, treated, control, line, None))
                    bar.update()
    effects = modelling.finite(effects, "the effects")

    borders = gpd.GeoSeries(list(lines.values()), crs=found.plane.crs)
    return BorderAnalysis(
        effects=_effects_table(found, lines, counts, effects, level),
        borders=borders if borders.crs is None else borders.to_crs(points.crs),
        model=fitted,
        log_likelihood=log_likelihood,
        notes=notes,
        settings={
            "outcome": outcome,
            "covariates": as_list(covariates),
            "weights": weights,
            "fitted": model is None,
            "method": "exact" if exact else "approximate",
            "length_unit": found.plane.unit,
            "n_sentinels": n_sentinels,
            "level": level,
        },
        _overlay=found,
        _variables=variables,
        _lines=lines,
    )


def _adjacent(shapes: list[Any], tolerance: float | None) -> dict[Pair, Any]:
    """The border of each pair that has one."""
    reach = [default_tolerance(s, s) for s in shapes] if tolerance is None else tolerance
    near = shapely.STRtree(shapes).query(shapes, "dwithin", reach).T.tolist()
    found = {(a, b): find_border(shapes[a], shapes[b], tolerance) for a, b in sorted(near) if a < b}
    lines = {pair: line for pair, line in found.items() if line is not None}
    if not lines:
        raise ValueError("No two regions share a border. If there are gaps, pass a tolerance.")
    return lines


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values, which control the chance of any false rejection."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def _effects_table(
    found: Overlay,
    lines: dict[Pair, Any],
    counts: np.ndarray,
    effects: dict[Pair, Effect],
    level: float,
) -> pd.DataFrame:
    names, pairs = list(found.shapes), list(lines)
    estimates = tables.effects_table({pairs.index(p): e for p, e in effects.items()}, level, "row")
    estimates["p_holm"] = holm(estimates["p_value"].to_numpy())
    estimates["p_bh"] = false_discovery_control(estimates["p_value"])

    def reason(pair: Pair) -> str:
        few = [
            f"{names[i]} has {counted(counts[i], 'unit')}" for i in pair if counts[i] < MIN_UNITS
        ]
        return f"too few units (region {' and '.join(few)}; {MIN_UNITS} are needed)" if few else ""

    ids = pd.DataFrame(
        [[found.ids[names[i]] for i in pair] for pair in pairs], columns=["treated", "control"]
    )
    return ids.join(estimates.astype("Float64")).assign(
        n_treated=[counts[a] for a, _ in pairs],
        n_control=[counts[b] for _, b in pairs],
        length=[line.length for line in lines.values()],
        reason=list(map(reason, pairs)),
    )
