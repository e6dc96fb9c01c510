"""Uncertainty in the hyperparameters."""

from collections.abc import Sequence
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import as_scale, cast, check_count, check_shape
from georddjax._support.lapack import cholesky, solve_positive
from georddjax._support.loops import in_full_precision
from georddjax._support.pytree import Pytree
from georddjax.gp.closures import sealed, unsealed
from georddjax.gp.fitting import MAX_STEPS, TOLERANCE, Objective, hessian, minimise, objective_for
from georddjax.gp.lbfgs import Evaluation
from georddjax.gp.model import ModelT, SameModel
from georddjax.gp.parameters import in_use, warn_of_freed_priors
from georddjax.gp.units import Units


class _Penalised(Objective):
    """The negative log posterior."""

    prior_sd: Array

    def __call__(self, point: Array) -> Array:
        return Objective.__call__(self, point) + jnp.sum((point / self.prior_sd) ** 2) / 2

    def evaluate(self, point: Array) -> Evaluation:
        at, precision = Objective.evaluate(self, point), self.prior_sd**-2
        return Evaluation(
            point,
            at.value + precision @ point**2 / 2,
            at.gradient + precision * point,
            at.information + jnp.diag(precision),
        )


class LogPosterior(Generic[ModelT], Pytree):
    """A log density over a flat, unconstrained vector, which any sampler can call.

    Each coordinate is the logarithm of a hyperparameter over its value in the starting model.
    For a `signed` one it is the change from that value, over the larger of its size and 1.
    """

    _objective: _Penalised

    def __call__(self, point: Array) -> Array:
        """The log posterior at `point` (P,), up to a constant."""
        check_shape(point, "point", len(self.names))
        return _log_posterior(self._sealed(), point)

    def _sealed(self) -> _Penalised:
        space, coords = self._objective.space, self._objective.regions[0].coords
        origin = sealed(space.origin, coords.shape[1], coords.dtype)
        return self._objective.replace(space=space.around(origin))

    @property
    def names(self) -> list[str]:
        """The name of each coordinate."""
        return self._objective.space.names()

    @property
    def start(self) -> Array:
        """The point of the starting model: zeros."""
        return jnp.zeros_like(self._objective.prior_sd)

    def model(self, point: Array) -> ModelT:
        """The model at a point (P,), or a batch of models at points (draws, P)."""
        space = self._objective.space
        return space.model(point) if jnp.ndim(point) == 1 else jax.vmap(space.model)(point)


@jit
def _log_posterior(objective: _Penalised, point: Array) -> Array:
    return -objective(point)


def log_posterior(
    model: SameModel,
    regions: Sequence[Units],
    *,
    prior_sd: ArrayLike = 2.0,
    fixed: Sequence[str] | None = None,
    signed: Sequence[str] | None = None,
) -> LogPosterior[SameModel]:
    """The posterior of the hyperparameters under log-normal priors centred on `model`.

    Args:
        model: The medians of the priors. Scales that are 0 stay 0.
        regions: A sequence of `Units`, one for each region.
        prior_sd: The prior sd of each logarithm: one number, or one for each coordinate. The
            default allows a factor of 50 each way. For another prior, add its log density to a
            posterior with a very large `prior_sd`.
        fixed: As in `fit`.
        signed: As in `fit`. The prior of each is normal, centred on its value in `model`, and its
            sd is `prior_sd` times the larger of that value's size and 1.
    """
    objective = objective_for(model, regions, fixed, signed=signed)
    warn_of_freed_priors(model, fixed, stacklevel=2)
    space = objective.space.around(unsealed(objective.space.origin, model))
    movable = [used or index in space.signed for index, used in enumerate(in_use(model))]
    space = space.replace(free=tuple(a and b for a, b in zip(space.free, movable, strict=True)))
    prior_sd, size = as_scale(prior_sd, "prior_sd", allow_zero=False), len(space.names())
    if np.ndim(prior_sd):
        check_shape(prior_sd, f"prior_sd (for {', '.join(space.names())})", size)
    prior_sd = jnp.broadcast_to(cast(prior_sd, objective.regions[0].y.dtype), size)
    return LogPosterior(_Penalised(space, objective.regions, None, prior_sd))


class Laplace(Pytree):
    """A normal approximation to a `LogPosterior`.

    Attributes:
        mean: (P,) the mode.
        cov: (P, P) the inverse of the negative Hessian there.
        converged: Whether the mode was found.
    """

    mean: Array
    cov: Array
    converged: Array

    @in_full_precision
    def sample(self, key: Array, draws: int) -> Array:
        """(draws, P) points. `posterior.model` turns them into models."""
        check_count(draws, "draws")
        normal = jax.random.normal(key, (draws, len(self.mean)), self.mean.dtype)
        return self.mean[None] + normal @ cholesky(self.cov).T


def laplace(posterior: LogPosterior) -> Laplace:
    """Find the posterior's mode and its exact curvature there."""
    return _laplace(posterior._sealed())


@jit
def _laplace(objective: _Penalised) -> Laplace:
    mode, _, converged, _ = minimise(None, objective, MAX_STEPS, TOLERANCE)
    identity = jnp.eye(len(mode), dtype=mode.dtype)
    cov = solve_positive(hessian(objective, mode), identity)
    return Laplace(mode, cov, converged & jnp.all(jnp.isfinite(cov)))
