"""The table of methods, and designs that have only distances."""

import io
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import georddjax as gx
from georddjax.cli.main import main
from georddjax.report import markup
from georddjax.report.text import Section
from tests.support.cases import HOSTILE, assert_close
from tests.support.towns import PANEL, design, estimate, town, years

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
TOWN = town().assign(half=lambda x: np.where(x["a"] < 500, "west", HOSTILE))
TOWN[HOSTILE] = TOWN["y"] + 3 * TOWN["north"] * (TOWN["half"] == "west")


@pytest.fixture(scope="module")
def whole():
    return gx.compare(design(TOWN), ["y", HOSTILE], windows=[None, 300, 5], by="half")


def only(table=TOWN, method="polynomial", **options):
    return gx.compare(design(table), "y", methods=[method], **options).table.iloc[0]


def least_squares(columns, y):
    """The first coefficient, and each row's part in its error."""
    weights = np.linalg.pinv(columns)
    return weights[0] @ y, weights[0] * (y - columns @ weights @ y)


def test_a_robust_cell_is_the_estimate_on_its_rows(whole):
    assert len(whole.table) == 2 * 3 * 3 * 4
    row = whole.table.query("outcome == 'y' and group == 'west' and method == 'robust'").iloc[1]
    near = TOWN.query("half == 'west' and abs(b) <= 300")
    assert_close(row[FIVE[:4]].to_numpy(float), estimate(near).robust.to_numpy()[:4], 1e-3)
    sides = near.groupby("north")["y"]
    assert [row["n_control"], row["n_treated"]] == list(sides.size())
    assert_close([row["mean_control"], row["mean_treated"]], list(sides.mean()))


def test_every_method_finds_the_jump_and_a_cell_with_too_few_units_says_why(whole):
    table = whole.table.query("outcome == 'y'")
    narrow = table["window"] == 5
    assert table[narrow]["mean"].isna().all()
    assert table[narrow]["reason"].str.startswith("Too few units").all()
    assert (abs(table[~narrow]["mean"] - 1) < 4 * table[~narrow]["sd"]).all()
    assert "nan" not in whole.summary().lower()


def test_holm_and_the_test_of_the_groups(whole):
    cells = whole.table.query("window == 300 and method == 'polynomial'")
    low, high = np.sort(cells.query("group == 'all'")["p_value"].to_numpy(float))
    assert_close(
        sorted(cells.query("group == 'all'")["p_holm"]), [2 * low, max(2 * low, high)], atol=0
    )
    mean, sd = cells.query("outcome == 'y' and group != 'all'")[["mean", "sd"]].to_numpy(float).T
    tests = whole.differences.query("window == 300 and method == 'polynomial'")["p_value"]
    assert_close(tests.iloc[0], 2 * stats.norm.sf(np.ptp(mean) / np.hypot(*sd)))
    assert tests.iloc[1] < 1e-6


def conleys_kernel(table, name, cutoff=120):
    apart = cdist(*2 * [table[["a", "b"]]]) / cutoff
    return np.maximum(1 - apart, 0) if name == "triangular" else apart <= 1


@pytest.mark.parametrize("name", ["triangular", "uniform"])
def test_conleys_errors_and_equal_segments_equal_the_dense_formula(name):
    table, options = town(n=1200), {"conley": 120, "conley_kernel": name}
    row = only(table, polynomial="coordinates", degree=2, segments=4, **options)
    a, b = table[["a", "b"]].to_numpy().T / 1000
    columns = [table["north"], a, b, a * a, a * b, b * b, np.eye(4)[(4 * a).astype(int)]]
    mean, scores = least_squares(np.column_stack(columns), table["y"].to_numpy())
    kernel = conleys_kernel(table, name)
    assert_close([row["mean"], row["sd"]], [mean, np.sqrt(scores @ kernel @ scores * 1200 / 1190)])


