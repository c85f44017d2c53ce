"""The sphere, and an axis of depths or dates. All the data are simulated."""

import geopandas as gpd
import numpy as np
import oracles
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from helpers import UTM, make_plots, run, write_raster
from pyproj import Geod
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import geonngp as gn
from geonngp.nngp._graph import build_graph
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import nngp_precision

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
RNG, RADIUS, REACH = np.random.default_rng(0), 6_371_008.8, -np.log(0.05)
KNOWN = {"beta": gn.Normal(0, 3), "tau2": gn.Fixed(0.2), "phi": gn.Fixed(3e-7), "K": gn.Fixed(1.0)}
TWO = KNOWN | {"K": gn.Fixed(np.diag([0.5, 1.0])), "phi": None}


def globe(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def degrees(vectors, **columns):
    return pd.DataFrame(
        {"lon": np.degrees(np.arctan2(*vectors.T[1::-1])), "lat": np.degrees(np.arcsin(vectors[:, 2])), **columns}
    )


@pytest.fixture(scope="module")
def world():
    vectors = globe(300)
    return gn.fit(
        "z ~ 1", degrees(vectors, z=5 + 3 * vectors[:, 0] + vectors[:, 2]), priors=gn.Priors(**KNOWN), draws=40, seed=1
    )


@pytest.mark.parametrize(("axes", "along"), [(3, None), (3, 2.0), (4, 0.7)])
def test_with_all_neighbours_the_precision_is_the_dense_one(axes, along):
    graph = build_graph(RNG.random((25, axes)), 24, axis_scale=along and 0.3)[0]
    root = nngp_precision(graph, [Correlation(Exponential(), 1.5, along=along)]).root().toarray()
    scaled = graph.coordinates * ([1.5] * (axes - 1) + [along or 1.5])
    np.testing.assert_allclose(np.linalg.inv(root.T @ root), np.exp(-cdist(scaled, scaled)), atol=1e-9)


def test_neighbours_are_the_nearest_in_three_axes_and_link_a_place_across_a_long_axis():
    graph = build_graph(globe(300), 5)[0]
    distances = np.where(graph.rank < graph.rank[:, None], cdist(*[graph.coordinates] * 2), np.inf)
    full = graph.counts == 5
    np.testing.assert_array_equal(graph.neighbors[full], np.sort(distances.argsort(axis=1)[full, :5]))
    graph = build_graph(
        np.column_stack([np.tile(RNG.random((50, 2)), (4, 1)), np.repeat(np.arange(4), 50)]), 6, axis_scale=100
    )[0]
    twins = (graph.coordinates[graph.neighbors, :2] == graph.coordinates[:, None, :2]).all(axis=2) & (
        np.arange(6) < graph.counts[:, None]
    )
    assert twins.any(axis=1).sum() == 150


def test_predictions_on_the_sphere_and_along_depth_are_dense_kriging(tmp_path):
    vectors, depth, z = np.tile(globe(12), (3, 1)), 10 * RNG.random(36), RNG.normal(size=36)
    table, chords = degrees(vectors, depth=depth, z=z), RADIUS * cdist(vectors, vectors)
    new = np.r_[0, 12, 24, 25, 26, 27]  # a new place at three depths, and new depths at known places
    ranges = {"Intercept,changing": gn.Fixed(6e6), "Intercept,lasting": gn.Fixed(2e7), "depth": gn.Fixed(8.0)}
    options = {"along": "depth", "neighbors": 29, "priors": gn.Priors(**TWO, range=ranges), "seed": 1, "draws": 250}
    gn.fit("z ~ 1", table.drop(new), **options).save(tmp_path / "fit.nc")
    changing = np.exp(-REACH * np.hypot(chords / 6e6, np.subtract.outer(depth, depth) / 8))
    old, covariance = (
        np.setdiff1d(np.arange(36), new),
        9 + 0.5 * changing + np.exp(-REACH * chords / 2e7) + 0.2 * np.eye(36),
    )
    (mean, covariance), fit = oracles.condition(covariance, old, z[old]), gn.load(tmp_path / "fit.nc")
    found = fit.predict(table.iloc[new])
    oracles.assert_normal(found["mean"], found["sd"], mean[new], covariance.diagonal()[new])
    np.testing.assert_allclose(np.cov(fit.sample(table.iloc[new], 4000).T), covariance[np.ix_(new, new)], atol=0.15)
    assert fit.summary().loc["range[depth]", "q50"] == 8 and fit.recipe["project_to"] == "sphere"


def test_turning_the_globe_changes_no_prediction():
    vectors = globe(2000)
    vectors = vectors[vectors[:, 0] > 0.8][:150]  # a cap on the equator, which is turned to hold the pole and 180°
    z, found = np.sin(6 * vectors[:, 1]) + RNG.normal(0, 0.3, 150), []
    for turned in (vectors, Rotation.from_euler("y", -105, degrees=True).apply(vectors)):
        table = degrees(turned, z=z)
        found.append(
            gn.fit("z ~ 1", table[:120], project_to="sphere", priors=gn.Priors(**KNOWN), draws=250, seed=1).predict(
                table[120:]
            )
        )
    assert table["lat"].max() > 85 and np.ptp(table["lon"]) > 340
    oracles.assert_normal(found[1]["mean"], found[1]["sd"], found[0]["mean"], found[0]["sd"] ** 2)


def test_a_global_map_has_no_seam_and_no_fault_at_the_poles(world):
    assert any("more than a hemisphere" in note and "sphere" in note for note in world.notes)
    median = world.predict_raster(resolution=2, bounds=(-180, -90, 180, 90), layers="median")["median"].to_numpy()
    assert np.abs(median[:, 0] - median[:, -1]).max() <= np.abs(np.diff(median, axis=1)).max() < 0.3
    assert (
        np.ptp(median[0]) < 0.2
        and median[0].mean() == pytest.approx(6, abs=0.3)
        and median[-1].mean() == pytest.approx(4, abs=0.3)
    )
    assert world.predict_raster(resolution=10, layers="median", mask="hull").rio.bounds()[::2] == (-180, 180)
    with pytest.raises(gn.InputError, match="in degrees"):
        world.predict_raster(resolution=50_000)


def test_areas_on_the_sphere_are_true_ones(world):
    boxes = gpd.GeoSeries([shapely.box(-180, -90, 180, 90), shapely.box(170, 60, 190, 70)], crs=4326)
    found = world.area_summary(boxes, area_unit="km2")
    true = abs(Geod(ellps="WGS84").geometry_area_perimeter(shapely.segmentize(boxes[1], 0.05))[0]) / 1e6
    np.testing.assert_allclose(found["area"], [510_065_622, true], rtol=1e-4)
    assert found["mean"][0] == pytest.approx(5, abs=0.1)
    cap = gpd.GeoSeries([shapely.Point(0, 0).buffer(1e6, 64)], crs=6931)  # an equal-area projection about the pole
    assert world.area_summary(cap, area_unit="km2")["area"][0] == pytest.approx(np.pi * 1e6, rel=1e-3)
    masked = world.predict_raster(mask=cap, resolution=2, layers="median")["median"]
    assert masked.sel(y=slice(90, 83)).notnull().all() and masked["y"].max() == 89 and masked.sizes["x"] == 180


def visits():
    days = RNG.integers(120, size=200)
    plots = make_plots(200).assign(date=(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d"))
    return plots.assign(z=plots["w"] + 2 * (days // 31) + RNG.normal(0, 0.1, 200))


def test_dates_give_bands_and_rows_and_choose_a_rasters_band_from_the_shell(tmp_path, capsys):
    visits().to_file(points := tmp_path / "plots.gpkg")
    starts = ("2020-01-01", "2020-02-01", "2020-03-03", "2020-04-03")
    steps = np.arange(4.0)[:, None, None] * np.ones((2, 2))
    path = write_raster(
        tmp_path / "v.tif", steps, Affine(6000, 0, 499_000, 0, -6000, 5_011_000), UTM, descriptions=starts
    )
    flags = [
        "--formula",
        "z ~ v",
        "--raster",
        f"v={path}",
        "--along",
        "date",
        "--draws",
        20,
        "--chains",
        1,
        "--seed",
        1,
    ]
    assert "range[date]" in run(capsys, "fit", points, *flags, "--out", saved := tmp_path / "fit.nc")[1]
    status, _, error = run(capsys, "map", saved, "--out", tmp_path / "maps")
    assert status == 2 and "say where with --at '2020-01" in error
    run(
        capsys,
        "map",
        saved,
        "--out",
        tmp_path / "maps",
        "--at",
        "2020-01-10",
        "--at",
        "2020-04-20",
        "--resolution",
        1000,
    )
    with rasterio.open(tmp_path / "maps/median.tif") as file:
        assert file.descriptions == ("2020-01-10", "2020-04-20") and np.nanmean(
            np.diff(file.read(), axis=0)
        ) == pytest.approx(6, abs=0.3)
    fit, box = (
        gn.load(saved),
        gpd.GeoDataFrame({"name": ["a"]}, geometry=[shapely.box(501_000, 5_001_000, 509_000, 5_009_000)], crs=UTM),
    )
    box.to_file(tmp_path / "box.gpkg")
    run(
        capsys,
        "totals",
        saved,
        tmp_path / "box.gpkg",
        "--at",
        "2020-01-10",
        "--at",
        "2020-02-10",
        "--area-unit",
        "ha",
        "--resolution",
        500,
        "--out",
        tmp_path / "totals.csv",
    )
    totals = pd.read_csv(tmp_path / "totals.csv")
    assert list(totals["name"]) == ["a", "a"] and np.diff(totals["total"])[0] == pytest.approx(2 * 6400, rel=0.1)
    assert fit.predict_raster(at="2020-01-10", resolution=2000)["date"][0] == np.datetime64("2020-01-10")
    assert "Is the map better" in fit.report(tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"family": "hurdle", "varying": ["Intercept", "a"]}, {"family": "tweedie"}, {"auto": True}]
)
def test_both_axes_go_with_other_families_varying_terms_and_auto(options, tmp_path):
    vectors, depth, a = globe(500), 10 * RNG.random(500), RNG.normal(size=500)
    eta = vectors[:, 0] * np.cos(depth / 2) * 2 + a / 2
    table = degrees(vectors, depth=depth, a=a, z=RNG.gamma(4 * RNG.poisson(np.exp(eta / 2)), np.exp(eta / 2)))
    gn.fit("z ~ a", table[:400], along="depth", draws=60, seed=1, **options).save(tmp_path / "fit.nc")
    fit = gn.load(tmp_path / "fit.nc")
    assert np.corrcoef(fit.predict(table[400:])["mean"], np.exp(eta[400:]))[0, 1] > 0.6
    assert (
        fit.validate().attrs["better"]
        and "Verdict" in fit.report(tmp_path / "report.html", rasters={"a": 0.0}).read_text()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "one"}, "at least two different values"),
        ({"along": "unclear"}, "ambiguous.*YYYY-MM-DD"),
        ({"along": "date", "time": "date"}, "time= does not go with along="),
        ({"along": "date", "sampler": "response"}, "does not go with along="),
        ({"project_to": "sphere", "anisotropic": True}, "the sphere.*anisotropic"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(options, message):
    with pytest.raises(gn.InputError, match=message):
        gn.fit("z ~ 1", visits().assign(one=1, unclear=["01/02/2020", "03/04/2020"] * 100), **options)
