"""A sample as the arrays that the pure functions take, and the robust model of one."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.special import softmax

from georddjax._support.inputs import independent_columns
from georddjax._support.messages import listed, option
from georddjax.gp.units import Tree, Units, subset
from georddjax.identified import DENSITY, NotIdentified
from georddjax.robust.arguments import (
    MOST_COLUMNS,
    Grouped,
    Reweighted,
    RobustPrior,
    checked_sides,
    is_family,
)
from georddjax.robust.grid import SHOCKS
from georddjax.robust.layout import typical_distance
from georddjax.robust.model import RobustModel
from georddjax.robust.terms import nearness
from georddjax.sample.effects import are_few, coefficients, effect_count, indicators, within
from georddjax.sample.identification import compared_units
from georddjax.sample.sample import Sample

_NEIGHBOURS, _MOST_LEAN = 8, 0.98
_REACHES = np.array([1, 0.3, 0.1, 0.03])  # of the shapes, in typical distances
_TOLERANCE = 1e-5
_VARIANCES = np.geomspace(SHOCKS[0], SHOCKS[-1], 16)


class RobustArrays(TypedDict):
    """Arguments of `robust_late`. The last five are there only if the analysis set them."""

    treated: Units
    control: Units
    distances: tuple[np.ndarray, np.ndarray]
    uptake: NotRequired[tuple[np.ndarray, np.ndarray]]
    family: NotRequired[str]
    level: NotRequired[float]
    prior: NotRequired[RobustPrior]
    estimand: NotRequired[str]


def robust_arrays(sample: Sample, level: float) -> RobustArrays:
    """For the user: copies with the map's coordinates and the outcome's level."""
    (units, uptake), split = robust_units(sample), partial(by_side, sample.is_treated)
    y = sample.y if sample.effects is None else units.y + sample.y.mean()
    treated, control = split(units.replace(coords=sample.coords, y=y))
    arrays = RobustArrays(treated=treated, control=control, distances=split(sample.distance))
    if uptake is not None:
        arrays["uptake"] = split(uptake)
    if sample.response.family is not None:
        arrays["family"] = sample.response.family
    if level != 0.95:
        arrays["level"] = level
    if sample.options.prior:
        arrays["prior"] = prior_of(sample)
    if sample.options.estimand != DENSITY:
        arrays["estimand"] = sample.options.estimand
    return arrays


def prior_of(sample: Sample) -> RobustPrior:
    """The one that the user asked for."""
    return RobustPrior(**sample.options.prior)


def units_of(sample: Sample) -> Units:
    """With centred coordinates and outcome, and clusters as ids."""
    covariates = sample.covariates
    if sample.response.family:  # a rate depends on the covariates: take their average
        covariates = covariates - covariates.mean(axis=0)
    ids = None if sample.clusters is None else np.unique(sample.clusters, return_inverse=True)[1]
    centred = sample.coords - sample.origin, sample.y - sample.y.mean()
    return Units(*centred, covariates if covariates.size else None, sample.weights, ids)


def robust_units(sample: Sample) -> tuple[Units, np.ndarray | None]:
    """`units_of` with the fixed effects and all clusters, and any uptake to match.

    Redundant covariates are left out, since their flat priors would magnify rounding.
    """
    kept = independent_columns(sample.covariates)
    terms = dict(compress(sample.terms.items(), kept))
    sample = replace(sample, covariates=sample.covariates[:, kept], terms=terms)
    return with_groupings(sample, units_of(sample))


def by_side(is_treated: np.ndarray, values: Tree) -> tuple[Tree, Tree]:
    """The treated rows of some units or an array, and the others."""
    return subset(values, is_treated), subset(values, ~is_treated)


def model_of(sample: Sample) -> RobustModel:
    """The robust one. Raises `NotIdentified` if the units cannot carry an estimate."""
    treated, control = by_side(sample.is_treated, robust_units(sample)[0])
    distances, prior = by_side(sample.is_treated, sample.distance), prior_of(sample)
    # The family's range was checked on the user's column. These values are centred, and may be
    # changes, a covariate or the uptake.
    sides = checked_sides(treated, control, distances, prior, estimand=sample.options.estimand)
    return RobustModel(
        sides.replace(has_family=is_family(sample.response.family)), sample.table_rows
    )


def at_the_border(sample: Sample, typical: float | None = None) -> np.ndarray:
    """(n,) each unit's weight in the "density" estimand. `typical` is by default its own."""
    counted = 1.0 * (sample.weights > 0)
    running = sample.distance / (typical or typical_distance(sample.distance, counted, np))
    return counted * sample.estimand_weights * nearness(running, np) * compared_units(sample)


