"""Leave-one-out residuals, from one factorisation (Rasmussen and Williams 2006, section 5.4.2)."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array

from georddjax._support.compiler import jit
from georddjax._support.lapack import solve_positive
from georddjax._support.pytree import Pytree
from georddjax.gp.kriging import side_by_side
from georddjax.gp.linalg import Block, factor, map_blocks
from georddjax.gp.model import BorderModel, prepare_regions
from georddjax.gp.units import Units, pooled
from georddjax.gp.vecchia import Conditionals
from georddjax.gp.weightless import from_above


class Residuals(Pytree):
    """Each unit against its prediction from all the others, over the regions in order.

    Attributes:
        residual: (n,) the outcome less that prediction. 0 for a unit of weight 0.
        sd: (n,) its standard deviation under the model. 1 for a unit of weight 0.
    """

    residual: Array
    sd: Array


def leave_one_out(model: BorderModel, regions: Sequence[Units]) -> Residuals:
    """Leave-one-out residuals. If the model is right, `residual / sd` is standard normal."""
    return _leave_one_out(*prepare_regions(model, regions))


@jit
def _leave_one_out(model: BorderModel, regions: Sequence[Units]) -> Residuals:
    left_out = residuals_of(model, from_above(regions, model))
    counted = pooled(regions).weights != 0
    return Residuals(jnp.where(counted, left_out.residual, 0), jnp.where(counted, left_out.sd, 1))


@partial(jit, static_argnums=2)
def residuals_of(model: BorderModel, regions: Sequence[Units], planned: bool = False) -> Residuals:
    """`leave_one_out`, for checked arguments. If `planned`, it follows any plan from `vecchia`."""
    alpha, diagonal, _ = _under_precision(model._blocks(regions), planned)
    return Residuals(alpha / diagonal, diagonal**-0.5)


def _under_precision(blocks: Sequence[Block], planned: bool) -> tuple[Array, Array, Array]:
    """Σ⁻¹y, the diagonal of Σ⁻¹, and Σ⁻¹ times the shared features."""
    features = side_by_side([b.own for b in blocks], [b.shared for b in blocks])

    def solve(block: Block, columns: Array) -> tuple[Array, Array]:
        sparse = planned and block.neighbours is not None
        factored = Conditionals(block, None) if sparse else factor(block)
        return factored.solve_and_inverse_diagonal(jnp.column_stack([columns, block.y]))

    solved, diagonal = map(jnp.concatenate, zip(*map_blocks(solve, blocks, features), strict=True))
    gram = jnp.vstack(features).T @ solved
    precision = gram[:, :-1] + jnp.eye(len(gram), dtype=gram.dtype)
    correction = solve_positive((precision + precision.T) / 2, solved[:, :-1].T).T
    alpha = solved[:, -1] - correction @ gram[:, -1]
    diagonal -= jnp.sum(correction * solved[:, :-1], axis=1)
    return alpha, diagonal, correction[:, len(gram) - blocks[0].shared.shape[1] :]


def within_places(
    model: BorderModel,
    regions: Sequence[Units],
    places: Sequence[Units],
    index: Array,
    on_places: Array | None,
) -> tuple[Residuals, Array | None]:
    """The residuals of units, from their `Places`; and an estimate's weights on them.

    Unit i is at row `index[i]`, and its value without noise is its place's plus d'γ, where d is the
    difference in their shared features. Both results follow from the posterior of that value.
    """
    blocks = model._blocks(places)
    alpha, diagonal, solved = _under_precision(blocks, False)
    (y, noise, shared), (mean, pooled_noise, features) = (
        map(jnp.concatenate, zip(*((b.y, b.noise, b.shared) for b in parts), strict=True))
        for parts in (model._blocks(regions), blocks)
    )
    v, d = pooled_noise[index], shared - features[index]
    residual = y - (mean[index] - v * alpha[index] + d @ (features.T @ alpha))
    of_effects = jnp.sum(d * (d - d @ (features.T @ solved) + 2 * v[:, None] * solved[index]), 1)
    precision = (noise - v + v**2 * diagonal[index] - of_effects) / noise**2
    residuals = Residuals(residual / (noise * precision), precision**-0.5)
    if on_places is None:
        return residuals, None
    return residuals, (v * on_places[index, 0] - d @ (features.T @ on_places[:, 0])) / noise
