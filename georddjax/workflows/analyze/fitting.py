"""The step that fits a model."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import Notes, counted, option, progress_bar
from georddjax.gp import lbfgs
from georddjax.gp.fitting import TOLERANCE, Fit, objective_for
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import BorderModel, Model
from georddjax.gp.objective import Objective
from georddjax.gp.parameters import LogScale
from georddjax.gp.units import Units
from georddjax.kernels import Matern12
from georddjax.workflows.analyze.edges import edge_notes
from georddjax.workflows.analyze.models import side_models, starting_model
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import finite

_NEGLIGIBLE = 0.02  # of log likelihood, which is a fifth of a standard error in the parameters


class Settled(NamedTuple):
    """The hyperparameters that the tables use."""

    model: BorderModel
    log_likelihood: float


def settle_model(sample: RoutedSample, options: Options, notes: Notes) -> Settled:
    """The fitted model, or the user's own. Notes a fit that ends at an edge."""
    start, mesh = starting_model(sample, options), options.mesh
    if options.model is not None:
        found = program(log_marginal_likelihood, mesh=mesh)(start, sample.for_likelihood(start))
        return Settled(start, finite(found, "the likelihood"))
    fitted = converged(fit_on_route(sample, start, mesh, options.progress))
    if sample.tied.any():
        notes.add(
            "Rischard et al.'s hyperparameters were fitted without "
            f"{counted(sample.tied.sum(), 'row')} that repeat the outcome of their place, which a "
            "normal model would take for an absence of noise. Every estimate uses them. If it is "
            "a rare event, a " + option("family") + " suits it better."
        )
    notes += edge_notes(sample, start, fitted.model)
    return fitted


def fit_on_route(
    sample: RoutedSample,
    start: BorderModel,
    mesh: Mesh | None = None,
    progress: bool | None = False,
    **changes: np.ndarray | None,
) -> Fit:
    """The fit to the sample's units, with any `changes` to their fields.

    Where steps are costly, it starts from a fit to tiles, and stops once the rest is negligible.
    """
    tiles = sample.route.for_warm_start(sample.for_fit(**changes))
    if tiles is not None and isinstance(start, Model):
        rough = search(tiles, start, mesh, progress, _NEGLIGIBLE)
        start = rough.model if rough.converged else start
    regions = sample.for_likelihood(start, **changes)
    return search(regions, start, mesh, progress, 0.0 if tiles is None else _NEGLIGIBLE)


def search(
    regions: Sequence[Units],
    start: BorderModel,
    mesh: Mesh | None,
    progress: bool | None,
    enough: float,
) -> Fit:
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


def converged(fitted: Fit) -> Settled:
    """A fit's model and log likelihood, or an error that says what to try."""
    if not fitted.converged:
        raise RuntimeError(
            f"The fit did not converge in {fitted.steps} steps. This happens when the outcome has "
            "almost no noise, has extreme outliers, or repeats itself at one place. Try "
            + _rougher(fitted.model)
            + "the logarithm of the outcome, or one row for each place."
        )
    return Settled(fitted.model, float(fitted.log_likelihood))


def _rougher(model: BorderModel) -> str:
    roughest = isinstance(side_models(model)[0].kernel, Matern12)
    return "" if roughest else option("kernel", "matern12") + ", "


def _begin(objective: Objective) -> lbfgs.Search:
    return lbfgs.start(objective.space.zero())


def _end(space: LogScale, search: lbfgs.Search) -> Fit:
    return Fit(space.model(search.best.point), -search.best.value, search.converged, search.steps)
