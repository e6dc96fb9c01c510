"""The posterior of linear functions of the surfaces, and the weights that it puts on the units."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import kernel_product
from georddjax._support.pytree import Pytree
from georddjax.gp.linalg import Block, Probe, factor, map_blocks


class Target(Pytree):
    """The prior of R quantities of interest, as far as it comes from one block."""

    cross: Array  # (n, R): covariance with the block's surface at its units
    prior: Array  # (R, R): covariance due to that surface
    features: Array  # (R, q): loadings on the block's own coefficients


class Kriging(Pytree):
    """R quantities whose posterior mean is `weights.T @ y`."""

    weights: Array  # (n, R), over the units of all blocks
    cov: Array  # (R, R)


def pointwise(block: Block, probe: Probe) -> Target:
    """The values at each of the probe's points."""
    sign = jnp.broadcast_to(probe.sign, len(probe.points)).astype(probe.points.dtype)
    prior = jnp.outer(sign, sign) * block.kernel(probe.points, probe.points)
    return Target(sign[None] * block.cross(probe.points), prior, sign[:, None] * probe.features)


def averaged(block: Block, probe: Probe, weights: Array) -> Target:
    """One weighted sum over the probe's points, in memory linear in their number."""
    mix = probe.sign * weights[:, None]
    cross = kernel_product(block.kernel, block.coords, probe.points, mix)
    prior = mix.T @ kernel_product(block.kernel, probe.points, probe.points, mix)
    return Target(block.masked(cross), prior, mix.T @ probe.features)


def side_by_side(own: Sequence[Array], shared: Sequence[Array]) -> list[Array]:
    """Each block's rows of the features of all blocks: [own of 0, own of 1, ..., shared]."""
    total = sum(part.shape[1] for part in own)
    rows, before = [], 0
    for mine, common in zip(own, shared, strict=True):
        padding = ((0, 0), (before, total - before - mine.shape[1]))
        rows.append(jnp.hstack([jnp.pad(mine, padding), common]))
        before += mine.shape[1]
    return rows


def condition(
    feature_gram: Array, mixed_gram: Array, cross_gram: Array, prior: Array, loadings: Array
) -> tuple[Array, Array]:
    """Condition on the data (Rasmussen and Williams 2006, equations 2.41 and 2.42).

    With K the block-diagonal covariance, F the features and C the cross-covariance, the first
    three arguments are F'K⁻¹F, F'K⁻¹C and C'K⁻¹C. `loadings` (R, q) are the targets' features,
    which lead F's columns. No wide prior variance is ever added and then subtracted.

    Returns:
        The posterior covariance, and B such that the unit weights are K⁻¹(C + FB).
    """
    width = len(feature_gram)
    unexplained = jnp.pad(loadings.T, ((0, width - loadings.shape[1]), (0, 0))) - mixed_gram
    correction = solve_positive(feature_gram + jnp.eye(width, dtype=prior.dtype), unexplained)
    cov = prior - cross_gram + unexplained.T @ correction
    return (cov + cov.T) / 2, correction


def solve_block(block: Block, cross: Array) -> Array:
    """K⁻¹[own, shared, cross]: the cubic part of kriging, which concerns one block alone."""
    return factor(block).solve(jnp.hstack([block.features, cross]))


def combine(blocks: Sequence[Block], targets: Sequence[Target], solved: Sequence[Array]) -> Kriging:
    """The posterior of the sum of the blocks' targets, given `solve_block` of each."""
    ends = [(block.own.shape[1], block.features.shape[1]) for block in blocks]
    own, shared, cross = zip(
        *(jnp.split(part, end, axis=1) for part, end in zip(solved, ends, strict=True)), strict=True
    )
    solved_features, solved_cross = jnp.vstack(side_by_side(own, shared)), jnp.vstack(cross)
    features = jnp.vstack(side_by_side([b.own for b in blocks], [b.shared for b in blocks]))
    feature_gram = features.T @ solved_features
    cov, correction = condition(
        (feature_gram + feature_gram.T) / 2,
        features.T @ solved_cross,
        jnp.vstack([target.cross for target in targets]).T @ solved_cross,
        sum((target.prior for target in targets[1:]), targets[0].prior),
        jnp.hstack([target.features for target in targets]),
    )
    return Kriging(solved_cross + solved_features @ correction, cov)


def krige(blocks: Sequence[Block], targets: Sequence[Target]) -> Kriging:
    """The posterior of the sum of the blocks' targets."""
    solved = map_blocks(solve_block, blocks, [target.cross for target in targets])
    return combine(blocks, targets, solved)
