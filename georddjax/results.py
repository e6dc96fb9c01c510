"""The classes of all results, for annotations and `isinstance`. Only the calls build them."""

from typing import TYPE_CHECKING

from georddjax._support.lazy import load
from georddjax.geometry.cells import CellPlan, PlaceboCells
from georddjax.geometry.estimands import Estimand
from georddjax.gp.fitting import Fit
from georddjax.gp.posterior import Laplace, LogPosterior
from georddjax.gp.prediction import Prediction
from georddjax.gp.validation import Residuals
from georddjax.rischard.averages import Effect
from georddjax.rischard.bands import Band
from georddjax.rischard.bootstrap import Bootstrap, SimulatedTest
from georddjax.rischard.checks import Balance
from georddjax.rischard.cliff import Cliff
from georddjax.rischard.levels import Working
from georddjax.rischard.overturn import Overturn
from georddjax.rischard.placebo import PlaceboTests
from georddjax.rischard.power import Power
from georddjax.rischard.sensitivity import Grid, Sensitivity
from georddjax.rischard.significance import Significance
from georddjax.robust.cliff import RobustCliff
from georddjax.robust.mixture import RobustEffect
from georddjax.robust.posterior import RobustPosterior
from georddjax.spillover.discontinuity import LocalLinear
from georddjax.spillover.graph import Graph, Moran
from georddjax.spillover.sampler import Draws
from georddjax.svp.basis import Basis
from georddjax.svp.inference import Variation

if TYPE_CHECKING:
    from georddjax.svp.frames import VariationAnalysis
    from georddjax.workflows.analyze.arrays import CliffArguments
    from georddjax.workflows.analyze.borders.results import BorderAnalysis
    from georddjax.workflows.analyze.results import Analysis
    from georddjax.workflows.analyze.sensitivity_report import SensitivityReport
    from georddjax.workflows.borders.results import BorderEstimates
    from georddjax.workflows.compare.results import Comparison, Specification
    from georddjax.workflows.estimate.arrays import RobustArrays
    from georddjax.workflows.estimate.results import Estimate
    from georddjax.workflows.estimate.sensitivity import RobustSensitivity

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
    "Analysis": "workflows.analyze.results",
    "BorderAnalysis": "workflows.analyze.borders.results",
    "BorderEstimates": "workflows.borders.results",
    "CliffArguments": "workflows.analyze.arrays",
    "Comparison": "workflows.compare.results",
    "Estimate": "workflows.estimate.results",
    "RobustArrays": "workflows.estimate.arrays",
    "RobustSensitivity": "workflows.estimate.sensitivity",
    "SensitivityReport": "workflows.analyze.sensitivity_report",
    "Specification": "workflows.compare.results",
    "VariationAnalysis": "svp.frames",
}


if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

    def __getattr__(name: str) -> object:
        return load(__name__, name, _LAZY)


def __dir__() -> list[str]:
    return list(__all__)
