"""Does a narrow Democratic win in a US House race also help in neighbouring districts?

python examples/house_elections.py DATA_DIR

DATA_DIR holds `elections.csv` (Caughey and Sekhon 2011) and `edges.csv`, pairs of neighbouring
rows, itself or in a folder `house`.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import sparse

import georddjax as gx

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", type=Path)
folder = parser.parse_args().data_dir
folder = folder / "house" if (folder / "house").is_dir() else folder

races, edges = pd.read_csv(folder / "elections.csv"), pd.read_csv(folder / "edges.csv")
links = sparse.coo_array((np.ones(len(edges)), (edges["i"], edges["j"])), (len(races),) * 2)
graph = gx.spillover.prepare_graph(links + links.T)

BANDWIDTH = 26.525  # that of Cornwall and Sauley (2021, table 5)
names = ["SoSDem", "DifPVDec", "GovWkPct", "UrbanPct", "BlackPct", "ForgnPct"]
y, margin = races["DPctNxt"], races["DifDPct"]
draws = gx.spillover.sample(
    jax.random.key(0), y, margin, graph, covariates=races[names], bandwidth=BANDWIDTH, chains=4
)
labels = ["constant", *names, *(f"lag {name}" for name in names)]
print(gx.spillover.summary(draws, names=labels).round(3).to_string())

plain = gx.spillover.local_linear(y, margin, bandwidth=BANDWIDTH)
print(f"\nLocal linear estimate, ignoring the network: {plain.estimate:.2f} ± {plain.sd:.2f}")
before, after = draws.moran_before.statistic, draws.moran_after.statistic
print(f"Moran's I of the residuals: {before:.3f} before filtering, {after:.3f} after")

figure = gx.spillover.plot(draws.filtered, margin, bandwidth=BANDWIDTH)
figure.axes[0].set(xlabel="Democratic margin (points)", ylabel="Next vote share, filtered (points)")
figure.savefig("house_elections.png", dpi=130)
