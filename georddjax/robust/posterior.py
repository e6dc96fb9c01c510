"""The robust model's posterior: the jump, its evidence, other outcomes, and each unit's part."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.compiler import is_traced, program
from georddjax._support.inputs import check_count
from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import in_chunks, ratio, with_jvp
from georddjax._support.pytree import Pytree
from georddjax._support.stages import array_module, costly_stage, each, on_device, stage
from georddjax.gp.units import Units, by_part
from georddjax.robust import profiles
from georddjax.robust.arguments import (
    Clusters,
    Inversion,
    RobustPrior,
    Sides,
    checked_level,
    checked_pair,
    checked_sides,
)
from georddjax.robust.grid import SHOCKS, Evidence, evidence_under, grid_size
from georddjax.robust.large.vecchia import TileConditionals, Whitening
from georddjax.robust.layout import PooledSides
from georddjax.robust.mixture import Mixture, RobustEffect, jump_in, log_evidence, summarise
from georddjax.robust.model import CellModel, RobustModel
from georddjax.robust.surface import Eigenbasis, Spectra, grid_factor
from georddjax.robust.terms import Terms, in_cells, jump_variance

# Outcomes that share a pass over the grid. Their Gram matrices grow with the square of this.
_AT_ONCE, _AT_ONCE_IN_TILES, _AT_ONCE_WITH_SHOCKS = 32, 100, 12
# Grid points, spaced evenly through the posterior. Many cells make it narrow, and each costly.
_DRAWS, _FEWER_DRAWS, _MANY_CELLS = 128, 32, 2048


class Jump(Pytree):
    """The posterior of the jump in one outcome."""

    law: Mixture
    log_evidence: Array


class RobustPosterior(Pytree):
    """The result of `robust_posterior`."""

    _sides: Sides  # with the outcomes that set the pattern of the noise
    _outcomes: Array  # (n,) treated first
    _noise: Array  # (n,) the `CellModel.scale` of each unit's cell, for exported programs to read
    _jump: Jump

    def effect(self, level: ArrayLike = 0.95) -> RobustEffect:
        """The estimate, its interval and its p-value: what `robust_late` gives."""
        return on_device(summarise(self._jump.law, checked_level(level, self._sides)))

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
        weights = RobustModel(self._sides).run(_weights_for, by_row=[self._outcomes])
        treated, control = on_device(by_part(weights, self._sides.units))
        return treated, control

    def with_outcomes(self, y_treated: ArrayLike, y_control: ArrayLike) -> "RobustPosterior":
        """The posterior for other outcomes of the same units, with the pattern of the noise held.

        All else is found afresh, the noise's overall scale too. `vmap` shares nearly all the work
        between the outcomes, unless there are over 512 places in over 256 clusters. Holding the
        pattern is wrong if the new outcomes are noisy in other places than the first were. No
        family's range is checked.
        """
        sides, y = self._sides, checked_pair((y_treated, y_control), "outcomes", self._sides)
        jump = RobustModel(sides).run(_other_jump, by_row=[y], on_any_route=sides.route is None)
        outcomes, jump = on_device((y, jump))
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
    model = RobustModel(checked_sides(treated, control, distances, prior, family, estimand))
    y, weights, jump = model.run(_own_jump, on_any_route=model.sides.route is None)
    return RobustPosterior(
        model.sides, *on_device((model.unpadded(y), model.unpadded(weights), jump))
    )


def _own_jump(model: CellModel, on_any_route: bool) -> tuple[Array, Array, Jump]:
    """The fields of the posterior."""
    y = array_module().where(model.pooled.weights != 0, model.rows.y, 0)
    evidence = model.weigh(terms := model.terms())[0]
    return y, model.scale[model.pooled.cell], _jump(model, terms, evidence, on_any_route)


def _jump(model: CellModel, terms: Terms, evidence: Evidence, on_any_route: bool) -> Jump:
    """If it is `on_any_route`, the mixture has as many components as the largest has."""
    size = grid_size(model.rows.has_clusters)
    total = log_evidence(evidence) + terms.log_jacobian - math.log(size)
    return Jump(jump_in(evidence).padded(size * on_any_route), total)


def _other_jump(model: CellModel, y: Array, on_any_route: bool) -> Jump:
    """For another outcome (n,). A batch of them become further columns of one model."""

    def alone(model: CellModel, y: Array) -> Jump:
        return _own_jump(model.with_outcome(y), on_any_route)[2]

    def over_batch(batched: list, model: CellModel, y: Array) -> Jump:
        if any(jax.tree.leaves(batched[0])) or model.rows.route == Inversion.NEIGHBOURS_AND_CLUSTER:
            return loops.map_batched(batchable, batched, model, y)
        return _jumps_together(model, y, on_any_route)

    if not is_traced():
        return alone(model, y)
    batchable = loops.with_batch_rule(over_batch)(alone)
    # A batching rule has no reverse mode, so derivatives go around it.
    return with_jvp(partial(jax.jvp, alone))(batchable)(model, y)


def _jumps_together(model: CellModel, outcomes: Array, on_any_route: bool) -> Jump:
    """For (count, n) outcomes, which share every factorisation."""
    spectra = model.spectra() if model.tiles is None else None

    def of_chunk(chunk: Array) -> Jump:
        terms = model.terms(chunk.T)
        if spectra is None:
            evidence = model.screen(terms).of_each_outcome()
        else:
            whole = evidence_under(spectra, model.pooled, terms, model.rows.clusters)
            evidence = lax.map(whole.alone, jnp.arange(len(chunk)))
        return lax.map(partial(_jump, model, terms, on_any_route=on_any_route), evidence)

    at_once = _AT_ONCE_IN_TILES if spectra is None else _AT_ONCE
    chunks = in_chunks(outcomes, _AT_ONCE_WITH_SHOCKS if model.rows.has_clusters else at_once)
    jumps = lax.map(of_chunk, chunks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(outcomes)], jumps)


def effects_for(model: CellModel, outcomes: Array, level: Array) -> RobustEffect:
    """`with_outcomes` for each column of (n, k) outcomes."""
    return _effects_for(model.with_outcome(model.rows.y), outcomes, level)


@costly_stage
def _effects_for(model: CellModel, outcomes: Array, level: Array) -> RobustEffect:
    laws = jax.vmap(lambda y: _other_jump(model, y, False).law)(outcomes.T)
    return lax.map(lambda law: summarise(law, level), laws)


def unit_weights(model: CellModel) -> Array:
    """(n,) each outcome's weight in the estimate."""
    evidence, surfaces = model.weigh(terms := model.terms())
    given = model.pooled, model.linear, model.rows.y, model.scale, model.rows.clusters
    return _unit_weights(surfaces, terms, jump_in(evidence).weights, *given)


