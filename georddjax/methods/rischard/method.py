"""The method of Rischard et al. as a value: one fitted model, and all that follows from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call
from typing import Any, Self, TypedDict, cast

import geopandas as gpd
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray
from scipy import special

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.machine import on_one_thread, side_by_side
from georddjax._support.messages import Notes, progress_bar
from georddjax.geometry.falsification import shifted_splits
from georddjax.gp.closures import opened
from georddjax.gp.fitting import objective_for
from georddjax.gp.model import BorderModel, Model, require_plain
from georddjax.gp.parameters import HELD_BY_DEFAULT, LogScale, in_use, leaves_of, with_values
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.units import Units, is_located, subset
from georddjax.kernels import Matern12
from georddjax.methods.method import CliffAlong, Method, Row, Value, rescaled, with_interval
from georddjax.methods.rischard.effects import (
    Averages,
    averages_of,
    effect_columns,
    effects_table,
    placebo_sweep,
    projection_distance,
    run_tests,
    times,
)
from georddjax.methods.rischard.fitting import (
    Settled,
    converged,
    fit_on_route,
    guess_model,
    settle,
    side_models,
)
from georddjax.methods.rischard.routes import is_costly
from georddjax.methods.rischard.sample import KERNELS, SURFACES, ModelOptions, RoutedSample, finite
from georddjax.rischard.cliff import Effect, late_of
from georddjax.rischard.null import power
from georddjax.rischard.overturn import Overturn, overturn_stepwise
from georddjax.rischard.sensitivity import Appraisal, appraise, late_over_draws
from georddjax.rischard.significance import Band
from georddjax.sample.identification import check_identified
from georddjax.sample.sample import Sample, unit_table
from georddjax.splits import placebo_angles

_SMALL_SWEEP = 6e9  # units² × sentinels × angles, up to which optimising costs more than it saves
_FACTORS = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])
_MEAN, _SD, _Z = np.array([[1.0, 0, 0], [0, 1, 0], [1, 0, -1]])  # mixes for `_slopes`

_Slopes = Callable[[BorderModel, np.ndarray], tuple[Effect, BorderModel]]


class CliffArguments(TypedDict):
    """The arguments of `cliff` that follow the model."""

    treated: Units
    control: Units
    sentinels: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Rischard(Method):
    """Its jump is the inverse-variance LATE. The checks vary its own `sample`."""

    name = "the inverse-variance LATE"
    options: ModelOptions
    sample: RoutedSample  # for a family, with its working outcomes
    settled: Settled
    distance: float  # that the projected estimands reach
    averages: Averages

    @classmethod
    def fitted(
        cls,
        sample: RoutedSample,
        options: ModelOptions,
        notes: Notes,
        own: Mapping[str, np.ndarray] | None = None,
    ) -> Self:
        """Fit, extrapolate to the border and average, also by the user's `own` weights.

        A failure is a RuntimeError.
        """
        (settled, sample), level = settle(sample, options, notes), sample.options.level
        model = sample.as_normal(settled.model)
        distance = float(options.distance or projection_distance(sample, model, notes))
        averages = averages_of(sample, model, distance, own or {}, level)
        options = replace(options, estimands=None)  # done with, and not to be pickled
        return cls(level, options, sample, settled, distance, averages)

    @property
    def model(self) -> BorderModel:
        """As it applies to the sample's `units`."""
        return self.sample.as_normal(self.settled.model)

    @cached_property
    def tests(self) -> tuple[pd.DataFrame, Band, float]:
        """Their table, the simultaneous band, and the detectable effect."""
        return run_tests(self.sample, self.model, self.averages, self.level, self.options.seed)

    def each(self, step: Callable[[Any], Value], items: Iterable[Any]) -> list[Value]:
        # Two large models at once could exceed the memory, and two on one mesh could deadlock.
        in_turn = is_costly(self.sample.sides) or self.options.mesh is not None
        return [*map(step, items)] if in_turn else side_by_side(step, items)

    def jump(self, sample: Sample) -> Row:
        whole = self.sample
        sides = [subset(whole.units, rows & (sample.weights > 0)) for rows in whole.masks]
        effect = _late(whole, self.model, sides, whole.sentinels, "a donut", whole.sides_for_checks)
        return effect_columns(times(effect, self.averages.slope), self.level)

    def jump_afresh(self, sample: Sample) -> Row:
        """With a fit of its own. Any covariates that the sample has stand for fixed effects."""
        check_identified(sample)
        own = replace(cast(RoutedSample, sample), working=None).take(sample.weights > 0)
        spread, scale = float(np.sqrt(own.coords.var(axis=0).sum())), own.y.std()
        start = Model(Matern12(0.5, spread / 3), sigma_noise=0.85)
        start = start if own.clusters is None else start.replace(sigma_cluster=0.3)
        start = start.replace(sigma_covariates=0.5) if own.terms else start
        changes = {
            "y": (own.y - own.y.mean()) / scale,
            "covariates": own.covariates if own.terms else None,
        }
        fit = fit_on_route(own, start, None, False, **changes)
        effect = _late(own, fit.model, own.split(**changes), own.sentinels, "a balance")
        return effect_columns(times(effect, scale), self.level) | {"converged": fit.converged}

    def jump_at_shift(self, moved: Sample, side: int, shift: float) -> Row:
        """Along that line, by the side's own model."""
        whole = self.sample
        line = shifted_splits(whole.border, moved.coords, shift, whole.n_sentinels).sentinels[0]
        own, model = subset(whole.units, whole.masks[side]), side_models(self.model)[side]
        effect = _late(
            whole,
            model,
            [subset(own, rows) for rows in moved.masks],
            line - whole.origin,
            "a shifted border",
        )
        return rescaled(vars(effect), self.averages.slope)

    def cliff(self, sample: Sample, count: int) -> CliffAlong:
        """At the sentinels that it was fitted with."""
        cliff, band = self.averages.cliff, self.tests[1]
        columns = with_interval(
            cliff.mean, np.sqrt(np.maximum(np.diagonal(cliff.cov), 0)), self.level
        )
        columns |= {"band_lower": band.lower, "band_upper": band.upper}
        return CliffAlong(self.sample.line, columns, np.asarray(cliff.cov))

    def sweep(self, sample: Sample, side: int, n_angles: int) -> pd.DataFrame:
        route, rows, options = self.sample.route, self.sample.split(), self.options
        units = route.for_placebos(rows)[side]
        seed = options.seed if options.placebo == "all" else None
        splits = route.plan_placebos(
            rows, side, units, placebo_angles(n_angles), options.n_sentinels
        )
        work = len(units.y) ** 2 * splits.sentinels[..., 0].size
        is_small = seed is None and work < _SMALL_SWEEP
        sweep: Callable = partial(placebo_sweep, mesh=options.mesh)
        sweep = program(placebo_sweep, small=True, mesh=options.mesh) if is_small else sweep
        late, others = finite(
            on_one_thread(sweep, seed, side_models(self.model)[side], units, splits), "the placebos"
        )
        return rescaled(
            pd.DataFrame({"angle": splits.angles} | vars(late) | others), self.averages.slope
        )

    def power(self, sample: Sample, effects: Sequence[float] | None) -> pd.DataFrame:
        """Each test's chance of rejecting at some constant effects, by simulation."""
        sizes = self.tests[2] * np.array([0, 0.5, 1, 1.5]) if effects is None else effects
        index, (treated, control) = pd.Index(np.atleast_1d(sizes), name="effect"), self.sample.sides
        key, model = jax.random.key(self.options.seed), require_plain(self.model, "power")
        given = (key, model, treated, control, self.sample.sentinels)
        unit = is_located(treated) / self.averages.slope
        rows = (power(*given, size * unit, alpha=1 - self.level, draws=4000) for size in index)
        table = pd.DataFrame([vars(finite(row, "the power")) for row in rows], index)
        return table.rename(columns={"late": "inverse_variance"})

    def residuals(self) -> gpd.GeoDataFrame:
        """Leave-one-out residuals."""
        sample = self.sample
        left_out = finite(sample.route.residuals(self.model, sample.split()), "the residuals")
        residual, sd = sample.by_row(left_out.residual), sample.by_row(left_out.sd)
        table = unit_table(
            sample,
            signed_distance=sample.signed_distances,
            residual=residual,
            sd=sd,
            z=residual / sd,
        )
        return rescaled(table, self.averages.slope)

    def alternatives(self) -> pd.DataFrame:
        """The LATE under other models, each fitted afresh."""
        sample, kernel = self.sample, side_models(self.model)[0].kernel

        def refitted(
            start: BorderModel, points: np.ndarray, **changes: np.ndarray
        ) -> dict[str, Any]:
            model, log_likelihood = converged(fit_on_route(sample, start, None, False, **changes))
            effect = _late(sample, model, sample.split(**changes), points, "an alternative model")
            return {**effect_columns(effect, self.level), "log_likelihood": log_likelihood}

        starts = {name: guess_model(sample.split(), kernel, surfaces=name) for name in SURFACES}
        starts["linear_trend"] = guess_model(sample.split(), kernel, trend=True)
        rows = {name: refitted(start, sample.sentinels) for name, start in starts.items()}
        # Distances lie along one axis of the plane, so that every route can take them as places.
        line = np.column_stack([sample.signed_distances, np.zeros(len(sample))])
        start = guess_model(
            sample.split(coords=line),
            type(kernel) if type(kernel) in KERNELS.values() else Matern12,
        )
        rows["one_dimensional"] = refitted(start, np.zeros((1, 2)), coords=line)
        return rescaled(
            pd.DataFrame.from_dict(rows, "index").rename_axis("model"), self.averages.slope
        )

    def hyperparameter_uncertainty(self, draws: int) -> pd.DataFrame:
        """The LATE as fitted, and averaged over Laplace's approximation of the hyperparameters."""
        sample, model = self.sample, self.model
        posterior = log_posterior(model, sample.for_likelihood(model))
        if not (normal := laplace(posterior)).converged:
            raise RuntimeError("No posterior mode was found. Sample gx.log_posterior with MCMC.")
        drawn = posterior.model(normal.sample(jax.random.key(self.options.seed), draws))
        treated, control = sample.sides_for_checks
        effects = {
            "fitted": late_of(model, [treated, control], sample.sentinels, None),
            "averaged": late_over_draws(drawn, treated, control, sample.sentinels),
        }
        table = effects_table(finite(effects, "the average"), self.level, "hyperparameters")
        return rescaled(table, self.averages.slope)


