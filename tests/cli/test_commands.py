import inspect
import json
import os
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from helpers import green_pixels, run, write_raster

import geonngp as gn
from geonngp.cli._fit_commands import fit as fit_command


def test_from_a_file_to_maps_predictions_and_scores(plots, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plots.assign(label="=1+1", median=0).to_file("p.gpkg")
    write_raster("two.tif", [0 * green_pixels(), green_pixels()])
    status, out, err = run(
        capsys,
        "fit",
        "p.gpkg",
        "--formula",
        "sqrt(biomass) ~ g",
        "--raster",
        "g=two.tif:2",
        "--nu",
        1.5,
        "--seed",
        3,
        "--out",
        "f.nc",
        "--progress",
    )
    expected = gn.fit("sqrt(biomass) ~ g", plots, rasters={"g": gn.Raster("two.tif", 2)}, kernel=gn.Matern(1.5), seed=3)
    assert (status, out.strip(), "sampling" in err) == (0, str(expected), True)
    assert run(capsys, "summary", "f.nc")[1] == out
    rows = json.loads(run(capsys, "summary", "f.nc", "--json")[1])["parameters"]
    assert (rows["g"], rows["nu[Intercept]"]["r_hat"]) == (expected.summary().loc["g"].to_dict(), None)
    assert json.loads(run(capsys, "score", "f.nc", "p.gpkg", "--json")[1]) == expected.score(plots)

    status, out, _ = run(
        capsys,
        "map",
        "f.nc",
        "--out",
        "maps",
        "--resolution",
        500,
        "--layer",
        "upper",
        "--exceed",
        90,
        "--mask",
        "hull",
    )
    assert out.split() == ["maps/upper.tif", "maps/prob_above_90.tif"]
    with rasterio.open("maps/upper.tif") as written:
        np.testing.assert_array_equal(written.read(1), expected.predict_raster(resolution=500, mask="hull")["upper"])
    for name, reader in (("o.csv", pd.read_csv), ("o.gpkg", gpd.read_file), ("o.parquet", gpd.read_parquet)):
        assert run(capsys, "predict", "f.nc", "p.gpkg", "--out", name)[0] == 0
        table = reader(name)
        np.testing.assert_allclose(table["median"], expected.predict(plots)["median"])
        assert (table["label"][0], table["median_input"][0]) == ("'=1+1" if name == "o.csv" else "=1+1", 0)
    assert run(capsys, "report", "f.nc", "--out", "r.html", "--test", "p.gpkg")[0] == 0
    assert "120 held-out observations" in (tmp_path / "r.html").read_text()


def test_cross_validation(plots, tmp_path, capsys):
    plots.to_file(tmp_path / "p.gpkg")
    arguments = [
        "--formula",
        "response ~ a",
        "--constant-intercept",
        "--folds",
        2,
        "--seed",
        1,
        "--json",
        "--out",
        tmp_path / "held.csv",
    ]
    status, out, _ = run(capsys, "cv", tmp_path / "p.gpkg", *arguments)
    assert (status, json.loads(out)) == (
        0,
        gn.cross_validate("response ~ a", plots, varying=[], folds=2, seed=1).scores,
    )
    assert set(pd.read_csv(tmp_path / "held.csv")["fold"]) == {0, 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv --formula z~1 --out f.nc", "no file"),
        ("fit p.csv --formula z~1 --out f.nc", "--crs"),
        ("fit p.csv --formula z~1 --crs planar --out p.csv", "--overwrite"),
        ("fit p.csv --formula z~1 --crs planar --out p.csv/f.nc", "not a folder"),
        ("fit p.csv --formula z~g --crs planar --raster g.tif --out f.nc", "NAME=PATH"),
        ("fit p.csv --formula z~1 --crs planar --family weibull --out f.nc", "'poisson'"),
        ("map p.csv --out maps", "not a saved fit"),
        ("summary .", "not a saved fit"),
        ("predict p.csv p.csv --out o.docx", "format"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text("x,y,z\n1,2,3\n")
    status, out, err = run(capsys, *arguments.split())
    assert (status, out, len(err.splitlines()), message in err) == (2, "", 1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]


def test_each_scalar_argument_of_fit_is_a_flag():
    assert set(inspect.signature(gn.fit).parameters) - {option.name for option in fit_command.params} == {
        "data",
        "priors",
    }


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "geonngp", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--varying" in done.stdout
    assert not [name for name in ("numba", "pandas", "rasterio", "numpy") if f" {name}\n" in done.stderr]


def test_a_missing_file_is_refused_before_anything_heavy_is_imported():
    command = [sys.executable, "-X", "importtime", "-m", "geonngp", "map", "absent.nc", "--out", "maps"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "There is no file 'absent.nc'" in done.stderr) == (2, True)
    assert not [name for name in ("numba", "pandas", "rasterio", "numpy") if f" {name}\n" in done.stderr]


def test_a_first_run_says_that_it_compiles_and_a_later_one_does_not(tmp_path):
    script = (
        "from geonngp._resources import WATCHED; WATCHED.set();"
        "from geonngp.model.transforms._moments import expected_probability as f; f(0.0, 1.0)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True) for _ in range(2)]
    assert [(each.returncode, each.stderr.count(b"Compiling")) for each in runs] == [(0, 1), (0, 0)]


def test_the_demo_recovers_its_landscape(tmp_path, capsys):
    status, out, _ = run(capsys, "demo", "--out", tmp_path)
    assert (status, "simulated" in out, "The chains converged" in out) == (0, True, True)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    truth = gn.simulate_landscape(seed=1).truth
    for layer, name in (("median", "median"), ("coef_ndvi_median", "coef_ndvi")):
        with rasterio.open(tmp_path / f"maps/{layer}.tif") as written:
            assert np.corrcoef(written.read(1).ravel(), truth[name].to_numpy().ravel())[0, 1] > 0.85
