"""The table of hypothesis tests."""

from functools import partial

import jax
import jax.numpy as jnp
import pandas as pd

from georddjax._support.compiler import program
from georddjax.gp.model import BorderModel, Model
from georddjax.gp.units import Units, padded_regions
from georddjax.gp.variants import SharedSurface
from georddjax.rischard.averages import late
from georddjax.rischard.bands import Band, simultaneous_band
from georddjax.rischard.bootstrap import bootstrap
from georddjax.rischard.cliff import Cliff
from georddjax.rischard.power import detectable_effect
from georddjax.rischard.significance import Significance, likelihood_ratio_test, quadratic_test
from georddjax.workflows.analyze.effects import Averages
from georddjax.workflows.analyze.routes.coarse import in_few_cells
from georddjax.workflows.analyze.routes.exact import is_costly
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import finite

_LARGEST_EXACT_RATIO_TEST = 1200  # units on the smaller side; its eigenproblem is twice that
_DRAWS = 2000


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
        found, calibration = (
            exact_test(model, *cells),
            f"exact for {len(cells[0].y):,} cells a side",
        )
    else:
        # Each side is padded on its own, since the smaller one sets the cost.
        sides = [padded_regions([units])[0] for units in prepared]
        test = exact_test if is_small else partial(program(_simulated_ratio_test), seed)
        found, calibration = test(model, *sides), "exact" if is_small else f"{_DRAWS:,} draws"
    found = finite(found, "the likelihood-ratio test")
    return found.statistic, found.p_value, calibration


def _simulated_ratio_test(seed: int, model: Model, treated: Units, control: Units) -> Significance:
    tests = bootstrap(jax.random.key(seed), model, treated, control, treated.coords[:1], _DRAWS)
    return Significance(tests.likelihood_ratio.statistic, tests.likelihood_ratio.p_value)


def run_tests(
    sample: RoutedSample, model: BorderModel, found: Averages, level: float, seed: int
) -> tuple[pd.DataFrame, Band, float]:
    """A row for each test that applies, the simultaneous band, and the detectable effect."""
    whole = finite(program(_of_the_cliff, small=True)(found.of_model, level, seed), "the tests")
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
        whole["band"] = finite(program(_band, small=True)(seed, found.cliff, level), "the band")
    return table.rename_axis("test"), whole["band"], found.slope * whole["detectable_effect"]
