"""Run pure functions over two devices, by `shard_map` or by `vmap` over an explicit mesh.

python over_meshes.py shard_map|explicit value|gradient NAME ...

`test_devices.py` starts this in a process of its own, which it gives the two devices.
"""

import sys

import jax
import numpy as np

from tests.support.cases import assert_close
from tests.support.under_vmap import FUNCTIONS, SEARCHES, C, gradient_of

way, mode, *names = sys.argv[1:]
mesh, by_model = jax.make_mesh((2,), ("models",)), jax.P("models")
models = jax.tree.map(lambda x: x * np.array([1, 1.2]), C.model)
for name in names:
    function = (SEARCHES | FUNCTIONS)[name]
    batch = jax.vmap(gradient_of(function) if mode == "gradient" else function)
    with jax.set_mesh(mesh):
        spread = jax.shard_map(batch, in_specs=by_model, out_specs=by_model)
        found = jax.jit(spread if way == "shard_map" else batch)(jax.device_put(models, by_model))
    assert_close(jax.device_get(found), jax.jit(batch)(models), 1e-4, 1e-7)
    print(name, "ok", flush=True)
