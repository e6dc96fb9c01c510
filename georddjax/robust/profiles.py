"""The profile g(r): how the outcome may change with the signed distance r, without a jump.

    g(r) = waves(r) + swells(r) + ramps(r) + treated bends(|r|) + control bends(|r|)

Each part is a sum of fixed curves with independent normal coefficients. The first three run through
the border. A bend belongs to one side and is 0 at the border, so the effect may change inland.
A candidate gives every coefficient a variance, as a multiple of the noise's. Each candidate is
tried at several scales, since many units can show a climb that is far narrower than the data.
"""

from functools import cache
from types import ModuleType
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

# Bumps exp(−(r − c)²/ℓ²), ¾ℓ apart, add up to the squared exponential kernel of lengthscale ℓ.
BUMP_SPACING = 0.75
BUMP_VARIANCE = BUMP_SPACING / (np.pi / 2) ** 0.5  # at which that kernel's variance is 1
_WAVE_LENGTH, _WAVE_CENTRES = 0.8, 0.6 * np.arange(-7, 8)
_SWELL_LENGTH, _SWELL_CENTRES = 1.5, 1.125 * np.arange(-5, 6)
_RAMP_WIDTHS = np.array([0.25, 0.35, 0.5, 0.7, 1.0])
_FADE_WIDTHS = np.array([0.1, 0.2, 0.5, 1.2])
_FARTHEST_POWER = 6  # squares and cubes level off here, or a few far units would fix them
SCALES = {1: 1, 4: 0.02, 16: 0.01}  # factors on r, with their prior weights
_PRECISION = 1e-3  # of the basis, in sds of the noise


def curves(running: Array, xp: ModuleType = jnp) -> Array:
    """(curves, scales, n) at the signed distances (n,), in the order of the equation."""
    r = (np.array([*SCALES], running.dtype)[:, None] * running[None])[None]

    def each(values: np.ndarray) -> np.ndarray:
        return values[:, None, None].astype(running.dtype)

    near = _FARTHEST_POWER * xp.tanh(abs(r) / _FARTHEST_POWER)
    fades = 1 - xp.exp(-abs(r) / each(_FADE_WIDTHS))
    bends = xp.concatenate([abs(r), near**2 / 2, near**3 / 6, fades])
    return xp.concatenate(
        [
            xp.exp(-(((r - each(_WAVE_CENTRES)) / _WAVE_LENGTH) ** 2)),
            xp.exp(-(((r - each(_SWELL_CENTRES)) / _SWELL_LENGTH) ** 2)),
            xp.tanh(r / each(_RAMP_WIDTHS)),
            xp.where(r > 0, bends, 0),
            xp.where(r < 0, bends, 0),
        ]
    )


class Candidate(NamedTuple):
    """One prior for the profile: its two prior weights, and the variances of each part."""

    name: str
    weight_if_smooth: float  # where the surface f is too weak to stand in for a climb
    weight_if_rough: float
    waves: float = 0
    swells: float = 0
    ramps: np.ndarray | float = 0
    treated: np.ndarray | float = 0
    control: np.ndarray | float = 0

    def variances(self) -> np.ndarray:
        """(k,) one for each of the `curves`."""
        bends = np.ones(3 + len(_FADE_WIDTHS))
        return np.concatenate(
            [
                np.full(len(_WAVE_CENTRES), self.waves * BUMP_VARIANCE),
                np.full(len(_SWELL_CENTRES), self.swells * BUMP_VARIANCE),
                np.ones(len(_RAMP_WIDTHS)) * self.ramps,
                bends * self.treated,
                bends * self.control,
            ]
        )


def _ramp(width: float, variance: float) -> np.ndarray:
    return variance * np.isclose(_RAMP_WIDTHS, width)


def _fade(width: float) -> np.ndarray:
    return np.r_[0, 0, 0, 3 * np.isclose(_FADE_WIDTHS, width)]


_SHARP_BENDS = np.array([0.9, 0.9, 0.3, 0.3, 0.9, 3, 3])
_LARGE_BENDS = np.array([90, 90, 30, 0, 30, 300, 300])

