"""The unit weights of each placebo split: by the shortcut where it holds, and directly if not."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from georddjax._support import loops
from georddjax._support.compiler import is_traced, map_over
from georddjax._support.lapack import cholesky, solve_lower
from georddjax._support.numerics import ratio, squared_distances, with_jvp
from georddjax._support.stages import costly_stage
from georddjax.gp.kriging import condition, krige, pointwise
from georddjax.gp.linalg import Block
from georddjax.gp.model import Model
from georddjax.rischard.arcs import (
    SIGNS,
    Arc,
    FactoredArc,
    Products,
    Side,
    Triangle,
    Whitened,
    cliff_prior,
    condition_split,
    cross_rows,
    factor_arc,
    floats_as,
    inverted,
    map_arcs,
    solve_arc,
    split_features,
)
from georddjax.rischard.cliff import inverse_variance_mean, sentinel_weights, with_nugget
from georddjax.splits import Lines, PlaceboSplits

# Half as many cells take up to half as many products again. Twice as many save only one.
_CELLS_IN_BAND = np.array([32, 16, 8, 4, 2, 2], np.int32)
_FIRST_BAND = 0.75  # its depth, in lengths of its cells
_CELLS = int(_CELLS_IN_BAND.sum())
# The sd of the error in a z, by the type of the solves. Twenty of them make 1e-4 and 0.002.
_TOLERANCE = {"float64": 5e-6, "float32": 1e-4}
_MOST_PRODUCTS = 14  # these cost about as much as Σ itself
# With fewer of any of these, the shortcut saves too little to be worth compiling.
_LEAST_UNITS, _LEAST_SENTINELS, _LEAST_IN_ARC = 1000, 40, 4
_PANELS = 4  # more make the shortcut's products a little faster, and take longer to compile


# A rough and cheap version of one split's inner products, from units merged into a few cells.
#
# The cells lie in bands along the border. Each band is twice as far out as the one before it, and
# has fewer cells. The sketch only guides an iteration, so its errors cost time and not accuracy.


def _cell_of(coords: Array, sentinels: Array) -> Array:
    """(n,): each unit's cell, from the nearest of evenly chosen sentinels and its distance."""
    count = int(_CELLS_IN_BAND[0])
    marks = sentinels[((np.arange(count) + 0.5) * len(sentinels) / count).astype(int)]
    spacing = jnp.mean(jnp.linalg.norm(jnp.diff(marks, axis=0), axis=1))

    def nearer(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        index = index.astype(jnp.int32)
        squares = squared_distances(marks[index, None], coords)[0]
        return jnp.minimum(squares, best[0]), jnp.where(squares < best[0], index, best[1])

    start = jnp.full_like(coords[:, 0], jnp.inf), jnp.zeros(len(coords), jnp.int32)
    squares, mark = loops.fori_loop(count, nearer, start)
    depths = (_FIRST_BAND * spacing * 2**band for band in range(len(_CELLS_IN_BAND) - 1))
    band = sum((squares > depth**2).astype(jnp.int32) for depth in depths)
    cells = jnp.asarray(_CELLS_IN_BAND)
    return (jnp.cumsum(cells) - cells)[band] + mark * cells[band] // count


def sketch(block: Block, features: Array, treated: Array, sentinels: Array) -> tuple[Array, Array]:
    """Roughly F'K⁻¹C (f, R) and C'K⁻¹C (R, R), for the (2, f, n) features of `split_features`."""
    cell = _cell_of(block.coords, sentinels) + _CELLS * (~treated).astype(jnp.int32)
    own = jnp.where(treated[:, None], features[0].T, features[1].T)
    columns = jnp.hstack([jnp.ones_like(own[:, :1]), block.coords, own])
    sums = jax.ops.segment_sum(block.masked(columns / block.noise[:, None]), cell, 2 * _CELLS)

    def whiten(side: tuple[Array, Array]) -> Array:
        sums, sign = side
        precision = sums[:, :1]
        centres, means = jnp.split(ratio(sums[:, 1:], precision), [sentinels.shape[1]], axis=1)
        # In units of each cell's noise, so that an empty cell drops out.
        scale = jnp.sqrt(precision)
        cov = scale * block.kernel(centres, centres) * scale.T + jnp.eye(_CELLS, dtype=scale.dtype)
        rows = scale.T * jnp.vstack([means.T, sign * block.kernel(sentinels, centres)])
        return solve_lower(cholesky(cov), rows.T).T

    signs = jnp.array(SIGNS, sums.dtype)
    rows = jnp.hstack(list(lax.map(whiten, (sums.reshape(2, _CELLS, -1), signs))))
    gram = rows @ rows[features.shape[1] :].T
    return gram[: features.shape[1]], gram[features.shape[1] :]


# An arc's inverse-variance weights, without the cliff's covariance Σ.
#
# Σ takes a solve for each sentinel, but the weights are the one vector w = Σ⁻¹1, and a product Σp
# takes one solve. Conjugate gradients, preconditioned by the Σ̃ of `sketch`, need about six
# products.
#
# An error e in w adds to the estimate a term whose variance under the null is at most about 2e'Σe.
# With the residual r, e'Σe is near r'Σ̃⁻¹r. The iteration runs until that is a negligible share of
# the estimate's own variance, w'Σw. The outcomes play no part in this.


class _Iterate(NamedTuple):
    """The state of conjugate gradients. Each array but the first has a row for each split."""

    products: Array
    w: Array
    unit_weights: Array
    residual: Array
    direction: Array
    error: Array  # r'Σ̃⁻¹r


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=1, keepdims=True)


