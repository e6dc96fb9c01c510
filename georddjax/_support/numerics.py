"""Small primitives that keep gradients finite and memory bounded, and the χ² tail."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from georddjax._support import loops
from georddjax._support.compiler import Result, map_over
from georddjax._support.loops import in_full_precision

_TRUSTED_STEPS, _MOST_STEPS = 8, 100  # in the search for a root; later ones must halve in length
_SPACING = 0.1
_BEND = 0.4  # the path is a hyperbola that leans this much; below 1 keeps a normal tail decaying


def with_jvp(
    rule: Callable[..., Any], saved: Any = jax.checkpoint_policies.everything_saveable
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.custom_jvp`, with a rule that survives inside a loop.

    Reverse mode inlines a custom function when it hoists constants out of a `scan`, so a second
    derivative would miss the rule. It leaves a checkpoint whole. `saved` is that checkpoint's
    policy, which overrides those of any checkpoints within the rule.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        custom = jax.custom_jvp(in_full_precision(function))
        custom.defjvp(in_full_precision(rule))
        return jax.checkpoint(custom, prevent_cse=False, policy=saved)

    return decorate


def safe_sqrt(value: Array) -> Array:
    """A square root that is 0, with derivative 0, at and below 0. NaN stays NaN."""
    vanishes = value <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, value)))


def ratio(top: Any, bottom: Array) -> Array:
    """top / bottom, or 0 with derivative 0 where `bottom` is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def squared_distances(a: Array, b: Array) -> Array:
    """Squared Euclidean distances, (n, m), between the rows of a (n, d) and b (m, d)."""
    # Subtract first: |a|² + |b|² − 2a'b loses the distance between close points far from 0.
    squares = [(a[:, None, axis] - b[None, :, axis]) ** 2 for axis in range(a.shape[1])]
    return sum(squares[1:], squares[0])


def smallest(values: Array, count: int) -> Array:
    """The positions of the `count` smallest values along the last axis, or of all if fewer.

    They are compared in float32, since only that has a fast search.
    """
    keys = -lax.stop_gradient(values).astype(jnp.float32)
    return lax.top_k(keys, min(count, values.shape[-1]))[1]


