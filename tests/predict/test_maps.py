import os
import resource
import signal
import subprocess
import sys
import threading
import time
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from helpers import SIDE, SOUTH, UTM, WEST, child, green_pixels, make_plots, quick, write_raster
from rio_cogeo import cog_validate

import geonngp as gn

DEFAULT_LAYERS = [
    f"{prefix}{name}" for prefix in ("", "coef_Intercept_", "coef_ndvi_") for name in ("median", "ci_width")
]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("grid", [{}, {"resolution": 700}, {"crs": 4326, "resolution": 0.01}])
def test_a_pixel_is_the_prediction_at_its_centre(svc, grid):
    maps = svc.predict_raster(exceed=[80], **grid)
    table = maps.drop_vars("spatial_ref").to_dataframe().reset_index()
    found = svc.predict(table[["x", "y"]], crs=maps.rio.crs, exceed=[80])
    assert len(maps.data_vars) == 21
    assert table["median"].notna().mean() > 0.7
    for name in maps:
        np.testing.assert_array_equal(table[name], found[name].astype("float32"))


def test_the_map_is_the_same_for_any_tiles_threads_or_chunks(svc):
    options = {"resolution": 230, "layers": DEFAULT_LAYERS, "mask": "hull"}
    expected, lazy = svc.predict_raster(**options), svc.predict_raster(chunks=20, **options)
    xr.testing.assert_identical(svc.predict_raster(tile_size=7, threads=3, **options), expected)
    assert lazy["median"].chunks[0][0] == 20
    xr.testing.assert_identical(lazy.compute(), expected)


def test_a_lazy_map_computes_only_what_is_used(svc):
    maps = svc.predict_raster(
        resolution=0.2, bounds=(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE), chunks={"x": 2500, "y": 30}, layers="median"
    )
    corner = maps["median"][:1, :1].compute()
    assert maps.sizes == {"y": 50_000, "x": 50_000}
    assert corner.item() == np.float32(svc.predict(np.array([[WEST + 0.1, SOUTH + SIDE - 0.1]]))["median"][0])


def test_grids(svc, ndvi):
    box = (WEST + 1000, SOUTH + 2000, WEST + 4000, SOUTH + 3000)
    for options in ({"resolution": 100}, {}, {"like": ndvi}):
        maps = svc.predict_raster(bounds=box, layers="median", **options)
        assert (maps.rio.bounds(), maps.rio.resolution()[0]) == (box, options.get("resolution", 250))
    assert svc.predict_raster(like=ndvi, layers="median").rio.shape == (44, 44)
    assert svc.predict_raster(like=maps, layers="median").equals(maps)
    assert svc.predict_raster(layers="median").rio.bounds() == (WEST, SOUTH, WEST + SIDE, SOUTH + SIDE)
    assert 480 < quick("response ~ 1", make_plots(), varying=[]).predict_raster(layers="median").sizes["x"] < 520


def test_a_mask_in_another_crs_keeps_the_pixels_whose_centre_it_holds(svc, ndvi):
    ring = shapely.Point(WEST + 5000, SOUTH + 5000).buffer(3010) - shapely.Point(WEST + 5000, SOUTH + 5000).buffer(1010)
    maps = svc.predict_raster(
        like=ndvi, mask=gpd.GeoSeries([ring], crs=UTM).to_crs(4326), tile_size=4, layers=["median", "coef_ndvi_sd"]
    )
    for layer in maps.values():
        np.testing.assert_array_equal(layer.notnull(), shapely.contains_xy(ring, *np.meshgrid(maps.x, maps.y)))


def test_a_scenario_moves_the_map_by_the_coefficient(svc, tmp_path):
    now = svc.predict_raster(scale="model")
    then = svc.predict_raster(scale="model", rasters={"ndvi": write_raster(tmp_path / "a.tif", green_pixels() + 0.1)})
    np.testing.assert_allclose(then["mean"] - now["mean"], 0.1 * now["coef_ndvi_mean"], atol=1e-5)


def test_intervals_widen_away_from_the_plots(svc, plots):
    points = np.array([plots.get_coordinates().iloc[0], [WEST - 300, SOUTH - 300], [WEST - 9000, SOUTH - 9000]])
    assert (np.diff(svc.predict(points, rasters={"ndvi": 0.5}, scale="model")["ci_width"]) > 0).all()