def _inner(a: Whitened, b: Whitened) -> Array:
    """The sum of `Whitened.inner` over the two sides."""
    return jax.vmap(Whitened.inner)(a, b).sum(axis=0)


def _times(matrices: Array, rows: Array) -> Array:
    return jnp.einsum("sij,sj->si", matrices, rows)


@jax.vmap
def _solve(factor: Triangle, row: Array) -> Array:
    return factor.backward(factor.forward(row))


def iterate_arc(
    model: Model, block: Block, features: Array, arc: Arc, factored: FactoredArc, sentinels: Array
) -> tuple[Array, Array, Array]:
    """Each split's variance and (splits, n) unit weights, and whether all can be trusted.

    `block`, `features`, `arc` and `factored` may be in float32 and about another origin. The small
    work is done with the `model` and `sentinels` as the user gave them.
    """
    own, work = sentinels.dtype, block.noise.dtype
    prior, loadings = jax.vmap(cliff_prior, (None, 0))(model, sentinels)
    factored = inverted(factored)
    gram = _inner(factored.vectors, factored.vectors).astype(own)
    size = gram.shape[-1]

    def prepare(split: tuple[Array, ...]) -> tuple[Triangle, Array, Triangle]:
        gram, prior, loadings, *border = split
        rough = floats_as(sketch(block, features, *border), own)
        cov = condition(gram, *rough, prior, loadings)[0]
        padded = with_nugget(cov)
        of_features = Triangle.of(gram + jnp.eye(size, dtype=own))
        return inverted((Triangle.of(padded), (padded - cov)[:1, 0], of_features))

    rough, nugget, of_features = lax.map(
        prepare, (gram, prior, loadings, arc.treated, arc.sentinels)
    )
    loadings = jnp.pad(loadings, ((0, 0), (0, 0), (0, size - loadings.shape[2])))
    cross = cross_rows(block, arc.sentinels)
    signs = jnp.where(arc.treated, *SIGNS).astype(work)

    def product(p: Array) -> tuple[Array, Array]:
        """Σp, and the unit weights u of p: `kriging.condition`, for one vector."""
        covariances = signs * jnp.einsum("sr,srn->sn", p.astype(work), cross)
        by_side = covariances[:, factored.sides.units].swapaxes(0, 1)
        rows = jax.vmap(Side.whiten)(factored.sides, by_side[:, :, None])
        mixed = _inner(factored.vectors, rows)[..., 0]
        b = _solve(of_features, jnp.einsum("sr,srf->sf", p, loadings) - mixed.astype(own))
        u = factored.unit_weights(b.astype(work), rows, len(block.y), in_turn=False)
        explained = _times(cross, signs * u).astype(own)
        return _times(prior, p) + _times(loadings, b) - explained + nugget * p, u.astype(own)

    def negligible(error: Array, w: Array) -> Array:
        return jnp.all(abs(error) < _TOLERANCE[work.name] ** 2 * w.sum(axis=1, keepdims=True))

    def nugget_is_idle(w: Array) -> Array:
        """The nugget here is that of Σ̃, not of Σ. With a smooth kernel, w depends on which."""
        return negligible(nugget**2 * _dot(w, _solve(rough, w)), w)

    ones = jnp.ones(prior.shape[:2], own)
    guess = _solve(rough, ones)
    promising = nugget_is_idle(guess)
    last = loops.while_loop(
        lambda at: promising & (at.products < _MOST_PRODUCTS) & ~negligible(at.error, at.w),
        lambda at: _step(product, lambda residual: _solve(rough, residual), at),
        _Iterate(
            jnp.int32(0), 0 * ones, jnp.zeros(signs.shape, own), ones, guess, _dot(ones, guess)
        ),
    )
    total = last.w.sum(axis=1, keepdims=True)
    variance = _dot(last.w, ones - last.residual - nugget * last.w) / total**2
    trusted = negligible(last.error, last.w) & nugget_is_idle(last.w)
    return variance[:, 0], (last.unit_weights / total).astype(work), trusted


def _step(
    product: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    at: _Iterate,
) -> _Iterate:
    """One step of preconditioned conjugate gradients. The unit weights are linear in w."""
    image, unit_weights = product(at.direction)
    length = ratio(at.error, _dot(at.direction, image))
    residual = at.residual - length * image
    correction = precondition(residual)
    error = _dot(residual, correction)
    return _Iterate(
        at.products + 1,
        at.w + length * at.direction,
        at.unit_weights + length * unit_weights,
        residual,
        correction + ratio(error, at.error) * at.direction,
        error,
    )


