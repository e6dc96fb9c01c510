"""Hyperparameters as a flat vector, in a space where every value is allowed."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.inputs import known
from georddjax._support.pytree import Pytree, Role, Tree, roles
from georddjax.gp.closures import SEALED

HELD_BY_DEFAULT = (Role.WIDE_PRIOR, Role.GIVEN)
POSITIVE = (Role.SCALE, Role.NOISE, Role.PRIOR, Role.WIDE_PRIOR)


class Leaf(NamedTuple):
    """One hyperparameter, or one array of them."""

    name: str  # dotted, such as "kernel.lengthscale"
    role: Role
    value: Array


def leaves_of(model: object) -> list[Leaf]:
    """In JAX's order."""

    def name(path: jax.tree_util.KeyPath) -> str:
        return jax.tree_util.keystr(path, simple=True, separator=".").replace(f".{SEALED}", "")

    pairs = zip(jax.tree.leaves_with_path(model), roles(model), strict=True)
    return [Leaf(name(path), role, value) for (path, value), role in pairs]


def with_values(model: Tree, values: Mapping[str, Array | float]) -> Tree:
    """The model with the named leaves changed. A number fills a whole array."""
    changed = [
        jnp.broadcast_to(values[x.name], jnp.shape(x.value)) if x.name in values else x.value
        for x in leaves_of(model)
    ]
    return jax.tree.unflatten(jax.tree.structure(model), changed)


def free_leaves(model: object, fixed: Sequence[str] | None) -> tuple[bool, ...]:
    """For each leaf, whether it is free: whether no name in `fixed` is part of its dotted name."""
    leaves = leaves_of(model)
    if fixed is None:
        return tuple(x.role not in HELD_BY_DEFAULT for x in leaves)
    held = _checked_parts(fixed, leaves, "fixed")
    return tuple(
        x.role != Role.GIVEN and not any(_is_part(part, x.name) for part in held) for x in leaves
    )


def signed_leaves(model: object, signed: Sequence[str] | None) -> tuple[int, ...]:
    """The positions of the leaves that may take either sign. No named group's scales are."""
    leaves = leaves_of(model)
    positions = {i for i, x in enumerate(leaves) if x.role == Role.SIGNED}
    for part in _checked_parts(() if signed is None else signed, leaves, "signed"):
        named = [i for i, x in enumerate(leaves) if _is_part(part, x.name)]
        if not (free := {i for i in named if leaves[i].role not in POSITIVE}):
            raise ValueError(
                f"signed names {part!r}, but a standard deviation or a lengthscale cannot be "
                "negative. Name a parameter of your own kernel, such as an angle."
            )
        positions |= free
    return tuple(sorted(positions))


def _is_part(part: str, name: str) -> bool:
    return f".{part}." in f".{name}."


def _checked_parts(parts: Sequence[str], leaves: Sequence[Leaf], option: str) -> Sequence[str]:
    names = [x.name for x in leaves if x.role != Role.GIVEN]
    parts = [parts] if isinstance(parts, str) else parts
    for part in parts:
        if not any(_is_part(part, name) for name in names):
            raise ValueError(f"{option} names {part!r}, but the model has only {', '.join(names)}.")
    return parts


def in_use(model: Any) -> tuple[bool, ...]:
    """For each leaf, whether it may matter: False only for one that is known to be 0."""
    return tuple(
        values is None or bool(values.any()) for values in map(known, jax.tree.leaves(model))
    )


def held_at_zero(
    model: Any, fixed: Sequence[str] | None, counts: bool, signed: Sequence[int] = ()
) -> list[str]:
    """A sentence for each scale that a fit cannot move away from 0. Counts need no noise."""
    needed = (Role.OWN, Role.SCALE) if counts else (Role.OWN, Role.SCALE, Role.NOISE)
    leaves = zip(leaves_of(model), free_leaves(model, fixed), in_use(model), strict=True)
    return [
        f"{x.name} starts at 0, and the fit, which multiplies it, holds it there. Start it above 0."
        for index, (x, free, used) in enumerate(leaves)
        if free and not used and index not in signed and x.role in needed
    ]


def warn_of_freed_priors(model: object, fixed: Sequence[str] | None, stacklevel: int) -> None:
    """A list replaces the default, which few expect. An empty one frees all on purpose."""
    leaves = zip(leaves_of(model), free_leaves(model, fixed), in_use(model), strict=True)
    freed = [x.name for x, free, used in leaves if free and used and x.role == Role.WIDE_PRIOR]
    if fixed and freed:
        held = [*([fixed] if isinstance(fixed, str) else fixed), *freed]
        warnings.warn(
            f"fixed replaces the default, so it frees {' and '.join(freed)}. A wide prior that is "
            f"fitted often runs to 0, which moves the effect. To hold it, pass fixed={held}.",
            stacklevel=stacklevel + 1,
        )


class LogScale(Pytree):
    """Coordinates u in which each free hyperparameter is its value in `origin` times exp(u).

    So scales stay positive, a scale of 0 stays 0, and nothing depends on units of measurement.
    A leaf whose position is in `signed` is instead its value plus u times its size, or plus u if
    that size is below 1.
    """

    origin: Any
    free: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    signed: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    def zero(self) -> Array:
        """The point of `origin`."""
        return jnp.zeros(len(self.names()), jax.tree.leaves(self.origin)[0].dtype)

    def names(self) -> list[str]:
        """A name for each coordinate."""
        return [
            f"{x.name}[{index}]" if np.ndim(x.value) else x.name
            for x, free in zip(leaves_of(self.origin), self.free, strict=True)
            if free
            for index in range(np.size(x.value))
        ]

    def around(self, origin: object) -> "LogScale":
        """The same coordinates for the same model, sealed or unsealed."""
        names = [x.name for x in leaves_of(self.origin)]
        free, signed = {*compress(names, self.free)}, {names[index] for index in self.signed}
        names = [x.name for x in leaves_of(origin)]
        positions = tuple(index for index, name in enumerate(names) if name in signed)
        return LogScale(origin, tuple(name in free for name in names), positions)

    def shrunk(self, model: object, factor: float) -> list[int]:
        """Of each of a user's unsigned leaves, the first coordinate that fell by `factor`."""
        coordinates, start = [], 0
        for index, (x, end) in enumerate(
            zip(leaves_of(self.origin), jax.tree.leaves(model), strict=True)
        ):
            if self.free[index] and x.role == Role.OWN and index not in self.signed:
                fell = np.flatnonzero(factor * np.abs(end) < np.abs(x.value))
                coordinates += (start + fell[:1]).tolist()
            start += self.free[index] * np.size(end)
        return coordinates

    def model(self, point: Array) -> Any:
        """The model at a point."""
        leaves, structure = jax.tree.flatten(self.origin)
        start = 0
        for index in np.flatnonzero(self.free):
            leaf, stop = leaves[index], start + np.size(leaves[index])
            u = point[start:stop].reshape(np.shape(leaf))
            if index in self.signed:
                leaves[index] = leaf + u * jnp.maximum(jnp.abs(leaf), 1)
            else:
                leaves[index] = leaf * jnp.exp(u)
            start = stop
        return jax.tree.unflatten(structure, leaves)
