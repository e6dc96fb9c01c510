"""A model of the outcome without a jump, fitted to the user's own map.

    y = trend + surface + shocks + noise

The surface is a sum over scales h that double, from the gap between neighbours to the map's length.
Each has nearly the correlation exp(−distance²/h²), and a variance in proportion to h^2ν. That is
Matérn's surface with an endless range. A fitted range would follow the strong short scales, and
lose weak long ones that move an estimate more.

Each scale is a grid of splines with independent coefficients, as in Nychka et al. (2015). So every
random term is a sparse matrix Z times standard normals, and the time is linear in the units.

It shares nothing with the robust model, which can therefore be judged by it too.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.spatial import KDTree

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import length, listed, rounded
from georddjax.checks.outliers import far_out
from georddjax.geometry.cells import place_numbers
from georddjax.identified import NotIdentified
from georddjax.sample.effects import indicators, levels_by_name, within
from georddjax.sample.groups import group_means, numbered
from georddjax.sample.sample import Sample

_MOST_GROUPS = 500  # with more units the likelihood is that of their means in so many squares,
_PATCHES, _PATCH = 20, 10  # and of some patches of single units, which show the finest scales
_MOST_SCALES = 12
_SMOOTHNESS = 0.1, 2.0  # the bounds on ν
_NEIGHBOURS, _NEARBY = 4, 40  # units that predict one, and that show how noisy its place is
_EVEN = 10  # units' worth of evidence that a place is like the others
_FAR_OUT = 50  # robust standard deviations
_FLAT = 1e4  # a prior variance, for residuals of variance 1
_ROUNDING = 1e-12


class NullModel(NamedTuple):
    """y = `trend` + Z × standard normals, so that the null covariance is Σ₀ = ZZ'."""

    trend: np.ndarray  # (n,) of the covariates, and a slope on each side
    loadings: sparse.csr_array  # (n, m) Z
    in_words: str

    def sd_of(self, unit_weights: np.ndarray) -> float:
        """√(u'Σ₀u), as in equation B.4 of Rischard et al. (2021)."""
        return float(np.linalg.norm(unit_weights @ self.loadings))

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, n) outcomes."""
        return self.trend + (self.loadings @ rng.normal(size=(count, self.loadings.shape[1])).T).T


def null_model(sample: Sample) -> NullModel:
    """By restricted maximum likelihood, beside the side, the covariates and a slope on each side.

    Fixed effects have a variance of their own in the fit, so that they may be any number. They are
    not in the draws, since every method absorbs them.
    """
    if (place := place_numbers(sample.coords)).max() + 1 < 2 * MIN_UNITS:
        raise NotIdentified(
            "Calibration fits a surface over the map, so it needs the units' locations, at least "
            f"{2 * MIN_UNITS} distinct ones. These units have {place.max() + 1}."
        )
    terms, trend, residuals = _linear_fit(sample)
    y, centred = sample.y - trend, sample.coords - sample.origin
    coords = centred @ linalg.eigh(centred.T @ centred)[1]  # so that the map's axes play no part
    strength = _local_level(coords, residuals**2)
    noise = _local_level(coords, sample.weights * _less_neighbours(sample, residuals) ** 2)
    scales = _scales(coords)
    shocks = {repr(name): ids for ids, name in sample.named_clusters}
    shocks |= {"location": place} if place.max() < 0.95 * len(place) else {}
    drawn = [
        *(sparse.diags_array(strength**0.5) @ _splines(coords / scale) for scale in scales),
        sparse.diags_array(np.sqrt(noise / (sample.weights * np.mean(1 / sample.weights)))),
        *map(indicators, shocks.values()),
    ]
    absorbed, means = map(indicators, levels_by_name(sample).values()), _groups(sample, coords)
    covs = np.array([((x := means @ z) @ x.T).toarray() for z in (*drawn, *absorbed)])
    unit, basis = residuals.std(), linalg.orth(means @ terms, 1e-7)
    observed = means @ y - basis @ (basis.T @ (means @ y))
    sds = unit * _variances(observed / unit, covs, basis, scales)[: len(drawn)] ** 0.5
    loadings = sparse.hstack([sd * z for sd, z in zip(sds, drawn, strict=True)], format="csr")
    return NullModel(trend, loadings, _in_words(sample, scales, sds, [*shocks]))


def _linear_fit(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, k) the terms; (n,) their fit without the jump and the constant; and (n,) residuals."""
    sides, root = np.eye(2)[sample.region], sample.weights[:, None] ** 0.5
    slopes = sides * sample.distance[:, None] / sample.distance.std()
    terms = np.hstack([sides, slopes, sample.covariates])
    left = within(sample, np.column_stack([sample.y - sample.y.mean(), terms]))
    for _ in range(2):  # again without any wild value, which would spoil every residual
        coefficients = linalg.lstsq(root * left[:, 1:], root[:, 0] * left[:, 0], 1e-7)[0]
        residuals = left[:, 0] - left[:, 1:] @ coefficients
        root = root * ~far_out(residuals, _FAR_OUT)[:, None]
    return terms, terms[:, 2:] @ coefficients[2:], residuals


def local_residuals(sample: Sample) -> np.ndarray:
    """(n,) what the linear terms and the nearest units leave of each, scaled to its own noise."""
    return _less_neighbours(sample, _linear_fit(sample)[2])


