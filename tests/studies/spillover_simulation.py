"""The simulation of Cornwall and Sauley (2021, section 3): n = 1,500 and γ = 2.

python -m tests.studies.spillover_simulation [REPLICATIONS]
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse.linalg import splu

import georddjax as gx

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("replications", nargs="?", type=int, default=400)
replications = parser.parse_args().replications

N, GAMMA, CUTOFF = 1500, 2.0, 73.0
NOISE = 1.1  # a signal-to-noise ratio of about 0.8, within the paper's 0.70 to 0.85
rng = np.random.default_rng(0)

# Neighbours in a Delaunay triangulation are those whose Voronoi cells touch.
starts, neighbours = spatial.Delaunay(rng.random((N, 2))).vertex_neighbor_vertices
links = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))
graph = gx.spillover.prepare_graph(links)
weights = sparse.diags_array(1 / links.sum(axis=1)) @ links
covariates, running = rng.normal(size=(N, 4)), rng.normal(70, 4, N)
signal = covariates.sum(axis=1) + GAMMA * (running >= CUTOFF)

rows = {}
for rho in (-0.5, 0.0, 0.5):
    spread = splu((sparse.eye_array(N) - rho * weights).tocsc()).solve
    truths, runs = {"gamma": GAMMA, "total": GAMMA / (1 - rho)}, []
    for key in jax.random.split(jax.random.key(0), replications):
        y = spread(signal + NOISE * rng.normal(size=N))
        draws = gx.spillover.sample(key, y, running, graph, CUTOFF, covariates, draws=1000)
        table = gx.spillover.summary(draws)
        run = dict(table["mean"][["gamma", "direct", "total", "bandwidth_left"]])
        for name, truth in truths.items():
            run[f"{name}_covered"] = table["lower"][name] < truth < table["upper"][name]
        runs.append(run | {"gamma_sd": table["sd"]["gamma"]})
    rows[rho] = pd.DataFrame(runs).mean()

print(pd.DataFrame(rows).T.rename_axis("rho").round(3).to_string())
