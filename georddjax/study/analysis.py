"""The whole analysis of one border."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from georddjax._inputs import as_scale, check_count, check_probability
from georddjax.geometry.splits import MAX_ANGLES, MAX_SENTINELS
from georddjax.study import effects, hypotheses, modelling, placebos, routes, tables
from georddjax.study.design import Design
from georddjax.study.programs import compile_together, small_program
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
        kernel: "matern12", "matern32", "matern52" or "squared_exponential"; or any kernel, which
            then gives the starting values, in the user's units.
        surfaces: "independent" for a surface on each side with common hyperparameters;
            "separate" for each side its own; "constant_effect" for one surface and a constant
            jump; "shared_baseline" for one surface and an effect surface.
        trend: Whether to add a linear trend in the coordinates.
        model: Hyperparameters to use in place of a fit, such as an earlier `result.model`.
        method: "exact", "approximate", or "auto", which is exact up to 6,000 units a side.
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
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions or Design.from_border.")
    if placebo not in (True, False, "all"):
        raise ValueError(f'placebo must be True, False or "all", but is {placebo!r}.')
    check_count(n_angles, "n_angles", most=MAX_ANGLES)
    check_count(n_sentinels, "n_sentinels", most=MAX_SENTINELS)
    check_count(seed, "seed", least=0, most=2**32 - 1)
    check_probability(level, "level")
    if distance is not None:
        distance = as_scale(distance, "distance", allow_zero=False)
    notes = list(design.notes)
    variables = read_variables(design.points, outcome, covariates, weights, drop_missing, notes)
    sample = build_sample(design, variables, n_sentinels, method, notes)
    own = effects.own_weightings(sample, estimands)

    if placebo == "all" and not sample.exact:
        raise ValueError('placebo="all" needs method="exact".')
    placebo_seed = seed if placebo == "all" else None

    with jax.enable_x64(True):
        start, regions = model, routes.for_likelihood(sample.unpadded, sample.exact)
        if model is None:
            plain = modelling.starting_model(sample.unpadded, kernel, trend)
            start = modelling.with_surfaces(plain, surfaces)
        start = modelling.checked_start(start, sample.sides)
        with progress_bar("Planning placebos", None, progress if placebo else False):
            sweeps = placebos.plan_sweeps(sample, n_angles, notes) if placebo else {}
        # The sweeps go first: they compile during the long trace of the fit.
        calls = placebos.sweep_calls(sweeps, start, placebo_seed, mesh)
        calls += modelling.fit_calls(start, regions, mesh) if model is None else []
        with progress_bar("Compiling", None, progress):
            compile_together(calls)
        fitted, log_likelihood = modelling.settled(start, model is None, regions, progress, mesh)
        with progress_bar("Effects", 2, progress) as bar:
            distance = distance or effects.projection_distance(sample, fitted, notes)
            # The kriging's shapes depend on the fit. The tests are traced while it compiles.
            kriging = effects.kriging_call(sample, fitted, distance)
            like = effects.stand_in_cliff(sample)
            calls = [kriging, hypotheses.cliff_call(like, level, seed)]
            calls += hypotheses.ratio_calls(sample, fitted, seed) + effects.average_calls(like)
            compile_together(calls)
            cliff, averages = effects.estimate(sample, kriging, own)
            bar.update()
            whole = modelling.finite(
                small_program(hypotheses.of_the_cliff)(cliff, level, seed), "the tests"
            )
        with progress_bar("Tests", 1 + len(sweeps), progress) as bar:
            tests_table = hypotheses.tests_table(
                sample, fitted, whole, averages["inverse_variance"], seed
            )
            bar.update()
            placebo_table = placebos.placebo_table(sweeps, fitted, placebo_seed, mesh, bar)

    return Analysis(
        effects=tables.effects_table(averages, level, "estimand"),
        cliff=effects.cliff_table(sample, cliff, whole["band"], level, notes),
        tests=tests_table,
        placebo=placebo_table,
        model=fitted,
        log_likelihood=log_likelihood,
        detectable_effect=whole["detectable_effect"],
        notes=notes,
        settings={
            "outcome": outcome,
            "treated": design.labels[0],
            "control": design.labels[1],
            "covariates": as_list(covariates),
            "weights": weights,
            "fitted": model is None,
            "method": "exact" if sample.exact else "approximate",
            "length_unit": design._plane.unit,
            "distance": distance,
            "n_sentinels": n_sentinels,
            "n_angles": n_angles if placebo else 0,
            "level": level,
            "seed": seed,
        },
        _sample=sample,
    )