@pytest.mark.parametrize("name", ["triangular", "uniform"])
@pytest.mark.parametrize(("method", "degree"), [("bias_aware", 1), ("local_linear", 2)])
def test_conleys_errors_of_the_local_methods_equal_the_dense_formula(method, degree, name):
    """With one bandwidth, the corrected line is the local parabola."""
    table = town(n=1200)
    row = only(table, method, windows=300, conley=120, conley_kernel=name)
    near = table.query("abs(b) < 300")
    y, north, b = near[["y", "north", "b"]].to_numpy(float).T
    powers = [x * (b / 300) ** k for k in range(degree + 1) for x in (north, 1 + 0 * b)]
    root = np.sqrt(1 - abs(b) / 300)
    mean, scores = least_squares(root[:, None] * np.column_stack(powers), root * y)
    count = near.groupby("north")["y"].transform("size").to_numpy()
    scores *= np.sqrt(count / (count - 3)) if method == "local_linear" else 1
    expected = [mean, np.sqrt(scores @ conleys_kernel(near, name) @ scores)]
    assert_close([row.get("corrected_mean", row["mean"]), row["sd"]], expected, 1e-6)


@pytest.mark.parametrize("method", ["local_linear", "bias_aware"])
def test_covariates_that_predict_the_side_add_the_error_of_their_coefficients(method):
    rng, table = np.random.default_rng(0), town(n=400)
    table["near_side"] = table["north"] + rng.normal(0, 0.08, 400)
    options = {"covariates": ["near_side"], "windows": 500, "curvature": 0.0}
    options = options if method == "bias_aware" else options | {"curvature": None}
    rows = pd.DataFrame(
        only(table.assign(y=rng.normal(size=400)), method, **options) for _ in range(60)
    )
    spread = np.sqrt(np.mean(((rows["lower"] + rows["upper"]) / 2) ** 2))
    assert rows["sd"].mean() == pytest.approx(spread, rel=0.25)


def test_a_cutoff_is_judged_by_the_units_that_carry_each_estimate():
    def found(cutoff):
        options = {"conley": cutoff, "conley_kernel": "uniform", "windows": 500}
        return gx.compare(
            design(town(n=400)), "y", methods=["local_linear", "polynomial"], **options
        )

    (note,) = found(130).notes
    assert "under 10 independent parts" in note
    assert note.endswith("local linear.)")
    assert found(3000).table["reason"].str.contains("joins most of the units").all()


def waves(jump=0.3, count=3):
    """The same places in each wave, with lasting effects that dwarf the noise."""
    rng, first = np.random.default_rng(0), town()
    first["y"] += rng.normal(size=200)
    table = pd.concat([first.assign(wave=k) for k in range(count)], ignore_index=True)
    gains = jump * table["north"] * (table["wave"] == 1) + rng.normal(0, 0.1, len(table))
    return table.assign(y=table["y"] + gains)


def test_the_test_of_the_groups_is_that_of_one_clustered_regression():
    table, parts = waves(0.08), []
    for _, rows in table.groupby("wave"):
        y, north, b = rows[["y", "north", "b"]].to_numpy(float).T
        parts.append(least_squares(np.column_stack([north, 1 + 0 * b, b, north * b]), y))
    gaps, scores = (np.diff(x, axis=0) for x in zip(*parts, strict=True))
    expected = gaps @ np.linalg.solve(scores @ scores.T * 200 / 196, gaps)
    found = gx.compare(design(table), "y", by="wave", methods="polynomial").differences
    assert_close(found["statistic"].iloc[0], expected, 1e-6)


@pytest.mark.parametrize(("cluster", "method"), [(None, "robust"), ("id", "local_linear")])
def test_a_change_is_seen_between_waves_that_share_their_units(cluster, method):
    options = {"by": "wave", "cluster": cluster, "methods": [method, "polynomial"], "windows": 500}
    level, changed = (gx.compare(design(waves(x, 2)), "y", **options) for x in (0, 1))
    assert (level.differences["p_value"] > 0.05).all()
    assert (changed.differences["p_value"] < 0.01).all()
    assert any("share a location" in note for note in level.notes) == (cluster is None)