def split_weights(
    model: Model, block: Block, splits: PlaceboSplits, mesh: Mesh | None, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Each split's variance (A,) and unit weights (n, A), with the large work in `dtype`."""
    own = block.y.dtype
    # Without the outcomes, neither `vmap` over them nor a derivative by them reaches the solves.
    block = block.replace(y=np.zeros(block.y.shape, own))
    worthwhile = (
        own == jnp.float64  # the nugget of float32 is never negligible
        and len(block.y) >= _LEAST_UNITS
        and splits.sentinels.shape[1] >= _LEAST_SENTINELS
        and splits.arcs.members.shape[1] >= _LEAST_IN_ARC
    )

    def directly(*given: Any) -> tuple[Array, Array]:
        return _arc_weights(*given, dtype=dtype, shortcut=False)[:2]

    def by_shortcut(*given: Any) -> tuple[Array, Array]:
        *iterated, trusted = _arc_weights(*given, dtype=dtype, shortcut=True)
        if not is_traced():  # the direct route is then compiled only if it is needed
            return (iterated[0], iterated[1]) if trusted else directly(*given)
        return lax.cond(
            trusted, lambda: loops.varying_like((*iterated,), given), lambda: directly(*given)
        )

    solve = by_shortcut if worthwhile else directly
    if worthwhile and is_traced():
        # Derivatives are those of the direct route. A batched `cond` would run both routes.
        solve = with_jvp(partial(jax.jvp, directly))(loops.in_turn(by_shortcut))
    variance, weights = map_arcs(lambda arc: solve(model, block, arc), splits, mesh)
    return variance, weights.T.astype(own)


def line_weights(
    model: Model, block: Block, lines: Lines, mesh: Mesh | None
) -> tuple[Array, Array]:
    """The same for lines that are traced, so that no plan says which units they share.

    At most half the units are treated. Those on a line are controls, so only a lattice or much
    repeated locations can give that side many more, and it then needs a matrix for all units.
    """
    block, n = block.replace(y=jnp.zeros_like(block.y)), len(block.y)
    usual = min(n // 2 + n // 32 + 4, n)

    def solved(control_size: int, model: Model, block: Block, line: Lines) -> tuple[Array, Array]:
        order = jnp.argsort(~line.treated)
        rows = order[:usual], order[n - control_size :]
        present = line.treated[rows[0]], ~line.treated[rows[1]]
        return kriged_sides(model, block, rows, present, jnp.asarray(line.sentinels))

    @with_jvp(partial(jax.jvp, partial(solved, n)))
    @loops.in_turn  # a batched `switch` would run both branches
    def either(model: Model, block: Block, line: Lines) -> tuple[Array, Array]:
        is_uneven = (jnp.sum(~line.treated) > usual).astype(jnp.int32)
        return loops.switch(is_uneven, [partial(solved, x) for x in (usual, n)], model, block, line)

    variance, weights = map_over(jax.checkpoint(partial(either, model, block)), lines, mesh)
    return variance, weights.T


def kriged_sides(
    model: Model, block: Block, rows: Iterable[Array], present: Iterable[Array], sentinels: Array
) -> tuple[Array, Array]:
    """One split's variance and (n,) unit weights. A side is those of its `rows` that are there."""

    def side(rows: Array, present: Array) -> Block:
        units = block.take(rows)
        own, shared = (jnp.where(present[:, None], x, 0) for x in (units.own, units.shared))
        noise = jnp.where(present, units.noise, 1)
        return units.replace(active=units.active & present, noise=noise, own=own, shared=shared)

    sides = list(map(side, rows, present))
    targets = list(map(pointwise, sides, model._cliff_probes(sentinels)))
    mean = inverse_variance_mean(krige(sides, targets))
    weights = jnp.zeros(block.y.shape, mean.weights.dtype)
    return mean.cov[0, 0], weights.at[jnp.concatenate([*rows])].add(mean.weights[:, 0])


@costly_stage
def _arc_weights(
    model: Model, block: Block, arc: Arc, *, dtype: DTypeLike, shortcut: bool
) -> tuple[Array, Array, Array]:
    own, sentinels = block.y.dtype, arc.sentinels
    # Far from their origin, coordinates would lose their differences in float32.
    centre = jnp.where(dtype == own, 0, block.coords[jnp.argmax(block.active)])[None]
    moved = (
        block.replace(coords=block.coords - centre),
        arc.replace(sentinels=sentinels - centre[None]),
    )
    block, arc = floats_as(moved, dtype)
    features = split_features(block)
    factored = factor_arc(block, features, arc, _PANELS if shortcut else 1)

    def visit(products: Products, points: Array) -> tuple[Array, Array, Array]:
        cov, correction = condition_split(
            model, floats_as(products, own), points.astype(own) + centre
        )
        w = sentinel_weights(cov, None)
        return w @ cov @ w, (correction @ w).astype(dtype), w.astype(dtype)

    if shortcut:
        return iterate_arc(model, block, features, arc, factored, sentinels)
    return *solve_arc(block, arc, factored, features.shape[1], visit), jnp.bool(True)
