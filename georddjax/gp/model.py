"""The outcome model of Rischard et al. (2021, equations 3 and 18)."""

from collections.abc import Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from georddjax._support.inputs import Converted, as_scale, cast, check_shape, default, known
from georddjax._support.pytree import Parametric, Role
from georddjax.gp.cells import kernel_for, locations
from georddjax.gp.closures import sealed
from georddjax.gp.linalg import Block, Probe, stack_alike
from georddjax.gp.units import (
    Units,
    check_regions,
    cluster_count,
    completed,
    covariate_count,
    dtype_of,
    is_located,
    pooled,
)
from georddjax.gp.vecchia import JointVecchiaUnits
from georddjax.kernels import Covariance, Kernel, KernelT, check_kernel

_ROLES = {
    "sigma_noise": Role.NOISE,
    "sigma_mean": Role.WIDE_PRIOR,
    "sigma_trend": Role.PRIOR,
    "sigma_covariates": Role.PRIOR,
    "sigma_cluster": Role.PRIOR,
}


class BorderModel(Parametric):
    """What the likelihood, the cliff and the tests need to know of a model."""

    @property
    def is_joint(self) -> bool:
        """Whether one surface spans the regions."""
        return False

    def _check(self, regions: Sequence[Units]) -> None:
        """Raise if the model does not suit these regions."""
        raise NotImplementedError

    def _blocks(self, regions: Sequence[Units]) -> list[Block]:
        """The regions as blocks, with the units in order."""
        raise NotImplementedError

    def _stacks(self, regions: Sequence[Units]) -> list[Block]:
        """The same blocks in any order, with those of one shape stacked along a new first axis."""
        return stack_alike(self._blocks(regions))[0]

    def _cliff_probes(self, points: Array) -> list[Probe]:
        """For each block of (treated, control), its part in the jump at `points`."""
        raise NotImplementedError

    def _level_probes(self, points: Array) -> list[Probe]:
        """Likewise for the treated side's level at `points`, followed by the control side's."""
        raise NotImplementedError

    def _null_block(self, regions: Sequence[Units]) -> Block:
        """All units under the null hypothesis: one surface, one intercept, one trend."""
        raise NotImplementedError


ModelT = TypeVar("ModelT", bound=BorderModel, covariant=True, default=Any)
SameModel = TypeVar("SameModel", bound=BorderModel)


# Generic comes first, since Pytree does not pass __init_subclass__ on.
class Model(Generic[KernelT], BorderModel):
    """In each region, y = intercept + trend + surface + covariate effects + shocks + noise.

    Regions have independent surfaces, intercepts and trends, and share the covariate effects and
    the clusters' shocks. Every term is normal with mean zero.

    Attributes:
        kernel: The covariance function of the surfaces.
        sigma_noise: The standard deviation of the noise of a unit of weight 1.
        sigma_mean: The prior standard deviation of an intercept. It should be well above the
            size of the outcomes.
        sigma_trend: That of a linear trend along each axis, which pivots on the origin of the
            coordinates. 0 for no trend.
        sigma_covariates: That of each covariate's effect. Must be positive if there are any.
        sigma_cluster: That of the shock that the units of one cluster share. None if the units
            have no clusters.
    """

    kernel: KernelT
    sigma_noise: Converted[ArrayLike, Array]
    sigma_mean: Converted[ArrayLike, Array] = default(20.0)
    sigma_trend: Converted[ArrayLike, Array] = default(0.0)
    sigma_covariates: Converted[ArrayLike, Array] = default(0.0)
    sigma_cluster: Converted[ArrayLike | None, Array | None] = default(None)

    def __post_init__(self) -> None:
        check_kernel(self.kernel, "kernel")
        self._set(**{name: as_scale(getattr(self, name), name) for name in self._scales()})

    def _role(self, field: str) -> Role | None:
        return _ROLES.get(field)

    def _scales(self) -> list[str]:
        return [x for x in _ROLES if x != "sigma_cluster" or self.sigma_cluster is not None]

    def _check(self, regions: Sequence[Units]) -> None:
        for name in self._scales():
            check_shape(getattr(self, name), name)
        if covariate_count(regions[0]) and known(self.sigma_covariates) == 0:
            raise ValueError(
                "The units have covariates, but sigma_covariates is 0, which would ignore them. "
                "Give the model a positive sigma_covariates, or leave the covariates out."
            )
        if cluster_count(regions[0]) and self.sigma_cluster is None:
            raise ValueError(
                "The units have clusters, but the model has no sigma_cluster. Give it one, with "
                "model.replace(sigma_cluster=...), or leave the clusters out."
            )

    def _features(self, coords: Array) -> Array:
        """(n, 1 + d): the intercept and the trend, scaled by their priors."""
        intercept = jnp.full_like(coords[:, :1], self.sigma_mean)
        return jnp.hstack([intercept, self.sigma_trend * coords])

    def _block(self, units: Units) -> Block:
        units = completed(units)
        counted, active = units.weights != 0, is_located(units)
        weights = jnp.where(units.weights < 0, jnp.nan, jnp.where(counted, units.weights, 1))
        shocks = units.clusters * (0 if self.sigma_cluster is None else self.sigma_cluster)
        return Block(
            kernel=kernel_for(self.kernel, units),
            coords=locations(units),
            active=active,
            noise=jnp.where(counted, self.sigma_noise**2 / weights, 1),
            own=jnp.where(active[:, None], self._features(units.coords), 0),
            shared=jnp.hstack([self.sigma_covariates * units.covariates, shocks]),
            y=units.y,
            neighbours=getattr(units, "neighbours", None),
            contrasts=getattr(units, "contrasts", None),
        )

    def _blocks(self, regions: Sequence[Units]) -> list[Block]:
        return [self._block(units) for units in regions]

    def _stacks(self, regions: Sequence[Units]) -> list[Block]:
        # Stacking first keeps the program's size independent of the number of regions.
        return [jax.vmap(self._block)(stack) for stack in stack_alike(regions)[0]]

    def _cliff_probes(self, points: Array) -> list[Probe]:
        return [Probe(points, self._features(points), sign) for sign in (1, -1)]

    def _level_probes(self, points: Array) -> list[Probe]:
        twice = jnp.vstack([points, points])
        first = jnp.arange(len(twice)) < len(points)
        return [Probe(twice, self._features(twice), own) for own in (first, ~first)]

    def _null_block(self, regions: Sequence[Units]) -> Block:
        return self._block(pooled(regions))


