"""Other models of two sides. Each takes the regions as [treated, control].

They work with `log_marginal_likelihood`, `fit`, `cliff` and all that builds on those.
"""

from collections.abc import Sequence
from typing import Generic

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.inputs import Converted, as_scale, check_shape, default
from georddjax._support.pytree import Role
from georddjax.gp.cells import kernel_for
from georddjax.gp.linalg import Block, Probe
from georddjax.gp.model import BorderModel, Model
from georddjax.gp.units import Units
from georddjax.gp.vecchia import JointVecchiaUnits
from georddjax.kernels import Covariance, Kernel, KernelT, check_kernel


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
