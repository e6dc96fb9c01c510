"""Tests on the whole cliff. Each statistic is a quadratic form, with an exact null law."""

import jax.numpy as jnp
from jax import Array

from georddjax._support.chisquare import tail_probability
from georddjax._support.compiler import jit
from georddjax._support.lapack import cholesky, eigh, solve_lower
from georddjax._support.pytree import Pytree
from georddjax.rischard.averages import prepare_cliff, with_nugget
from georddjax.rischard.cliff import Cliff


class Significance(Pytree):
    """The result of a test.

    Attributes:
        statistic: The observed value. Large values speak against the null hypothesis.
        p_value: The chance of one as large if one continuous surface spans both sides.
    """

    statistic: Array
    p_value: Array


def chi2_test(cliff: Cliff) -> Significance:
    """Test that the effect is 0 all along the border, with μ'Σ⁻¹μ (Rischard 2017, section 6.3).

    The p-value is exact: under the null model the statistic is a weighted sum of χ²₁ variables.
    """
    return quadratic_test(prepare_cliff(cliff), False)


def homogeneity_test(cliff: Cliff) -> Significance:
    """Test that the effect is the same all along the border.

    The statistic is (μ − τ̂1)'Σ⁻¹(μ − τ̂1), with τ̂ the inverse-variance LATE. A constant jump
    does not move it, provided that `sigma_mean` is well above the jump. The p-value is exact.
    """
    cliff = prepare_cliff(cliff)
    if len(cliff.mean) < 2:
        raise ValueError("homogeneity_test compares sentinels, so it needs at least two.")
    return quadratic_test(cliff, True)


def whitening(cov: Array) -> Array:
    """W such that W'W = Σ⁻¹."""
    return solve_lower(cholesky(with_nugget(cov)), jnp.eye(len(cov), dtype=cov.dtype))


def chi2_statistics(whiten: Array, means: Array) -> Array:
    """μ'Σ⁻¹μ for each column μ of `means`, given the `whitening` of Σ."""
    return jnp.sum((whiten @ means) ** 2, axis=0)


@jit
def quadratic_test(cliff: Cliff, about_the_mean: Array) -> Significance:
    """The χ² test, or with `about_the_mean` the homogeneity test."""
    whiten = whitening(cliff.cov)
    constant = whiten.sum(axis=1)
    along_constant = jnp.outer(constant, constant @ whiten) / (constant @ constant)
    whiten = jnp.where(about_the_mean, whiten - along_constant, whiten)
    statistic = chi2_statistics(whiten, cliff.mean)
    weights, _ = eigh(whiten @ cliff.null_cov @ whiten.T)
    return Significance(
        statistic, tail_probability(jnp.maximum(weights, 0), statistic, positive=True)
    )
