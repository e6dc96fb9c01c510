"""All pairs of options, methods and checks work together."""

import itertools
import re

import pandas as pd
import pytest

from tests.support.crossing import CASES, CHECKED, CHOICES, options_of, recorded, results_of

# These columns are empty where they do not apply, as is a window when none was asked for.
OPTIONAL = {"window", "bandwidth", "bias_bandwidth", "corrected_mean"}
OPTIONAL |= {"curvature", "turning_curvature"}


def test_all_pairs_of_choices_meet_and_each_choice_meets_each_check():
    sizes = [len(choices) for choices in CHOICES]
    for i, j in itertools.combinations(range(len(sizes)), 2):
        assert len({(case[i], case[j]) for case in CASES}) == sizes[i] * sizes[j]
    assert [len(set(digits)) for digits in zip(*CHECKED, strict=True)] == sizes


@pytest.mark.extended
@pytest.mark.parametrize("case", CASES)
def test_nothing_is_refused_or_missing_without_a_known_cause(case):
    results = results_of(case)
    assert not {name: x for name, x in results.items() if isinstance(x, ValueError)}
    for name, entry in recorded(case, results).items():
        if isinstance(entry, str):
            assert not re.search(r"\b(nan|NaN)\b", re.sub(r"base64,[^\"]*", "", entry)), name
        elif not name.endswith(".rows"):  # a row that is left out has no side
            table = entry.to_frame().T if isinstance(entry, pd.Series) else entry
            if name == "comparison.table" and "fuzzy" in options_of(case):
                table = table[~table["reason"].str.contains("bias-aware .* cannot take fuzzy")]
            assert set(table.columns[table.isna().any()]) <= OPTIONAL, name
