"""The ways in which the outcome may climb through the border without a jump.

A profile g(r) is a sum of fixed curves of the signed distance r, with normal coefficients. Each
candidate prior gives every curve a variance, as a multiple of the noise's.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

# Bumps exp(−(r − c)²/ℓ²), ¾ℓ apart, add up to the squared exponential kernel of lengthscale ℓ.
_BUMPS = {0.8: 0.6 * np.arange(-7, 8), 1.5: 1.125 * np.arange(-5, 6)}
_BUMP_VARIANCE = 0.75 / (np.pi / 2) ** 0.5
_RAMPS = np.array([0.25, 0.35, 0.5, 0.7, 1.0])


def curves(running: Array) -> Array:
    """(n, k): the bumps, the ramps tanh(r/width), and r itself."""
    r = running[:, None]
    bumps = [jnp.exp(-(((r - c[None].astype(r.dtype)) / ell) ** 2)) for ell, c in _BUMPS.items()]
    return jnp.hstack([*bumps, jnp.tanh(r / _RAMPS[None].astype(r.dtype)), r])


def candidates() -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's variances (m, k), and its prior weight (m,)."""
    family = np.repeat(np.arange(4), [*map(len, _BUMPS.values()), len(_RAMPS), 1])
    short, long = (_BUMP_VARIANCE * (family == index) for index in (0, 1))
    flat = [(0.0 * family, 0.2)]
    smooth = [(size * bumps, 0.1) for bumps in (short, long) for size in (0.03, 0.3, 3, 30)]
    straight = [(1.0 * (family == 3), 0.02)]
    # A steep ramp can pass for a jump, and a jump for it. More weight here would cost power.
    steep = [(3.0 * one, 0.008) for one in np.eye(len(family))[family == 2]]
    mixed = [(short + (family == 2), 0.01)]
    variances, weights = zip(*flat, *smooth, *straight, *steep, *mixed, strict=True)
    return np.array(variances), np.array(weights)


def winding() -> np.ndarray:
    """(m,) which candidates let the outcome climb and bend by a fair share of the noise."""
    variances, _ = candidates()
    short, ramps = variances[:, 0], variances[:, -1 - len(_RAMPS) : -1]
    return (short > 0.1 * _BUMP_VARIANCE) | ramps.any(axis=1)
