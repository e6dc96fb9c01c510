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
    held = HELD_BY_DEFAULT if fixed is None else [fixed] if isinstance(fixed, str) else fixed
    matches = {part: [f".{part}." in f".{name}." for name in names] for part in held}
    for part, matched in matches.items():
        if fixed is not None and not any(matched):
            raise ValueError(f"fixed names {part!r}, but the model has only {', '.join(names)}.")
    return tuple(not any(matched[i] for matched in matches.values()) for i in range(len(names)))


def in_use(model: Any) -> tuple[bool, ...]:
    """For each leaf, whether it may matter: False only for one that is known to be 0."""
    return tuple(
        values is None or bool(values.any()) for values in map(known, jax.tree.leaves(model))
    )


def held_at_zero(model: Any, fixed: Sequence[str] | None, counts: bool) -> list[str]:
    """A sentence for each scale that a fit cannot move away from 0. Counts need no noise."""
    parts = ["kernel"] if counts else ["kernel", "noise"]
    leaves = zip(leaf_names(model), free_leaves(model, fixed), in_use(model), strict=True)
    return [
        f"{name} starts at 0, and the fit, which multiplies it, holds it there. Start it above 0."
        for name, free, used in leaves
        if free and not used and any(part in name for part in parts)
    ]


class LogScale(Pytree):
    """Coordinates u in which each free hyperparameter is its value in `origin` times exp(u).

    So scales stay positive, a scale of 0 stays 0, and nothing depends on units of measurement.
    """

    origin: Any
    free: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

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

    def model(self, point: Array) -> Any:
        """The model at a point."""
        leaves, structure = jax.tree.flatten(self.origin)
        factors, start = jnp.exp(point), 0
        for index in np.flatnonzero(self.free):
            stop = start + np.size(leaves[index])
            leaves[index] = leaves[index] * factors[start:stop].reshape(np.shape(leaves[index]))
            start = stop
        return jax.tree.unflatten(structure, leaves)
