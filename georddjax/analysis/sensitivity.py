"""How the inverse-variance LATE depends on the hyperparameters and on single units."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.progress import progress_bar
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.tables import effect_columns, finite
from georddjax.border.overturn import overturn
from georddjax.border.sensitivity import influence, late_grid, sensitivity
from georddjax.gp.parameters import HELD_BY_DEFAULT, LogScale, in_use, leaf_names

_FACTORS = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])


def sensitivity_tables(sample: BorderSample, model: Any, level: float) -> dict[str, Any]:
    """The fields of a `SensitivityReport`."""
    arguments = (model, sample.sides[0], sample.sides[1], sample.sentinels)
    with progress_bar("Sensitivity", 4, None) as bar:
        elasticities = _elasticities(model, program(sensitivity)(*arguments).elasticity)
        bar.update()
        profile = _profile(arguments, level)
        bar.update()
        turned = to_host(program(overturn, alpha=1 - level)(*arguments))
        bar.update()
        changes = np.concatenate(finite(program(influence)(*arguments), "the influence"))
    return {
        "elasticities": elasticities,
        "profile": profile,
        "overturn": turned if turned.converged else None,
        "influence": sample.unit_table(influence=sample.by_row(changes, sample.sides)),
    }


def _elasticities(model: Any, elasticity: Any) -> pd.DataFrame:
    used = in_use(model)

    def flat(tree: Any) -> np.ndarray:
        leaves = zip(jax.tree.leaves(tree), used, strict=True)
        return np.concatenate([np.ravel(leaf) for leaf, matters in leaves if matters])

    columns = {name: flat(getattr(elasticity, name)) for name in ("mean", "sd", "p_value")}
    index = pd.Index(LogScale(model, used).names(), name="hyperparameter")
    finite(columns, "the elasticities")
    return pd.DataFrame({"value": flat(model)} | columns, index)


def _profile(arguments: tuple, level: float) -> pd.DataFrame:
    """One compiled program serves every hyperparameter, as a grid of one point over all of them."""
    model = arguments[0]
    named = zip(leaf_names(model), jax.tree.leaves(model), strict=True)
    values = {
        name: float(leaf)
        for name, leaf in named
        if np.ndim(leaf) == 0 and leaf > 0 and not name.endswith(HELD_BY_DEFAULT)
    }
    rows = []
    for name in values:
        for factor in _FACTORS:
            point = {other: [x * factor if other == name else x] for other, x in values.items()}
            found = program(late_grid)(*arguments, point)
            found = finite(jax.tree.map(lambda x: np.ravel(x)[0], found), "the profile")
            labels = {"hyperparameter": name, "factor": factor, "value": values[name] * factor}
            effect = effect_columns(found.effect, level)
            rows.append(labels | effect | {"log_likelihood": found.log_likelihood})
    return pd.DataFrame(rows)
