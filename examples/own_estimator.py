"""Calibrate an estimator of your own: here, the difference of two means near the border.

Its usual standard error treats the units as independent. `null_sd` allows for the surface.
"""

import jax
import numpy as np
from scipy.stats import norm
from simulated import control, treated

import georddjax as gx

model = gx.fit(gx.Model(gx.kernels.Matern12(1.0, 1.0), 0.5), [treated, control]).model

near = [abs(units.coords[:, 1]) < 0.3 for units in (treated, control)]
weights = np.concatenate([near[0] / near[0].sum(), -1 * near[1] / near[1].sum()])
estimate = weights @ np.concatenate([treated.y, control.y])
null_sd = gx.null_sd(model, treated, control, weights)
p_value = 2 * norm.sf(abs(estimate) / null_sd)
print(f"estimate {estimate:.3f}, null sd {null_sd:.3f}, p = {p_value:.2g}")

draws = np.asarray(gx.simulate_null(jax.random.key(0), model, treated, control, 4000))
groups = [draws[:, side] for side in (weights > 0, weights < 0)]
usual_sd = np.sqrt(sum(x.var(axis=1, ddof=1) / x.shape[1] for x in groups))
for name, sd in {"usual": usual_sd, "calibrated": null_sd}.items():
    print(f"size of the {name} test: {np.mean(abs(draws @ weights) > 1.96 * sd):.3f}")
