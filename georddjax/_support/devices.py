"""Spread a loop over the devices of a mesh."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, auto_axes

from georddjax._support.loops import varying_like

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_AXIS = "devices"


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
def own_settings() -> Iterator[None]:
    """The context of an analysis, whatever the caller has set for their own code."""
    with (
        jax.enable_x64(True),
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