def _late(
    sample: RoutedSample,
    model: BorderModel,
    sides: Sequence[Units],
    points: np.ndarray,
    what: str,
    like: Sequence[Units] = (),
) -> Effect:
    prepared = sample.route.for_checks(sides, points, like)
    return finite(program(late_of)(model, prepared, points, None), what)


def cliff_arguments(sample: RoutedSample, model: BorderModel) -> CliffArguments:
    """For the fitted `model`. They are copies, so changing them leaves the analysis as it is."""
    sides = sample.route.for_users(sample.split(), sample.sentinels)
    if sample.working is not None:
        sides = list(map(_with_working_noise, sides, (m.sigma_noise for m in side_models(model))))
    treated, control, sentinels = jax.tree.map(
        lambda array: np.array(array, np.float64), (*sides, sample.sentinels)
    )
    return {"treated": treated, "control": control, "sentinels": sentinels}


def _with_working_noise(units: Units, sigma_noise: jax.Array) -> Units:
    """Working weights are for a `sigma_noise` of 1. These give the same noise under the model's."""
    if sigma_noise == 0:
        raise ValueError(
            "The model's sigma_noise is 0, as it is for single trials, so no weights can give the "
            "working outcomes their noise, which is sigma_noise**2 / weight. Call analyze again "
            "with a negligible one, as in model=result.model.replace(sigma_noise=1e-6), and take "
            "the arrays of that result."
        )
    return units.replace(weights=sigma_noise**2 * units.weights)


