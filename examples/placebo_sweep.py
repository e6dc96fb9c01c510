"""Placebo borders within the control region, for the real outcome and for 200 simulated ones."""

import jax
import numpy as np
from simulated import control, treated, truth

import georddjax as gx

splits = gx.geometry.placebo_splits(control.coords, angles=np.arange(180), n_sentinels=20)


def share_rejected(y):
    return (gx.placebo(truth, control.replace(y=y), splits).p_value < 0.05).mean()


# Neighbouring angles are strongly correlated, so the share varies far more than a binomial one.
# Outcomes from the null model show how much, and share all the factorisations.
simulated = gx.simulate_null(jax.random.key(1), truth, treated, control, 200)[:, len(treated.y) :]
shares = jax.vmap(share_rejected)(np.vstack([control.y, simulated]))
print(f"observed share rejected {shares[0]:.3f}")
print(f"mean under the model {shares[1:].mean():.3f}")
print(f"95% of simulated sweeps reject at most {np.quantile(shares[1:], 0.95):.3f}")