def test_digits_labels_and_stars(whole):
    labels = {"y": "Yield & more", "west": "West", "robust": "Ours"}
    latex, row = whole.to_latex(3, labels, stars=True), whole.table.iloc[0]
    assert f"Ours & ${row['mean']:.3f}^{{***}}$" in latex
    assert f"({row['sd']:.3f})" in latex
    assert r"Jump in Yield \& more, in group West" in latex
    assert f"| Robust | {row['mean']:.0f}\\* |" in whole.to_markdown(0, stars=[0.2])
    assert f"<td>{row['mean']:.4f}</td>" in whole.to_html(digits=4)
    for bad in ({"digits": -1}, {"digits": 1.5}, {"stars": [5]}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            whole.to_latex(**bad)


def test_the_verdict_turns_at_the_turning_curvature():
    turning = only(method="bias_aware", windows=[300])["turning_curvature"]
    row = only(method="bias_aware", windows=[300], curvature=turning)
    assert_close([row["lower"], row["p_value"]], [0, 0.05], 0, 1e-6)


def test_a_fuzzy_polynomial_is_two_stage_least_squares():
    y, took, north, b = TOWN[["y", "took", "north", "b"]].to_numpy(float).T
    columns = np.column_stack([north, np.ones(200), b, north * b])
    stage = least_squares(columns, took)[0]
    mean = least_squares(columns, y)[0] / stage
    sd = np.linalg.norm(least_squares(columns, y - mean * took)[1]) / stage * (200 / 196) ** 0.5
    assert_close(list(only(fuzzy="took")[["mean", "sd"]]), [mean, sd])
    assert "cannot take fuzzy" in only(method="bias_aware", fuzzy="took")["reason"]


@pytest.mark.extended
@pytest.mark.every_python
def test_a_panel_with_every_option_reaches_every_method():
    table = years().assign(agent=lambda x: x["id"] % 21).sample(frac=0.9, random_state=0)
    found = gx.compare(design(table), "y", ["age"], weights="size", cluster="agent", **PANEL).table
    assert_close(found["mean"].to_numpy(float), np.ones(4), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["local"]}, "Unknown method 'local'"),
        ({"methods": ["robust"], "conley": 5}, "conley belongs to the method 'polynomial'"),
        ({"conley_kernel": "uniform"}, "goes with a cutoff"),
        ({"conley": 5, "conley_kernel": "flat"}, "conley_kernel must be"),
        ({"windows": [100, 100]}, "each once"),
        ({"windows": [-1]}, "positive"),
        ({"by": "id"}, "from 2 to 50 groups"),
        ({"degree": 7}, "degree"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gx.compare(design(TOWN), "y", **options)


def test_names_stay_text_in_every_format(whole, tmp_path):
    whole.save(tmp_path)
    texts = {x: (tmp_path / f"table.{x}").read_text() for x in ("tex", "html", "md", "csv")}
    assert r"\input" not in texts["tex"]
    assert r"\toprule" in texts["tex"]
    assert "<script" not in texts["html"] + texts["md"].replace(r"\<", "")
    stored = pd.read_csv(io.StringIO(texts["csv"]))
    assert not stored["outcome"].str.startswith("=").any()
    assert_close(stored["mean"].dropna().array, whole.table["mean"].dropna().to_numpy(float))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(whole, tmp_path):
    codes = [*range(0xA0, 0x500), *range(0x2000, 0x2300), 0x4E2D, 0x1F600]
    letters = markup.sections_as_latex(Section("A", lines=[chr(x)]) for x in codes)
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}", r"\end{document}"
    (tmp_path / "paper.tex").write_text((whole.to_latex() + letters).join(page))
    subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, timeout=60
    )
    assert (tmp_path / "paper.pdf").stat().st_size > 10_000


def test_distances_in_other_units_give_the_estimate_of_the_line():
    table = TOWN.assign(km=TOWN["b"] / 1000, far=TOWN["b"].abs() / 1000)
    expected = estimate(TOWN, window=300).robust.to_numpy()[:4]
    for columns in (("km",), ("far", "north")):
        found = gx.estimate(gx.Design.from_distance(table, *columns), "y", window=0.3)
        assert_close(found.robust.to_numpy()[:4], expected, 1e-6)
    for step in (found.cliff, found.density_test, lambda: gx.analyze(found.design, "y")):
        with pytest.raises(ValueError, match="needs the line"):
            step()
    with pytest.raises(ValueError, match="treated"):
        gx.Design.from_distance(table, "far")


@pytest.mark.parametrize("command", ["compare --windows none 300", "estimate --no-sensitivity"])
def test_the_commands_take_a_file_that_has_only_distances(command, tmp_path, capsys):
    TOWN[["b", "y"]].rename(columns={"y": "price"}).to_csv(path := tmp_path / "d.csv", index=False)
    name, *options = command.split()
    words = f"{name} {path} --distance b --outcome price --json --no-cache --out {tmp_path}"
    assert main([*words.split(), *options]) == 0
    found = json.loads(capsys.readouterr().out)
    row = found["table"][0] if name == "compare" else found["robust"]
    assert row["lower"] < 1 < row["upper"]
    assert (tmp_path / "overview.png").exists()