def prepare(model: Any, **regions: Units) -> tuple[Any, tuple[Units, ...]]:
    """Check a model and named regions against each other, and cast them to the data's type.

    The model comes back `sealed`, so a result that holds a model must be `unsealed`.
    """
    if not isinstance(model, BorderModel):
        raise TypeError(f"model must be a georddjax.Model, but is a {type(model).__name__}.")
    check_regions(regions)
    ordered = tuple(regions.values())
    model._check(ordered)
    dtype = dtype_of(ordered)
    return sealed(model, ordered[0].coords.shape[1], dtype), cast(ordered, dtype)


def prepare_regions(model: Any, regions: Sequence[Units]) -> tuple[Any, tuple[Units, ...]]:
    """`prepare`, for a sequence of regions."""
    if isinstance(regions, Units):
        regions = [regions]
    named = {f"regions[{index}]": units for index, units in enumerate(regions)}
    if not named:
        raise ValueError("regions is empty. Pass a sequence of at least one georddjax.Units.")
    return prepare(model, **named)


def require_plain(model: object, function: str) -> Model:
    """Refuse a model of two sides where only one region is in play."""
    if not isinstance(model, Model):
        raise TypeError(f"{function} needs a georddjax.Model, not a {type(model).__name__}.")
    return model


# Other models of two sides. Each takes the regions as [treated, control].
#
# They work with `log_marginal_likelihood`, `fit`, `cliff` and all that builds on those.


class _OfTwoSides(Generic[KernelT], BorderModel):
    base: Model[KernelT]

    def _check(self, regions: Sequence[Units]) -> None:
        name = type(self).__name__
        if not isinstance(self.base, Model):
            raise TypeError(f"The base of a {name} must be a georddjax.Model.")
        if len(regions) != 2:
            raise ValueError(f"A {name} needs two regions, [treated, control], not {len(regions)}.")
        self.base._check(regions)


class _MeanKernel(Kernel):
    first: Covariance
    second: Covariance

    def __call__(self, a: Array, b: Array) -> Array:
        return (self.first(a, b) + self.second(a, b)) / 2


