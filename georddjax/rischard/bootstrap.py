"""Calibration by simulation (Rischard et al. 2021, equation 15)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.devices import flat_mesh, map_over, takes_mesh
from georddjax._support.inputs import check_count
from georddjax._support.numerics import simulated_p_value
from georddjax._support.pytree import Pytree
from georddjax.gp.model import Model, require_plain
from georddjax.gp.units import Units
from georddjax.rischard.averages import prepare_late, sentinel_weights
from georddjax.rischard.cliff import krige_cliff
from georddjax.rischard.significance import (
    Canonical,
    Whitened,
    canonical,
    chi2_statistics,
    whitening,
)

_DRAWS_AT_ONCE = 500


class SimulatedTest(Pytree):
    """A test calibrated by simulation.

    Attributes:
        statistic: The observed value.
        p_value: (1 + the number of draws at least as extreme) / (1 + the number of draws).
        draws: (draws,) the statistic under the null model.
    """

    statistic: Array
    p_value: Array
    draws: Array


class Bootstrap(Pytree):
    """Three tests on one set of simulated outcomes.

    Attributes:
        late: The two-sided test of the LATE.
        chi2: The test of `chi2_test`.
        likelihood_ratio: The test of `likelihood_ratio_test`.
    """

    late: SimulatedTest
    chi2: SimulatedTest
    likelihood_ratio: SimulatedTest


class Statistics(Pytree):
    """The three test statistics as functions of the outcomes, with all factors computed."""

    related: Canonical
    to_cliff: Sequence[Array]  # from each side's whitened outcomes to the cliff's mean
    whiten: Array  # (R, R). A solve in each batch would wake BLAS threads, which slow the products.
    weights: Array  # (R,)

    def __call__(self, whitened: Whitened) -> Array:
        """(3, k): the LATE, χ² and the log likelihood ratio of each column."""
        means = self.to_cliff[0] @ whitened.on_a + self.to_cliff[1] @ whitened.on_b
        chi2 = chi2_statistics(self.whiten, means)
        return jnp.stack([self.weights @ means, chi2, self.related.log_ratios(whitened)])

    def simulate(
        self, key: Array, draws: int, shift: Whitened | None = None, mesh: Any = None
    ) -> Array:
        """(3, draws) under the null, or with the whitened column `shift` added to the outcomes."""
        batches = -(-draws // _DRAWS_AT_ONCE)

        @jax.checkpoint
        def batch(key: Array) -> Array:
            outcomes = self.related.simulate(key, -(-draws // batches))
            return self(outcomes if shift is None else jax.tree.map(jnp.add, outcomes, shift))

        simulated = map_over(batch, jax.random.split(key, batches), mesh)
        return simulated.swapaxes(0, 1).reshape(3, -1)[:, :draws]


def statistics(model: Model, sides: Sequence[Units], sentinels: Array, weights: Any) -> Statistics:
    """Do the cubic work once."""
    related, kriging = canonical(model, sides), krige_cliff(model, sides, sentinels)
    w = sentinel_weights(kriging.cov, weights)
    return Statistics(related, related.pull_back(kriging.weights), whitening(kriging.cov), w)


@takes_mesh
def bootstrap(
    key: Array,
    model: Model,
    treated: Units,
    control: Units,
    sentinels: ArrayLike,
    draws: int = 10_000,
    weights: ArrayLike | None = None,
    *,
    mesh: Mesh | None = None,
) -> Bootstrap:
    """Calibrate the three tests by drawing outcomes from the null model.

    The p-values estimate the exact ones of `late`, `chi2_test` and `likelihood_ratio_test`.
    `weights` are those of `late`. A `mesh` spreads the draws over its devices, with equal results.
    """
    require_plain(model, "bootstrap")
    check_count(draws, "draws")
    return _bootstrap(
        key, *prepare_late(model, treated, control, sentinels, weights), draws, flat_mesh(mesh)
    )


@partial(jit, static_argnums=(5, 6))
def _bootstrap(
    key: Array,
    model: Model,
    sides: Sequence[Units],
    sentinels: Array,
    weights: Any,
    draws: int,
    mesh: Any,
) -> Bootstrap:
    compute = statistics(model, sides, sentinels, weights)
    observed = compute(compute.related.whiten(model._null_block(sides).y[:, None]))[:, 0]
    late, chi2, ratio = simulated = compute.simulate(key, draws, mesh=mesh)
    p_values = [
        simulated_p_value(jnp.abs(observed[0]), jnp.abs(late)),
        simulated_p_value(observed[1], chi2),
        simulated_p_value(observed[2], ratio),
    ]
    return Bootstrap(*map(SimulatedTest, observed, p_values, simulated))
