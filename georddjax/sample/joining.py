"""The sides of many borders as one sample, for a model that is fitted to them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from georddjax.sample.sample import Sample


def joined(sides: Sequence[Sample]) -> Sample:
    """A region for each of these samples, whose own units all lie in one region."""
    each = [side.arrays() for side in sides]
    arrays: dict = {
        name: np.concatenate([x[name] for x in each]) if all(name in x for x in each) else None
        for name in each[0].keys() - {"covariates", "region"}
    }
    # Covariates that cancel in one border's changes may remain in another's.
    covariates = pd.concat([pd.DataFrame(x.covariates, columns=[*x.terms]) for x in sides])
    terms = {name: source for side in sides for name, source in side.terms.items()}
    return replace(
        sides[0],
        **arrays,
        region=np.repeat(np.arange(len(sides)), [*map(len, sides)]),
        regions=[side.regions[side.region[0]] for side in sides],
        covariates=covariates[[*terms]].fillna(0).to_numpy(float),
        terms=terms,
        members=sparse.vstack([side.members for side in sides], "csr"),
    )
