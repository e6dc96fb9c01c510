"""How programs are compiled, which takes longer than running them, and spread over devices."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, cached_property, lru_cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, auto_axes

from georddjax._support.loops import Arguments, Result, in_full_precision, varying_like

_AXIS = "devices"
# jaxlib 0.10 has a second code generator, which compiles twice as fast and runs as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# For programs of hundreds of small loops, which gain more from wide vectors than from optimising.
_LOOPS = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
# Without that pass a sum is one kernel, and not several.
_SMALL = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "tree_reduction_rewriter"}


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis, whatever the names and types of the mesh's own axes."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            'mesh must be a Mesh, such as jax.make_mesh((jax.device_count(),), ("d",)).'
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def takes_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Given a `mesh`, lift any `jax.set_mesh`, within which JAX allows no `flat_mesh`."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if options.get("mesh") is None:
            return function(*arguments, **options)
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            return function(*arguments, **options)

    return call


def on_any_mesh(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, also within `shard_map`, or under `vmap` over an explicit mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        traced = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.core.Tracer))
        mesh = next((x for x in (jax.typeof(x).sharding.mesh for x in traced) if not x.empty), mesh)
    arguments = varying_like(arguments)
    if not mesh.explicit_axes:
        return function(*arguments)
    # An explicit axis would ask how each gather and loop is sharded. The compiler decides instead.
    whole = NamedSharding(mesh, PartitionSpec())
    return auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(*arguments)


@contextmanager
def own_settings(float64: bool = True) -> Iterator[None]:
    """The context of an analysis, whatever the caller has set for their own code."""
    with (
        jax.enable_x64(float64),
        jax.set_mesh(None),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def map_over(function: Callable[[Any], Any], rows: Any, mesh: Mesh | None) -> Any:
    """`lax.map`, with the rows dealt out to the devices of a `flat_mesh`. All get the result."""
    if mesh is None:
        return lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    each = -(-count // mesh.size)

    def local(rows: Any) -> Any:
        # Dealing in turn balances loops whose last rows are only padding.
        mine = jnp.minimum(
            lax.axis_index(_AXIS) + mesh.size * jnp.arange(each, dtype=jnp.int32), count - 1
        )
        results = lax.map(function, jax.tree.map(lambda leaf: leaf[mine], rows))
        return lax.all_gather(results, _AXIS, axis=1)

    everywhere = PartitionSpec()
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    return jax.tree.map(lambda x: x.reshape(each * mesh.size, *x.shape[2:])[:count], spread(rows))


@cache
def _is_accepted(name: str, value: object) -> bool:
    """Options come and go with releases of jaxlib, and one that has gone must cost only speed."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


def _usable(options: Mapping[str, object]) -> dict[str, object]:
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in options.items() if name not in flags and _is_accepted(name, x)}


def jit(
    function: Callable[..., Result], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Result]:
    """`jax.jit`, for a program that the user may spread over devices. Keywords must be static."""
    compiled = jax.jit(function, static_argnums=static_argnums)
    static = static_argnums if isinstance(static_argnums, tuple) else (static_argnums,)

    @wraps(function)
    @in_full_precision
    def call(*arguments: object, **options: object) -> Result:
        def whole(arrays: dict[int, object]) -> Result:
            return compiled(*(arrays.get(*x) for x in enumerate(arguments)), **options)

        arrays = {index: x for index, x in enumerate(arguments) if index not in static}
        return on_any_mesh(whole, arrays)

    return call


def is_traced(arguments: object = None) -> bool:
    """Whether a transformation is under way. Under `jit` the arguments may all be constants."""
    probe = lax.stop_gradient(0.0)  # traced under jit, and compiles nothing otherwise
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((arguments, probe)))


class Program:
    """`jax.jit` of `function` with the `static` arguments, compiled as quickly as JAX allows.

    `small` skips optimisation, for work that takes less time than optimising it. Only an outermost
    `jit` may have options, so within a transformation this is a plain one. XLA_FLAGS come first.
    """

    def __init__(
        self, function: Callable[..., Any], small: bool = False, loops: bool = False, **static: Any
    ) -> None:
        self.bound = partial(function, **static)
        self.options = {**_QUICK, **(_SMALL if small else _LOOPS if loops else {})}
        self.nested = jax.jit(self.bound)

    @cached_property
    def outermost(self) -> jax.stages.Wrapped:
        """With the options that this release of jaxlib has."""
        return jax.jit(self.bound, compiler_options=_usable(self.options))

    @in_full_precision
    def __call__(self, *arguments: object) -> Any:
        return on_any_mesh(self.nested if is_traced(arguments) else self.outermost, *arguments)


program = lru_cache(512)(Program)
