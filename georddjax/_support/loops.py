"""What JAX needs to give the same results on every device: full precision, and portable loops."""

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")


# Matrix products in the full precision of their type.
#
# By default a GPU rounds float32 factors to 10 bits, and a TPU to 7, after which covariance
# matrices are no longer positive definite.


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For each program, and each rule of a derivative or a batch, which JAX traces later."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return call


# JAX's loops and batching rules, in forms that also run within `jax.shard_map`.
#
# There a value's type says whether it varies between devices, and JAX refuses a loop that starts
# from a constant and goes on to vary.


def _is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(tree: Tree, others: object = None) -> Tree:
    """The same values. Within `shard_map`, each varies wherever any of them or the `others` do."""
    if not _is_sharded():
        return tree
    arrays = [x for x in jax.tree.leaves((tree, others)) if isinstance(x, Array)]
    no = reduce(jnp.logical_or, (jnp.zeros_like(x, bool, ()) for x in arrays), jnp.bool(False))
    return jax.tree.map(lambda x: lax.select(no, x, x), tree)


def _start(start: Tree, first_step: Callable[[], object]) -> Tree:
    # The step is traced only for its type, and the compiler drops it.
    return varying_like(start, first_step()) if _is_sharded() else start


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Result]],
    start: Tree,
    rows: object = None,
    length: int | None = None,
) -> tuple[Tree, Result]:
    """`lax.scan`."""

    def varying_step(state: Tree, row: object) -> tuple[Tree, Result]:
        new, result = step(state, row)
        return varying_like(new, state), result

    start = _start(start, lambda: step(start, jax.tree.map(lambda x: jnp.asarray(x)[0], rows))[0])
    return lax.scan(varying_step, start, rows, length)


def fori_loop(count: int, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`lax.fori_loop` from 0."""
    return scan(lambda state, index: (step(index, state), None), start, jnp.arange(count))[0]


def while_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`."""
    start = _start(start, lambda: (goes_on(start), step(start)))
    return lax.while_loop(goes_on, lambda state: varying_like(step(state), state), start)


def switch(index: Array, branches: Sequence[Callable[..., Result]], *operands: object) -> Result:
    """`lax.switch`, for branches that use no traced value but their `operands`."""
    if not _is_sharded():
        return lax.switch(index, branches, *operands)

    def varying(branch: Callable[..., Result]) -> Callable[..., Result]:
        # Under `vmap`, JAX makes all that a branch is given vary, so `jit` hides its constants.
        return jax.jit(lambda *given: varying_like(branch(*given), given))

    return lax.switch(index, [*map(varying, branches)], *varying_like(operands, index))


def with_batch_rule(rule: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Under `vmap`, `rule(batched, *arguments)` stands in for the function.

    `batched` says of each leaf whether it has a leading axis. All the rule's results must have one.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        custom = custom_vmap(function)

        @custom.def_vmap
        @in_full_precision
        def over_batch(_: int, batched: list, *arguments: object) -> tuple[Any, Any]:
            results = rule(batched, *arguments)
            return results, jax.tree.map(lambda _: True, results)

        return wraps(function)(lambda *arguments: custom(*varying_like(arguments)))

    return decorate


def map_batched(function: Callable[..., Result], batched: list, *arguments: object) -> Result:
    """`function` of each member of a batch in turn. `batched` is as in `with_batch_rule`."""
    leaves, structure = jax.tree.flatten(arguments)
    has_axis = jax.tree.leaves(batched)

    def one(members: list) -> Result:
        given = (
            own if own is not None else leaf for own, leaf in zip(members, leaves, strict=True)
        )
        return function(*jax.tree.unflatten(structure, given))

    return lax.map(one, [x if has else None for x, has in zip(leaves, has_axis, strict=True)])


def in_turn(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under `vmap`, the function runs on one member of the batch at a time."""
    looped = with_batch_rule(lambda *batch: map_batched(looped, *batch))(function)
    return looped
