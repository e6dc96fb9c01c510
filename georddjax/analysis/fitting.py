"""The step that fits a model."""

from collections.abc import Sequence
from typing import Any

import jax

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import option
from georddjax._support.progress import progress_bar
from georddjax.analysis.models import side_models
from georddjax.analysis.sample import Sample
from georddjax.analysis.tables import finite
from georddjax.gp import lbfgs
from georddjax.gp.fitting import TOLERANCE, Fit, objective_for
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import Model
from georddjax.gp.objective import Objective
from georddjax.gp.parameters import LogScale
from georddjax.gp.units import Units
from georddjax.kernels import Matern12

_NEGLIGIBLE = 0.02  # of log likelihood, which is a fifth of a standard error in the parameters


def settle_model(
    sample: Sample, start: Any, fit: bool, mesh: Any, progress: bool | None
) -> tuple[Any, float, Any]:
    """The model fitted from `start`, or `start` itself; its log likelihood; and the sample."""
    if fit:
        return *converged(fit_on_route(sample, start, mesh, progress)), sample
    found = program(log_marginal_likelihood, mesh=mesh)(start, sample.for_likelihood(start))
    return start, finite(found, "the likelihood"), sample


def fit_on_route(
    sample: Sample, start: Any, mesh: Any = None, progress: Any = False, **changes: Any
) -> Fit:
    """The fit to the sample's units, with any `changes` to their fields.

    Where steps are costly, it starts from a fit to tiles, and stops once the rest is negligible.
    """
    tiles = sample.route.for_warm_start(sample.split(**changes))
    if tiles is not None and isinstance(start, Model):
        rough = search(tiles, start, mesh, progress, _NEGLIGIBLE)
        start = rough.model if rough.converged else start
    regions = sample.for_likelihood(start, **changes)
    return search(regions, start, mesh, progress, 0.0 if tiles is None else _NEGLIGIBLE)


def search(regions: Sequence[Units], start: Any, mesh: Any, progress: Any, enough: float) -> Fit:
    """`fit` with its loop in Python, to show progress. It may leave `enough` log likelihood."""
    objective = objective_for(start, regions, None, mesh)
    state = program(_begin, small=True)(objective)
    with progress_bar("Fitting", None, progress) as bar:
        for _ in range(200):
            found = program(Objective.evaluate)(objective, state.trial)
            state = program(lbfgs.advance, small=True)(state, found, TOLERANCE, enough)
            if jax.block_until_ready(state).stopped:
                break
            bar.update()
    return to_host(program(_end, small=True)(objective.space, state))


def converged(fitted: Fit) -> tuple[Any, float]:
    """A fit's model and log likelihood, or an error that says what to try."""
    if not fitted.converged:
        raise RuntimeError(
            f"The fit did not converge in {fitted.steps} steps. This happens when the outcome has "
            "almost no noise, has extreme outliers, or repeats itself at one place. Try "
            + _rougher(fitted.model)
            + "the logarithm of the outcome, one row for each place, or a model of your own. The "
            f"last finite point was {fitted.model}."
        )
    return fitted.model, float(fitted.log_likelihood)


def _rougher(model: Any) -> str:
    roughest = isinstance(side_models(model)[0].kernel, Matern12)
    return "" if roughest else option("kernel", "matern12") + ", "


def _begin(objective: Any) -> lbfgs.Search:
    return lbfgs.start(objective.space.zero())


def _end(space: LogScale, search: lbfgs.Search) -> Fit:
    return Fit(space.model(search.best.point), -search.best.value, search.converged, search.steps)
