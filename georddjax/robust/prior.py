"""The scales of the robust model that a referee would question."""

import jax
from jax.typing import ArrayLike

from georddjax._support.inputs import as_scale, cast, check_shape, known
from georddjax._support.messages import option
from georddjax._support.pytree import Pytree


class RobustPrior(Pytree):
    """Factors on the robust model's own scales. At 1 they give the default estimate.

    Differentiate by it to see how much an estimate leans on each.

    Attributes:
        roughness: On the sd of the rough surface, whose whole prior it scales.
        reach: On the lengthscales of that surface.
        bend: On the sd of every curve by which the outcome may climb or bend near the border.
        sharpness: On how quickly those curves turn: at 2, each is half as wide.
    """

    roughness: ArrayLike = 1.0
    reach: ArrayLike = 1.0
    bend: ArrayLike = 1.0
    sharpness: ArrayLike = 1.0

    def __post_init__(self) -> None:
        # `grad` refuses whole numbers.
        self._set(**{name: float(x) for name, x in vars(self).items() if type(x) is int})


def checked_prior(prior: RobustPrior | None, dtype: jax.typing.DTypeLike) -> RobustPrior:
    """Positive numbers in one type. None is the default."""
    prior = RobustPrior() if prior is None else prior
    if not isinstance(prior, RobustPrior):
        raise TypeError(
            f"prior must be a georddjax.RobustPrior, but has the type {type(prior).__name__}."
        )
    for name, factor in vars(prior).items():
        check_shape(as_scale(factor, f"prior.{name}", allow_zero=False), f"prior.{name}")
    return cast(prior, dtype)


def changed_factors(prior: RobustPrior | None, is_used: bool = True) -> dict[str, float]:
    """Those that are not 1, as plain numbers. There must be none unless the prior `is_used`."""
    factors = vars(checked_prior(prior, float))
    if any(known(factor) is None for factor in factors.values()):
        raise TypeError(
            "A call that takes tables cannot be traced. To differentiate by the prior, pass it to "
            "robust_late, with the arguments that estimate(...).arrays() gives."
        )
    changed = {name: float(factor) for name, factor in factors.items() if factor != 1}
    if changed and not is_used:
        raise ValueError(
            option("prior") + " belongs to the method 'robust'. Add that, or leave it out."
        )
    return changed
