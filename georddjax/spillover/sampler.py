"""The three-stage sampler of Cornwall and Sauley (2021, section 2.3)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, check_count, checked, first_dependent_column, known
from georddjax._support.numerics import map_in_chunks
from georddjax._support.pytree import Pytree
from georddjax.spillover.discontinuity import (
    Rule,
    chosen_bandwidth,
    prepare_discontinuity,
    require_finite,
)
from georddjax.spillover.graph import Graph, Moran, aligned, morans_i
from georddjax.spillover.stages import Priors, check_priors, draw_durbin, draw_jump, regress

_NOT_DRAWN = ("filtered", "moran_before", "moran_after")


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
    moran = morans_i(before, graph), morans_i(after, graph)
    return Draws(**drawn, filtered=after, moran_before=moran[0], moran_after=moran[1])
