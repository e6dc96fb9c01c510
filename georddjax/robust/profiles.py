"""The profile g(r): how the outcome may change with the signed distance r, without a jump.

    g(r) = waves(r) + swells(r) + ramps(r) + treated bends(|r|) + control bends(|r|)

Each part is a sum of fixed curves with independent normal coefficients. The first three run through
the border. A bend belongs to one side and is 0 at the border, so the effect may change inland.
A candidate gives every coefficient a variance, as a multiple of the noise's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Bumps exp(−(r − c)²/ℓ²), ¾ℓ apart, add up to the squared exponential kernel of lengthscale ℓ.
_WAVE_LENGTH, _WAVE_CENTRES = 0.8, 0.6 * np.arange(-7, 8)
_SWELL_LENGTH, _SWELL_CENTRES = 1.5, 1.125 * np.arange(-5, 6)
_BUMP_VARIANCE = 0.75 / (np.pi / 2) ** 0.5  # at which that kernel's variance is 1
_RAMP_WIDTHS = np.array([0.25, 0.35, 0.5, 0.7, 1.0])
_FADE_WIDTHS = np.array([0.1, 0.2, 0.5, 1.2])
_FARTHEST_POWER = 6  # squares and cubes level off here, or a few far units would fix them


def curves(running: Array) -> Array:
    """(n, k): the curves at the signed distances (n,), in the order of the equation."""
    r, dtype = running[:, None], running.dtype
    bends = _bends(jnp.abs(r))
    return jnp.hstack(
        [
            jnp.exp(-(((r - _WAVE_CENTRES[None].astype(dtype)) / _WAVE_LENGTH) ** 2)),
            jnp.exp(-(((r - _SWELL_CENTRES[None].astype(dtype)) / _SWELL_LENGTH) ** 2)),
            jnp.tanh(r / _RAMP_WIDTHS[None].astype(dtype)),
            jnp.where(r > 0, bends, 0),
            jnp.where(r < 0, bends, 0),
        ]
    )


def _bends(distance: Array) -> Array:
    """d, d²/2, d³/6, and the fades 1 − exp(−d/width)."""
    near = _FARTHEST_POWER * jnp.tanh(distance / _FARTHEST_POWER)
    fades = 1 - jnp.exp(-distance / _FADE_WIDTHS[None].astype(distance.dtype))
    return jnp.hstack([distance, near**2 / 2, near**3 / 6, fades])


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
                np.full(len(_WAVE_CENTRES), self.waves * _BUMP_VARIANCE),
                np.full(len(_SWELL_CENTRES), self.swells * _BUMP_VARIANCE),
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
# A yes or no, or a small count, hides a climb even beside a rough surface, and so is never flat.
IS_FLAT = np.array([not candidate.variances().any() for candidate in CANDIDATES])
ROUGH = 0.05  # the surface's strength λ from which `weight_if_rough` applies


def weights(strengths: np.ndarray) -> np.ndarray:
    """(strengths, candidates): each candidate's prior weight, beside a surface of each strength."""
    smooth, rough = np.array([(c.weight_if_smooth, c.weight_if_rough) for c in CANDIDATES]).T
    return np.where(strengths[:, None] < ROUGH, smooth[None], rough[None])
