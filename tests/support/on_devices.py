"""Print results computed over all devices, as JSON.

python on_devices.py one|mesh [COORDINATOR_PORT PROCESS_ID]
"""

import json
import sys

import jax

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[3]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

import numpy as np  # noqa: E402

import georddjax as gx  # noqa: E402
from tests.support.cases import case  # noqa: E402

mesh = jax.make_mesh((jax.device_count(),), ("d",)) if sys.argv[1] == "mesh" else None
c = case(sizes=(600, 20))
regions = [case(seed).treated for seed in range(3)]
splits = gx.geometry.placebo_splits(c.control.coords, np.arange(0, 180, 6), 5)
results = [
    jax.value_and_grad(gx.log_marginal_likelihood)(c.model, regions, mesh=mesh),
    gx.fit(c.model, [gx.vecchia(c.treated, 5)], max_steps=3, mesh=mesh).model,
    gx.placebo(c.model, c.control, splits, mesh=mesh),
    gx.bootstrap(jax.random.key(0), *case(), draws=1500, mesh=mesh).chi2,
]
traced = jax.jit(lambda angles: gx.placebo(c.model, c.control, angles, n_sentinels=5, mesh=mesh))
results.append(traced(np.arange(5.0)))
with jax.set_mesh(mesh):
    results.append(gx.placebo(c.model, c.control, splits, mesh=mesh))
values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(results)])
print("RESULT", json.dumps([len(results[2].mean.devices()), values.tolist()]))
