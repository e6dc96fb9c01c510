"""Causal inference at geographic borders, in JAX."""

from typing import TYPE_CHECKING, Any

from georddjax import geometry, kernels, spillover, svp
from georddjax._support.lazy import load
from georddjax._support.version import VERSION
from georddjax.border.averages import late, late_at, unit_weights
from georddjax.border.bands import sample_cliff, simultaneous_band
from georddjax.border.bootstrap import bootstrap
from georddjax.border.checks import covariate_balance, donut
from georddjax.border.chi2 import chi2_test, homogeneity_test
from georddjax.border.cliff import cliff
from georddjax.border.levels import difference_cliff, linearize
from georddjax.border.likelihood_ratio import likelihood_ratio_test
from georddjax.border.null import simulate_null
from georddjax.border.overturn import overturn
from georddjax.border.placebo import placebo
from georddjax.border.placebo_tests import placebo_tests
from georddjax.border.power import detectable_effect, power
from georddjax.border.sensitivity import influence, late_grid, late_over_draws, sensitivity
from georddjax.gp.cells import merge
from georddjax.gp.fitting import fit
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import Model
from georddjax.gp.neighbours import vecchia
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.prediction import predict, residualize
from georddjax.gp.units import Units
from georddjax.gp.validation import leave_one_out
from georddjax.gp.variants import SeparateSides, SharedSurface
from georddjax.robust.cliff import robust_cliff
from georddjax.robust.estimate import robust_late
from georddjax.robust.placebo import robust_placebo
from georddjax.robust.pooled import pooled_late
from georddjax.robust.prior import RobustPrior
from georddjax.robust.ratio import robust_log_ratio

if TYPE_CHECKING:
    from georddjax.analysis.borders.all_borders import analyze_borders
    from georddjax.analysis.one_border import analyze
    from georddjax.design.city import simulated_city
    from georddjax.design.design import Design
    from georddjax.estimation.borders.all_borders import estimate_borders
    from georddjax.estimation.comparing.table import compare
    from georddjax.estimation.one_border import estimate
    from georddjax.report.storage import load_model, save_model

__version__ = VERSION

__all__ = [
    "Design",
    "Model",
    "RobustPrior",
    "SeparateSides",
    "SharedSurface",
    "Units",
    "analyze",
    "analyze_borders",
    "bootstrap",
    "chi2_test",
    "cliff",
    "compare",
    "covariate_balance",
    "detectable_effect",
    "difference_cliff",
    "donut",
    "estimate",
    "estimate_borders",
    "fit",
    "geometry",
    "homogeneity_test",
    "influence",
    "kernels",
    "laplace",
    "late",
    "late_at",
    "late_grid",
    "late_over_draws",
    "leave_one_out",
    "likelihood_ratio_test",
    "linearize",
    "load_model",
    "log_marginal_likelihood",
    "log_posterior",
    "merge",
    "overturn",
    "placebo",
    "placebo_tests",
    "pooled_late",
    "power",
    "predict",
    "residualize",
    "robust_cliff",
    "robust_late",
    "robust_log_ratio",
    "robust_placebo",
    "sample_cliff",
    "save_model",
    "sensitivity",
    "simulate_null",
    "simulated_city",
    "simultaneous_band",
    "spillover",
    "svp",
    "unit_weights",
    "vecchia",
]


_LAZY = {
    "Design": "design.design",
    "analyze": "analysis.one_border",
    "analyze_borders": "analysis.borders.all_borders",
    "compare": "estimation.comparing.table",
    "estimate": "estimation.one_border",
    "estimate_borders": "estimation.borders.all_borders",
    "load_model": "report.storage",
    "save_model": "report.storage",
    "simulated_city": "design.city",
}


def __getattr__(name: str) -> Any:
    return load(__name__, name, _LAZY)


def __dir__() -> list[str]:
    return list(__all__)
