"""Causal inference at geographic borders, in JAX."""

from typing import TYPE_CHECKING

from georddjax._support import interrupts as _interrupts  # noqa: F401

# isort: split
from georddjax import geometry, kernels, results, spillover, svp
from georddjax._support.lazy import load
from georddjax._support.version import VERSION
from georddjax.gp.cells import merge
from georddjax.gp.fitting import fit
from georddjax.gp.kriging import leave_one_out, predict, residualize
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import Model, SeparateSides, SharedSurface
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.units import Units
from georddjax.gp.vecchia import vecchia
from georddjax.rischard.checks import covariate_balance, donut
from georddjax.rischard.cliff import cliff, late, late_at, unit_weights
from georddjax.rischard.levels import difference_cliff, linearize
from georddjax.rischard.null import bootstrap, detectable_effect, null_sd, power, simulate_null
from georddjax.rischard.overturn import overturn
from georddjax.rischard.placebo import placebo, placebo_tests
from georddjax.rischard.sensitivity import influence, late_grid, late_over_draws, sensitivity
from georddjax.rischard.significance import (
    chi2_test,
    homogeneity_test,
    likelihood_ratio_test,
    sample_cliff,
    simultaneous_band,
)
from georddjax.robust.arguments import RobustPrior
from georddjax.robust.borders import pooled_late
from georddjax.robust.cliff import robust_cliff
from georddjax.robust.estimate import robust_late, robust_log_ratio
from georddjax.robust.placebo import robust_placebo
from georddjax.robust.posterior import robust_posterior

if TYPE_CHECKING:
    from georddjax.design.design import Design
    from georddjax.files.city import simulated_city
    from georddjax.files.rasters.units import raster_units
    from georddjax.report.storage import load_model, save_model
    from georddjax.workflows.borders.calls import analyze_borders, estimate_borders
    from georddjax.workflows.compare.calls import compare
    from georddjax.workflows.one_border.calls import analyze, estimate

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
    "null_sd",
    "overturn",
    "placebo",
    "placebo_tests",
    "pooled_late",
    "power",
    "predict",
    "raster_units",
    "residualize",
    "results",
    "robust_cliff",
    "robust_late",
    "robust_log_ratio",
    "robust_placebo",
    "robust_posterior",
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
    "analyze": "workflows.one_border.calls",
    "analyze_borders": "workflows.borders.calls",
    "compare": "workflows.compare.calls",
    "estimate": "workflows.one_border.calls",
    "estimate_borders": "workflows.borders.calls",
    "load_model": "report.storage",
    "raster_units": "files.rasters.units",
    "save_model": "report.storage",
    "simulated_city": "files.city",
}


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> object:
        return load(__name__, name, _LAZY)


def __dir__() -> list[str]:
    return list(__all__)
