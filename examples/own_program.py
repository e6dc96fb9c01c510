"""The robust cliff, placebos and prior, composed in one compiled program of your own.

python examples/own_program.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import georddjax as gx

jax.config.update("jax_enable_x64", True)

# The border is the x axis, and the jump grows along it from 0 to 1.
rng = np.random.default_rng(0)
north, south = rng.random((150, 2)), rng.random((150, 2)) * [1, -1]
treated, control = (
    gx.Units(xy, np.sin(3 * xy[:, 1]) + jump * xy[:, 0] + rng.normal(0, 0.1, 150))
    for xy, jump in ((north, 1), (south, 0))
)
distances = north[:, 1], -south[:, 1]
sentinels = np.column_stack([np.linspace(0, 1, 20), np.zeros(20)])
splits = gx.geometry.placebo_splits(south, np.arange(0, 180, 15), 2)


def east_less_west(prior, treated, control):
    cliff = gx.robust_cliff(treated, control, distances, sentinels, prior=prior)
    contrast = jnp.repeat(jnp.array([-0.1, 0.1]), 10)
    return contrast @ cliff.mean, jnp.sqrt(contrast @ cliff.cov @ contrast)


@jax.jit
def study(prior, treated, control):
    (mean, sd), slopes = jax.value_and_grad(east_less_west, has_aux=True)(prior, treated, control)
    return (
        mean,
        sd,
        slopes,
        jnp.mean(gx.robust_placebo(control, splits, prior=prior).p_value < 0.05),
    )


mean, sd, slopes, rejected = study(gx.RobustPrior(), treated, control)
print(f"The jump, east less west: {mean:.3f} (sd {sd:.3f})")
print(f"Its slope by the prior's roughness: {slopes.roughness:.4f}, and bend: {slopes.bend:.4f}")
print(f"The share of placebos that reject: {rejected:.2f}")
