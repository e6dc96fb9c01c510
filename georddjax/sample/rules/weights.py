"""The weights of shares and rates, and the rules on units that tell nothing."""

import numpy as np

from georddjax._support.inputs import MIN_UNITS, NEGLIGIBLE, weights_that_count
from georddjax._support.messages import listed
from georddjax.geometry.cells import neighbouring_pairs
from georddjax.sample.groups import numbered
from georddjax.sample.sample import Sample


def with_precisions(sample: Sample) -> Sample:
    """With a family, each row weighs by its `precisions`."""
    if sample.response.sizes is None:
        return sample
    return sample.with_response(weights=precisions(sample.coords, sample.y, sample.response.sizes))


def precisions(coords: np.ndarray, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights for shares or rates whose variance is proportional to 1/size + κ.

    Without the overdispersion κ, the largest units would be taken at their word. It is the value
    under which the differences between nearest neighbours are most likely.
    """
    # Rows at one place pair off by a tiny third coordinate, which no turn or shuffle changes.
    radius = np.linalg.norm(coords - coords.mean(axis=0), axis=1)
    rank = np.argsort(np.lexsort([radius, sizes, y]))
    height = 1e-9 * radius.max() * np.random.default_rng(0).random(len(y))[rank]
    rows, other = neighbouring_pairs(np.column_stack([coords, height]))
    squares, typical = (y[rows] - y[other]) ** 2, np.median(sizes)
    if np.ptp(sizes) == 0 or not squares.any():
        return sizes / typical
    candidates = np.geomspace(1e-2, 1e2, 25)[:, None]
    variances = typical / sizes[rows] + typical / sizes[other] + 2 * candidates
    losses = np.log(np.mean(squares / variances, axis=1)) + np.log(variances).mean(axis=1)
    kappa = candidates[np.argmin(losses), 0]
    return (1 + kappa) / (typical / sizes + kappa)


# Units whose weight is so small beside the others' that the robust estimate takes it for 0.


def without_negligible_weights(sample: Sample) -> Sample:
    """Every method then has the units of the robust estimate."""
    tiny = np.zeros(len(sample), bool)
    for rows in sample.masks:
        tiny[rows] = ~weights_that_count(sample.weights[rows])
    why = f"whose weight is under {NEGLIGIBLE:g} of the {MIN_UNITS}th largest on that side."
    return sample.leave_out(tiny, "negligible", why)


# Units that are alone in their level of a fixed effect (Correia 2015).


def without_singletons(sample: Sample) -> Sample:
    """Their effect fits them exactly, so they tell nothing, and would only swell the counts."""
    if sample.effects is None:
        return sample
    why = f"alone in a level of the effects of {listed(sample.absorbed)}, which fit them exactly."
    return sample.leave_out(are_singletons(sample.effects), "singletons", why)


def are_singletons(effects: np.ndarray) -> np.ndarray:
    """(n,) for (n, k) levels. Leaving one out can leave another alone."""
    sets, kept, count = [*map(numbered, effects.T)], np.ones(len(effects), bool), None
    while count != (count := kept.sum()):
        for levels in sets:
            kept &= np.bincount(levels, kept)[levels] > 1
    return ~kept
