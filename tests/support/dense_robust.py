"""The robust model as docs/robust.md states it, with dense matrices, for units at distinct places.

The candidates are read from that page, and nothing is imported from the package.
"""

import re

import numpy as np
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from tests.support.cases import ROOT


def candidates():
    """The page's table: a name, two weights, and the variances of five parts."""
    page = (ROOT / "docs/robust.md").read_text(encoding="utf-8")
    for line in re.search(r"\| Candidate .*?\n\n", page, re.DOTALL)[0].strip().splitlines()[2:]:
        name, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        weak, rough, *parts = (np.array(cell.split(",") if cell else [0], float) for cell in cells)
        yield name, weak.item(), rough.item(), parts


def parts_of(r):
    """Each part's curves, with the root of their coefficients' share of its variance."""
    r, d, share = r[:, None], abs(r[:, None]), (0.75 / np.sqrt(np.pi / 2)) ** 0.5
    u, fades = 6 * np.tanh(d / 6), 1 - np.exp(-d / [0.1, 0.2, 0.5, 1.2])
    bends = np.hstack([d, u**2 / 2, u**3 / 6, fades])
    return [
        share * np.exp(-((r - np.linspace(-4.2, 4.2, 15)) ** 2) / 0.8**2),
        share * np.exp(-((r - np.linspace(-5.625, 5.625, 11)) ** 2) / 1.5**2),
        np.tanh(r / [0.25, 0.35, 0.5, 0.7, 1]),
        bends * (r > 0),
        bends * (r < 0),
    ]


def profiles(running):
    """Each candidate at each scale: its covariance at these distances, and its two weights."""
    swells = parts_of(running)[1]
    for scale, factor in ((1, 1), (4, 0.02), (16, 0.01)):
        for name, weak, rough, variances in candidates():
            if scale == 1 or name not in ("flat", "large swells"):
                pairs = zip(parts_of(scale * running), variances, strict=True)
                cov = sum(curves * variance @ curves.T for curves, variance in pairs)
                yield cov + (scale > 1) * swells @ swells.T, factor * weak, factor * rough


def precisions(coords, residuals, weights, running, estimand):
    n, same = len(coords), np.equal.outer(running > 0, running > 0)
    apart = cdist(coords, coords) + np.diag(np.full(n, np.inf))
    near = np.argsort(np.where(same, apart, np.inf))[:, :3]
    variances = 1 / weights[:, None] + 1 / weights[near]
    scatter = np.mean((residuals[:, None] - residuals[near]) ** 2 / variances, axis=1)

    def smooth(values, kernel, prior):
        return (kernel @ (values / values.mean()) + prior) / (kernel.sum(axis=1) + prior)

    bands = np.exp(-(np.subtract.outer(*2 * [np.minimum(abs(running), 6)]) ** 2) / (2 * 0.25**2))
    by_distance = smooth(scatter, bands * np.where(same, 1, 0.5), 3)
    if estimand == "density":
        return weights / stats.gmean(weights) / by_distance
    patches = np.exp(-((apart / np.sort(apart)[:, [29]]) ** 2) / 2)
    by_place = smooth(scatter / by_distance, patches, 15)
    return weights / stats.gmean(weights) / (by_distance * by_place)


def stretches(coords, weights, running):
    """The covariance of the stretches' jumps and slopes, at η = 1. `coords` are in extents."""
    at_border, parts = weights * np.exp(-4 * abs(running)), [np.ones(len(coords))]
    located = np.column_stack([coords - coords.mean(axis=0), running])

    def halves(part):
        mean = np.average(located, 0, part * at_border)
        cov = np.cov(located.T, aweights=part * at_border, bias=True)
        across = cov[:2, 2] / (cov[2, 2] + 0.02**2)
        scatter = cov[:2, :2] - np.outer(across, cov[2, :2])
        axis = np.linalg.matrix_power(scatter / np.trace(scatter), 64) @ mean[:2]
        axis /= np.linalg.norm(axis)
        along = (located - mean) @ [*axis, -axis @ across]
        upper = special.expit(4 * along / np.sqrt(np.trace(scatter) + 0.02**2))
        return part * upper, part * (1 - upper)

    for _ in range(4):
        parts = [half for part in parts for half in halves(part)]
    terms = np.column_stack([*parts, np.log(weights)])
    jumps = (terms - np.average(terms, 0, at_border)) * np.sign(running)[:, None] / 2
    slopes = 0.7 * np.transpose(parts) * np.tanh(running)[:, None]
    return jumps @ jumps.T + slopes @ slopes.T


