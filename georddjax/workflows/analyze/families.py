"""The steps for yes-or-no and count outcomes: into a normal problem, and its effects back out."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import Notes, progress_bar
from georddjax.gp import propagation
from georddjax.gp.units import unpadded
from georddjax.rischard.averages import Effect, late, sentinel_weights
from georddjax.rischard.cliff import Cliff
from georddjax.rischard.levels import Working, differences, working_of
from georddjax.workflows.analyze.edges import edge_notes
from georddjax.workflows.analyze.fitting import Settled, converged, search
from georddjax.workflows.analyze.models import starting_model
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import finite

_ROUNDS = 40
_ROUGH, _FINE = 3e-2, 1e-3  # how far a site may still move, in its own sds
_GAIN = 2e-3  # in log likelihood, below which a round leaves the model as it is


def settle_family(
    sample: RoutedSample, options: Options, notes: Notes
) -> tuple[Settled, RoutedSample]:
    """`settle_model` for a family, and the sample with working outcomes and weights.

    The likelihood is stationary in settled sites, so fitting with them held and settling them
    again, in turns, ends at its maximum.
    """
    family = sample.family
    first = model = starting_model(sample, options)
    fit, mesh, progress = options.model is None, options.mesh, options.progress
    counts = sample.split(y=sample.y, weights=sample.sizes)
    regions = sample.route.for_likelihood(counts, model.is_joint)
    settle = program(propagation.propagate, family=family)
    sites = program(propagation.first_sites, small=True, family=family)(regions)
    with progress_bar("Fitting", None, progress if fit else False) as bar:
        for _ in range(_ROUNDS * fit):
            sites = settle(model, regions, sites, _ROUGH)[0]
            start, normal = to_host(program(propagation.as_normal, True)(model, regions, sites))
            fitted = search(normal, start, mesh, False, _GAIN)
            model = converged(fitted.replace(model=fitted.model.base)).model
            if all(map(np.allclose, *map(jax.tree.leaves, (model, start.base)))):
                break
            bar.update()
        else:
            _require(not fit, family)
    settled = settle(model, regions, sites, _FINE)
    _require(settled[2], family)
    working = finite(program(working_of, family=family)(model, regions, *settled), "the likelihood")
    joined = [np.concatenate([getattr(u, x) for u in working.regions]) for x in ("y", "weights")]
    y, weights = map(sample.by_row, unpadded(joined, regions, counts))
    units = sample.units.replace(y=y, weights=weights)
    sample = replace(sample, working=working.replace(regions=[units]))
    notes += edge_notes(sample, first, working.model) if fit else []
    return Settled(model, working.log_likelihood), sample


def _require(settled: bool, family: str | None) -> None:
    if not settled:
        raise RuntimeError(
            f"The {family} fit did not converge. This happens when the location or a covariate "
            "tells all outcomes apart. Leave that covariate out, or analyse the share or rate "
            "with the normal model."
        )


def in_users_units(
    sample: RoutedSample,
    of_logs: Cliff,
    effects: Mapping[str, Effect],
    weightings: Mapping[str, np.ndarray | None],
    projected: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> tuple[Cliff, dict[str, Effect], float]:
    """The cliff and `effects` as differences, and the difference for one unit of the log ratio."""
    tree, count = KDTree(sample.sentinels), len(sample.sentinels)
    snapped = {k: np.bincount(tree.query(at)[1], w, count) for k, (at, w) in projected.items()}
    assert sample.working is not None
    working = sample.working.replace(regions=sample.sides)
    found = program(_averages)(working, sample.sentinels, of_logs.cov, {**weightings, **snapped})
    cliff, averages, slope = finite(found, "the differences")
    return cliff, {k: v.replace(p_value=effects[k].p_value) for k, v in averages.items()}, slope


def _averages(working: Working, sentinels: Array, cov: Array, weightings: Mapping) -> tuple:
    cliff, slopes = differences(working, sentinels)
    averages = {name: late(cliff, sentinel_weights(cov, w)) for name, w in weightings.items()}
    sizes = abs(sentinel_weights(cov, None))
    return cliff, averages, sizes @ slopes / sizes.sum()