def by_unit(sample: Sample, values: ArrayLike) -> np.ndarray:
    """Values over the rows of `model_of`, treated first, in the order of the sample's units."""
    return np.asarray(values)[np.argsort(np.argsort(~sample.is_treated, kind="stable"))]


# Fixed effects and a second set of clusters, in the forms that the robust model takes.
#
# Up to 500 effects are indicators among the covariates. More would cost too much, so they are
# fitted beforehand, by least squares on each unit's difference from its neighbours, which the
# surface hardly enters. The model then gets three things: the columns less that fit; a few
# covariates, along which an error in the effects would pass for a jump; and the degrees of freedom
# that the fit used.


def with_groupings(sample: Sample, units: Units) -> tuple[Units, np.ndarray | None]:
    """The sample's `units` with its effects and all its clusters, and any uptake to match."""
    uptake, grouped = sample.uptake, {}
    if sample.effects is not None:
        design = indicators(*sample.effects.T)
        if are_few(sample):
            both = np.hstack([_covariates(units), design.toarray() - design.mean(axis=0)])
            units = units.replace(covariates=both[:, independent_columns(both)])
        else:
            units, uptake = _net_of_effects(sample, units, design)
            grouped["leverage"] = _leverage(sample, design)
    if sample.second_clusters is not None:
        finer, coarser = cluster_sets(sample)
        _check_second_clusters(sample, coarser)
        loading = np.full(len(sample), shock_ratio(sample, units))
        units = units.replace(clusters=finer)
        grouped |= {"second_clusters": coarser, "second_loading": loading}
    if sample.options.estimand == DENSITY and _has_estimated_weights(sample):
        grouped["estimand_weights"] = sample.estimand_weights
        return Reweighted(**vars(units), **grouped), uptake
    return (Grouped(**vars(units), **grouped) if grouped else units), uptake


def _has_estimated_weights(sample: Sample) -> bool:
    """Whether the precisions are out of proportion to the user's weights."""
    factors = (sample.weights / sample.estimand_weights)[sample.weights > 0]
    return bool(np.ptp(factors) > 1e-9 * factors.max())


def _covariates(units: Units) -> np.ndarray:
    return np.zeros((len(units.y), 0)) if units.covariates is None else units.covariates


def _net_of_effects(
    sample: Sample, units: Units, design: sparse.csr_array
) -> tuple[Units, np.ndarray | None]:
    outcomes = np.column_stack([x for x in (units.y, sample.uptake) if x is not None])
    given, shapes = np.hstack([outcomes, _covariates(units)]), _shapes(sample)
    columns = np.hstack([given, shapes])
    # A plain fit comes first, and takes out effects of any size exactly.
    left, count = within(sample, columns), outcomes.shape[1]
    whiten = _whitening(sample, left[:, 0], left[:, count:])
    left -= design @ coefficients(whiten @ design, whiten @ left, np.ones(len(left)), _TOLERANCE)
    # What the effects explain fully, such as a covariate that is constant in each, is now rounding.
    left[:, left.std(axis=0) < 1e-7 * columns.std(axis=0)] = 0
    left, of_shapes = np.split(left, [given.shape[1]], axis=1)
    outcomes = left[:, :count] - left[:, :count].mean(axis=0) + outcomes.mean(axis=0)
    covariates = np.hstack([left[:, count:], shapes - of_shapes])
    uptake = None if sample.uptake is None else outcomes[:, 1]
    return units.replace(y=outcomes[:, 0], covariates=covariates - covariates.mean(axis=0)), uptake


def _shapes(sample: Sample) -> np.ndarray:
    """(n, k) functions of the distance, of which an estimate's unit weights are nearly a sum."""
    far = sample.distance / np.sqrt(np.average(sample.distance**2, weights=sample.weights > 0))
    even = np.column_stack([far, np.exp(-far[:, None] / _REACHES)])
    sign = np.where(sample.is_treated, 1.0, -1.0)[:, None]
    return np.hstack([sign, sign * even, even])


