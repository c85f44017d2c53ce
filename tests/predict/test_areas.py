"""Weights, cells, the polygons' own columns, and the plots' own means."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from helpers import SIDE, SOUTH, UTM, WEST, make_plots, quick, run, write_raster

import geonngp as gn

CORNERS = np.array([[0, 0], [SIDE, 0], [SIDE, SIDE], [0, SIDE]]) + [WEST, SOUTH]
DISTRICTS = gpd.GeoDataFrame(
    {"name": ["south-east", "north-west"]}, geometry=shapely.polygons(CORNERS[[[0, 1, 2], [0, 2, 3]]]), crs=UTM
)


@pytest.fixture(scope="module")
def fit(ndvi):
    return quick("response ~ ndvi", make_plots(), rasters={"ndvi": ndvi}, draws=200)


@pytest.fixture(scope="module")
def of_a():
    return quick("response ~ a", make_plots(), draws=200)


def cells(side=20):
    x, y = (each.ravel() for each in np.meshgrid(*[(np.arange(side) + 0.5) * SIDE / side] * 2))
    return pd.DataFrame({"x": WEST + x, "y": SOUTH + y, "a": np.sin(x / 900), "people": np.exp(x / 1500).round()})


@pytest.mark.parametrize("side", [4, 50, 400], ids=["coarse", "like the lattice", "fine"])
def test_a_weighted_mean_is_that_of_the_people_and_their_sum_is_kept(fit, tmp_path, side):
    people = np.random.default_rng(0).lognormal(0, 1.5, (side, side)) * np.linspace(0, 1, side) ** 3
    path = write_raster(tmp_path / "people.tif", people, Affine(SIDE / side, 0, WEST, 0, -SIDE / side, SOUTH + SIDE))
    found = fit.area_summary(DISTRICTS, weights=path)
    inside = np.triu(np.ones((side, side)))[::-1] - np.eye(side)[::-1] / 2
    np.testing.assert_allclose(found["weight"], [(people * own).sum() for own in (inside, 1 - inside)])
    means = fit.predict_raster(resolution=SIDE / 400, bounds=DISTRICTS.total_bounds, layers="mean")["mean"].to_numpy()
    right = np.average(means, weights=np.kron(people, np.ones((400 // side,) * 2)))
    assert found["total"].sum() / people.sum() == pytest.approx(right, abs=0.01)
    np.testing.assert_allclose(found["total_upper"], found["mean_upper"] * found["weight"])


def test_the_sum_is_kept_from_a_raster_in_degrees(fit, tmp_path):
    people = np.zeros((300, 300))
    people[120:170, 100:170] = np.random.default_rng(0).integers(0, 9000, (50, 70))
    path = write_raster(tmp_path / "people.tif", people, Affine(0.001, 0, 14.92, 0, -0.001, 45.35), 4326)
    for polygons in (DISTRICTS, DISTRICTS.to_crs(4326)):
        assert fit.area_summary(polygons, weights=path, resolution=3000)["weight"].sum() == pytest.approx(people.sum())


def test_cells_give_the_mean_and_the_interval_of_their_own_joint_draws(of_a):
    table, square = cells(), shapely.Polygon(CORNERS)
    found = of_a.area_summary(square, cells=table, weights="people").iloc[0]
    assert found["total"] == pytest.approx(of_a.predict(table)["mean"] @ table["people"])
    draws = of_a.sample(table, 2000, target="mean").to_numpy() @ table["people"]
    assert found["total_sd"] == pytest.approx(draws.std(), rel=0.12)
    assert of_a.area_summary(DISTRICTS, cells=table, weights="people")["weight"].sum() == table["people"].sum()
    many = cells(100)
    found = of_a.area_summary(square, cells=many, area_unit="km2").iloc[0]
    assert found["total"] == pytest.approx(100 * of_a.predict(many, layers="mean")["mean"].mean())
    assert found["total_median"] == pytest.approx(found["total"], abs=0.3 * found["total_sd"])


def test_a_polygons_column_serves_where_there_is_no_raster(fit, of_a):
    stands = DISTRICTS.assign(a=[1.0, -1.0], ndvi=9.0, people=[30, 0])
    found = of_a.area_summary(stands, weights="people")
    assert found["total"].tolist() == [
        pytest.approx(30 * of_a.area_summary(DISTRICTS[:1], rasters={"a": 1})["mean"][0]),
        0,
    ]
    np.testing.assert_allclose(fit.area_summary(stands)["mean"], fit.area_summary(DISTRICTS)["mean"])
    with pytest.raises(gn.InputError, match="'a' have no raster.*cells="):
        of_a.area_summary(DISTRICTS)


def test_the_plots_own_mean_stands_beside_the_models(fit):
    found = fit.area_summary(
        gpd.GeoSeries([*DISTRICTS.geometry, shapely.box(WEST, SOUTH, WEST + 1, SOUTH + 1)], crs=UTM)
    )
    inside = [make_plots().clip(each)["response"] for each in DISTRICTS.geometry]
    right = [[len(each), each.mean(), each.sem()] for each in inside] + [[0, np.nan, np.nan]]
    np.testing.assert_allclose(found[["plots", "design_mean", "design_se"]], right)


def test_a_prevalences_own_mean_is_per_person_examined():
    table = make_plots(60).assign(n=np.arange(60) + 5)
    table["ill"] = np.random.default_rng(0).binomial(table["n"], np.linspace(0.05, 0.6, 60))
    found = quick("ill ~ 1", table, family="binomial", trials="n").area_summary(shapely.Polygon(CORNERS)).iloc[0]
    rate = table["ill"].sum() / table["n"].sum()
    error = (table["ill"] - rate * table["n"]).std() / table["n"].mean() / np.sqrt(60)
    assert (found["design_mean"], found["design_se"]) == pytest.approx((rate, error))


def test_small_polygons_that_are_drawn_together_get_what_each_gets_alone(fit):
    stands = make_plots(300, 1).buffer(60)
    together, alone = fit.area_summary(stands), pd.concat(fit.area_summary(stands[k : k + 1]) for k in (0, 150, 299))
    np.testing.assert_allclose(together["mean"][alone.index], alone["mean"])
    np.testing.assert_allclose(together["mean_sd"][alone.index], alone["mean_sd"], rtol=0.15)


def test_bad_weights_are_refused(fit, tmp_path):
    def raster(value, west=WEST):
        return write_raster(tmp_path / "w.tif", np.full((10, 10), value), Affine(1000, 0, west, 0, -1000, SOUTH + SIDE))

    for arguments, message in [
        (lambda: {"weights": raster(-2.0)}, "negative"),
        (lambda: {"weights": raster(np.nan)}, "only zeros or no data"),
        (lambda: {"weights": raster(1.0, WEST + 4000)}, "does not cover the polygon in row 1"),
        (
            lambda: {"cells": cells().assign(people=lambda t: t["people"].mask(t.index == 4)), "weights": "people"},
            "missing in row 5",
        ),
        (lambda: {"cells": cells(), "weights": "a"}, "negative"),
        (lambda: {"cells": cells().eval("x = x + 20000")}, "No cell with a weight lies inside"),
    ]:
        with pytest.raises(gn.InputError, match=message):
            fit.area_summary(DISTRICTS, **arguments())


def test_the_shell_takes_cells_and_weights(of_a, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    of_a.save("fit.nc")
    DISTRICTS.to_file("districts.gpkg")
    cells().to_csv("cells.csv", index=False)
    assert not run(
        capsys, "totals", "fit.nc", "districts.gpkg", "--cells=cells.csv", "--weights=people", "--out=o.csv"
    )[0]
    np.testing.assert_allclose(
        pd.read_csv("o.csv")["total"], of_a.area_summary(DISTRICTS, cells=cells(), weights="people")["total"]
    )
