"""Fit a deep kernel to New York City's school districts 19 and 27, and calibrate its LATE.

python examples/deep_kernel.py DATA_DIR [--steps 100]
"""

import argparse

import equinox as eqx
import jax
import nyc_data
import optax

import georddjax as gx
from georddjax.kernels import Matern12, Matern32, Transformed

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", help="the folder of sales.csv and school_districts.geojson")
parser.add_argument("--steps", type=int, default=100)
options = parser.parse_args()

sales, districts = nyc_data.load(options.data_dir)
design = gx.Design.from_regions(sales, districts, region_id="SchoolDist", treated=19, control=27)

# A network wants inputs of about 1, so the map is centred and measured in units of 10,000 ft.
centre, y = design.coords.mean(axis=0), design.points["log_price"].to_numpy()
sides = [
    gx.Units((design.coords[rows] - centre) / 1e4, y[rows])
    for rows in (design.is_treated, ~design.is_treated)
]
sentinels = (gx.geometry.sentinels(design.border, 100) - centre) / 1e4

plain = gx.fit(gx.Model(Matern12(0.3, 1.0), sigma_noise=0.4), sides)

network = eqx.nn.MLP(2, 2, width_size=32, depth=2, activation=jax.nn.tanh, key=jax.random.key(0))
start = plain.model.replace(kernel=plain.model.kernel + Transformed(Matern32(0.1, 0.3), network))
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, options.steps))
deep = gx.fit(start, sides, optimizer=optimizer, max_steps=options.steps)

# The p-value takes the fitted kernel as known, which is a bolder claim the more weights it has.
for name, fitted in {"plain": plain, "deep": deep}.items():
    effect = gx.late(gx.cliff(fitted.model, *sides, sentinels))
    print(
        f"{name}: LATE {effect.mean:.3f}, null sd {effect.null_sd:.3f}, p = {effect.p_value:.3f}, "
        f"log likelihood {fitted.log_likelihood:.1f}"
    )