def _weights_for(model: CellModel, y: Array) -> Array:
    return unit_weights(model.with_outcome(y))


@costly_stage
def _unit_weights(
    surfaces: Spectra | TileConditionals,
    terms: Terms,
    weights: Array,
    pooled: PooledSides,
    linear: Array,
    y: Array,
    scale: Array,
    clusters: Clusters | None,
) -> Array:
    """Each component's centre is linear in y, so with their `weights` held this is a derivative."""

    def mean(y: Array) -> Array:
        own = in_cells(pooled, linear, y[:, None], scale)
        own = own.replace(columns=terms.columns._replace(targets=own.columns.targets))
        return weights @ jump_in(evidence_under(surfaces, pooled, own, clusters)).centres

    return jax.grad(mean)(y)


def influence(model: CellModel) -> Array:
    """(n,) the estimate less that without each unit, with the pattern of the noise held."""
    (evidence, surfaces), xp = model.weigh(terms := model.terms()), array_module()
    weights = jump_in(evidence).weights
    count = xp.where(model.pooled.filled > _MANY_CELLS, _FEWER_DRAWS, _DRAWS)
    quantiles = (xp.arange(_DRAWS) + 0.5) / count

    def at(draw: Array) -> _LeftOut:
        point, others = divmod(draw, len(weights) // len(surfaces.points.used))
        given = terms, model.pooled.prior, surfaces.points.strength[point], others
        return _leave_each_cell_out(surfaces.inverse(point), *given)

    draws = xp.searchsorted(xp.cumsum(weights), quantiles).astype(np.int32)
    left_out = each(at, draws, quantiles < 1, threads=True)
    changes = _changes(model.pooled, model.residuals, model.scale, left_out, quantiles < 1)
    return terms.outcome_sds[0] * changes


class _LeftOut(NamedTuple):
    """At one grid point. All but the first are (cells,)."""

    jump: Array
    cell_weights: Array  # in the jump
    changes: Array  # the jump less that without the cell
    log_densities: Array  # of each cell's mean, given the others


@costly_stage
def _leave_each_cell_out(
    inverse: Eigenbasis | Whitening,
    terms: Terms,
    prior: RobustPrior,
    strength: Array,
    others: Array,
) -> _LeftOut:
    """By the usual identities for the precision P of the residuals: cell i leaves (Py)ᵢ / Pᵢᵢ.

    `others` is the position in the grids of κ and of the profile.
    """
    columns, roots = terms.columns, jnp.asarray(profiles.roots())
    shock, candidate = divmod(others, len(roots))
    features = jnp.hstack(
        [
            jnp.asarray(SHOCKS)[shock] ** 0.5 * columns.clusters,
            columns.linear,
            jump_variance(grid_factor(prior) * strength) ** 0.5 * columns.stretches,
            columns.curves @ roots[candidate],
        ]
    )
    solved, diagonal = inverse.solve(jnp.hstack([features, columns.targets]))
    mixed, targets = jnp.split(solved, [features.shape[1]], axis=1)
    # The Woodbury identity takes the features out of the precision, and then the side.
    taken = solve_positive(features.T @ mixed + jnp.eye(features.shape[1]), mixed.T).T
    for_side, for_y = (targets - taken @ (mixed.T @ columns.targets)).T
    side, y = columns.targets.T
    weights = for_side / (side @ for_side)
    precision = jnp.maximum(diagonal - jnp.sum(taken * mixed, axis=1) - weights * for_side, 1e-9)
    scores = for_y - weights * (for_side @ y)
    noise = y @ scores / terms.degrees_of_freedom
    logs = (jnp.log(precision) - scores**2 / (precision * noise)) / 2
    return _LeftOut(weights @ y, weights, weights * scores / precision, logs)


@stage
def _changes(
    pooled: PooledSides, residuals: Array, scale: Array, draws: _LeftOut, used: Array
) -> Array:
    # Without a cell, the grid points that predicted it badly gain weight.
    gains = jax.nn.softmax(jnp.where(used[:, None], -draws.log_densities, -jnp.inf), axis=0)
    without = jnp.sum(gains * (draws.jump[:, None] - draws.changes), axis=0)
    # A unit that shares its cell takes its share of that, and also moves the cell's mean.
    share = ratio(pooled.weights, pooled.sums(pooled.weights)[pooled.cell])
    shift = ratio(residuals - pooled.means(residuals[:, None])[pooled.cell, 0], 1 - share)
    weight = (draws.cell_weights.sum(axis=0) / used.sum() * scale)[pooled.cell]
    return share * ((draws.jump.sum() / used.sum() - without)[pooled.cell] + weight * shift)
