"""The robust model's posterior: the jump, its evidence, its unit weights, and other outcomes."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import program
from georddjax._support.inputs import check_count
from georddjax._support.pytree import Pytree
from georddjax.gp.units import Units, by_part
from georddjax.robust.arguments import checked_level, checked_pair, checked_sides
from georddjax.robust.jump import Jump, first_jump, jump_with_noise_held, unit_weights_in
from georddjax.robust.mixture import Mixture, RobustEffect, summarise
from georddjax.robust.prior import RobustPrior
from georddjax.robust.routes import run
from georddjax.robust.strip import Sides


class RobustPosterior(Pytree):
    """The result of `robust_posterior`."""

    _sides: Sides  # with the outcomes that set the pattern of the noise
    _outcomes: Array  # (n,) treated first
    _noise: Array  # (n,) the `CellColumns.scale` of each unit's cell
    _jump: Jump

    def effect(self, level: ArrayLike = 0.95) -> RobustEffect:
        """The estimate, its interval and its p-value: what `robust_late` gives."""
        return program(summarise, loops=True)(self._jump.law, checked_level(level, self._sides))

    @property
    def log_evidence(self) -> Array:
        """The log marginal likelihood of the outcomes, given the pattern of the noise.

        The jump, the covariates and the noise's scale have improper priors. So it compares priors
        on the same units, by log Bayes factors, but it does not compare sets of covariates.
        """
        return self._jump.log_evidence

    def sample(self, key: Array, draws: int) -> Array:
        """(draws,) values of the jump. Their derivatives hold each draw at its quantile."""
        check_count(draws, "draws")
        return program(Mixture.sample, draws=draws)(self._jump.law, key)

    @property
    def unit_weights(self) -> tuple[Array, Array]:
        """(w_T, w_C), for which the estimate is `w_T @ treated.y + w_C @ control.y`.

        The first sum to 1 and the second to −1, and they balance the covariates. They average over
        the models by their posterior weights, and so depend on the outcomes themselves.
        """
        weights = run(unit_weights_in, self._sides, self._noise, self._outcomes)
        treated, control = by_part(weights, self._sides.units)
        return treated, control

    def with_outcomes(self, y_treated: ArrayLike, y_control: ArrayLike) -> "RobustPosterior":
        """The posterior for other outcomes of the same units, with the pattern of the noise held.

        All else is found afresh, the noise's overall scale too. Up to 512 places, `vmap` shares
        nearly all the work between the outcomes. Holding the pattern is wrong if the new outcomes
        are noisy in other places than the first were. No family's range is checked.
        """
        sides = self._sides
        outcomes = program(jnp.concatenate)(checked_pair((y_treated, y_control), "outcomes", sides))
        jump = run(jump_with_noise_held, sides, self._noise, outcomes, padded=sides.route is None)
        return self.replace(_outcomes=outcomes, _jump=jump)


def robust_posterior(
    treated: Units,
    control: Units,
    distances: Sequence[ArrayLike],
    family: str | None = None,
    prior: RobustPrior | None = None,
    *,
    estimand: str = "density",
) -> RobustPosterior:
    """The whole posterior behind `robust_late`, whose arguments these are.

    The `level` goes to `effect`. There is no `uptake`, as a fuzzy interval inverts a test.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated = Units(north, north[:, 1] + rng.normal(0.5, 0.1, 100))
        >>> control = Units(south * [1, -1], -south[:, 1] + rng.normal(0, 0.1, 100))
        >>> posterior = robust_posterior(treated, control, (north[:, 1], south[:, 1]))
        >>> print(f"{posterior.effect().mean:.1f}")
        0.5
        >>> print(f"{posterior.with_outcomes(treated.y + 1, control.y).effect().mean:.1f}")
        1.5
    """
    return posterior_of(checked_sides(treated, control, distances, prior, family, estimand))


def posterior_of(sides: Sides) -> RobustPosterior:
    """`robust_posterior`, for sides that are already checked."""
    return RobustPosterior(sides, *run(first_jump, sides, padded=sides.route is None))
