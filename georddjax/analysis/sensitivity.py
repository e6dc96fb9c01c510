"""How the inverse-variance LATE depends on the hyperparameters and on single units."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import optimize, special

from georddjax._support.compiler import compiled_together, is_rehearsal, program
from georddjax._support.inputs import to_host
from georddjax._support.progress import progress_bar
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.tables import effect_columns, finite
from georddjax.border.averages import Effect, late_of
from georddjax.border.overturn import Overturn
from georddjax.gp.fitting import objective_for
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.objective import Objective
from georddjax.gp.parameters import HELD_BY_DEFAULT, LogScale, in_use, leaf_names

_FACTORS = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])
_FARTHEST = 12.0  # that the search for another verdict goes, on the log scale

# From a model and coefficients of the logarithms of |mean|, sd and null_sd: the effect, and the
# derivative of that sum in the logarithm of each hyperparameter.
Slopes = Callable[[Any, Sequence[float]], tuple[Effect, Any]]


def sensitivity_tables(sample: BorderSample, model: Any, level: float) -> dict[str, Any]:
    """The fields of a `SensitivityReport`."""
    sides, regions = sample.sides_for_checks, sample.for_likelihood(model)

    def slopes(model: Any, mix: Sequence[float]) -> tuple[Effect, Any]:
        return to_host(program(_slopes)(model, sides, sample.sentinels, np.array(mix, float)))

    def at(model: Any) -> tuple[Effect, float]:
        return finite(program(_at)(model, sides, regions, sample.sentinels), "the profile")

    def tables() -> dict[str, Any]:
        with progress_bar("Sensitivity", 4, None) as bar:
            found: dict[str, Any] = {"elasticities": _elasticities(model, slopes)}
            bar.update()
            found["profile"] = _profile(model, at, level)
            bar.update()
            found["overturn"] = _overturn(objective_for(model, regions, None), slopes, 1 - level)
            bar.update()
            changes = sample.route.influence(model, sample.split(), sample.sentinels)
        changes = sample.by_row(finite(changes, "the influence"))
        return found | {"influence": sample.unit_table(influence=changes)}

    return compiled_together(tables)


def _slopes(model: Any, sides: Any, sentinels: Array, mix: Array) -> tuple[Effect, Any]:
    def mixed(model: Any) -> tuple[Array, Effect]:
        found = late_of(model, sides, sentinels, None)
        return mix @ jnp.log(jnp.stack([abs(found.mean), found.sd, found.null_sd])), found

    gradient, found = jax.grad(mixed, has_aux=True)(model)
    return found, jax.tree.map(jnp.multiply, gradient, model)


def _at(model: Any, sides: Any, regions: Any, sentinels: Array) -> tuple[Effect, Array]:
    return late_of(model, sides, sentinels, None), log_marginal_likelihood(model, regions)


def _flat(tree: Any, chosen: tuple[bool, ...]) -> np.ndarray:
    leaves = zip(jax.tree.leaves(tree), chosen, strict=True)
    return np.concatenate([np.ravel(leaf) for leaf, wanted in leaves if wanted])


def _elasticities(model: Any, slopes: Slopes) -> pd.DataFrame:
    used = in_use(model)
    (found, mean), (_, sd), (_, of_z) = (
        slopes(model, x) for x in ([1, 0, 0], [0, 1, 0], [1, 0, -1])
    )
    z = abs(found.mean) / found.null_sd
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # finite where p itself underflows
    columns = {"mean": _flat(mean, used), "sd": _flat(sd, used)}
    columns["p_value"] = -z * hazard * _flat(of_z, used)
    index = pd.Index(LogScale(model, used).names(), name="hyperparameter")
    return pd.DataFrame({"value": _flat(model, used)} | finite(columns, "the elasticities"), index)


def _profile(model: Any, at: Callable[[Any], tuple[Effect, float]], level: float) -> pd.DataFrame:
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


def _overturn(objective: Objective, slopes: Slopes, alpha: float) -> Overturn | None:
    """`overturn` by sequential quadratic programming on the host, which needs few evaluations.

    It reuses the programs of the fit and the elasticities, and works in coordinates where the
    information is the identity, so that its first step is nearly its last.
    """
    space, critical = objective.space, -special.ndtri(alpha / 2)

    @cache
    def evaluate(point: tuple[float, ...]) -> tuple[Any, Any, Effect, float, np.ndarray]:
        model = to_host(program(LogScale.model, small=True)(space, np.array(point)))
        loss = to_host(program(Objective.evaluate)(objective, np.array(point)))
        found, slope = slopes(model, [1, 0, -1])
        gap = np.log(abs(found.mean) / (found.null_sd * critical))
        return model, loss, found, gap, _flat(slope, space.free)

    _, start, *_ = evaluate((0.0,) * len(space.names()))
    if is_rehearsal():  # its stand-in values would lead the search nowhere
        return None
    values, vectors = np.linalg.eigh(start.information)
    turn = vectors / np.sqrt(np.maximum(values, 0) + 1)

    def at(x: np.ndarray) -> tuple[Any, Any, Effect, float, np.ndarray]:
        return evaluate(tuple(np.clip(turn @ x, -_FARTHEST, _FARTHEST)))

    reach = {"type": "ineq", "jac": lambda x: np.vstack([-turn, turn])}
    search = optimize.minimize(
        lambda x: (np.nan_to_num(at(x)[1].value - start.value, nan=1e12), at(x)[1].gradient @ turn),
        np.zeros(len(values)),
        jac=True,
        method="SLSQP",
        constraints=[
            # Scaled so that the search's one tolerance serves both the cost and the p-value.
            {"type": "eq", "fun": lambda x: 20 * at(x)[3], "jac": lambda x: 20 * at(x)[4] @ turn},
            reach | {"fun": lambda x: _FARTHEST + np.concatenate([-turn @ x, turn @ x])},
        ],
        options={"ftol": 2e-3, "maxiter": 50},
    )
    model, loss, found, gap, _ = at(search.x)
    reached: Any = bool(search.success and abs(gap) < 2e-4)
    return Overturn(model, found, loss.value - start.value, reached) if reached else None