def test_written_maps_are_valid_styled_and_read_back_the_same(plots, ndvi, tmp_path):
    fit = quick("sqrt(biomass) ~ ndvi", plots, rasters={"ndvi": ndvi}, varying=["Intercept", "ndvi"], neighbors=5)
    options = {"resolution": 18, "mask": "hull", "neighbors": 5}
    paths, expected = fit.write_maps(tmp_path / "maps", **options), fit.predict_raster(layers=DEFAULT_LAYERS, **options)
    assert sorted(contents(tmp_path / "maps")) == sorted(
        name + suffix for name in DEFAULT_LAYERS for suffix in (".tif", ".qml")
    )
    for name, path in paths.items():
        assert cog_validate(path, strict=True, quiet=True)[0]
        with rioxarray.open_rasterio(path) as written, rasterio.open(path) as dataset:
            assert (written.rio.crs, written.rio.transform()) == (expected.rio.crs, expected.rio.transform())
            np.testing.assert_array_equal(written[0], expected[name])
            assert (dataset.descriptions, dataset.dtypes, dataset.overviews(1)) == ((name,), ("float32",), [2])
            assert np.isnan(dataset.nodata)
            assert dataset.tags()["formula"] == "sqrt(biomass) ~ ndvi"
            assert float(dataset.tags(1)["STATISTICS_STDDEV"]) == pytest.approx(float(expected[name].std()), rel=1e-4)
        stops = [float(item.get("value")) for item in ElementTree.parse(path.with_suffix(".qml")).iter("item")]
        assert (stops[0] == -stops[-1]) == (name == "coef_ndvi_median")  # zero means something for a slope alone


def test_an_old_map_is_replaced_only_on_request_and_loses_its_sidecar(svc, tmp_path):
    svc.write_maps(tmp_path, layers="median")
    (tmp_path / "median.tif.aux.xml").write_text("<PAMDataset/>")
    before = contents(tmp_path)
    with pytest.raises(gn.InputError, match="overwrite"):
        svc.write_maps(tmp_path, resolution=1000)
    assert contents(tmp_path) == before
    svc.write_maps(tmp_path, layers="median", resolution=1000, overwrite=True)
    assert sorted(contents(tmp_path)) == ["median.qml", "median.tif"]
    assert contents(tmp_path)["median.tif"] != before["median.tif"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 0.01}, "pixels, and the limit"),
        ({"resolution": -1}, "above 0"),
        ({"layers": ["medain"]}, "Did you mean 'median'"),
        ({"bounds": (0, 0, 10, 10), "resolution": 5}, "No pixel of the map has data"),
        ({"bounds": (3, 0, 1, 1)}, "west, south, east, north"),
        ({"level": 95}, "such as 0.95"),
        ({"times": 3}, "needs a fit with time="),
        ({"rasters": {"nvdi": 0.5}}, "Did you mean 'ndvi'"),
        ({"mask": shapely.Point(0, 0)}, "no polygon"),
    ],
)
def test_a_map_that_cannot_be_made_leaves_nothing(svc, tmp_path, options, message):
    with pytest.raises(gn.InputError, match=message):
        svc.write_maps(tmp_path / "new" / "maps", **options)
    assert not list(tmp_path.iterdir())


def map_command(saved, folder, resolution):
    return [
        sys.executable,
        "-m",
        "geonngp",
        "map",
        saved,
        "--out",
        folder,
        "--resolution",
        str(resolution),
        "--overwrite",
        "--progress",
    ]


def test_a_full_disk_harms_no_old_map(svc, saved, tmp_path):
    svc.write_maps(tmp_path)
    before = contents(tmp_path)
    done = subprocess.run(
        map_command(saved, tmp_path, 200),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000,) * 2),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "free space" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("how", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_an_interrupted_map_harms_no_old_map(svc, saved, tmp_path, how):
    svc.write_maps(tmp_path)
    before = contents(tmp_path)
    with child(map_command(saved, tmp_path, 0.5)) as process:  # hours of work
        next(line for line in process.stderr if "| 1/" in line or "| 2/" in line)
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_cluster_gives_the_same_map_though_a_worker_is_killed(svc, tmp_path):
    from distributed import Client, LocalCluster

    options = {"resolution": 60, "layers": ["median", "coef_ndvi_ci_width"], "tile_size": 16}
    expected, killed = svc.predict_raster(**options), []
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:

        def kill_one():
            while max(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) < 5:
                time.sleep(0.02)
            killed.append(not (tmp_path / "maps/median.tif").exists())
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)

        killer = threading.Thread(target=kill_one, daemon=True)
        killer.start()
        paths = svc.write_maps(tmp_path / "maps", scheduler=cluster.scheduler_address, **options)
        killer.join(60)
    assert killed == [True]
    for name, path in paths.items():
        with rasterio.open(path) as written:
            np.testing.assert_array_equal(written.read(1), expected[name])


def test_totals_count_only_the_mapped_area(svc):
    boxes = [
        shapely.box(WEST, SOUTH, WEST + 2000, SOUTH + 2000),
        shapely.box(WEST - 1500, SOUTH, WEST + 500, SOUTH + 2000),
        shapely.box(WEST - 3000, SOUTH, WEST - 2000, SOUTH + 2000),
    ]
    found = svc.area_summary(
        gpd.GeoDataFrame(geometry=boxes, index=list("abc"), crs=UTM), resolution=250, area_unit="ha"
    )
    assert found["mapped_area"].to_dict() == {"a": 400, "b": 200, "c": 0}
    assert found.loc["a", "total"] == pytest.approx(
        6.25 * float(svc.predict_raster(bounds=boxes[0].bounds)["mean"].sum()), rel=0.005
    )
    assert np.isnan(found.loc["c", "mean"])
