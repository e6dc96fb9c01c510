"""The whole analysis of one border."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from georddjax._inputs import as_scale, check_count, check_probability
from georddjax.border.power import detectable_effect
from georddjax.study import effects, modelling, tables
from georddjax.study.design import Design
from georddjax.study.placebos import placebo_table
from georddjax.study.progress import progress_bar
from georddjax.study.result import Analysis
from georddjax.study.sample import build_sample
from georddjax.study.variables import as_list, read_variables


def analyze(
    design: Design,
    outcome: Any,
    covariates: Sequence[Any] | None = None,
    placebo: bool | str = True,
    *,
    weights: Any = None,
    kernel: Any = "matern12",
    surfaces: str = "independent",
    trend: bool = False,
    model: Any = None,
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
        kernel: "matern12", "matern32", "matern52" or "squared_exponential"; or any kernel, which
            then gives the starting values, in the user's units.
        surfaces: "independent" for a surface on each side with common hyperparameters;
            "separate" for each side its own; "constant_effect" for one surface and a constant
            jump; "shared_baseline" for one surface and an effect surface.
        trend: Whether to add a linear trend in the coordinates.
        model: Hyperparameters to use in place of a fit, such as an earlier `result.model`.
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
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions or Design.from_border.")
    if placebo not in (True, False, "all"):
        raise ValueError(f'placebo must be True, False or "all", but is {placebo!r}.')
    check_count(n_angles, "n_angles")
    check_count(seed, "seed", least=0)
    check_probability(level, "level")
    if distance is not None:
        distance = as_scale(distance, "distance", allow_zero=False)
    notes = list(design.notes)
    variables = read_variables(design.points, outcome, covariates, weights, drop_missing, notes)
    sample = build_sample(design, variables, n_sentinels, notes)
    own = effects.own_weightings(sample, estimands)

    def start() -> Any:
        plain = modelling.starting_model(sample.sides, kernel, trend)
        return modelling.with_surfaces(plain, surfaces)

    with jax.enable_x64(True):
        fitted, log_likelihood = modelling.fitted_or_given(model, start, sample.sides, progress)
        key = jax.random.key(seed)
        with progress_bar("Effects", 2 + 2 * bool(placebo), progress) as bar:
            distance = distance or effects.projection_distance(sample, fitted, notes)
            cliff, averages = effects.estimate(sample, fitted, distance, own)
            cliff_table = effects.cliff_table(sample, cliff, level, key, notes)
            smallest = float(detectable_effect(cliff, alpha=min(1 - level, 0.5)))
            bar.update()
            tests = effects.tests_table(sample, fitted, cliff, averages["inverse_variance"], key)
            bar.update()
            placebos = None
            if placebo:
                simulating = key if placebo == "all" else None
                placebos = placebo_table(sample, fitted, n_angles, simulating, bar, notes)

    return Analysis(
        effects=tables.effects_table(averages, level, "estimand"),
        cliff=cliff_table,
        tests=tests,
        placebo=placebos,
        model=fitted,
        log_likelihood=log_likelihood,
        detectable_effect=smallest,
        notes=notes,
        settings={
            "outcome": outcome,
            "covariates": as_list(covariates),
            "weights": weights,
            "fitted": model is None,
            "distance": distance,
            "n_sentinels": n_sentinels,
            "n_angles": n_angles if placebo else 0,
            "level": level,
            "seed": seed,
        },
        _sample=sample,
    )