def _whitening(sample: Sample, y: np.ndarray, terms: np.ndarray) -> sparse.csr_array:
    """(n, n): each unit less what its neighbours predict of it, at a noise variance near 1."""
    used, root = np.flatnonzero(sample.weights > 0), np.sqrt(sample.weights)
    coords, count = sample.coords[used], min(_NEIGHBOURS, len(used) - 1)
    near = KDTree(coords).query(coords, count + 1, workers=-1)[1]
    is_self = near == np.arange(len(used))[:, None]
    is_self[~is_self.any(axis=1), -1] = True  # in a crowd at one place, a unit may not find itself
    near = used[near[~is_self]].reshape(len(used), count)
    shares = sample.weights[near] / sample.weights[near].sum(axis=1, keepdims=True)
    means = sparse.csr_array((shares.ravel(), (used.repeat(count), near.ravel())), 2 * y.shape)

    weighted = sample.weights[:, None] * terms
    residuals = y - terms @ np.linalg.lstsq(weighted.T @ terms, weighted.T @ y)[0]
    own, around = root * residuals, root * (means @ residuals)
    lean = np.clip(own @ around / max(around @ around, 1e-300), 0, _MOST_LEAN)
    return sparse.csr_array(sparse.diags_array(root) @ (sparse.eye_array(len(y)) - lean * means))


def _leverage(sample: Sample, design: sparse.csr_array) -> np.ndarray:
    """(n,) each unit's part in the degrees of freedom that the effects use."""
    totals = sample.weights @ design
    shares = sample.weights * (design @ (1 / np.where(totals > 0, totals, 1)))
    return shares * effect_count(sample) / shares.sum()


def cluster_sets(sample: Sample) -> list[np.ndarray]:
    """The units' numbers in each of two sets of clusters. The one with more of them comes first."""
    sets = [np.unique(x, return_inverse=True)[1] for x in sample.cluster_sets]
    return sorted(sets, key=np.max, reverse=True)


def _check_second_clusters(sample: Sample, coarser: np.ndarray) -> None:
    if (count := coarser.max() + 1) > MOST_COLUMNS:
        raise NotIdentified(
            f"With two ways of clustering, the robust estimate takes up to {MOST_COLUMNS} clusters "
            f"in one of them, but {listed(sample.options.clusters)} each have {count:,} or more. "
            "Use larger clusters in one, or give one that spans the border as "
            + option("absorb")
            + "."
        )


def shock_ratio(sample: Sample, units: Units) -> float:
    """The sd of the coarser clusters' shocks over the finer ones', by their posterior means.

    With very many of the finer ones, the robust model gives each set a variance of its own.
    """
    finer, coarser = cluster_sets(sample)
    if (count := finer.max() + 1) > 2 * MOST_COLUMNS:
        return 1.0
    terms = np.column_stack([np.ones(len(sample)), _shapes(sample), _covariates(units)])
    whiten = _whitening(sample, units.y, terms)
    basis = linalg.orth(whiten @ terms, 1e-7)
    y = whiten @ (units.y - units.y.mean())
    columns = sparse.hstack([whiten @ indicators(finer, coarser), sparse.csr_array(y[:, None])])
    explained = columns.T @ basis
    gram = (columns.T @ columns).toarray() - explained @ explained.T
    degrees_of_freedom = np.count_nonzero(sample.weights) - basis.shape[1]

    def log_likelihood(*variances: float) -> float:
        sds = np.sqrt(np.where(np.arange(len(gram) - 1) < count, *variances))
        lower = linalg.cholesky(np.outer(sds, sds) * gram[:-1, :-1] + np.eye(len(sds)), lower=True)
        fitted = linalg.solve_triangular(lower, sds * gram[:-1, -1], lower=True)
        left = max(gram[-1, -1] - fitted @ fitted, 1e-12 * (y @ y))
        return -np.log(np.diagonal(lower)).sum() - degrees_of_freedom * np.log(left) / 2

    weights = softmax([[log_likelihood(a, b) for b in _VARIANCES] for a in _VARIANCES])
    return float(np.sqrt(weights.sum(axis=0) @ _VARIANCES / (weights.sum(axis=1) @ _VARIANCES)))
