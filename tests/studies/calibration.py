"""How often does each test reject at 5% when there is no effect?

python -m tests.studies.calibration [REPLICATIONS]

There are 100 units on each side of a straight border. The surface has σ = 1 and ℓ = 0.3, and the
noise is 0.5. The hyperparameters are known or fitted, and the kernel is right or wrong.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import georddjax as gx
from georddjax.kernels import Matern12, SquaredExponential

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("replications", nargs="?", type=int, default=2000)
replications = parser.parse_args().replications

north, south = np.random.default_rng(0).uniform(0, 1, (2, 100, 2))
blank = gx.Units(north, np.zeros(100)), gx.Units(south * [1, -1], np.zeros(100))
sentinels = np.column_stack([np.linspace(0.025, 0.975, 20), np.zeros(20)])


@jax.jit(static_argnames="refit")
def rejects(model, y, refit):
    sides = [blank[0].replace(y=y[:100]), blank[1].replace(y=y[100:])]
    model = gx.fit(model, sides).model if refit else model
    cliff = gx.cliff(model, *sides, sentinels)
    return {
        "late": gx.late(cliff).p_value,
        "uncalibrated": gx.late(cliff).uncalibrated_p_value,
        "chi2": gx.chi2_test(cliff).p_value,
        "likelihood_ratio": gx.likelihood_ratio_test(model, *sides).p_value,
        "homogeneity": gx.homogeneity_test(cliff).p_value,
    }


scenarios = {
    "known hyperparameters": (Matern12, Matern12, False),
    "fitted hyperparameters": (Matern12, Matern12, True),
    "fitted kernel too rough": (SquaredExponential, Matern12, True),
    "fitted kernel too smooth": (Matern12, SquaredExponential, True),
}
rows = {}
for name, (true_kernel, kernel, refit) in scenarios.items():
    truth = gx.Model(true_kernel(1.0, 0.3), sigma_noise=0.5)
    outcomes = gx.simulate_null(jax.random.key(0), truth, *blank, replications)
    model = truth.replace(kernel=kernel(1.0, 0.3))
    p_values = pd.DataFrame(
        [jax.device_get(rejects(model, y, refit)) for y in np.asarray(outcomes)]
    )
    rows[name] = (p_values.astype(float) < 0.05).mean()
print(pd.DataFrame(rows).T.round(3).to_string())
print(f"Monte Carlo standard error at 5%: {np.sqrt(0.05 * 0.95 / replications):.3f}")
