"""Covariance functions.

A kernel is a pytree that holds its own parameters. Called on points of shapes (n, d) and (m, d),
it returns their (n, m) covariances. Kernels add, multiply, scale and transform their inputs.

    >>> import numpy as np
    >>> kernel = Matern12(sigma=2.0, lengthscale=5.0) + SquaredExponential(1.0, [1.0, 3.0])
    >>> float(kernel(np.zeros((1, 2)), np.zeros((1, 2)))[0, 0])
    5.0
    >>> space_and_time = Transformed(kernel, [0, 1]) * Transformed(Matern32(1.0, 2.0), [2])
    >>> float((2.0 * space_and_time)(np.zeros((1, 3)), np.zeros((1, 3)))[0, 0])
    10.0

The formulas follow Rasmussen and Williams (2006, chapter 4), with r the Euclidean distance in
units of the lengthscale.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from georddjax._support.inputs import as_array, as_scale, check_shape
from georddjax._support.numerics import safe_sqrt, squared_distances
from georddjax._support.pytree import Parametric, Role

__all__ = [
    "Kernel",
    "Matern12",
    "Matern32",
    "Matern52",
    "Product",
    "SquaredExponential",
    "Stationary",
    "Sum",
    "Transformed",
]

Scale: TypeAlias = float | np.ndarray | Array
Covariance: TypeAlias = Callable[[Array, Array], Array]  # a `Kernel`, or any callable like one
# With a default, a bare `Model` or `Sum` stays a complete annotation under `mypy --strict`.
KernelT = TypeVar("KernelT", bound=Covariance, covariant=True, default=Any)
RightT = TypeVar("RightT", bound=Covariance, covariant=True, default=Any)
OtherT = TypeVar("OtherT", bound=Covariance)


class Kernel(Parametric):
    """The base of all kernels.

    For a kernel of your own, subclass it, annotate the parameters as in a dataclass, and define
    `__call__`. The parameters are the floating-point numbers, at any depth, and whole numbers in
    fields that are declared `float`. `fit` scales each by a positive factor, so it never changes
    sign unless `signed` names it.
    """

    __array_ufunc__ = None  # so that a NumPy number leaves the product to the kernel

    def __call__(self, a: Array, b: Array) -> Array:
        """Covariances, (n, m), between points `a` (n, d) and `b` (m, d)."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, a, b).")

    def __add__(self, other: OtherT) -> "Sum[Self, OtherT]":
        return Sum(self, other) if callable(other) else NotImplemented

    def __radd__(self, other: Covariance | int) -> "Kernel":
        if isinstance(other, int) and other == 0:  # where the built-in sum() starts
            return self
        return Sum(other, self) if callable(other) else NotImplemented

    def __mul__(self, other: Covariance | Scale) -> "Product":
        return Product(self, other)

    def __rmul__(self, other: Covariance | Scale) -> "Product":
        return Product(other, self)


def check_kernel(kernel: object, name: str) -> None:
    """Any callable pytree is a kernel, and a plain function is one without parameters."""
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            f"{name} must be a kernel with its parameters, such as "
            f"georddjax.kernels.Matern12(sigma=1.0, lengthscale=1.0), but is {kernel!r}."
        )


class Sum(Generic[KernelT, RightT], Kernel):
    """k = left + right: the sum of two independent surfaces."""

    left: KernelT
    right: RightT

    def __post_init__(self) -> None:
        check_kernel(self.left, "left")
        check_kernel(self.right, "right")

    def __call__(self, a: Array, b: Array) -> Array:
        return self.left(a, b) + self.right(a, b)


class Product(Kernel):
    """k = left × right. Either may be a number, which multiplies the covariance and is fitted."""

    left: Covariance | Scale
    right: Covariance | Scale

    def __post_init__(self) -> None:
        for name, factor in (("left", self.left), ("right", self.right)):
            if callable(factor):
                check_kernel(factor, name)
            else:
                self._set(**{name: as_scale(factor, "A number that multiplies a kernel")})

    def _role(self, field: str) -> Role | None:
        return None if callable(getattr(self, field)) else Role.SCALE

    def __call__(self, a: Array, b: Array) -> Array:
        def value(factor: Covariance | Scale) -> Scale:
            if callable(factor):
                return factor(a, b)
            check_shape(factor, "A number that multiplies a kernel")
            return factor

        return jnp.multiply(value(self.left), value(self.right))


class Transformed(Generic[KernelT], Kernel):
    """k(a, b) = kernel(f(a), f(b)): a kernel on some of the axes, or on learned features.

    Attributes:
        kernel: The covariance function of the transformed points.
        function: f, from points (n, d) to (n, e), or the positions of the axes to keep. It is given
            one row at a time: as (1, d), or as (d,) if it cannot take a matrix, like
            `equinox.nn.MLP`. If it is a pytree, `fit` moves its parameters too, and they may
            take either sign.
    """

    kernel: KernelT
    function: Callable[[Array], Array] | Sequence[int]

    def __post_init__(self) -> None:
        check_kernel(self.kernel, "kernel")
        if not callable(self.function):
            axes = np.atleast_1d(self.function)
            if axes.dtype.kind not in "iu" or axes.ndim != 1 or len(axes) == 0:
                raise TypeError(
                    "function must be a function of the points, or the positions of some axes, "
                    f"such as [0, 1], but is {self.function!r}."
                )
            self._set(function=tuple(axes.tolist()))

    def _role(self, field: str) -> Role | None:
        return Role.SIGNED if field == "function" else None

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        a, b = jnp.asarray(a), jnp.asarray(b)
        features = (
            _on_rows(self.function, a) if callable(self.function) else _on_axes(self.function, a)
        )
        return self.kernel(features(a).reshape(len(a), -1), features(b).reshape(len(b), -1))


