"""The table of hypothesis tests."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from georddjax.border.averages import Effect, late
from georddjax.border.bands import simultaneous_band
from georddjax.border.bootstrap import bootstrap
from georddjax.border.chi2 import Significance, quadratic_test
from georddjax.border.cliff import Cliff
from georddjax.border.likelihood_ratio import likelihood_ratio_test
from georddjax.border.power import detectable_effect
from georddjax.gp.model import Model
from georddjax.gp.units import Units
from georddjax.gp.variants import SharedSurface
from georddjax.study import modelling
from georddjax.study.programs import Call, program, small_program
from georddjax.study.sample import Sample

_LARGEST_EXACT_RATIO_TEST = 1200  # units on the smaller side; its eigenproblem is twice that
_DRAWS = 2000


def of_the_cliff(cliff: Cliff, level: Any, seed: Any) -> dict[str, Any]:
    """What follows from the cliff alone, as one program."""
    about_the_mean = jnp.array([False, True][: len(cliff.mean)])
    return {
        "tests": jax.lax.map(lambda flag: quadratic_test(cliff, flag), about_the_mean),
        "uncalibrated": late(cliff).uncalibrated_p_value,
        "band": simultaneous_band(jax.random.key(seed), cliff, level),
        "detectable_effect": detectable_effect(cliff, alpha=jnp.minimum(1 - level, 0.5)),
    }


def cliff_call(like: Cliff, level: float, seed: int) -> Call:
    """`of_the_cliff`, to compile ahead."""
    return small_program(of_the_cliff), (like, level, seed)


def _has_exact_ratio_test(sample: Sample) -> bool:
    return min(map(np.sum, sample.masks)) <= _LARGEST_EXACT_RATIO_TEST


def ratio_calls(sample: Sample, model: Any, seed: int) -> list[Call]:
    """The likelihood-ratio test, if the model and the route have one."""
    if not (isinstance(model, Model) and sample.exact):
        return []
    # Each side is padded on its own, since the smaller one sets the cost.
    sides = [modelling.padded_regions([units])[0] for units in sample.unpadded]
    if _has_exact_ratio_test(sample):
        return [(small_program(likelihood_ratio_test), (model, *sides))]
    return [(program(_simulated_ratio_test), (seed, model, *sides))]


def _simulated_ratio_test(seed: Any, model: Model, treated: Units, control: Units) -> Significance:
    tests = bootstrap(jax.random.key(seed), model, treated, control, treated.coords[:1], _DRAWS)
    return Significance(tests.likelihood_ratio.statistic, tests.likelihood_ratio.p_value)


def tests_table(
    sample: Sample, model: Any, whole: dict[str, Any], best: Effect, seed: int
) -> pd.DataFrame:
    """A row for each test that applies to the model. `whole` is the result of `of_the_cliff`."""
    chi2, *homogeneity = zip(whole["tests"].statistic, whole["tests"].p_value, strict=True)
    rows: dict[str, tuple] = {
        "inverse_variance": (best.mean / best.null_sd, best.p_value, "exact"),
        "uncalibrated": (best.mean / best.sd, whole["uncalibrated"], "none: a pseudo p-value"),
        "chi2": (*chi2, "exact"),
    }
    for test, arguments in ratio_calls(sample, model, seed):
        found = modelling.finite(test(*arguments), "the likelihood-ratio test")
        calibration = "exact" if _has_exact_ratio_test(sample) else f"{_DRAWS:,} draws"
        rows["likelihood_ratio"] = (found.statistic, found.p_value, calibration)
    constant = isinstance(model, SharedSurface) and model.effect_kernel is None
    if homogeneity and not constant:
        rows["homogeneity"] = (*homogeneity[0], "exact")
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p_value", "calibration"])
    return table.astype({"statistic": float, "p_value": float}).rename_axis("test")
