"""How the inverse-variance LATE depends on the hyperparameters and on single units."""

from collections.abc import Callable, Sequence
from operator import call

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.machine import side_by_side
from georddjax._support.messages import progress_bar
from georddjax.gp.closures import opened
from georddjax.gp.fitting import objective_for
from georddjax.gp.model import BorderModel
from georddjax.gp.parameters import HELD_BY_DEFAULT, LogScale, in_use, leaves_of
from georddjax.gp.units import Units
from georddjax.methods.method import rescaled
from georddjax.methods.rischard.effects import effect_columns, times
from georddjax.methods.rischard.routes import is_costly
from georddjax.methods.rischard.sample import RoutedSample, finite
from georddjax.rischard.averages import Effect, late_of
from georddjax.rischard.overturn import Overturn, overturn_stepwise
from georddjax.rischard.sensitivity import Appraisal, appraise

_FACTORS = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])
_MEAN, _SD, _Z = np.array([[1.0, 0, 0], [0, 1, 0], [1, 0, -1]])  # mixes for `_slopes`

_Slopes = Callable[[BorderModel, np.ndarray], tuple[Effect, BorderModel]]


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
        found = program(appraise)(model, sides, sentinels, other_regions)
        return finite(found, "the profile")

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
        found = late_of(model, sides, sentinels, None)
        return mix @ jnp.log(jnp.stack([abs(found.mean), found.sd, found.null_sd])), found

    gradient, found = jax.grad(mixed, has_aux=True)(model)
    return found, jax.tree.map(jnp.multiply, gradient, model)


def _alike(first: Sequence[Units], second: Sequence[Units]) -> bool:
    """Whether they hold the same arrays. Those of another class of units are more in number."""
    leaves, others = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(leaves) == len(others) and all(map(np.array_equal, leaves, others))


def _flat(tree: BorderModel, chosen: tuple[bool, ...]) -> np.ndarray:
    leaves = zip(jax.tree.leaves(tree), chosen, strict=True)
    return np.concatenate([np.ravel(leaf) for leaf, wanted in leaves if wanted])


def _elasticities(slopes: _Slopes, model: BorderModel) -> pd.DataFrame:
    (found, mean), (_, sd), (_, of_z) = (slopes(model, mix) for mix in (_MEAN, _SD, _Z))
    used = in_use(model)
    z = abs(found.mean) / found.null_sd
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # finite where p itself underflows
    columns = {"mean": _flat(mean, used), "sd": _flat(sd, used)}
    columns["p_value"] = -z * hazard * _flat(of_z, used)
    index = pd.Index(LogScale(model, used).names(), name="hyperparameter")
    return pd.DataFrame({"value": _flat(model, used)} | finite(columns, "the elasticities"), index)


def _overturn(
    slopes: _Slopes, model: BorderModel, regions: Sequence[Units], level: float
) -> Overturn:
    objective = objective_for(model, regions, None)

    def effect_and_slope(model: BorderModel) -> tuple[Effect, np.ndarray]:
        found, of_z = slopes(model, _Z)
        return found, _flat(of_z, objective.space.free)

    return overturn_stepwise(objective, effect_and_slope, 1 - level)


def _profile(
    at: Callable[[BorderModel], Appraisal], model: BorderModel, fitted: Appraisal, level: float
) -> pd.DataFrame:
    (leaves, structure), rows = jax.tree.flatten(model), []
    for index, (name, role, leaf) in enumerate(leaves_of(model)):
        if np.ndim(leaf) == 0 and leaf > 0 and role not in HELD_BY_DEFAULT:
            for factor in _FACTORS:
                moved = [*leaves[:index], float(leaf * factor), *leaves[index + 1 :]]
                found = fitted if factor == 1 else at(jax.tree.unflatten(structure, moved))
                labels = {"hyperparameter": name, "factor": factor, "value": leaf * factor}
                likelihood = {"log_likelihood": found.log_likelihood}
                rows.append(labels | effect_columns(found.effect, level) | likelihood)
    return pd.DataFrame(rows)
