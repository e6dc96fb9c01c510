"""Hyperparameters as a flat vector, in a space where every value is allowed."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.inputs import known
from georddjax._support.pytree import Pytree

HELD_BY_DEFAULT = ("sigma_mean", "sigma_effect", "site_variances")


def leaf_names(model: Any) -> list[str]:
    """The dotted name of each leaf, such as "kernel.lengthscale"."""
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def free_leaves(model: Any, fixed: Sequence[str] | None) -> tuple[bool, ...]:
    """For each leaf, whether it is free: whether no name in `fixed` is part of its dotted name."""
    names = leaf_names(model)
    held = HELD_BY_DEFAULT if fixed is None else _checked_parts(fixed, names, "fixed")
    return tuple(not any(_is_part(part, name) for part in held) for name in names)


def signed_leaves(model: Any, signed: Sequence[str] | None) -> tuple[int, ...]:
    """The positions of the leaves that `signed` names, less the scales within a named group."""
    names, positions = leaf_names(model), set()
    for part in _checked_parts(() if signed is None else signed, names, "signed"):
        named = {i for i, name in enumerate(names) if _is_part(part, name) and not is_scale(name)}
        if not named:
            raise ValueError(
                f"signed names {part!r}, but a standard deviation or a lengthscale cannot be "
                "negative. Name a parameter of your own kernel, such as an angle."
            )
        positions |= named
    return tuple(sorted(positions))


def is_scale(name: str) -> bool:
    """Whether a leaf is named as the library names its standard deviations and lengths."""
    field = name.rpartition(".")[2]
    return field == "lengthscale" or "sigma" in field.split("_")


def _is_part(part: str, name: str) -> bool:
    return f".{part}." in f".{name}."


def _checked_parts(parts: Sequence[str], names: Sequence[str], option: str) -> Sequence[str]:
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
    parts = ["kernel"] if counts else ["kernel", "noise"]
    leaves = zip(leaf_names(model), free_leaves(model, fixed), in_use(model), strict=True)
    return [
        f"{name} starts at 0, and the fit, which multiplies it, holds it there. Start it above 0."
        for index, (name, free, used) in enumerate(leaves)
        if free and not used and index not in signed and any(part in name for part in parts)
    ]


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
        leaves = zip(leaf_names(self.origin), jax.tree.leaves(self.origin), self.free, strict=True)
        return [
            f"{name}[{index}]" if np.ndim(leaf) else name
            for name, leaf, free in leaves
            if free
            for index in range(np.size(leaf))
        ]

    def shrunk(self, model: Any, factor: float) -> list[int]:
        """The coordinates that keep their sign, are no scale, and fell by `factor` to `model`."""
        leaves = zip(leaf_names(model), *map(jax.tree.leaves, (self.origin, model)), strict=True)
        fell = [
            (factor * np.abs(np.ravel(end)) < np.abs(np.ravel(start)))
            & (index not in self.signed and not is_scale(name))
            for index, (name, start, end) in enumerate(leaves)
            if self.free[index]
        ]
        return np.flatnonzero(np.concatenate(fell)).tolist()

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
