"""How the inverse-variance LATE depends on the hyperparameters and on single units."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.progress import progress_bar
from georddjax.gp.fitting import objective_for
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import BorderModel
from georddjax.gp.parameters import HELD_BY_DEFAULT, LogScale, in_use, leaf_names
from georddjax.gp.units import Units
from georddjax.rischard.averages import Effect, late_of
from georddjax.rischard.overturn import overturn_of
from georddjax.sample.accounts import unit_table
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.sensitivity_report import SensitivityReport
from georddjax.workflows.analyze.tables import effect_columns, finite, rescaled, times
from georddjax.workflows.estimate.profile import scene_of

_FACTORS = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])


def sensitivity_report(
    sample: RoutedSample, model: BorderModel, slope: float, level: float
) -> SensitivityReport:
    """Each of its tables in turn. `slope` takes effects from the model's scale to the user's."""
    with progress_bar("Sensitivity", 4, None) as bar:
        elasticities = _elasticities(sample, model)
        bar.update()
        profile = rescaled(_profile(sample, model, level), slope)
        bar.update()
        objective = objective_for(model, sample.for_likelihood(model), None)
        turned = to_host(
            overturn_of(objective, sample.sides_for_checks, sample.sentinels, None, 1 - level)
        )
        bar.update()
        changes = sample.route.influence(model, sample.split(), sample.sentinels)
    influence = unit_table(
        sample, influence=slope * sample.by_row(finite(changes, "the influence"))
    )
    overturn = turned.replace(effect=times(turned.effect, slope)) if turned.converged else None
    return SensitivityReport(elasticities, profile, overturn, influence, scene_of(sample), level)


def _slopes(
    model: BorderModel, sides: Sequence[Units], sentinels: Array, mix: Array
) -> tuple[Effect, BorderModel]:
    """The effect, and the elasticities of a `mix` of the logarithms of |mean|, sd and null_sd."""

    def mixed(model: BorderModel) -> tuple[Array, Effect]:
        found = late_of(model, sides, sentinels, None)
        return mix @ jnp.log(jnp.stack([abs(found.mean), found.sd, found.null_sd])), found

    gradient, found = jax.grad(mixed, has_aux=True)(model)
    return found, jax.tree.map(jnp.multiply, gradient, model)


def _at(
    model: BorderModel, sides: Sequence[Units], regions: Sequence[Units], sentinels: Array
) -> tuple[Effect, Array]:
    return late_of(model, sides, sentinels, None), log_marginal_likelihood(model, regions)


def _flat(tree: BorderModel, chosen: tuple[bool, ...]) -> np.ndarray:
    leaves = zip(jax.tree.leaves(tree), chosen, strict=True)
    return np.concatenate([np.ravel(leaf) for leaf, wanted in leaves if wanted])


def _elasticities(sample: RoutedSample, model: BorderModel) -> pd.DataFrame:
    used, slopes = in_use(model), partial(program(_slopes), model, sample.sides_for_checks)
    (found, mean), (_, sd), (_, of_z) = (
        to_host(slopes(sample.sentinels, mix))
        for mix in np.array([[1.0, 0, 0], [0, 1, 0], [1, 0, -1]])
    )
    z = abs(found.mean) / found.null_sd
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # finite where p itself underflows
    columns = {"mean": _flat(mean, used), "sd": _flat(sd, used)}
    columns["p_value"] = -z * hazard * _flat(of_z, used)
    index = pd.Index(LogScale(model, used).names(), name="hyperparameter")
    return pd.DataFrame({"value": _flat(model, used)} | finite(columns, "the elasticities"), index)


def _profile(sample: RoutedSample, model: BorderModel, level: float) -> pd.DataFrame:
    data = sample.sides_for_checks, sample.for_likelihood(model), sample.sentinels

    def at(model: BorderModel) -> tuple[Effect, float]:
        return finite(program(_at)(model, *data), "the profile")

    leaves, structure = jax.tree.flatten(model)
    fitted, rows = at(model), []
    for index, (name, leaf) in enumerate(zip(leaf_names(model), leaves, strict=True)):
        if np.ndim(leaf) == 0 and leaf > 0 and not name.endswith(HELD_BY_DEFAULT):
            for factor in _FACTORS:
                moved = [*leaves[:index], float(leaf * factor), *leaves[index + 1 :]]
                found, likelihood = (
                    fitted if factor == 1 else at(jax.tree.unflatten(structure, moved))
                )
                labels = {"hyperparameter": name, "factor": factor, "value": leaf * factor}
                rows.append(labels | effect_columns(found, level) | {"log_likelihood": likelihood})
    return pd.DataFrame(rows)
