"""Small, awkward tables without a jump, and how often each method rejects on them.

python -m tests.studies.awkward [--runs 400] [--seed 3]
"""

import argparse

import numpy as np
import pandas as pd

import georddjax as gx

METHODS = ["robust", "local_linear", "bias_aware", "polynomial"]


def table(rng):
    """Each awkwardness comes with a chance of its own. All tables share a few programs."""
    size, steps = rng.choice([100, 120]), rng.choice([2, 3, 5, 8, 0, 0, 0])
    x = rng.uniform(0, 1, size)
    x = (np.ceil(x * steps) / steps if steps else x) * np.resize([1, -1], size)
    count, is_nested = rng.choice([2, 3, 6, 12, 25]), rng.random() < 0.5
    group = (
        np.floor(np.abs(x) * count * 0.999)
        if rng.random() < 0.3
        else rng.integers(count, size=size)
    )
    group = (2 * group + is_nested * (x > 0)).astype(int)
    y, options = 0.3 * x + rng.normal(size=size), {"windows": [rng.choice([None, 0.15, 0.3, 0.6])]}
    if (
        role := rng.choice(["", "", "cluster", "cluster", "covariates", "segments"])
    ) == "covariates":
        group = group % 6 if is_nested else group % 12
    if role and np.ptp(group):
        y += rng.normal(0, 0.6, 50)[group]
        options[role] = "group"
    if rng.random() < 0.3:
        y = 1.0 * (y > np.quantile(y, rng.choice([0.7, 0.9, 0.97])))
    return pd.DataFrame({"x": x, "y": y, "group": pd.Categorical(group)}), options


def rows(rng):
    """A row for each method, with whether a warning came with it."""
    data, options = table(rng)
    design, found = gx.Design.from_distance(data, "x"), []
    for method in METHODS[3:] if "segments" in options else METHODS:
        result = gx.compare(design, "y", methods=method, **options)
        warned = any(note.startswith("Warning") for note in result.notes)
        found.append({**result.table.iloc[0], "warned": warned})
    return found


def sizes(found):
    """By method: the shares with a reason and with a warning, and the size among the rest."""
    found = pd.DataFrame(found)
    plain = found[(found["reason"] == "") & ~found["warned"]]
    rejects = (plain["p_value"] < 0.05).groupby(plain["method"])
    shares = found.assign(reason=found["reason"] != "").groupby("method")[["reason", "warned"]]
    return shares.mean().assign(plain=rejects.size(), size=rejects.mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=3)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    print(sizes([row for _ in range(arguments.runs) for row in rows(rng)]))
