"""Average the LATE over the hyperparameters, by Laplace's approximation and by NUTS (blackjax)."""

import blackjax
import jax
from simulated import control, sentinels, treated, truth

import georddjax as gx

posterior = gx.log_posterior(truth, [treated, control])
normal = gx.laplace(posterior)

# The Laplace covariance makes a good mass matrix, so the sampler needs no tuning.
nuts = blackjax.nuts(posterior, step_size=0.5, inverse_mass_matrix=normal.cov)


def transition(state, key):
    state, _ = nuts.step(key, state)
    return state, state.position


laplace_key, nuts_key = jax.random.split(jax.random.key(0))
_, chain = jax.lax.scan(transition, nuts.init(normal.mean), jax.random.split(nuts_key, 450))

for name, draws in {"laplace": normal.sample(laplace_key, 400), "nuts": chain[50:]}.items():
    effect = gx.late_over_draws(posterior.model(draws), treated, control, sentinels)
    print(f"{name} {effect.mean:.3f} ± {effect.sd:.3f}")
