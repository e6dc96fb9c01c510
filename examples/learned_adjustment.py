"""Train a covariate adjustment with optax, through the arrays behind an estimate.

python examples/learned_adjustment.py [--runs 1] [--seed 0]

`estimate` adjusts for covariates linearly. Here prices bend with the age of a house, so a small
network can take out more of the noise. It learns by the robust model's evidence, which keeps it
from explaining the surface or the jump. Each half of the units is then adjusted by the network
that was trained on the other half (cross-fitting), so that overfitting cannot shorten the interval.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import georddjax as gx
from georddjax.files.city import TRUE_EFFECT

jax.config.update("jax_enable_x64", True)
UNITS, ROOM = 200, 128  # in a city, and the rows for each side
HIDDEN, STEPS = 8, 30
OPTIMIZER = optax.adam(0.1)


def first_estimate(seed):
    sales, districts = gx.simulated_city(n=UNITS, seed=seed)
    age = np.random.default_rng([seed, 1]).uniform(0, 100, UNITS)
    sales = sales.assign(age=age, log_price=sales["log_price"] + abs(age - 50) / 30)
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    return gx.estimate(design, "log_price", ["age"])


def adjustment(network, units):
    return jnp.tanh(units.covariates @ network["in"] + network["bias"]) @ network["out"]


def loss(network, sides, distances):
    adjusted = [units.replace(y=units.y - adjustment(network, units)) for units in sides]
    return -gx.robust_posterior(*adjusted, distances).log_evidence


@jax.jit
def train(key, sides, distances):
    def step(state, _):
        network, moments = state
        updates, moments = OPTIMIZER.update(jax.grad(loss)(network, sides, distances), moments)
        return (optax.apply_updates(network, updates), moments), None

    inputs = jax.random.normal(key, (sides[0].covariates.shape[1], HIDDEN))
    start = {"in": inputs, "bias": jnp.linspace(-2, 2, HIDDEN), "out": jnp.zeros(HIDDEN)}
    return jax.lax.scan(step, (start, OPTIMIZER.init(start)), length=STEPS)[0][0]


def padded(values):
    """Rows of weight 0 change nothing, and let every city share one compiled program."""
    return np.pad(values, [(0, ROOM - len(values))] + [(0, 0)] * (values.ndim - 1))


def cross_fitted(arrays, seed):
    sides = jax.tree.map(padded, [arrays["treated"], arrays["control"]])
    distances = jax.tree.map(padded, arrays["distances"])
    both = jax.tree.map(lambda *parts: np.concatenate(parts), *sides)
    linear = (both.weights > 0)[:, None] * np.column_stack([np.ones(2 * ROOM), both.covariates])
    folds, y = np.random.default_rng(seed).permutation(2 * ROOM) % 2, both.y
    for fold in (0, 1):
        weights = np.split(both.weights * (folds != fold), 2)
        others = [units.replace(weights=w) for units, w in zip(sides, weights, strict=True)]
        learned = adjustment(train(jax.random.key(seed), others, distances), both)
        # The evidence ignores a network's level and slope, so those would differ between folds.
        y = y - (folds == fold) * (learned - linear @ np.linalg.lstsq(linear, learned)[0])
    adjusted = [units.replace(y=own) for units, own in zip(sides, np.split(y, 2), strict=True)]
    return gx.robust_late(*adjusted, distances)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=1, help="simulated cities")
parser.add_argument("--seed", type=int, default=0, help="that of the first city")
arguments, ends = parser.parse_args(), {"linear": [], "learned": []}
for seed in range(arguments.seed, arguments.seed + arguments.runs):
    found = first_estimate(seed)
    learned = cross_fitted(found.arrays(), seed)
    ends["linear"].append(found.robust[["lower", "upper"]])
    ends["learned"].append([learned.lower, learned.upper])
for name, intervals in ends.items():
    lower, upper = np.transpose(intervals)
    covered = np.mean((lower < TRUE_EFFECT) & (upper > TRUE_EFFECT))
    print(f"{name}: coverage {covered:.2f}, median length {np.median(upper - lower):.3f}")
