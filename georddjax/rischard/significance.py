"""Inference on the whole cliff: its band, its tests, and two surfaces against one.

Each statistic is a quadratic form, with an exact null law.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, check_count, check_probability
from georddjax._support.lapack import cholesky, eigh, log_determinant, solve_lower, solve_positive
from georddjax._support.numerics import tail_probability
from georddjax._support.pytree import Pytree
from georddjax.gp.likelihood import whitened_log_densities
from georddjax.gp.model import Model, require_plain
from georddjax.gp.units import Units, from_above
from georddjax.rischard.cliff import Cliff, prepare_cliff, prepare_sides, with_nugget


class Band(Pytree):
    """The cliff's mean plus and minus `critical` posterior standard deviations.

    Attributes:
        lower: (R,).
        upper: (R,).
        critical: The multiple. At 95%, a pointwise envelope has 1.96.
    """

    lower: Array
    upper: Array
    critical: Array


def sample_cliff(key: Array, cliff: Cliff, draws: int) -> Array:
    """(draws, R) cliffs from the posterior."""
    check_count(draws, "draws")
    return _sample_cliff(key, prepare_cliff(cliff), draws)


@partial(jit, static_argnums=2)
def _sample_cliff(key: Array, cliff: Cliff, draws: int) -> Array:
    return cliff.mean[None] + _deviations(key, cliff.cov, draws)


def _deviations(key: Array, cov: Array, draws: int) -> Array:
    """(draws, R) from N(0, cov)."""
    return jax.random.normal(key, (draws, len(cov)), cov.dtype) @ cholesky(with_nugget(cov)).T


def simultaneous_band(
    key: Array, cliff: Cliff, level: ArrayLike = 0.95, draws: int = 10_000
) -> Band:
    """A band that holds the cliff at all sentinels at once, with posterior probability `level`."""
    check_count(draws, "draws")
    check_probability(level, "level")
    cliff = prepare_cliff(cliff)
    return _simultaneous_band(key, cliff, cast(level, cliff.mean.dtype), draws)


@partial(jit, static_argnums=3)
def _simultaneous_band(key: Array, cliff: Cliff, level: Array, draws: int) -> Band:
    """The critical value is the `level` quantile of maxᵣ |τᵣ − μᵣ| / sdᵣ over posterior draws τ."""
    sd = jnp.sqrt(jnp.diagonal(with_nugget(cliff.cov)))
    largest = jnp.max(jnp.abs(_deviations(key, cliff.cov, draws)) / sd[None], axis=1)
    critical = jnp.quantile(largest, level)
    return Band(cliff.mean - critical * sd, cliff.mean + critical * sd, critical)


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
    # If the sentinels are out of every unit's reach, the cliff is flat but for rounding. The
    # statistic is then rounding squared, and a law with these weights finds it ordinary.
    rounding = jnp.finfo(whiten.dtype).eps * jnp.vdot(whiten @ cliff.null_cov, whiten)
    constant = whiten.sum(axis=1)
    along_constant = jnp.outer(constant, constant @ whiten) / (constant @ constant)
    whiten = jnp.where(about_the_mean, whiten - along_constant, whiten)
    statistic = chi2_statistics(whiten, cliff.mean)
    weights = jnp.maximum(eigh(whiten @ cliff.null_cov @ whiten.T)[0], rounding)
    return Significance(statistic, tail_probability(weights, statistic, positive=True))


# Two surfaces against one (Rischard 2017, section 6.2).
#
# Multiply each side's outcomes by the inverse Cholesky factor of that side's own covariance. The
# two hypotheses then differ only in a block M, whose singular values are the canonical correlations
# of the sides. With D the covariates in the same coordinates,
#
#     two surfaces:  Σ₁ = I + DD',        one surface:  Σ₀ = [[I, M], [M', I]] + DD'.


class CanonicalColumns(Pytree):
    """Columns in those coordinates, on the smaller side, a, and on the other, b."""

    on_a: Array  # (n_a, k)
    on_b: Array  # (n_b, k)
    decoupled: Array  # (n_a, k): `on_a`, whitened again given `on_b` under one surface


class Canonical(Pytree):
    """Both hypotheses in those coordinates."""

    lowers: tuple[Array, Array]  # the factors of the treated and the control side
    coupling: Array  # (n_a, n_b) M
    conditional: Array  # (n_a, n_a) the factor of I − MM'
    covariates: CanonicalColumns  # D

    def whiten(self, columns: Array) -> CanonicalColumns:
        """Columns over the units, treated first, in these coordinates."""
        parts = jnp.split(columns, [len(self.lowers[0])])
        on_a, on_b = _smaller_first(list(map(solve_lower, self.lowers, parts)))
        return CanonicalColumns(
            on_a, on_b, solve_lower(self.conditional, on_a - self.coupling @ on_b)
        )

    def pull_back(self, weights: Array) -> Sequence[Array]:
        """The matrices A and B for which W'y = A on_a + B on_b."""
        parts = jnp.split(weights, [len(self.lowers[0])])
        pairs = zip(_smaller_first(self.lowers), _smaller_first(parts), strict=True)
        return [part.T @ lower for lower, part in pairs]

    def simulate(self, key: Array, draws: int) -> CanonicalColumns:
        """Outcomes under the null, as `whiten` would give them, but with no solve."""
        (a, b), d = self.coupling.shape, self.covariates
        normal = jax.random.normal(key, (a + b + d.on_a.shape[1], draws), self.coupling.dtype)
        z_a, z_b, effects = jnp.split(normal, [a, a + b])
        on_b, decoupled = z_b + d.on_b @ effects, z_a + d.decoupled @ effects
        return CanonicalColumns(
            self.coupling @ on_b + self.conditional @ decoupled, on_b, decoupled
        )

    def log_ratios(self, y: CanonicalColumns) -> Array:
        """The log likelihood of two surfaces less that of one, for each column."""
        d = self.covariates
        # The squares on side b are left out, since both hypotheses have them.
        from_b = jnp.hstack([d.on_b.T @ d.on_b, d.on_b.T @ y.on_b])
        log_det = log_determinant(self.conditional)
        two = whitened_log_densities(d.on_a, y.on_a, 0, from_b)
        return two - whitened_log_densities(d.decoupled, y.decoupled, log_det, from_b)

    def null_weights(self) -> Array:
        """The λ for which, under the null, the log ratio is Σ λⱼzⱼ² plus its value at y = 0.

        They are the eigenvalues of −½ Σ₁⁻¹(Σ₀ − Σ₁). That difference is UJU', with U = diag(I, M')
        and J the exchange of two halves, so the problem has only twice the smaller side's size.
        """
        m, d = self.coupling, self.covariates
        a, p = d.on_a.shape
        identity = jnp.eye(a, dtype=m.dtype)
        # MM' is singular. The jitter adds weights in ± pairs, which move a p-value by about itself.
        jitter = 1e4 * jnp.finfo(m.dtype).eps * identity
        gram = jax.scipy.linalg.block_diag(identity, m @ m.T + jitter)
        if p:
            loadings = jnp.vstack([d.on_a, m @ d.on_b])
            precision = jnp.eye(p, dtype=m.dtype) + d.on_a.T @ d.on_a + d.on_b.T @ d.on_b
            gram -= loadings @ solve_positive(precision, loadings.T)
        root = cholesky(gram)
        half = root[:a].T @ root[a:]
        return -eigh(half + half.T)[0] / 2


