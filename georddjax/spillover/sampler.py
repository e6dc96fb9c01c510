"""The three-stage sampler of Cornwall and Sauley (2021, section 2.3), and its priors.

Each stage draws its parameters jointly: ρ with the coefficients and the variance integrated out,
then the variance, then the coefficients. The target is that of the paper's one-at-a-time Gibbs
steps, but successive draws are independent, and the third stage is in equilibrium for each γ.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import (
    Converted,
    as_array,
    as_scale,
    cast,
    check_count,
    check_finite,
    checked,
    default,
    first_dependent_column,
    known,
)
from georddjax._support.lapack import cholesky, solve_lower, solve_upper
from georddjax._support.numerics import map_in_chunks
from georddjax._support.pytree import Pytree
from georddjax.local.running import inverse_2x2, moment_matrix, powers, triangular_weights
from georddjax.spillover.discontinuity import (
    Rule,
    chosen_bandwidth,
    prepare_discontinuity,
    require_finite,
)
from georddjax.spillover.graph import Graph, Moran, aligned, morans_i

_NOT_DRAWN = ("filtered", "moran_before", "moran_after")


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


class Draws(Pytree):
    """Posterior draws. Each has shape (draws, ...), or (chains, draws, ...) if `chains` is given.

    Attributes:
        gamma: The jump at the cutoff, before any spillover.
        rho: The strength of the dependence, from the third stage.
        direct: The mean effect of a unit's treatment on itself, with feedback.
        indirect: The mean effect of a unit's treatment on all others together.
        total: Their sum.
        coefficients: (k,) of the constant, the covariates, their lags, then the unlagged ones.
        sigma: The standard deviation of the errors.
        bandwidth: (2,) to the left and the right of the cutoff.
        first_rho: ρ in the first stage, which leaves the treatment out.
        first_coefficients: The coefficients there.
        filtered: (n,) not a draw: the posterior mean of the first stage's filtered residuals.
        moran_before: Moran's I of the residuals with ρ = 0.
        moran_after: Moran's I of `filtered`.
    """

    gamma: Array
    rho: Array
    direct: Array
    indirect: Array
    total: Array
    coefficients: Array
    sigma: Array
    bandwidth: Array
    first_rho: Array
    first_coefficients: Array
    filtered: Array
    moran_before: Moran
    moran_after: Moran

    def to_dict(self) -> dict[str, np.ndarray]:
        """The draws by name, with axes (chain, draw, ...): a posterior for `arviz.from_dict`."""
        drawn = {name: np.asarray(x) for name, x in vars(self).items() if name not in _NOT_DRAWN}
        return drawn if self.gamma.ndim > 1 else {name: x[None] for name, x in drawn.items()}


def sample(
    key: Array,
    y: ArrayLike,
    running: ArrayLike,
    graph: Graph,
    cutoff: ArrayLike = 0.0,
    covariates: ArrayLike | None = None,
    bandwidth: str | ArrayLike = "ik",
    draws: int = 2000,
    *,
    chains: int | None = None,
    unlagged: ArrayLike | None = None,
    priors: Priors | None = None,
) -> Draws:
    """Sample the model y = ρGy + α + Xβ + GXφ + γQ + ε, where Q is `running >= cutoff`.

    The first stage fits the model without Q and filters the network out of the residuals. The
    second finds their jump at the cutoff. The third fits the model again, given that jump. Later
    stages never feed back into earlier ones. The draws are independent, so there is no burn-in.

    Args:
        key: A random key.
        y: (n,) outcomes.
        running: (n,) the variable that decides treatment.
        graph: From `prepare_graph`, with the units in the same order, or with ids that are the
            index of pandas data. Results are in the order of the data.
        cutoff: Units at or above it are treated.
        covariates: (n, p) X, without a constant. Their spatial lags are added.
        bandwidth: A number; a (left, right) pair; or a rule to apply at every draw: "ik", that of
            `ik_bandwidth`, or "cct", that of Calonico, Cattaneo and Titiunik (2014).
        draws: The number of draws in each chain.
        chains: The number of chains, which adds a first axis.
        unlagged: (n, r) further covariates that get no lag, such as indicators of the graph's
            blocks, which equal their own lags.
        priors: None for flat priors.
    """
    check_count(draws, "draws")
    if chains is not None:
        check_count(chains, "chains")
    data = {"y": y, "running": running, "covariates": covariates, "unlagged": unlagged}
    y, x, bandwidth = prepare_discontinuity(y, running, cutoff, bandwidth)
    graph = aligned(graph, len(y), data)
    columns = [
        cast(np.zeros((len(y), 0)) if given is None else checked(given, name, len(y), "p"), y.dtype)
        for name, given in (("covariates", covariates), ("unlagged", unlagged))
    ]
    design = _design(graph, *columns)
    _check_design(known(design), known(x), columns[0].shape[1])
    priors = Priors() if priors is None else priors
    check_priors(priors, design.shape[1])
    arguments = (key, y, x, graph, design, bandwidth, cast(priors, y.dtype))
    return require_finite(_sample(*arguments, draws, chains))


@jit
def _design(graph: Graph, covariates: Array, unlagged: Array) -> Array:
    constant = jnp.ones((graph.n, 1), covariates.dtype)
    return jnp.hstack([constant, covariates, graph.lag(covariates), unlagged])


def _check_design(design: np.ndarray | None, x: np.ndarray | None, p: int) -> None:
    if design is None or x is None:
        return
    index = first_dependent_column(np.column_stack([design[:, 1:], x >= 0]))
    if index is None:
        return
    if index == design.shape[1] - 1:
        raise ValueError("The covariates are collinear with the treatment. Leave it out of them.")
    if p <= index < 2 * p:
        raise ValueError(
            f"The spatial lag of covariate {index - p} is collinear with the other columns, as "
            "happens when neighbours always share its value. Pass it in `unlagged` instead."
        )
    name = f"Covariate {index}" if index < p else f"Unlagged covariate {index - 2 * p}"
    raise ValueError(
        f"{name} is constant, or collinear with the columns before it. Leave it out: a constant "
        "is always included."
    )


@partial(jit, static_argnums=(7, 8))
def _sample(
    key: Array,
    y: Array,
    x: Array,
    graph: Graph,
    design: Array,
    bandwidth: Array | Rule,
    priors: Priors,
    draws: int,
    chains: int | None,
) -> Draws:
    lagged, grid = graph.lag(y), graph.rho.astype(y.dtype)
    regression = regress(design, jnp.column_stack([y, lagged, x >= 0]), graph, priors)
    data = jnp.vstack([y, -lagged, -design.T])

    def filtered(rho: Array, coefficients: Array) -> Array:
        return jnp.concatenate([jnp.ones_like(rho)[None], rho[None], coefficients]) @ data

    def draw(key: Array) -> dict[str, Array]:
        keys = jax.random.split(key, 4)
        first, third = zip(
            jax.random.uniform(keys[0], (2,), y.dtype),
            jax.random.gamma(keys[1], regression.shape, (2,), y.dtype),
            jax.random.normal(keys[2], (2, design.shape[1]), y.dtype),
            strict=True,
        )
        first_rho, _, first_coefficients = draw_durbin(regression, grid, 0 * y[0], *first)
        residuals = filtered(first_rho, first_coefficients)
        widths = chosen_bandwidth(residuals, x, bandwidth)
        gamma = draw_jump(keys[3], residuals, x, widths, priors)
        rho, sigma, coefficients = draw_durbin(regression, grid, gamma, *third)

        direct = gamma * jnp.interp(rho, grid, graph.direct.astype(y.dtype))
        # Taking the pole out first keeps the interpolation exact when rows sum to 1.
        pole = grid[-1] + (grid[1] - grid[0]) / 2
        total = (
            gamma
            * jnp.interp(rho, grid, (pole - grid) * graph.total.astype(y.dtype))
            / (pole - rho)
        )
        return {
            "gamma": gamma,
            "rho": rho,
            "direct": direct,
            "indirect": total - direct,
            "total": total,
            "coefficients": coefficients,
            "sigma": sigma,
            "bandwidth": widths,
            "first_rho": first_rho,
            "first_coefficients": first_coefficients,
        }

    def chain(key: Array) -> dict[str, Array]:
        at_once = int(np.clip(2**18 // (len(y) * (chains or 1)), 4, 128))
        return map_in_chunks(jax.vmap(draw), jax.random.split(key, draws), at_once)

    drawn = chain(key) if chains is None else jax.vmap(chain)(jax.random.split(key, chains))
    mean_coefficients = drawn["first_coefficients"].reshape(-1, design.shape[1]).mean(axis=0)
    after = filtered(drawn["first_rho"].mean(), mean_coefficients)
    before = y - design @ regression.coefficients[:, 0]
    return Draws(
        **drawn,
        filtered=after,
        moran_before=morans_i(before, graph),
        moran_after=morans_i(after, graph),
    )