def components(
    sides,
    distances,
    extra=((0.0, 1.0),),
    noise_from=None,
    estimand="density",
    is_blurred=False,
):
    """Log weights, centres and scales; the freedom; and the log evidence.

    `extra` lists further covariances with prior weights. `noise_from` are outcomes that set
    the pattern of the noise in place of the sides' own.
    """
    coords, y, x, weights = (
        np.concatenate([getattr(units, name) for units in sides])
        for name in ("coords", "y", "covariates", "weights")
    )
    running = np.concatenate([distances[0], -distances[1]])
    running /= (
        typical := np.sqrt(np.mean(np.minimum(abs(running), 4 * np.median(abs(running))) ** 2))
    )
    design = np.column_stack([running > 0, np.ones(len(y)), x])
    noisy = y if noise_from is None else noise_from
    residuals = noisy - design @ np.linalg.lstsq(design, noisy)[0]
    noise = np.diag(1 / precisions(coords, residuals, weights, running, estimand))
    coords = coords / min(2 * np.sqrt(coords.var(axis=0).sum()), 4 * typical)
    apart, along = (
        cdist(coords, coords),
        stretches(coords, weights, running) * (estimand == "density"),
    )
    if is_blurred:
        on_its_side = np.where(np.equal.outer(running > 0, running > 0), apart, np.inf)
        apart = np.hypot(apart, np.sort(on_its_side)[:, 1:5].mean())
    freedom = len(y) - design.shape[1]

    terms = [(cov + more, *both, also) for cov, *both in profiles(running) for more, also in extra]
    others, if_smooth, if_rough, also = map(np.array, zip(*terms, strict=True))
    rows = []
    for lengthscale in (0.05, 1.5):
        for strength in np.geomspace(1e-3, 1e3, 28):
            cov = noise + strength * np.exp(-np.sqrt(apart / lengthscale)) + others
            cov += (1 + 0.3 * strength) * along
            both = np.column_stack([design, y])
            inverse = np.linalg.inv(both.T @ np.linalg.solve(cov, both))
            unexplained, centre = 1 / inverse[:, -1, -1], -inverse[:, 0, -1] / inverse[:, -1, -1]
            variance = (inverse[:, 0, 0] - centre**2 / unexplained) * unexplained / freedom
            log_dets = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(inverse)[1]
            priors = also * (if_smooth if strength < 0.05 else if_rough) + 1e-300
            log_prior = np.log(priors * np.sqrt(strength / (1 + strength)))
            logs = log_prior - (log_dets + (freedom - 1) * np.log(unexplained)) / 2
            rows.append([logs, centre, np.sqrt(variance), log_prior])
    logs, centres, scales, log_priors = np.hstack(rows)
    # The integral over s with the prior 1/s, and flat priors on standardised covariates.
    constant = special.gammaln(freedom / 2) - np.log(2) - freedom / 2 * np.log(np.pi)
    constant += np.log(x.std(axis=0)).sum() - special.logsumexp(log_priors)
    return logs, centres, scales, freedom, special.logsumexp(logs) + constant


def robust_late(sides, distances, *more, **options):
    """Mean, sd, interval and p-value."""
    logs, centres, scales, freedom, _ = components(sides, distances, *more, **options)
    share = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    laws, mean = stats.t(freedom, centres, scales), share @ centres
    ends = [
        optimize.brentq(lambda v, q=q: share @ laws.cdf(v) - q, -50, 50) for q in (0.025, 0.975)
    ]
    sd = np.sqrt(share @ (laws.var() + (centres - mean) ** 2))
    return mean, sd, *ends, 2 * min(share @ laws.cdf(0), share @ laws.sf(0))
