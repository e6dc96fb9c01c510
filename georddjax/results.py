"""The classes of all results, for annotations and `isinstance`. Only the calls build them."""

from typing import TYPE_CHECKING

from georddjax._support.lazy import load
from georddjax.geometry.cells import CellPlan, PlaceboCells
from georddjax.geometry.estimands import Estimand
from georddjax.gp.fitting import Fit
from georddjax.gp.kriging import Prediction, Residuals
from georddjax.gp.posterior import Laplace, LogPosterior
from georddjax.rischard.checks import Balance
from georddjax.rischard.cliff import Cliff, Effect
from georddjax.rischard.levels import Working
from georddjax.rischard.null import Bootstrap, Power, SimulatedTest
from georddjax.rischard.overturn import Overturn
from georddjax.rischard.placebo import PlaceboTests
from georddjax.rischard.sensitivity import Grid, Sensitivity
from georddjax.rischard.significance import Band, Significance
from georddjax.robust.cliff import RobustCliff
from georddjax.robust.mixture import RobustEffect
from georddjax.robust.posterior import RobustPosterior
from georddjax.spillover.discontinuity import LocalLinear
from georddjax.spillover.graph import Graph, Moran
from georddjax.spillover.sampler import Draws
from georddjax.svp.basis import Basis
from georddjax.svp.inference import Variation

if TYPE_CHECKING:
    from georddjax.methods.arrays import RobustArrays
    from georddjax.methods.rischard.method import CliffArguments
    from georddjax.svp.frames import VariationAnalysis
    from georddjax.workflows.borders.results import BorderAnalysis, BorderEstimates
    from georddjax.workflows.compare.results import Comparison, Specification
    from georddjax.workflows.one_border.analysis import Analysis
    from georddjax.workflows.one_border.estimate import Estimate
    from georddjax.workflows.results import RobustSensitivity, SensitivityReport

__all__ = [
    "Analysis",
    "Balance",
    "Band",
    "Basis",
    "Bootstrap",
    "BorderAnalysis",
    "BorderEstimates",
    "CellPlan",
    "Cliff",
    "CliffArguments",
    "Comparison",
    "Draws",
    "Effect",
    "Estimand",
    "Estimate",
    "Fit",
    "Graph",
    "Grid",
    "Laplace",
    "LocalLinear",
    "LogPosterior",
    "Moran",
    "Overturn",
    "PlaceboCells",
    "PlaceboTests",
    "Power",
    "Prediction",
    "Residuals",
    "RobustArrays",
    "RobustCliff",
    "RobustEffect",
    "RobustPosterior",
    "RobustSensitivity",
    "Sensitivity",
    "SensitivityReport",
    "Significance",
    "SimulatedTest",
    "Specification",
    "Variation",
    "VariationAnalysis",
    "Working",
]

# These need pandas or geopandas.
_LAZY = {
    "Analysis": "workflows.one_border.analysis",
    "BorderAnalysis": "workflows.borders.results",
    "BorderEstimates": "workflows.borders.results",
    "CliffArguments": "methods.rischard.method",
    "Comparison": "workflows.compare.results",
    "Estimate": "workflows.one_border.estimate",
    "RobustArrays": "methods.arrays",
    "RobustSensitivity": "workflows.results",
    "SensitivityReport": "workflows.results",
    "Specification": "workflows.compare.results",
    "VariationAnalysis": "svp.frames",
}


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> object:
        return load(__name__, name, _LAZY)


def __dir__() -> list[str]:
    return list(__all__)
