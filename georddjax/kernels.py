"""Covariance functions.

A kernel is a pytree that holds its own parameters. Called on points of shapes (n, d) and (m, d),
it returns their (n, m) covariances. Kernels add.

    >>> import numpy as np
    >>> kernel = Matern12(sigma=2.0, lengthscale=5.0) + SquaredExponential(1.0, [1.0, 3.0])
    >>> float(kernel(np.zeros((1, 2)), np.zeros((1, 2)))[0, 0])
    5.0

The formulas follow Rasmussen and Williams (2006, chapter 4), with r the Euclidean distance in
units of the lengthscale.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from georddjax._support.inputs import as_array, as_scale
from georddjax._support.numerics import safe_sqrt, squared_distances
from georddjax._support.pytree import Pytree

__all__ = ["Kernel", "Matern12", "Matern32", "Matern52", "SquaredExponential", "Stationary", "Sum"]

Scale: TypeAlias = float | np.ndarray | Array
Covariance: TypeAlias = Callable[[Array, Array], Array]  # a `Kernel`, or any callable like one
# With a default, a bare `Model` or `Sum` stays a complete annotation under `mypy --strict`.
KernelT = TypeVar("KernelT", bound=Covariance, covariant=True, default=Any)
RightT = TypeVar("RightT", bound=Covariance, covariant=True, default=Any)
OtherT = TypeVar("OtherT", bound=Covariance)


class Kernel(Pytree):
    """The base of all kernels.

    For a kernel of your own, subclass it, annotate the parameters as in a dataclass, and define
    `__call__`. `fit` scales each parameter by a positive factor, so it never changes sign
    unless `signed` names it.
    """

    def __call__(self, a: Array, b: Array) -> Array:
        """Covariances, (n, m), between points `a` (n, d) and `b` (m, d)."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, a, b).")

    def __add__(self, other: OtherT) -> "Sum[Self, OtherT]":
        return Sum(self, other) if callable(other) else NotImplemented

    def __radd__(self, other: Covariance | int) -> "Kernel":
        if isinstance(other, int) and other == 0:  # where the built-in sum() starts
            return self
        return Sum(other, self) if callable(other) else NotImplemented


def as_kernel(kernel: Any, name: str) -> Any:
    """Accept any callable pytree as a kernel, and a plain function as one without parameters."""
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            f"{name} must be a kernel with its parameters, such as "
            f"georddjax.kernels.Matern12(sigma=1.0, lengthscale=1.0), but is {kernel!r}."
        )
    is_leaf = jax.tree_util.all_leaves([kernel])
    return jax.tree_util.Partial(kernel) if is_leaf else kernel


class Sum(Generic[KernelT, RightT], Kernel):
    """k = left + right: the sum of two independent surfaces."""

    left: KernelT
    right: RightT

    def __post_init__(self) -> None:
        self._set(left=as_kernel(self.left, "left"), right=as_kernel(self.right, "right"))

    def __call__(self, a: Array, b: Array) -> Array:
        return self.left(a, b) + self.right(a, b)


class Stationary(Kernel):
    """k = σ² correlation(r). Subclass it and define `correlation` for a new shape.

    Attributes:
        sigma: The surface's standard deviation, in units of the outcome.
        lengthscale: One length, or one per axis, in units of the coordinates.
    """

    sigma: Scale
    lengthscale: Scale

    def __post_init__(self) -> None:
        self._set(
            sigma=as_scale(self.sigma, "sigma"),
            lengthscale=as_scale(self.lengthscale, "lengthscale", allow_zero=False),
        )

    def correlation(self, r: Array) -> Array:
        """The correlation at a distance of `r` lengthscales."""
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, r).")

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        a, b = jnp.asarray(a), jnp.asarray(b)
        if a.ndim != 2 or b.ndim != 2 or a.shape[1] != b.shape[1]:
            raise ValueError(f"Points must have shapes (n, d) and (m, d): {a.shape}, {b.shape}.")
        if jnp.ndim(self.sigma) != 0:
            raise ValueError(f"sigma must be one number, but has shape {jnp.shape(self.sigma)}.")
        return self.sigma**2 * self.correlation(self._distances(a, b))

    def _distances(self, a: Array, b: Array) -> Array:
        if jnp.ndim(self.lengthscale) == 0:
            return safe_sqrt(squared_distances(a, b)) * (1 / self.lengthscale)
        if jnp.shape(self.lengthscale) != a.shape[1:]:
            raise ValueError(
                f"lengthscale must be one number or one for each of the {a.shape[1]} axes, "
                f"but has shape {jnp.shape(self.lengthscale)}."
            )
        lengths = as_array(self.lengthscale, "lengthscale")
        squares = [
            squared_distances(a[:, axis, None], b[:, axis, None]) * lengths[axis] ** -2
            for axis in range(a.shape[1])
        ]
        return safe_sqrt(sum(squares[1:], squares[0]))


# Each spells out its constructor, so that type checkers accept a list of lengths.
class Matern12(Stationary):
    """k = σ² exp(−r): continuous but rough. The kernel of Rischard et al. (2021)."""

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r)


class Matern32(Stationary):
    """k = σ² (1 + √3 r) exp(−√3 r): once differentiable."""

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        s = 3**0.5 * r
        return (1 + s) * jnp.exp(-s)


class Matern52(Stationary):
    """k = σ² (1 + √5 r + 5r²/3) exp(−√5 r): twice differentiable."""

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        s = 5**0.5 * r
        return (1 + s + s**2 / 3) * jnp.exp(-s)


class SquaredExponential(Stationary):
    """k = σ² exp(−r²/2): infinitely smooth."""

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-(r**2) / 2)
