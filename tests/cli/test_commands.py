"""The commands, and the report that they write."""

import json

import geopandas as gpd
import pandas as pd
import pytest

import georddjax as gx
from georddjax.cli.main import _parse, main
from georddjax.files.city import TRUE_EFFECT, simulated_city
from tests.support.cases import HOSTILE, assert_close, run_python


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    sales, districts = simulated_city(n=200)
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    table = sales.assign(x=sales.geometry.x, y=sales.geometry.y, north=design.is_treated)
    table = table.assign(id=[f"sale {i}" for i in range(200)], **{HOSTILE: sales["log_price"]})
    table.drop(columns="geometry").to_csv(folder / "sales.csv", index=False)
    districts.assign(district=[HOSTILE, "27.0"]).to_file(folder / "districts.gpkg")
    gpd.GeoSeries([design.border], crs=sales.crs).to_crs(4326).to_file(folder / "line.geojson")
    return folder


@pytest.fixture
def run(folder, capsys):
    def command(name, shapes, *more):
        files = [str(folder / "sales.csv"), str(folder / shapes)]
        common = ["--outcome", HOSTILE, "--covariates", "floor_area", "kind", "--crs", "EPSG:32631"]
        code = main([name, *files, *common, "--no-cache", *map(str, more)])
        return code, *capsys.readouterr()

    return command


@pytest.fixture(scope="module")
def expected():
    design = gx.Design.from_regions(*simulated_city(n=200), "district", "north", "south")
    return gx.analyze(design, "log_price", ["floor_area", "kind"], placebo=False)


REGIONS = ["--region-id", "District", "--treated", HOSTILE, "--control", "27"]


def test_analyze_prints_json_and_writes_everything(run, expected, tmp_path):
    code, out, _ = run("analyze", "districts.gpkg", *REGIONS, "--json", "--out", tmp_path)
    assert code == 0
    assert_close(json.loads(out)["effects"], expected.effects.to_dict("index"), 1e-6)
    assert_close(gx.load_model(tmp_path / "model.json"), expected.model, 1e-6)
    assert_close(
        pd.read_csv(tmp_path / "effects.csv")["mean"].array, expected.effects["mean"].array, 1e-6
    )
    assert_close(json.loads(out)["robust"], expected.robust.to_dict(), 1e-6)
    assert_close(pd.read_csv(tmp_path / "robust.csv").iloc[0].array, expected.robust.array, 1e-6)
    cliff = gpd.read_file(tmp_path / "cliff.geojson")
    assert cliff.to_crs(32631).distance(expected.cliff).max() < 1e-3
    assert_close(cliff["mean"].to_numpy(), expected.cliff["mean"].to_numpy(), 1e-6)

    page = (tmp_path / "report.html").read_text()
    assert page.partition("<p>")[2].startswith("The robust estimate of the jump is")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count("<img") == page.count('src="data:image/png;base64,') == 3
    for heading in ("Average effects", "Placebo borders", "Sensitivity", "Settings", "Versions"):
        assert f"<h2>{heading}" in page

    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert run("analyze", "districts.gpkg", *REGIONS, "--kernel", "no", "--out", tmp_path)[0] == 1
    assert before == {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    run(
        "analyze",
        "districts.gpkg",
        *REGIONS,
        "--no-placebo",
        "--no-sensitivity",
        "--no-robust",
        "--out",
        tmp_path,
    )
    assert not (tmp_path / "robust.csv").exists()
    assert not (tmp_path / "placebo.csv").exists()


def test_the_form_with_a_line(run, expected):
    _, out, _ = run("analyze", "line.geojson", "--treatment", "north", "--no-placebo", "--json")
    found = json.loads(out)["effects"]["inverse_variance"]
    assert_close(found, expected.effects.loc["inverse_variance"].to_dict(), 1e-5)


def test_borders(run, expected, tmp_path):
    _, out, _ = run(
        "borders", "districts.gpkg", "--region-id", "district", "--json", "--out", tmp_path
    )
    (row,) = json.loads(out)["effects"]
    sign = 1 if row["treated"] == HOSTILE else -1
    assert_close(sign * row["mean"], expected.effects["mean"]["inverse_variance"], 1e-5)
    assert_close(sign * row["robust_mean"], expected.robust["mean"], 1e-6)
    assert f"'{HOSTILE}" in (tmp_path / "effects.csv").read_text()
    assert gpd.read_file(tmp_path / "borders.geojson")["mean"][0] == row["mean"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--sentinels", 10**9], "--sentinels is 1,000,000,000, and the limit is 2,000"),
        (["--angles", 10**6], "--angles is 1,000,000, and the limit is 3,600"),
        (["--covariates", "id"], "'id' has 200 levels"),
        (["--treatment", "north"], "or only --treatment"),
        (["--crs", "nowhere"], "Unknown CRS"),
        (["--control", "28"], "Did you mean '27'"),
    ],
)
def test_errors_are_one_line(run, more, message):
    code, out, err = run("analyze", "districts.gpkg", *REGIONS, "--json", *more)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_a_notebook_shows_the_table(expected):
    assert f"<td>{expected.effects['sd']['uniform']:.3f}</td>" in expected._repr_html_()


@pytest.mark.examples
def test_the_demo_finds_the_truth(tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    done = run_python("-m", "georddjax", "demo", "--data", "city", cwd=tmp_path, env=env)
    estimate = float(done.stdout.partition("; estimate ")[2].split()[0])
    assert estimate == pytest.approx(TRUE_EFFECT, abs=0.1)
    assert (tmp_path / "georddjax-demo.png").exists()
    assert len(pd.read_csv(tmp_path / "city" / "sales.csv")) == 1000
    assert any((tmp_path / "georddjax").iterdir())


@pytest.mark.parametrize(
    ("words", "clusters"),
    [
        ("--cluster a units.csv regions.gpkg", ["a"]),
        ("units.csv regions.gpkg --cluster a b", ["a", "b"]),
        ("units.csv --distance km --cluster a b", ["a", "b"]),
    ],
)
def test_a_second_cluster_is_not_taken_for_a_file(words, clusters):
    arguments = _parse(["estimate", "--outcome", "y", *words.split()])
    assert (arguments.points.name, arguments.cluster) == ("units.csv", clusters)


@pytest.mark.parametrize(("words", "windows"), [("", [None]), ("--window 500", [500])])
def test_compare_takes_the_other_commands_flag_for_one_window(words, windows):
    assert _parse(f"compare a.csv b.gpkg --outcomes y {words}".split()).windows == windows
