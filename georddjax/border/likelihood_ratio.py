"""Two surfaces against one (Rischard 2017, section 6.2).

Multiply each side's outcomes by the inverse Cholesky factor of that side's own covariance. The two
hypotheses then differ only in a block M, whose singular values are the canonical correlations of
the sides. With D the covariates in the same coordinates,

    two surfaces:  Σ₁ = I + DD',        one surface:  Σ₀ = [[I, M], [M', I]] + DD'.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._chisquare import tail_probability
from georddjax._lapack import cholesky, eigh, log_determinant, solve_lower, solve_positive
from georddjax._pytree import Pytree
from georddjax.border.chi2 import Significance
from georddjax.border.cliff import prepare_sides
from georddjax.gp.likelihood import whitened_log_densities
from georddjax.gp.model import Model, require_plain
from georddjax.gp.units import Units


class Canonical(Pytree):
    """Both hypotheses in those coordinates. Rows hold the smaller side, a, then the other, b."""

    lowers: tuple[Array, Array]  # the factors of the treated and the control side
    coupling: Array  # (n_a, n_b) M
    conditional: Array  # (n_a, n_a) the factor of I − MM'
    covariates: Array  # (n, p) D
    decoupled_covariates: Array

    def whiten(self, columns: Array) -> tuple[Array, Array]:
        """Columns over the units in these coordinates, and with the coupling taken out as well."""
        parts = jnp.split(columns, [len(self.lowers[0])])
        on_a, on_b = _smaller_first(list(map(solve_lower, self.lowers, parts)))
        decoupled = solve_lower(self.conditional, on_a - self.coupling @ on_b)
        return jnp.vstack([on_a, on_b]), jnp.vstack([decoupled, on_b])

    def pull_back(self, weights: Array) -> Array:
        """The weights V for which V'whiten(y)[0] = W'y."""
        parts = jnp.split(weights, [len(self.lowers[0])])
        pairs = zip(self.lowers, parts, strict=True)
        return jnp.vstack(_smaller_first([(part.T @ lower).T for lower, part in pairs]))

    def simulate(self, key: Array, draws: int) -> tuple[Array, Array]:
        """(n, draws) outcomes under the null, as `whiten` would give them, but with no solve."""
        (a, b), p = self.coupling.shape, self.covariates.shape[1]
        normal = jax.random.normal(key, (a + b + p, draws), self.coupling.dtype)
        z_a, z_b, effects = jnp.split(normal, [a, a + b])
        whitened = jnp.vstack([self.coupling @ z_b + self.conditional @ z_a, z_b])
        first, second = self.covariates, self.decoupled_covariates
        return whitened + first @ effects, normal[: a + b] + second @ effects

    def log_ratios(self, pair: tuple[Array, Array]) -> Array:
        """The log likelihood of two surfaces less that of one, for the result of `whiten`."""
        log_det = log_determinant(self.conditional)
        two = whitened_log_densities(self.covariates, pair[0], 0 * log_det)
        return two - whitened_log_densities(self.decoupled_covariates, pair[1], log_det)

    def null_weights(self) -> Array:
        """The λ for which, under the null, the log ratio is Σ λⱼzⱼ² plus its value at y = 0.

        They are the eigenvalues of −½ Σ₁⁻¹(Σ₀ − Σ₁). That difference is UJU', with U = diag(I, M')
        and J the exchange of two halves, so the problem has only twice the smaller side's size.
        """
        m, d = self.coupling, self.covariates
        a, p = len(m), d.shape[1]
        identity = jnp.eye(a, dtype=m.dtype)
        # MM' is singular. The jitter adds weights in ± pairs, which move a p-value by about itself.
        jitter = 1e4 * jnp.finfo(m.dtype).eps * identity
        gram = jax.scipy.linalg.block_diag(identity, m @ m.T + jitter)
        if p:
            loadings = jnp.vstack([d[:a], m @ d[a:]])
            gram -= loadings @ solve_positive(jnp.eye(p, dtype=m.dtype) + d.T @ d, loadings.T)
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
    related = Canonical((first, second), coupling, conditional, shared, shared)
    if shared.size == 0:
        return related
    return Canonical(related.lowers, coupling, conditional, *related.whiten(shared))


def likelihood_ratio_test(model: Model, treated: Units, control: Units) -> Significance:
    """Test one surface across the border against one on each side, with an exact p-value.

    The statistic is the log likelihood of two surfaces less that of one. It is usually negative,
    since the second intercept costs likelihood. The test needs no sentinels, but it also reacts to
    misfit far from the border. It solves an eigenproblem of twice the smaller side's size.
    """
    require_plain(model, "likelihood_ratio_test")
    return _likelihood_ratio_test(*prepare_sides(model, treated, control))


@jax.jit
def _likelihood_ratio_test(model: Model, sides: Sequence[Units]) -> Significance:
    related, y = canonical(model, sides), model._null_block(sides).y
    statistic, at_zero = related.log_ratios(related.whiten(jnp.column_stack([y, 0 * y])))
    return Significance(statistic, tail_probability(related.null_weights(), statistic - at_zero))