def _on_axes(axes: Sequence[int], like: Array) -> Callable[[Array], Array]:
    if not all(-like.shape[1] <= axis < like.shape[1] for axis in axes):
        raise ValueError(
            f"A kernel reads the axes {list(axes)}, but the points have only {like.shape[1]}. "
            "Give the units and the sentinels a column for each, counting from 0."
        )
    return lambda points: points[:, np.array(axes)]


def _on_rows(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """The function, on one row at a time. One that mixed the rows would give no covariance."""
    one, on_points = like.shape[1:], jax.vmap(lambda point: function(point))
    rows = jax.ShapeDtypeStruct((one[0] + 101, *one), like.dtype)  # a count that no layer has
    try:
        takes_rows = jax.eval_shape(lambda x: function(x), rows).shape[:1] == rows.shape[:1]
    except (TypeError, ValueError):
        jax.eval_shape(on_points, rows)  # if this fails too, both errors are shown
        return on_points
    return jax.vmap(lambda point: function(point[None])) if takes_rows else on_points


class Stationary(Kernel):
    """k = σ² correlation(r). Subclass it and define `correlation` for a new shape.

    Attributes:
        sigma: The surface's standard deviation, in units of the outcome.
        lengthscale: One length, or one per axis, in units of the coordinates.
    """

    sigma: Scale
    lengthscale: Scale
    _curvature: ClassVar[float | None] = None  # c, if it is known, in correlation = 1 + c r² + …

    def __post_init__(self) -> None:
        self._set(
            sigma=as_scale(self.sigma, "sigma"),
            lengthscale=as_scale(self.lengthscale, "lengthscale", allow_zero=False),
        )

    def _role(self, field: str) -> Role | None:
        return Role.SCALE if field in ("sigma", "lengthscale") else None

    def correlation(self, r: Array) -> Array:
        """The correlation at a distance of `r` lengthscales."""
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, r).")

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        a, b = jnp.asarray(a), jnp.asarray(b)
        if a.ndim != 2 or b.ndim != 2 or a.shape[1] != b.shape[1]:
            raise ValueError(f"Points must have shapes (n, d) and (m, d): {a.shape}, {b.shape}.")
        if jnp.ndim(self.sigma) != 0:
            raise ValueError(f"sigma must be one number, but has shape {jnp.shape(self.sigma)}.")
        squares, per_length = self._squares(a, b)
        correlation = self.correlation(safe_sqrt(squares) * per_length)
        if self._curvature != 0:
            # The root has no derivative at 0. This term is 0, and restores the second one there.
            curvature = self._curvature or _curvature_of(self.correlation, squares.dtype)
            correlation += jnp.where(squares == 0, squares, 0) * (curvature * per_length**2)
        return self.sigma**2 * correlation

    def _squares(self, a: Array, b: Array) -> tuple[Array, Scale]:
        """q (n, m) and u, with r = u √q. A derivative by one lengthscale then skips the root."""
        if jnp.ndim(self.lengthscale) == 0:
            return squared_distances(a, b), 1 / self.lengthscale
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
        return sum(squares[1:], squares[0]), 1.0


def _curvature_of(correlation: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Half the second derivative at 0, or 0 for a correlation that has a cusp there."""
    zero = jnp.zeros((1, 1), jnp.result_type(dtype, float))

    def slope(r: Array) -> Array:
        return jax.jvp(correlation, (r,), (zero + 1,))[1]

    first, second = lax.stop_gradient(jax.jvp(slope, (zero,), (zero + 1,)))
    return jnp.where((abs(first) < 1e-6) & jnp.isfinite(second), second / 2, 0)


# Each spells out its constructor, so that type checkers accept a list of lengths.
class Matern12(Stationary):
    """k = σ² exp(−r): continuous but rough. The kernel of Rischard et al. (2021)."""

    _curvature = 0.0  # a cusp has none

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r)


class Matern32(Stationary):
    """k = σ² (1 + √3 r) exp(−√3 r): once differentiable."""

    _curvature = -3 / 2

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        s = 3**0.5 * r
        return (1 + s) * jnp.exp(-s)


class Matern52(Stationary):
    """k = σ² (1 + √5 r + 5r²/3) exp(−√5 r): twice differentiable."""

    _curvature = -5 / 6

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        s = 5**0.5 * r
        return (1 + s + s**2 / 3) * jnp.exp(-s)


class SquaredExponential(Stationary):
    """k = σ² exp(−r²/2): infinitely smooth."""

    _curvature = -1 / 2

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, lengthscale: ArrayLike) -> None: ...

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-(r**2) / 2)
