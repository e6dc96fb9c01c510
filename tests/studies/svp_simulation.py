"""Size, power and coverage of the test for a varying coefficient, at 1,000 scattered locations.

python -m tests.studies.svp_simulation [REPLICATIONS]
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import georddjax as gx

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("replications", nargs="?", type=int, default=2000)
shape = (parser.parse_args().replications, 1000)

rng = np.random.default_rng(0)
coords = rng.random((shape[1], 2))
basis = gx.svp.spatial_basis(coords)
distances = cdist(coords, coords) / basis.diameter


def field(cov):
    values, vectors = np.linalg.eigh(cov)
    return rng.normal(size=shape) @ (vectors * np.sqrt(np.maximum(values, 0))).T


def run(y, x, instruments=None, kappa=0.0):
    def one(y, x, instruments):
        return gx.svp.estimate(jax.random.key(0), basis, y, x, instruments=instruments, draws=1)

    found = jax.vmap(one)(y, x, instruments)
    lower, upper = np.asarray(found.kappa_interval).T
    return {
        "rejected": float(np.mean(found.p_value < 0.05)),
        "covered": np.mean((lower <= kappa) & (kappa <= upper)),
        "median_kappa": np.median(found.kappa),
    }


x, error, z = rng.normal(size=(3, *shape))
confounded = z + 0.7 * error + 0.7 * x
rows = {
    "independent errors": run(x + error, x),
    "instruments": run(confounded + error, confounded, z),
}
correlated = np.exp(-basis.c * distances)  # a mean correlation of ρ̄
smooth_x = field(correlated)
rows["correlated errors"] = run(x + field(correlated), x)
rows["correlated errors and x"] = run(smooth_x + field(correlated), smooth_x)
levy = field((distances[:, :1] + distances[:1] - distances) / 2)
for kappa in (0.1, 0.25, 0.5, 1.0):
    rows[f"kappa {kappa}"] = run((1 + kappa * levy) * x + error, x, kappa=kappa)
print(pd.DataFrame(rows).T.round(3).to_string())
