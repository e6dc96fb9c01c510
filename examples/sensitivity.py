"""How much does the conclusion lean on the hyperparameters, or on a single unit?"""

import numpy as np
from simulated import control, sentinels, treated, truth

import georddjax as gx

model = gx.fit(truth, [treated, control]).model
problem = (model, treated, control, sentinels)

found = gx.sensitivity(*problem)
print(f"LATE {found.effect.mean:.3f}, p = {found.effect.p_value:.4f}")
print(f"1% more lengthscale changes the LATE by {found.elasticity.mean.kernel.lengthscale:.3f}%")

lengthscales = model.kernel.lengthscale * np.array([0.5, 1, 2])
grid = gx.late_grid(*problem, {"kernel.lengthscale": lengthscales})
print("at half, once and twice the lengthscale:", np.round(grid.effect.mean, 3))

turned = gx.overturn(*problem)
print(f"p reaches {turned.effect.p_value:.3f} at a cost of {turned.cost:.2f} in log likelihood")
print(f"largest influence of one unit {np.abs(np.concatenate(gx.influence(*problem))).max():.3f}")