# How the inverse-variance LATE depends on the hyperparameters and on single units.


def sensitivities(
    sample: RoutedSample, model: BorderModel, slope: float, level: float
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, Overturn | None]:
    """The elasticities, the profile, each unit's influence, and any `overturn`.

    `slope` takes effects from the model's scale to the user's.
    One program gives every derivative, and another every value. Compiling them takes as long as
    running them, and each keeps about one core busy, so they work side by side.
    """
    sides, regions = sample.sides_for_checks, sample.for_likelihood(model)
    sentinels, other_regions = sample.sentinels, None if _alike(sides, regions) else regions

    def slopes(model: BorderModel, mix: np.ndarray) -> tuple[Effect, BorderModel]:
        return to_host(program(_slopes)(model, sides, sentinels, mix))

    def appraised(model: BorderModel) -> Appraisal:
        return finite(program(appraise)(model, sides, sentinels, other_regions), "the profile")

    def from_derivatives() -> tuple:
        elasticities = _elasticities(slopes, model)
        bar.update()
        return elasticities, _overturn(slopes, model, regions, level)

    def from_values() -> tuple:
        fitted = appraised(model)
        profile = _profile(appraised, model, fitted, level)
        bar.update()
        on_sides = np.asarray(fitted.unit_weights)
        return profile, sample.route.influence(model, sample.split(), sides, on_sides)

    # Two large models at once could exceed the memory.
    each: Callable = map if is_costly(regions) else side_by_side
    with progress_bar("Sensitivity", 3, sample.options.progress) as bar:
        (elasticities, turned), (profile, changes) = each(call, [from_derivatives, from_values])
    influence = slope * sample.by_row(finite(changes, "the influence"))
    turned = turned.replace(model=opened(turned.model), effect=times(turned.effect, slope))
    return elasticities, rescaled(profile, slope), influence, turned if turned.converged else None


