"""The steps behind the posterior, from a strip to results whose shapes no route changes."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.loops import in_full_precision
from georddjax._support.numerics import in_chunks
from georddjax._support.pytree import Pytree
from georddjax.robust.exact import Spectra
from georddjax.robust.grid import grid_size
from georddjax.robust.mixture import Mixture, jump_in, log_evidence
from georddjax.robust.routes import CellModel, exact_model, model_of
from georddjax.robust.strip import Inversion, Strip
from georddjax.robust.surface import STRENGTHS

# Outcomes that share a pass over the grid. Their Gram matrices grow with the square of this.
_AT_ONCE, _AT_ONCE_WITH_SHOCKS = 32, 12


class Jump(Pytree):
    """The posterior of the jump in one outcome."""

    law: Mixture
    log_evidence: Array


def first_jump(strip: Strip, padded: bool) -> tuple[Array, Array, Jump]:
    """For the strip's own outcome: (n,) that outcome, (n,) each unit's noise scale, and the jump.

    If `padded`, the mixture has as many components as on any route.
    """
    model = model_of(strip, strip.units.y[:, None])
    return strip.units.y, model.cells.scale[strip.cell], _jump(strip, model, 0, padded)


def jump_with_noise_held(strip: Strip, noise: Array, y: Array, padded: bool) -> Jump:
    """For another outcome (n,), with the `noise` that `first_jump` gave."""

    def alone(strip: Strip, noise: Array, y: Array) -> Jump:
        return _jump(strip, _held_model(strip, noise, y), 0, padded)

    def over_batch(batched: list, strip: Strip, noise: Array, y: Array) -> Jump:
        if strip.route == Inversion.EXACT and not any(jax.tree.leaves(batched[:2])):
            return _side_by_side(strip, noise, y, padded)
        return loops.map_batched(batchable, batched, strip, noise, y)

    batchable = loops.with_batch_rule(over_batch)(alone)
    # A batching rule has no reverse mode, so derivatives go around it.
    differentiable = jax.custom_jvp(batchable)
    differentiable.defjvp(in_full_precision(partial(jax.jvp, alone)))
    return differentiable(strip, noise, y)


def unit_weights_in(strip: Strip, noise: Array, y: Array) -> Array:
    """(n,) Each component's centre is linear in the outcomes, so these are a derivative."""

    def centres(y: Array) -> tuple[Array, Array]:
        law = jump_in(_held_model(strip, noise, y).evidence)
        return law.centres, law.weights

    _, pull_back, weights = jax.vjp(centres, y, has_aux=True)
    return pull_back(weights)[0]


def _held_model(strip: Strip, noise: Array, y: Array) -> CellModel:
    return model_of(strip, _counted(strip, y[:, None]), scale=_by_cell(strip, noise))


def _side_by_side(strip: Strip, noise: Array, outcomes: Array, padded: bool) -> Jump:
    """(count, n) outcomes as further columns, which share every factorisation."""
    scale = _by_cell(strip, noise)
    spectra = Spectra.of(strip, scale, STRENGTHS)

    def of_chunk(chunk: Array) -> Jump:
        model = exact_model(strip, spectra, scale, _counted(strip, chunk.T))
        return lax.map(partial(_jump, strip, model, padded=padded), jnp.arange(len(chunk)))

    at_once = _AT_ONCE_WITH_SHOCKS if strip.has_clusters else _AT_ONCE
    found = lax.map(of_chunk, in_chunks(outcomes, at_once))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(outcomes)], found)


def _jump(strip: Strip, model: CellModel, column: Array | int, padded: bool) -> Jump:
    evidence = model.evidence.alone(column)
    law = jump_in(evidence)
    law = law.padded(grid_size(strip)) if padded else law
    return Jump(law, log_evidence(evidence) + model.cells.log_jacobian)


def _by_cell(strip: Strip, noise: Array) -> Array:
    return strip.means(noise[:, None])[:, 0]


def _counted(strip: Strip, columns: Array) -> Array:
    return jnp.where(strip.counted[:, None] > 0, columns, 0)