def _smaller_first(pair: Sequence[Array]) -> Sequence[Array]:
    return pair if len(pair[0]) <= len(pair[1]) else pair[::-1]


def canonical(model: Model, sides: Sequence[Units]) -> Canonical:
    """Factor both sides and relate them."""
    treated, control = model._blocks(sides)
    first, second = (cholesky(b.covariance() + b.own @ b.own.T) for b in (treated, control))
    between = treated.between(control) + treated.own @ control.own.T
    coupling = solve_lower(second, solve_lower(first, between).T)  # (n_C, n_T)
    coupling = coupling.T if len(first) <= len(second) else coupling
    conditional = cholesky(jnp.eye(len(coupling), dtype=first.dtype) - coupling @ coupling.T)
    shared = jnp.vstack([treated.shared, control.shared])
    on_a, on_b = _smaller_first([treated.shared[:, :0], control.shared[:, :0]])
    related = Canonical((first, second), coupling, conditional, CanonicalColumns(on_a, on_b, on_a))
    return related.replace(covariates=related.whiten(shared)) if shared.size else related


def likelihood_ratio_test(model: Model, treated: Units, control: Units) -> Significance:
    """Test one surface across the border against one on each side, with an exact p-value.

    The statistic is the log likelihood of two surfaces less that of one. It is usually negative,
    since the second intercept costs likelihood. The test needs no sentinels, but it also reacts to
    misfit far from the border. It solves an eigenproblem of twice the smaller side's size.
    """
    require_plain(model, "likelihood_ratio_test")
    return _likelihood_ratio_test(*prepare_sides(model, treated, control))


@jit
def _likelihood_ratio_test(model: Model, sides: Sequence[Units]) -> Significance:
    sides = from_above(sides, model)
    related, y = canonical(model, sides), model._null_block(sides).y
    statistic, at_zero = related.log_ratios(related.whiten(jnp.column_stack([y, 0 * y])))
    return Significance(statistic, tail_probability(related.null_weights(), statistic - at_zero))