class SeparateSides(_OfTwoSides[KernelT]):
    """Two independent surfaces, each side with its own kernel and noise.

    The null model is one surface with the mean of the two kernels, and each side's own noise.

    Attributes:
        base: The treated side's kernel and noise, and both sides' priors on the linear terms.
        control_kernel: The control side's kernel.
        control_sigma_noise: The control side's noise.
    """

    control_kernel: KernelT
    control_sigma_noise: Converted[ArrayLike, Array]

    def __post_init__(self) -> None:
        check_kernel(self.control_kernel, "control_kernel")
        self._set(control_sigma_noise=as_scale(self.control_sigma_noise, "control_sigma_noise"))

    def _role(self, field: str) -> Role | None:
        return Role.NOISE if field == "control_sigma_noise" else None

    def side_models(self) -> list[Model[KernelT]]:
        """A plain model for the treated side, and one for the control side."""
        control = self.base.replace(
            kernel=self.control_kernel, sigma_noise=self.control_sigma_noise
        )
        return [self.base, control]

    def _blocks(self, regions: Sequence[Units]) -> list[Block]:
        return list(map(Model._block, self.side_models(), regions))

    def _cliff_probes(self, points: Array) -> list[Probe]:
        return self.base._cliff_probes(points)

    def _level_probes(self, points: Array) -> list[Probe]:
        return self.base._level_probes(points)

    def _null_block(self, regions: Sequence[Units]) -> Block:
        return self.base._null_block(regions).replace(
            kernel=kernel_for(_MeanKernel(self.base.kernel, self.control_kernel), regions[0]),
            noise=jnp.concatenate([block.noise for block in self._blocks(regions)]),
        )


class _LoadedKernel(Kernel):
    """The kernel of u f(s) + v g(s), over points (s, u, v)."""

    baseline: Covariance
    effect: Covariance | None

    def __call__(self, a: Array, b: Array) -> Array:
        total = jnp.outer(a[:, -2], b[:, -2]) * self.baseline(a[:, :-2], b[:, :-2])
        if self.effect is None:
            return total
        return total + jnp.outer(a[:, -1], b[:, -1]) * self.effect(a[:, :-2], b[:, :-2])


class SharedSurface(_OfTwoSides[KernelT]):
    """One surface across both sides, plus an effect: y = baseline(s) + τ·treated ± g(s)/2 + noise.

    Without `effect_kernel` the effect is the constant τ: the one-surface model of Rischard (2017).
    With it, the effect is τ + g(s), as the discussion of Rischard et al. (2021) proposes.

    Attributes:
        base: The baseline, the noise and the linear terms. It is also the null model.
        sigma_effect: The prior standard deviation of τ. `fit` holds it by default.
        effect_kernel: The covariance function of g, or None.
    """

    sigma_effect: Converted[ArrayLike, Array] = default(20.0)
    effect_kernel: KernelT | None = None

    def __post_init__(self) -> None:
        self._set(sigma_effect=as_scale(self.sigma_effect, "sigma_effect"))
        if self.effect_kernel is not None:
            check_kernel(self.effect_kernel, "effect_kernel")

    def _role(self, field: str) -> Role | None:
        return Role.WIDE_PRIOR if field == "sigma_effect" else None

    def side_models(self) -> list[Model[KernelT]]:
        """A plain model for each side: the baseline."""
        return [self.base, self.base]

    @property
    def is_joint(self) -> bool:
        return True

    def _blocks(self, regions: Sequence[Units]) -> list[Block]:
        check_shape(self.sigma_effect, "sigma_effect")
        block = self._null_block(regions)
        if block.neighbours is not None and not isinstance(regions[0], JointVecchiaUnits):
            raise ValueError(
                "A SharedSurface spans both sides, so it cannot use their vecchia plans."
            )
        treated = (jnp.arange(len(block.y)) < len(regions[0].y)).astype(block.y.dtype)[:, None]
        joint = block.replace(
            kernel=_LoadedKernel(block.kernel, kernel_for(self.effect_kernel, regions[0])),
            coords=jnp.hstack([block.coords, jnp.ones_like(treated), treated - 0.5]),
            own=jnp.hstack([block.own, block.masked(self.sigma_effect * treated)]),
        )
        return [joint]

    def _cliff_probes(self, points: Array) -> list[Probe]:
        one = jnp.ones_like(points[:, :1])
        features = jnp.hstack([0 * self.base._features(points), self.sigma_effect * one])
        return [Probe(jnp.hstack([points, 0 * one, one]), features, 1)]

    def _level_probes(self, points: Array) -> list[Probe]:
        twice = jnp.vstack([points, points])
        treated = (jnp.arange(len(twice)) < len(points)).astype(points.dtype)[:, None]
        features = jnp.hstack([self.base._features(twice), self.sigma_effect * treated])
        return [Probe(jnp.hstack([twice, jnp.ones_like(treated), treated - 0.5]), features, 1)]

    def _null_block(self, regions: Sequence[Units]) -> Block:
        return self.base._null_block(regions)
