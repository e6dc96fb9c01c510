"""What a settled model says: the cliff, its six averages in the user's units, and the tests."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh
from scipy.spatial import KDTree

from georddjax._support.compiler import program
from georddjax._support.messages import Notes, length
from georddjax.geometry.estimands import ESTIMANDS, estimand, kernel_density
from georddjax.gp.likelihood import outcome_products
from georddjax.gp.model import BorderModel, Model, SharedSurface
from georddjax.gp.units import Units, padded_regions
from georddjax.methods.method import ratio_of_jumps, rescaled, with_interval
from georddjax.methods.rischard.fitting import longest_lengthscale
from georddjax.methods.rischard.routes import in_few_cells, is_costly
from georddjax.methods.rischard.sample import RoutedSample, finite
from georddjax.rischard.cliff import Cliff, Effect, cliff_and_averages, late, sentinel_weights
from georddjax.rischard.levels import Working, differences
from georddjax.rischard.null import bootstrap, detectable_effect
from georddjax.rischard.placebo import placebo, placebo_tests
from georddjax.rischard.significance import (
    Band,
    Significance,
    likelihood_ratio_test,
    quadratic_test,
    simultaneous_band,
)
from georddjax.splits import PlaceboSplits

_PROJECTED = [name for name in ESTIMANDS if name.startswith("projected")]
_FEW_UNITS = 3072
_LARGEST_EXACT_RATIO_TEST = 1200  # units on the smaller side; its eigenproblem is twice that
_DRAWS = 2000


def times(effect: Effect, factor: float) -> Effect:
    """An effect in other units, which has the same p-value."""
    return Effect(**rescaled(vars(effect), factor))


def effect_columns(effect: Effect, level: float) -> dict[str, Array]:
    """The columns that describe an effect."""
    tested = {"p_value": effect.p_value, "null_sd": effect.null_sd}
    return with_interval(effect.mean, effect.sd, level) | tested


def effects_table(effects: Mapping, level: float, index: str) -> pd.DataFrame:
    """A row for each effect."""
    rows = [effect_columns(effect, level) for effect in effects.values()]
    return pd.DataFrame(rows, index=pd.Index(list(effects), name=index))


class Averages(NamedTuple):
    """The cliff and its averages, for a settled model."""

    effects: pd.DataFrame
    cliff: Cliff
    of_model: Cliff  # for a family in log odds or log rates, and otherwise the same
    slope: float  # the effect in the user's units, for one unit on the model's scale
    unit_weights: np.ndarray  # of the inverse-variance LATE, over the sample's `sides`
    jumps: list[Effect]  # in the outcome, and in any uptake

    @property
    def late(self) -> pd.Series:
        """The inverse-variance average."""
        return self.effects.loc["inverse_variance"]


def projection_distance(sample: RoutedSample, model: BorderModel, notes: Notes) -> float:
    """The lengthscale, unless that is too short to reach the units."""
    reach = np.sort(sample.distance[:: 1 + len(sample.coords) // 20_000])
    least = max(reach[min(len(reach), 10) - 1], sample.line.length / 100)
    lengthscale = longest_lengthscale(model)
    if lengthscale is not None and lengthscale >= least:
        return lengthscale
    distance = max(least, float(np.median(reach)))
    why = (
        "The kernel has no lengthscale" if lengthscale is None else "The lengthscale is very short"
    )
    notes.add(
        f"{why}, so the projected estimands reach {length(distance, sample.layout.plane.unit)} "
        "from the border. Set `distance` to change that."
    )
    return distance


def averages_of(
    sample: RoutedSample,
    model: BorderModel,
    distance: float,
    own: Mapping[str, np.ndarray],
    level: float,
) -> Averages:
    """The six estimands, of which the projected ones reach `distance`, and the user's own."""
    projected = projections(sample, distance)
    density = kernel_density(sample.units.coords, sample.sentinels)
    weightings = {"uniform": np.ones_like(density), "density": density, "inverse_variance": None}
    averaged = (sample.sentinels, projected, weightings | dict(own))
    cliff, effects, unit_weights = averages(model, sample.sides, *averaged)
    of_model, of_logs, slope = cliff, effects, 1.0
    if sample.working is not None:
        by_name = dict(zip(_PROJECTED, zip(*projected, strict=True), strict=True))
        cliff, effects, slope = in_users_units(sample, cliff, effects, averaged[2], by_name)
    jumps = [effects["inverse_variance"]]
    if sample.uptake is not None:
        effects, first_stage = per_unit_of_uptake(sample, model, averaged, effects)
        jumps.append(first_stage)
    table = effects_table(effects, level, "estimand")
    if sample.working is not None:
        logs = effects_table(of_logs, level, "estimand")[["mean", "lower", "upper"]]
        table[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(logs)
    return Averages(table.loc[[*ESTIMANDS, *own]], cliff, of_model, slope, unit_weights, jumps)


def per_unit_of_uptake(
    sample: RoutedSample, model: BorderModel, averaged: tuple, reduced: Mapping[str, Effect]
) -> tuple[dict[str, Effect], Effect]:
    """Each of the `reduced` forms over its first stage, and the inverse-variance first stage.

    Both use the same unit weights, and the ratio has the reduced form's p-value. The model's priors
    suit the outcome. So uptake loses the gap between the sides' means, which is added back to its
    jump, and what is left takes the outcome's spread.
    """
    uptake, y, treated = np.asarray(sample.uptake), sample.units.y, sample.region == 0
    gap = uptake[treated].mean() - uptake[~treated].mean()
    rest = uptake - gap * treated - uptake[~treated].mean()
    scale = max(rest.std(), 1e-6 * uptake.std()) / y.std()
    sides = [
        sample.route.for_kriging(sample.split(y=outcome), sample.sentinels)
        for outcome in (rest / scale, rest / scale + y)
    ]
    jumps = averages(model, sides[0], *averaged)[1]
    stages = {name: gap + scale * jump.mean for name, jump in jumps.items()}
    products = program(outcome_products)(model, [sample.sides, *sides])
    gram = np.outer([1, scale], [1, scale]) * np.asarray(products)
    spread = times(reduced["inverse_variance"], np.sqrt(max(gram[1, 1], 0) / gram[0, 0]))

    def ratio(name: str) -> Effect:
        def net_of(effect: float) -> dict[str, Any]:
            # The model's overall scale is estimated anew for this outcome. The weights stay.
            mix = np.array([1, -effect])
            return vars(times(reduced[name], np.sqrt(max(mix @ gram @ mix, 0) / gram[0, 0])))

        return Effect(**ratio_of_jumps(float(reduced[name].mean), stages[name], net_of))

    effects = {name: ratio(name) for name in reduced}
    return finite(effects, "the ratios"), spread.replace(mean=stages["inverse_variance"])


def projections(sample: RoutedSample, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """The points (3, m, 2) and weights (3, m) of the projected estimands, padded with weight 0."""
    options: dict = {
        "distance": distance,
        "land": sample.shapes or None,
        "resolution": sample.route.resolution,
    }
    projected = [estimand(name, sample.line, sample.coords, **options) for name in _PROJECTED]
    # Padding for every unit makes the size the same for most distances, so programs are reused.
    most = max(min(len(sample.coords), _FEW_UNITS), *(len(points) for points, _ in projected))
    size = 1024 * -(-most // 1024)
    points, weights = np.zeros((len(projected), size, 2)), np.zeros((len(projected), size))
    for row, (at, weight) in enumerate(projected):
        points[row, : len(at)], weights[row, : len(at)] = at - sample.origin, weight
    return points, weights


def averages(
    model: BorderModel,
    sides: Sequence[Units],
    sentinels: np.ndarray,
    projected: tuple[np.ndarray, np.ndarray],
    weightings: Mapping[str, np.ndarray | None],
) -> tuple[Cliff, dict[str, Effect], np.ndarray]:
    """The cliff, an effect for each projection and each weighting, and the units' weights."""
    computed = program(cliff_and_averages)(model, sides, sentinels, *projected)
    cliff, of_projected, unit_weights = finite(computed, "the cliff")
    effects = {name: program(late, small=True)(cliff, w) for name, w in weightings.items()}
    for row, name in enumerate(_PROJECTED):
        effects[name] = jax.tree.map(lambda field, row=row: field[row], of_projected)
    return cliff, finite(effects, "an average effect"), unit_weights


def in_users_units(
    sample: RoutedSample,
    of_logs: Cliff,
    effects: Mapping[str, Effect],
    weightings: Mapping[str, np.ndarray | None],
    projected: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> tuple[Cliff, dict[str, Effect], float]:
    """The cliff and `effects` as differences, and the difference for one unit of the log ratio."""
    tree, count = KDTree(sample.sentinels), len(sample.sentinels)
    snapped = {k: np.bincount(tree.query(at)[1], w, count) for k, (at, w) in projected.items()}
    assert sample.working is not None
    working = sample.working.replace(regions=sample.sides)
    computed = program(_averages)(working, sample.sentinels, of_logs.cov, {**weightings, **snapped})
    cliff, averages, slope = finite(computed, "the differences")
    return cliff, {k: v.replace(p_value=effects[k].p_value) for k, v in averages.items()}, slope


def _averages(working: Working, sentinels: Array, cov: Array, weightings: Mapping) -> tuple:
    cliff, slopes = differences(working, sentinels)
    averages = {name: late(cliff, sentinel_weights(cov, w)) for name, w in weightings.items()}
    sizes = abs(sentinel_weights(cov, None))
    return cliff, averages, sizes @ slopes / sizes.sum()


def _band(seed: int, cliff: Cliff, level: float) -> Band:
    return simultaneous_band(jax.random.key(seed), cliff, level)


def _of_the_cliff(cliff: Cliff, level: float, seed: int) -> dict:
    about_the_mean = jnp.array([False, True][: len(cliff.mean)])
    return {
        "tests": jax.lax.map(lambda flag: quadratic_test(cliff, flag), about_the_mean),
        "late": late(cliff),
        "uncalibrated": late(cliff).uncalibrated_p_value,
        "band": _band(seed, cliff, level),
        "detectable_effect": detectable_effect(cliff, alpha=jnp.minimum(1 - level, 0.5)),
    }


def _ratio_test(sample: RoutedSample, model: Model, seed: int) -> tuple[float, float, str]:
    route, rows = sample.route, sample.split()
    prepared, exact_test = route.prepared(rows), program(likelihood_ratio_test, small=True)
    is_small = min(len(units.y) for units in prepared) <= _LARGEST_EXACT_RATIO_TEST
    if not is_small and is_costly(prepared) and not route.demanded:
        cells = in_few_cells(rows, sample.sentinels, max(sample.counts))
        tested = exact_test(model, *cells)
        calibration = f"exact for {len(cells[0].y):,} cells a side"
    else:
        # Each side is padded on its own, since the smaller one sets the cost.
        sides = [padded_regions([units])[0] for units in prepared]
        test = exact_test if is_small else partial(program(_simulated_ratio_test), seed)
        tested, calibration = test(model, *sides), "exact" if is_small else f"{_DRAWS:,} draws"
    tested = finite(tested, "the likelihood-ratio test")
    return tested.statistic, tested.p_value, calibration


def _simulated_ratio_test(seed: int, model: Model, treated: Units, control: Units) -> Significance:
    tests = bootstrap(jax.random.key(seed), model, treated, control, treated.coords[:1], _DRAWS)
    return Significance(tests.likelihood_ratio.statistic, tests.likelihood_ratio.p_value)


def run_tests(
    sample: RoutedSample, model: BorderModel, averaged: Averages, level: float, seed: int
) -> tuple[pd.DataFrame, Band, float]:
    """A row for each test that applies, the simultaneous band, and the detectable effect."""
    whole = finite(program(_of_the_cliff, small=True)(averaged.of_model, level, seed), "the tests")
    best = whole["late"]
    chi2, *homogeneity = zip(whole["tests"].statistic, whole["tests"].p_value, strict=True)
    rows: dict[str, tuple] = {
        "inverse_variance": (best.mean / best.null_sd, best.p_value, "exact"),
        "uncalibrated": (best.mean / best.sd, whole["uncalibrated"], "none: a pseudo p-value"),
        "chi2": (*chi2, "exact"),
    }
    if isinstance(model, Model) and sample.route.has_likelihood_ratio:
        rows["likelihood_ratio"] = _ratio_test(sample, model, seed)
    constant = isinstance(model, SharedSurface) and model.effect_kernel is None
    if homogeneity and not constant:
        rows["homogeneity"] = (*homogeneity[0], "exact")
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p_value", "calibration"])
    if sample.working is not None:  # the band is for the differences, and not their logarithms
        whole["band"] = finite(program(_band, small=True)(seed, averaged.cliff, level), "the band")
    return table.rename_axis("test"), whole["band"], averaged.slope * whole["detectable_effect"]


def placebo_sweep(
    seed: int | None, model: Model, units: Units, splits: PlaceboSplits, mesh: Mesh | None
) -> tuple[Effect, dict[str, jax.Array]]:
    """The LATE at each split, and given a seed to simulate with, the other two tests."""
    if seed is None:
        return placebo(model, units, splits, mesh=mesh), {}
    tests = placebo_tests(jax.random.key(seed), model, units, splits, mesh=mesh)
    others = {"p_chi2": tests.chi2.p_value, "p_likelihood_ratio": tests.likelihood_ratio.p_value}
    return tests.late, others