# A climb too weak to be seen can still bias the jump, so something must always allow for one:
# a smooth outcome is never flat. A rough surface allows for it already, and then flat is likeliest.
CANDIDATES = (
    Candidate("flat", 0, 45),
    Candidate("waves", 330, 20, waves=0.3),
    Candidate("large swells", 30, 5, swells=30),
    Candidate("weak ramp", 50, 0.5, swells=0.03, ramps=_ramp(0.5, 0.3)),
    # A steep ramp can pass for a jump, and a jump for it. More weight here would cost power.
    Candidate("steep ramp", 1, 0.1, ramps=_ramp(0.25, 3)),
    Candidate("ramp", 8, 0.1, ramps=_ramp(0.5, 3)),
    Candidate("gentle ramp", 8, 0.1, ramps=_ramp(0.7, 3)),
    Candidate("waves and ramps", 20, 0.3, waves=1, ramps=1),
    Candidate("sharp bends", 1000, 5, treated=_SHARP_BENDS, control=_SHARP_BENDS),
    Candidate("large bends", 1, 1, treated=_LARGE_BENDS, control=_LARGE_BENDS),
    Candidate("treated side fades", 100, 3, swells=0.03, treated=_fade(0.5)),
    Candidate("control side fades", 100, 3, swells=0.03, control=_fade(0.5)),
    Candidate("treated side fades fast", 30, 0.2, swells=0.03, treated=_fade(0.2)),
    Candidate("control side fades fast", 30, 0.2, swells=0.03, control=_fade(0.2)),
)
ROUGH = 0.05  # the surface's strength λ from which `weight_if_rough` applies
# A narrow candidate keeps these at the first scale, or it would lose to any that fits the far data.
_BROAD = Candidate("swells", 0, 0, swells=1)


@cache
def _scaled() -> tuple[list[Candidate], np.ndarray, np.ndarray]:
    """Each candidate at each scale, the factor on its weights, and its sds of the `curves`."""
    first, *others = np.eye(len(SCALES))
    broad = np.kron(_BROAD.variances(), first)
    rows = [(one, 1.0, np.kron(one.variances(), first) ** 0.5) for one in CANDIDATES]
    rows += [
        (one, factor, (np.kron(one.variances(), scale) + broad) ** 0.5)
        for scale, factor in zip(others, [*SCALES.values()][1:], strict=True)
        for one in CANDIDATES
        if one.name not in ("flat", "large swells")
    ]
    candidates, factors, sds = zip(*rows, strict=True)
    return [*candidates], np.array(factors), np.array(sds)


def weights(strength: Array, has_family: Array | np.bool) -> Array:
    """(..., candidates) the prior weights, beside surfaces of (..., 1) strengths."""
    candidates, factors, sds = _scaled()
    both = factors * np.transpose([(c.weight_if_smooth, c.weight_if_rough) for c in candidates])
    smooth, rough = jnp.expand_dims(both.astype(strength.dtype), range(1, strength.ndim))
    # A yes or no, or a small count, hides a climb even beside a rough surface, so is never flat.
    rough = jnp.where(has_family & ~sds.any(axis=1).reshape(rough.shape), 0, rough)
    return jnp.where(strength < ROUGH, smooth, rough)


def basis(running: Array) -> Array:
    """(n, k): sums of the `curves` that span them all. Half as many do, since many are alike."""
    return curves(running).reshape(-1, len(running)).T @ _loadings().astype(running.dtype)


@cache
def _tabulated() -> tuple[np.ndarray, np.ndarray]:
    """The singular values and vectors that matter, of the curves at their largest sds."""
    outward = np.geomspace(1e-4, 1e3, 400)
    largest = _scaled()[2].max(axis=0)
    values = curves(cast(Array, np.r_[-outward, outward]), np).reshape(len(largest), -1).T
    _, sizes, directions = np.linalg.svd(values * largest / len(values) ** 0.5, full_matrices=False)
    return sizes[sizes > _PRECISION], directions[sizes > _PRECISION]


def _loadings() -> np.ndarray:
    sizes, directions = _tabulated()
    return _scaled()[2].max(axis=0)[:, None] * directions.T / sizes


@cache
def roots() -> np.ndarray:
    """(candidates, k, rank): roots of the covariance that each candidate gives to the `basis`."""
    (sizes, directions), sds = _tabulated(), _scaled()[2]
    whole = (sizes[:, None] * directions)[None] * (sds / sds.max(axis=0))[:, None]
    axes, lengths, _ = np.linalg.svd(whole, full_matrices=False)
    return (axes * lengths[:, None])[..., : np.sum(lengths > _PRECISION, axis=1).max()]