def unless_idle(needed: Array | None, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, or zeros at no cost if it is not `needed`. None is always."""
    if needed is None:
        return function(*arguments)
    once = jax.jit(function)  # so that it is traced once

    def zeros(*given: Any) -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(once, *given))

    branches: list[Callable[..., Result]] = [zeros, once]
    return loops.switch(needed.astype(jnp.int32), branches, *arguments)


def at_least_size(
    needed: Array, sizes: Sequence[int], function: Callable[..., Result], *arguments: object
) -> Result:
    """`function(size, *arguments)` for the first of the `sizes` that holds what is `needed`."""
    choice = jnp.sum(needed > np.array(sizes[:-1], needed.dtype), dtype=jnp.int32)
    return loops.switch(choice, [partial(function, size) for size in sizes], *arguments)


def in_chunks(rows: Array, most: int) -> Array:
    """(chunks, size, ...): the rows in equal chunks of at most `most`, filled up with zeros."""
    count = -(-len(rows) // most)
    size = -(-len(rows) // count)
    filled = jnp.zeros((count * size, *rows.shape[1:]), rows.dtype).at[: len(rows)].set(rows)
    return filled.reshape(count, size, *rows.shape[1:])


def map_in_chunks(function: Callable[[Any], Any], rows: Any, chunk: int, mesh: Any = None) -> Any:
    """`function(rows)` for a function that treats rows independently, `chunk` rows at a time.

    Gradients recompute each chunk, so they need no more memory than the values do.
    """
    n = len(jax.tree.leaves(rows)[0])
    if n <= chunk:
        return function(rows)
    count = -(-n // chunk)
    size = -(-n // count)

    def split(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[:1], (count * size - n, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(count, size, *leaf.shape[1:])

    chunks = map_over(jax.checkpoint(function, prevent_cse=False), jax.tree.map(split, rows), mesh)
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:n], chunks)


def kernel_product(
    kernel: Callable[[Array, Array], Array], a: Array, b: Array, right: Array
) -> Array:
    """kernel(a, b) @ right, without ever holding the whole matrix."""
    # About 4 MB at a time stays in the processor's cache. Wide products need more rows to be fast.
    rows = max(32, 2**19 // len(b), min(4 * right.shape[1], 2**21 // len(b)))
    return map_in_chunks(lambda part: kernel(part, b) @ right, a, rows)


def two_sided_p_value(estimate: Array, sd: Array) -> Array:
    """2Φ(−|estimate| / sd), accurate far into the tail."""
    return lax.erfc(jnp.abs(estimate) / (sd * 2**0.5))


def two_sided_tail(critical: Array, shift: Array) -> Array:
    """P(|z + shift| > critical) for a standard normal z: a test's power, or a biased one's size."""
    return ndtr(shift - critical) + ndtr(-shift - critical)


def simulated_p_value(observed: Array, draws: Array) -> Array:
    """(1 + the number of draws at least as large) / (1 + the number of draws): never 0."""
    count = jnp.sum(draws >= observed, dtype=draws.dtype)
    failed = jnp.isnan(observed) | jnp.any(jnp.isnan(draws))
    return jnp.where(failed, jnp.nan, (1 + count) / (1 + len(draws)))


def root(
    function: Callable[[Array], Array], negative: Array, positive: Array, start: Array | None = None
) -> Array:
    """A zero between a point where `function` is negative and one where it is positive.

    It takes Newton's steps, and halves the bracket whenever one would leave it or gain too little.
    """
    bracket = lax.stop_gradient(jnp.stack([negative, positive]))
    width, eps = jnp.ptp(bracket), jnp.finfo(bracket.dtype).eps

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple) -> tuple:
            point, ends, last_move, count, _ = state
            value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
            ends = jnp.where((value > 0) == jnp.array([False, True]), point, ends)
            newton = point - value / slope
            is_good = (newton >= ends.min()) & (newton <= ends.max())
            is_good &= (count < _TRUSTED_STEPS) | (abs(newton - point) <= last_move / 2)
            is_good &= jnp.isfinite(slope)
            onward = jnp.where(is_good, newton, ends.mean())
            # The error after one of Newton's steps is about the square of that step.
            move, enough = abs(onward - point), jnp.where(is_good, eps**0.45, eps) * width
            return onward, ends, move, count + 1, (move > enough) & (count < _MOST_STEPS)

        first = start, bracket, width, jnp.int32(0), jnp.bool(True)
        return loops.while_loop(lambda state: state[-1], step, first)[0]

    start = bracket.mean() if start is None else lax.stop_gradient(start)
    return lax.custom_root(function, start, solve, _divide)


def known_root(function: Callable[[Array], Array], zero: Array) -> Array:
    """The `zero` itself, with the derivatives that it has as a root of `function`."""
    return lax.custom_root(function, zero, lambda _, start: start, _divide)


def _divide(linear: Callable[[Array], Array], value: Array) -> Array:
    return value / linear(jnp.ones_like(value))


# The tail of a weighted sum of χ²₁ variables, with relative accuracy however small it is.
#
# Q = Σ λⱼ zⱼ² has the cumulant function K(s) = −½ Σ log(1 − 2λⱼs), and for small c > 0
#
#     P(Q > x) = 1/(2πi) ∫ exp(K(s) − sx) / s ds,   upward through s = c.
#
# Imhof (1961) integrates through 0 and gets the tail as a difference from ½, which loses small
# values. Through the saddle point the integrand has the size of the answer, and does not oscillate.


@partial(jax.jit, static_argnames="positive")
def tail_probability(weights: Array, x: Array, positive: bool = False) -> Array:
    """P(Σ weights[j] zⱼ² > x) for independent standard normal z.

    Weights may have either sign. If none is negative, `positive=True` saves most of the work.
    """
    below_mean = x < jnp.sum(weights)
    scale = lax.stop_gradient(jnp.where(below_mean, -1, 1) * jnp.max(jnp.abs(weights)))
    # exp(−sx) decays toward the side of x. With weights of both signs the integrand may not, and
    # it may decay slowly, so both sides are tried, and for longer.
    sides = jnp.sign(scale)[None] if positive else jnp.array([1, -1], scale.dtype)
    tail = _upper_tail(weights / scale, x / scale, _BEND * sides[None], 64 if positive else 240)
    return jnp.clip(jnp.where(below_mean, 1 - tail, tail), 0, 1)


def _saddle(weights: Array, x: Array) -> tuple[Array, Array]:
    """The minimum of the integrand along the real axis, and the width of its peak across it."""

    def slopes(s: Array) -> Array:
        return weights / (1 - 2 * weights * s)

    def halve(_: Array, bounds: Array) -> Array:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        rising = jnp.sum(slopes(middle)) - x - 1 / middle > 0
        return jnp.where(rising, bounds.at[1].set(middle), bounds.at[0].set(middle))

    pole = 0.5 / jnp.maximum(jnp.max(weights), 1e-15)
    s = loops.fori_loop(40, halve, jnp.stack([jnp.full_like(pole, 1e-8), pole]))[0]
    return s, 1 / jnp.sqrt(2 * jnp.sum(slopes(s) ** 2) + 1 / s**2)


def _upper_tail(weights: Array, x: Array, bends: Array, nodes: int) -> Array:
    centre, width = _saddle(*lax.stop_gradient((weights, x)))  # any path gives the same integral
    t = _SPACING * jnp.arange(nodes, dtype=weights.dtype)[:, None]
    path = centre + width * lax.complex(bends * (jnp.cosh(t) - 1), jnp.sinh(t) + 0 * bends)
    direction = width * lax.complex(bends * jnp.sinh(t), jnp.cosh(t) + 0 * bends)

    def cumulants(s: Array) -> Array:
        real = 1 - 2 * s.real[:, None] * weights[None]
        imaginary = -2 * s.imag[:, None] * weights[None]
        size, angle = jnp.log(real**2 + imaginary**2) / 2, jnp.arctan2(imaginary, real)
        return -lax.complex(size.sum(axis=1), angle.sum(axis=1)) / 2

    logs = lax.map(cumulants, path) - path * x.astype(path.dtype) + jnp.log(direction / path)
    heights = lax.stop_gradient(logs.real - logs.real[:1])
    # A path is usable until it climbs again, and should have died out by then.
    usable = lax.cummax(heights, axis=0) < 3
    lowest = jnp.where(usable, heights, jnp.inf)
    best = jnp.argmin(lowest.min(axis=0))
    kept = jnp.arange(nodes) <= jnp.argmin(lowest[:, best])
    terms = jnp.where(kept, jnp.exp(jnp.where(kept, logs[:, best], 0)).imag, 0)
    integral = _SPACING * (jnp.sum(terms) - terms[0] / 2) / jnp.pi
    impossible = (jnp.max(weights) <= 0) & (x >= 0)
    return jnp.where(jnp.isnan(x + jnp.sum(weights)), jnp.nan, jnp.where(impossible, 0, integral))
