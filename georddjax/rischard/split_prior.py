"""The model under one placebo split, in the terms of `kriging.condition`."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from georddjax._support.inputs import cast
from georddjax.gp.kriging import condition, side_by_side
from georddjax.gp.linalg import Block
from georddjax.gp.model import Model
from georddjax.rischard.arcs import Products

Tree = TypeVar("Tree")


def split_features(block: Block) -> Array:
    """(2, 2q + p, n): each unit's features if it is treated, and if it is a control."""
    return jnp.stack([rows.T for rows in side_by_side([block.own] * 2, [block.shared] * 2)])


def cliff_prior(model: Model, sentinels: Array) -> tuple[Array, Array]:
    """The cliff's (R, R) covariance due to the two surfaces, and its (R, 2q) loadings."""
    loadings = jnp.hstack([probe.sign * probe.features for probe in model._cliff_probes(sentinels)])
    return 2 * model.kernel(sentinels, sentinels), loadings


def condition_split(model: Model, products: Products, sentinels: Array) -> tuple[Array, Array]:
    """`kriging.condition` for one split."""
    features = len(products.features)
    grams = products.features[:, :features], products.mixed[:features], products.cross
    return condition(*grams, *cliff_prior(model, sentinels))


def floats_as(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with its floating-point leaves in `dtype`."""

    def convert(leaf: Array) -> Array:
        return cast(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(convert, tree)
