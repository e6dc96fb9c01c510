"""Fixed effects: any number of levels, each with an effect of its own that is never reported."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from georddjax._support.messages import listed, option
from georddjax.columns.encoding import MAX_LEVELS
from georddjax.identified import NotIdentified
from georddjax.sample.groups import numbered, varies_within
from georddjax.sample.sample import Sample

MOST_ENTRIES = 10_000_000  # units times levels, for effects as covariates


def indicators(*groupings: np.ndarray) -> sparse.csr_array:
    """(n, levels): a column for each level of each of these (n,) groupings."""
    rows = np.arange(len(groupings[0]))
    parts = [sparse.csr_array((np.ones(len(rows)), (rows, numbered(x)))) for x in groupings]
    return sparse.csr_array(sparse.hstack(parts))


def coefficients(
    design: sparse.csr_array, columns: np.ndarray, weights: np.ndarray, tolerance: float = 1e-11
) -> np.ndarray:
    """(levels, k): a solution of D'WD b = D'WY, for (n, k) columns Y and a design D of any rank.

    Conjugate gradients need only products with the sparse D, so the levels may be as many as rows.
    """
    root = np.sqrt(weights)[:, None]
    design, columns = sparse.csr_array(design * root), root * columns
    transposed, shape = sparse.csr_array(design.T), (design.shape[1], columns.shape[1])
    squares = (design**2).sum(axis=0)
    # Each column is brought to one size, so that the tolerance holds for all of them.
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    scaling = sparse.diags_array(np.repeat(1 / np.where(squares > 0, squares, 1), shape[1]))
    gram = LinearOperator(
        scaling.shape, lambda x: transposed @ (design @ x.reshape(shape)), dtype=float
    )
    right, floor = (transposed @ (columns / sizes)).ravel(), 1e-13 * squares.max() ** 0.5
    return cg(gram, right, rtol=tolerance, atol=floor, M=scaling)[0].reshape(shape) * sizes


def within(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """(n, k) columns less their weighted fit on the sample's fixed effects, if it has any."""
    if sample.effects is None:
        return columns
    if sample.effects.shape[1] == 1:  # nothing to iterate
        levels, weights = numbered(sample.effects[:, 0]), sample.weights
        totals = np.maximum(np.bincount(levels, weights), 1e-300)
        return np.array(
            [x - (np.bincount(levels, weights * x) / totals)[levels] for x in columns.T]
        ).T
    design = indicators(*sample.effects.T)
    return columns - design @ coefficients(design, columns, sample.weights)


def levels_by_name(sample: Sample) -> dict[Hashable, np.ndarray]:
    """Each unit's level of each set of fixed effects."""
    sets = () if sample.effects is None else sample.effects.T
    return dict(zip(sample.absorbed, sets, strict=True))


def effect_count(sample: Sample) -> int:
    """The coefficients that the effects take up, beyond a constant, among the units with weight."""
    sets = [numbered(x[sample.weights > 0]) for x in levels_by_name(sample).values()]
    finest: list[np.ndarray] = []
    for levels in sorted(sets, key=np.max, reverse=True):  # a set adds nothing to one within it
        finest += [levels] * all(varies_within(finer, levels).any() for finer in finest)
    return sum(int(levels.max()) for levels in finest)


def with_effects(sample: Sample, levels: Mapping[Hashable, np.ndarray]) -> Sample:
    """With these sets of fixed effects in place of its own."""
    effects = np.column_stack([*levels.values()]) if levels else None
    return replace(sample, effects=effects, absorbed=(*levels,))


def with_terms(sample: Sample, name: Hashable, columns: np.ndarray) -> Sample:
    """With (n, levels) columns for one set of effects as further covariates."""
    terms = {f"{name}, level {index + 1}": name for index in range(columns.shape[1])}
    covariates = np.hstack([sample.covariates, columns])
    return replace(sample, covariates=covariates, terms={**sample.terms, **terms})


def are_few(sample: Sample) -> bool:
    """Whether an indicator for each level can stand among the covariates."""
    count = sum(len(np.unique(levels)) for levels in levels_by_name(sample).values())
    return count <= min(MAX_LEVELS, MOST_ENTRIES / len(sample))


def effects_as_covariates(sample: Sample) -> Sample:
    """The same model with indicators in place of the effects, if those `are_few`."""
    if sample.effects is None or not are_few(sample):
        return sample
    for name, levels in levels_by_name(sample).items():
        sample = with_terms(sample, name, indicators(levels).toarray())
    return with_effects(sample, {})


def carried_over(rows: Sample, merged: Sample, mix: sparse.csr_array) -> Sample:
    """`merged`, whose outcomes are `mix` times those of the `rows`, with the effects that remain.

    Units that mix the levels in the same way share a level. If that would give more levels than the
    rows have, the mixes become covariates. An effect that lasts cancels in a change.
    """
    kept, is_change = {}, rows.response.levels is None and merged.response.levels is not None
    for name, levels in levels_by_name(rows).items():
        if is_change and not varies_within(np.asarray(rows.time), levels).any():
            continue  # the effects of periods are out of every change already
        mixes = sparse.csr_array(mix @ indicators(levels))
        # Different mixes of these irregular numbers all but never agree, at any border.
        codes = np.round(1e9 * (mix @ np.sin(1.0 + levels))).astype(np.int64)
        if (count := len(np.unique(codes))) == 1:
            continue
        if count <= mixes.shape[1]:
            kept[name] = codes
        elif mixes.shape[1] <= MAX_LEVELS:
            merged = with_terms(merged, name, mixes.toarray())
        else:
            raise NotIdentified(
                f"Rows were merged across the {mixes.shape[1]:,} levels of {name!r}, which "
                f"works for up to {MAX_LEVELS}. Give " + option("absorb") + " coarser groups, or "
                "for a panel name its units with " + option("unit_id") + "."
            )
    return with_effects(merged, kept)


def noting_absorbed_covariates(sample: Sample) -> Sample:
    """With a note of the covariates of which the effects leave nothing."""
    if sample.effects is None or not sample.terms:
        return sample
    varies = within(sample, sample.covariates).std(axis=0) > 1e-7 * sample.covariates.std(axis=0)
    left = set(compress(sample.terms.values(), varies))
    if not (gone := [x for x in dict.fromkeys(sample.terms.values()) if x not in left]):
        return sample
    return sample.noted(
        f"The fixed effects explain {listed(gone)} fully, so that adds nothing.", ""
    )


def noting_cancelled(rows: Sample, changed: Sample) -> Sample:
    """With a note of any effects that the changes no longer have."""
    left = {*changed.absorbed, *changed.terms.values()}
    if not (gone := [name for name in rows.absorbed if name not in left]):
        return changed
    return changed.noted(f"The fixed effects of {listed(gone)} cancel in each change.", "")
