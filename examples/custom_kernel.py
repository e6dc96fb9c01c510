"""A kernel and a loss of your own, trained in a plain optax loop."""

import jax
import jax.numpy as jnp
import optax
from simulated import control, sentinels, treated

import georddjax as gx


class RationalQuadratic(gx.kernels.Stationary):
    """k = σ² (1 + r²/2α)^−α. Subclassing makes it a pytree."""

    alpha: float

    def correlation(self, r):
        return (1 + r**2 / (2 * self.alpha)) ** -self.alpha


def build(logs):
    sigma, lengthscale, alpha, noise = jnp.exp(logs)
    return gx.Model(RationalQuadratic(sigma, lengthscale, alpha), sigma_noise=noise)


def loss(logs):
    """The leave-one-out predictive loss, with a weak pull of α toward 1."""
    left_out = gx.leave_one_out(build(logs), [treated, control])
    surprise = -jax.scipy.stats.norm.logpdf(left_out.residual, scale=left_out.sd)
    return surprise.mean() + 1e-3 * logs[2] ** 2


optimizer = optax.adam(0.05)


@jax.jit
def step(logs, state):
    updates, state = optimizer.update(jax.grad(loss)(logs), state)
    return optax.apply_updates(logs, updates), state


logs = jnp.zeros(4)
state = optimizer.init(logs)
for _ in range(150):
    logs, state = step(logs, state)

effect = gx.late(gx.cliff(build(logs), treated, control, sentinels))
print(f"noise {build(logs).sigma_noise:.3f} (truth 0.3)")
print(f"LATE {effect.mean:.3f} ± {effect.sd:.3f} (truth 0.4)")
