"""A small simulated border that several examples use: y = 0, with a jump of 0.4 above it."""

import jax
import numpy as np

import georddjax as gx

jax.config.update("jax_enable_x64", True)

truth = gx.Model(gx.kernels.Matern32(sigma=0.6, lengthscale=0.5), sigma_noise=0.3)
sentinels = np.column_stack([np.linspace(0.025, 0.975, 20), np.zeros(20)])

_north, _south = np.random.default_rng(0).uniform(0, 1, (2, 150, 2))
_sides = gx.Units(_north, np.zeros(150)), gx.Units(_south * [1, -1], np.zeros(150))
_y = gx.simulate_null(jax.random.key(0), truth.replace(sigma_mean=0.0), *_sides, draws=1)[0]
treated, control = _sides[0].replace(y=_y[:150] + 0.4), _sides[1].replace(y=_y[150:])
