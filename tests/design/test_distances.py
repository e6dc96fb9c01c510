"""Columns that are no distances to the border, and those that only look odd."""

import numpy as np
import pandas as pd
import pytest

import georddjax as gx

X = np.random.default_rng(0).uniform(-50, 50, 200)
FAR = np.abs(X) > 40


def design_of(distance, treated=X > 0):
    table = pd.DataFrame({"d": distance, "t": treated, "y": np.sin(X) + (X > 0)})
    return gx.Design.from_distance(table, "d", None if treated is None else "t")


@pytest.mark.parametrize(
    ("distance", "message"),
    [
        (X + 60, "no distance .* about (59|60)"),
        (20 - X, "no distance .* about (19|20)"),
        (X - 100, "no distance .* about -(99|100)"),
        (np.where(FAR, -9999, np.abs(X)), "include '-9999'"),
        (np.where(FAR, np.where(X > 0, -1, -99), np.abs(X)), "include '-99', '-1'"),
    ],
)
def test_positions_and_codes_are_refused(distance, message):
    with pytest.raises(ValueError, match=message):
        design_of(distance)


def test_what_may_be_a_position_or_a_code_gets_a_warning():
    fuzzy = (X > 0) ^ (np.arange(200) < 4)
    assert "hardly overlap" in design_of(X + 60, fuzzy).notes[0]
    for codes in (np.where(FAR, -999, X), np.where(FAR, 9999, np.abs(X)), np.where(FAR, -1, X)):
        assert "stand out at" in design_of(codes).notes[0]
    assert "only negative distances" in design_of(np.where(FAR, -1, np.abs(X)), None).notes[0]


@pytest.mark.parametrize("distance", [X, -X, np.abs(X), -np.abs(X), np.sign(X), np.ceil(X / 20)])
def test_true_distances_get_no_note(distance):
    assert design_of(distance).notes == ()


def test_the_checks_work_on_discrete_distances():
    found = gx.estimate(design_of(np.sign(X) * np.ceil(np.abs(X) / 7)), "y")
    donut, shifted = found.donut(), found.shifted_borders()
    assert donut["left_out"].is_unique
    assert np.sum(np.abs(X) <= 7) in donut["left_out"].array
    assert (shifted["distance"] % 1 == 0.5).all()
    assert shifted["mean"].notna().sum() >= 4
