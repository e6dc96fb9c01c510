"""The sides of many borders as one sample, for a model that is fitted to them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from georddjax.sample.effects import levels_by_name, with_effects
from georddjax.sample.sample import Sample


def joined(sides: Sequence[Sample]) -> Sample:
    """A region for each of these samples, which is named after that of its first unit."""
    each = [side.arrays() for side in sides]
    arrays: dict = {
        name: np.concatenate([x[name] for x in each]) if all(name in x for x in each) else None
        for name in each[0].keys() - {"covariates", "region", "effects"}
    }
    # Covariates that cancel in one border's changes may remain in another's.
    covariates = pd.concat([pd.DataFrame(x.covariates, columns=[*x.terms]) for x in sides])
    terms = {name: source for side in sides for name, source in side.terms.items()}
    # Effects that cancel there have one level.
    levels = [levels_by_name(side) for side in sides]
    effects = {
        name: np.concatenate(
            [own.get(name, np.full(len(x), -1)) for x, own in zip(sides, levels, strict=True)]
        )
        for name in dict.fromkeys(name for side in sides for name in side.absorbed)
    }
    return replace(
        with_effects(sides[0], effects),
        **arrays,
        region=np.repeat(np.arange(len(sides)), [*map(len, sides)]),
        regions=[side.regions[side.region[0]] for side in sides],
        covariates=covariates[[*terms]].fillna(0).to_numpy(float),
        terms=terms,
        members=sparse.vstack([side.members for side in sides], "csr"),
    )