def _slopes(
    model: BorderModel, sides: Sequence[Units], sentinels: Array, mix: Array
) -> tuple[Effect, BorderModel]:
    """The effect, and the elasticities of a `mix` of the logarithms of |mean|, sd and null_sd."""

    def mixed(model: BorderModel) -> tuple[Array, Effect]:
        effect = late_of(model, sides, sentinels, None)
        return mix @ jnp.log(jnp.stack([abs(effect.mean), effect.sd, effect.null_sd])), effect

    gradient, effect = jax.grad(mixed, has_aux=True)(model)
    return effect, jax.tree.map(jnp.multiply, gradient, model)


def _alike(first: Sequence[Units], second: Sequence[Units]) -> bool:
    """Whether they hold the same arrays. Those of another class of units are more in number."""
    leaves, others = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(leaves) == len(others) and all(map(np.array_equal, leaves, others))


def _flat(tree: BorderModel, chosen: tuple[bool, ...]) -> np.ndarray:
    leaves = zip(jax.tree.leaves(tree), chosen, strict=True)
    return np.concatenate([np.ravel(leaf) for leaf, wanted in leaves if wanted])


def _elasticities(slopes: _Slopes, model: BorderModel) -> pd.DataFrame:
    (effect, mean), (_, sd), (_, of_z) = (slopes(model, mix) for mix in (_MEAN, _SD, _Z))
    used = in_use(model)
    z = abs(effect.mean) / effect.null_sd
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # finite where p itself underflows
    columns = {
        "mean": _flat(mean, used),
        "sd": _flat(sd, used),
        "p_value": -z * hazard * _flat(of_z, used),
    }
    index = pd.Index(LogScale(model, used).names(), name="hyperparameter")
    return pd.DataFrame({"value": _flat(model, used)} | finite(columns, "the elasticities"), index)


def _overturn(
    slopes: _Slopes, model: BorderModel, regions: Sequence[Units], level: float
) -> Overturn:
    objective = objective_for(model, regions, None)

    def effect_and_slope(model: BorderModel) -> tuple[Effect, np.ndarray]:
        effect, of_z = slopes(model, _Z)
        return effect, _flat(of_z, objective.space.free)

    return overturn_stepwise(objective, effect_and_slope, 1 - level)


def _profile(
    at: Callable[[BorderModel], Appraisal], model: BorderModel, fitted: Appraisal, level: float
) -> pd.DataFrame:
    rows = []
    for name, role, leaf in leaves_of(model):
        if np.ndim(leaf) == 0 and leaf > 0 and role not in HELD_BY_DEFAULT:
            for factor in _FACTORS:
                moved = with_values(model, {name: float(leaf * factor)})
                appraisal = fitted if factor == 1 else at(moved)
                labels = {"hyperparameter": name, "factor": factor, "value": leaf * factor}
                likelihood = {"log_likelihood": appraisal.log_likelihood}
                rows.append(labels | effect_columns(appraisal.effect, level) | likelihood)
    return pd.DataFrame(rows)
