"""Priors for the sampler."""

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.inputs import Converted, as_array, as_scale, check_finite, default
from georddjax._support.pytree import Pytree


class Priors(Pytree):
    """Conjugate priors. The defaults are flat, so they are weak at any scale of the data.

    Attributes:
        coefficient_mean: b in B | σ² ~ N(b, σ²V): one number, or one for each coefficient.
        coefficient_precision: The diagonal of V⁻¹, likewise. 0 is flat.
        noise_shape: a in σ² ~ InverseGamma(a, c), for the first and third stage.
        noise_scale: c.
        rho_beta: The two parameters of a beta prior, stretched over the range of ρ.
        line_mean: The prior mean of a local line's (height at the cutoff, slope): (2,), or (2, 2)
            for the left and the right side. The lines are fitted to filtered residuals.
        line_precision: Their precisions relative to the local noise variance, likewise.
        line_noise_shape: a for the local noise variances.
        line_noise_scale: c for them.
    """

    coefficient_mean: Converted[ArrayLike, Array] = default(0.0)
    coefficient_precision: Converted[ArrayLike, Array] = default(0.0)
    noise_shape: Converted[ArrayLike, Array] = default(0.0)
    noise_scale: Converted[ArrayLike, Array] = default(0.0)
    rho_beta: Converted[ArrayLike, Array] = default((1.0, 1.0))
    line_mean: Converted[ArrayLike, Array] = default(0.0)
    line_precision: Converted[ArrayLike, Array] = default(0.0)
    line_noise_shape: Converted[ArrayLike, Array] = default(0.0)
    line_noise_scale: Converted[ArrayLike, Array] = default(0.0)

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            if name.endswith("mean"):
                check_finite(as_array(value, name), name)
                self._set(**{name: as_array(value, name)})
            else:
                self._set(**{name: as_scale(value, name, allow_zero=name != "rho_beta")})


def check_priors(priors: Priors, coefficients: int) -> None:
    """Require shapes that suit a model with this many coefficients."""
    for name, value in vars(priors).items():
        allowed: list[tuple[int, ...]] = [()]
        if name.startswith("coefficient"):
            allowed.append((coefficients,))
        elif name in ("line_mean", "line_precision"):
            allowed += [(2,), (2, 2)]
        elif name == "rho_beta":
            allowed = [(2,)]
        if np.shape(value) not in allowed:
            shapes = " or ".join(map(str, allowed))
            raise ValueError(f"priors.{name} must have shape {shapes}, but has {np.shape(value)}.")