def _less_neighbours(sample: Sample, residuals: np.ndarray) -> np.ndarray:
    count = _NEIGHBOURS + 1
    near = KDTree(sample.coords).query(sample.coords, count, workers=-1)[1]
    return (residuals - residuals[near].mean(axis=1)) * (count / _NEIGHBOURS) ** 0.5


def _local_level(coords: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """(n,) the mean of the squares around each unit, over their overall mean.

    It is drawn toward that of the median place, since a few towns or wild values can set the mean.
    """
    near = KDTree(coords).query(coords, min(_NEARBY, len(coords)), workers=-1)[1]
    means, overall = squares[near].mean(axis=1), squares.mean() or 1
    usual = min(overall, np.median(means) or overall)
    return (near.shape[1] * means + _EVEN * usual) / (near.shape[1] + _EVEN) / overall


def _scales(coords: np.ndarray) -> np.ndarray:
    """The h, from about the map's length down to about the gap between neighbouring places."""
    places, longest = np.unique(coords, axis=0), 2 * np.sqrt(coords.var(axis=0).sum())
    gap = np.median(KDTree(places).query(places[:: 1 + len(places) // 5000], [2])[0])
    return longest / 2.0 ** np.arange(np.clip(int(np.log2(longest / gap)) + 1, 3, _MOST_SCALES))


def _splines(points: np.ndarray) -> sparse.csr_array:
    """Z for one scale, with rows of length 1: quadratic B-splines on a grid of spacing 1."""
    offsets, steps = (points - (knots := points.round()))[..., None], np.arange(-1, 2)
    heights = np.where(steps, (0.5 + steps * offsets) ** 2 / 2, 0.75 - offsets**2)
    values = (heights[:, 0, :, None] * heights[:, 1, None]).reshape(len(points), -1)
    around = (knots @ [1, 1j])[:, None] + np.add.outer(steps, 1j * steps).ravel()
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    starts = values.shape[1] * np.arange(len(points) + 1)
    return sparse.csr_array((values.ravel(), numbered(around.ravel()), starts))


def _groups(sample: Sample, coords: np.ndarray) -> sparse.csr_array:
    """(groups, n): the means whose likelihood is taken."""
    group, size = np.arange(len(coords)), np.ptp(coords, axis=0).max() / _MOST_GROUPS
    if len(group) > _MOST_GROUPS + _PATCHES * _PATCH:
        while group.max() >= _MOST_GROUPS:
            group = numbered((coords / (size := 1.2 * size)).round() @ [1, 1j], sample.region)
        by_distance = np.lexsort([(coords**2).sum(axis=1), sample.distance])
        centres = by_distance[np.linspace(0, len(group) // 2, _PATCHES, dtype=int)]
        single = KDTree(coords).query(coords[centres], _PATCH)[1].ravel()
        group[single] = -1 - single
    return group_means(numbered(group), sample.weights)


def _variances(y: np.ndarray, covs: np.ndarray, flat: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The θ for which y is likeliest under Σ θₖ covs[k], beside the orthonormal columns `flat`.

    Their logarithms are a + 2ν log h for the `scales`, and free for the other terms.
    """
    others, fixed = len(covs) - len(scales), _FLAT * flat @ flat.T
    powers = np.column_stack([np.ones(len(scales)), 2 * np.log(scales / np.median(scales))])
    to_logs = linalg.block_diag(powers, np.eye(others))

    def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
        cov = fixed + np.tensordot(variances := np.exp(to_logs @ x), covs, 1)
        lower = linalg.cholesky(cov + _ROUNDING * cov.max() * np.eye(len(y)), lower=True)
        half = np.tril(linalg.lapack.dpotri(lower, lower=True)[0])
        solved = linalg.cho_solve((lower, True), y)
        misfit = half + np.tril(half, -1).T - np.outer(solved, solved)
        slopes = (variances * np.tensordot(covs, misfit)) @ to_logs
        return y @ solved + 2 * np.log(np.diagonal(lower)).sum(), slopes

    largest = np.log(1 + y.var())  # as where fixed effects dwarf all else
    bounds = [(-20, 10), _SMOOTHNESS, *[(-12, 5 + largest)] * others]
    start = [-3, 0.3, -1, *[largest - 1] * (others - 1)]
    best = optimize.minimize(deviance, start, jac=True, bounds=bounds, options={"ftol": 1e-6})
    return np.exp(to_logs @ best.x)


def _in_words(sample: Sample, scales: np.ndarray, sds: np.ndarray, shocks: list[str]) -> str:
    of_scales, (noise, *of_shocks) = np.split(sds, [len(scales)])

    def apart(share: float) -> str:
        distance = float(f"{share * scales[0]:.1g}")
        sd = np.sqrt(2 * of_scales**2 @ -np.expm1(-((distance / scales) ** 2)))
        return f"{rounded(sd, noise + sd)} at {length(distance, sample.layout.plane.unit)}"

    shared = "".join(
        f", each {name} has a shock of sd {rounded(sd, noise + sd)}"
        for name, sd in zip(shocks, of_shocks, strict=True)
    )
    net = f", the fixed effects of {listed(sample.absorbed)}" * bool(sample.absorbed)
    return (
        f"Net of the jump{net} and any covariates, the surface differs between two places by an "
        f"sd of {apart(0.05)} and of {apart(0.5)}{shared}, and a unit's noise has an sd of "
        f"{rounded(noise, sds.max())}. Both are stronger where the outcome varies more."
    )
