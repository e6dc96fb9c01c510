"""Leave-one-out residuals, from one factorisation (Rasmussen and Williams 2006, section 5.4.2)."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support.lapack import solve_positive
from georddjax._support.pytree import Pytree
from georddjax.gp.blocks import Block, map_blocks
from georddjax.gp.kriging import side_by_side
from georddjax.gp.linalg import factor
from georddjax.gp.model import BorderModel, prepare_regions
from georddjax.gp.units import Units
from georddjax.gp.vecchia import Conditionals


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
    return residuals_of(*prepare_regions(model, regions))


@partial(jax.jit, static_argnames="planned")
def residuals_of(model: BorderModel, regions: Sequence[Units], planned: bool = False) -> Residuals:
    """`leave_one_out`, for checked arguments. If `planned`, it follows any plan from `vecchia`."""
    blocks = model._blocks(regions)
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
    return Residuals(alpha / diagonal, diagonal**-0.5)
