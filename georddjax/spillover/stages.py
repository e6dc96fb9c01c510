"""The priors and the conditional draws of the sampler.

Each stage draws its parameters jointly: ρ with the coefficients and the variance integrated out,
then the variance, then the coefficients. The target is that of the paper's one-at-a-time Gibbs
steps, but successive draws are independent, and the third stage is in equilibrium for each γ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.inputs import Converted, as_array, as_scale, check_finite, default
from georddjax._support.lapack import cholesky, solve_lower, solve_upper
from georddjax._support.pytree import Pytree
from georddjax.local.running import inverse_2x2, moment_matrix, powers, triangular_weights
from georddjax.spillover.graph import Graph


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


# The conditional draws.
#
# Each stage draws its parameters jointly: ρ with the coefficients and the variance integrated out,
# then the variance, then the coefficients. The target is that of the paper's one-at-a-time Gibbs
# steps, but successive draws are independent, and the third stage is in equilibrium for each γ.


class DurbinRegressions(Pytree):
    """The regressions of the three columns (y, Gy, Q) on X, from which both Durbin stages follow.

    The response of the model is their mix with weights (1, −ρ, −γ), so no draw touches the data.
    """

    coefficients: Array  # (k, 3) posterior means
    root: Array  # (k, k) a square root of (X'X + V⁻¹)⁻¹
    squares: Array  # (3, 3) the residuals' cross-products, with the prior's quadratic term
    shape: Array  # of the variance's inverse gamma posterior
    scale: Array  # its prior scale
    log_prior: Array  # log π(ρ) + log |I − ρG| on the grid


def regress(design: Array, columns: Array, graph: Graph, priors: Priors) -> DurbinRegressions:
    """Reduce the data to what the Durbin stages need."""
    n, k = design.shape
    precision = jnp.broadcast_to(priors.coefficient_precision, k)[:, None]
    prior_mean = jnp.zeros((k, 3), design.dtype).at[:, 0].set(priors.coefficient_mean)
    lower = cholesky(design.T @ design + jnp.diag(precision[:, 0]))
    root = solve_upper(lower, jnp.eye(k, dtype=design.dtype))
    coefficients = root @ solve_lower(lower, design.T @ columns + precision * prior_mean)
    residuals, moved = columns - design @ coefficients, coefficients - prior_mean

    position = (jnp.arange(len(graph.rho), dtype=design.dtype) + 0.5) / len(graph.rho)
    a, b = priors.rho_beta
    log_prior = (a - 1) * jnp.log(position) + (b - 1) * jnp.log1p(-position)
    # A flat prior on a coefficient uses up one degree of freedom.
    shape = priors.noise_shape + (n - jnp.sum(precision == 0, dtype=design.dtype)) / 2
    squares = residuals.T @ residuals + moved.T @ (precision * moved)
    log_det = graph.log_det.astype(design.dtype)
    return DurbinRegressions(
        coefficients, root, squares, shape, priors.noise_scale, log_prior + log_det
    )


def draw_durbin(
    regression: DurbinRegressions,
    grid: Array,
    gamma: Array,
    uniform: Array,
    variate: Array,
    normal: Array,
) -> tuple[Array, Array, Array]:
    """ρ, σ and B given γ, from a uniform, a Gamma(shape) and k normal variates."""
    s = regression.squares
    constant, linear = s[0, 0] - 2 * gamma * s[0, 2] + gamma**2 * s[2, 2], s[0, 1] - gamma * s[1, 2]

    def scale(rho: Array) -> Array:
        return regression.scale + (constant - 2 * rho * linear + rho**2 * s[1, 1]) / 2

    rho = _invert(grid, regression.log_prior - regression.shape * jnp.log(scale(grid)), uniform)
    sigma = jnp.sqrt(scale(rho) / variate)
    mean = regression.coefficients @ jnp.stack([jnp.ones_like(rho), -rho, -gamma])
    return rho, sigma, mean + sigma * regression.root @ normal


def _invert(grid: Array, log_density: Array, uniform: Array) -> Array:
    """Griddy Gibbs: the quantile of a density that is flat within each cell of an even grid."""
    # The derivative of `max` would be 0/0 if XLA rounds the density in two ways.
    masses = jnp.exp(log_density - jax.lax.stop_gradient(log_density).max()).reshape(-1, 25)
    # Find the run of cells first, then the cell: two short cumulative sums in place of a long one.
    run, within = _locate(masses.sum(axis=1), uniform)
    cell, within = _locate(masses[run], within)
    return grid[25 * run + cell] + (within - 0.5) * (grid[1] - grid[0])


def _locate(masses: Array, uniform: Array) -> tuple[Array, Array]:
    cumulative = jnp.cumsum(masses)
    index = jnp.minimum(jnp.sum(cumulative <= uniform * cumulative[-1]), len(masses) - 1)
    return index, 1 - (cumulative[index] - uniform * cumulative[-1]) / masses[index]


def draw_jump(key: Array, residuals: Array, x: Array, bandwidth: Array, priors: Priors) -> Array:
    """γ: the difference between the heights at the cutoff of a line on each side.

    Each unit's likelihood is raised to its triangular weight, which is 1 at the cutoff, so a side
    counts as Σw units. The posterior sd is then up to 12% above the sampling sd at a fixed
    bandwidth. That margin makes the intervals cover when the data choose the bandwidth.
    """
    weights, polynomials = triangular_weights(x, bandwidth), powers(x, 3)
    gram, weighted = moment_matrix(weights @ polynomials), weights * residuals[None]
    mean, precision = (
        jnp.broadcast_to(p, (2, 2)) for p in (priors.line_mean, priors.line_precision)
    )

    cov = inverse_2x2(gram + jax.vmap(jnp.diag)(precision))
    information = weighted @ polynomials[:, :2] + precision * mean
    line = jnp.sum(cov * information[:, None, :], axis=2)
    misfit = weighted @ residuals + jnp.sum(precision * mean**2 - line * information, axis=1)
    degrees = gram[:, 0, 0] - jnp.sum(precision == 0, axis=1, dtype=x.dtype)
    shape = priors.line_noise_shape + jnp.where(degrees > 0, degrees, jnp.nan) / 2
    scale = priors.line_noise_scale + misfit / 2

    variance_key, height_key = jax.random.split(key)
    variance = scale / jax.random.gamma(variance_key, shape, dtype=x.dtype)
    noise = jnp.sqrt(variance * cov[:, 0, 0]) * jax.random.normal(height_key, (2,), x.dtype)
    left, right = line[:, 0] + noise
    return right - left
