"""The plugin, installed from its zip into real QGIS."""

import json
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import green_pixels, make_plots, write_raster
from matplotlib.image import imread

import geonngp as gn
from geonngp.cli._plugin import write_plugin

HOME = Path(os.environ.get("GEONNGP_QGIS", "~/.cache/geonngp-qgis")).expanduser()  # where .ci/run installs it
QGIS_PROCESS = HOME / "bin/qgis_process"
pytestmark = pytest.mark.skipif(not QGIS_PROCESS.exists(), reason="conda-forge's QGIS is not installed: see .ci/run")


@pytest.fixture
def qgis(tmp_path):
    """Runs a command with a profile of its own, in an environment that would break geonngp if it were passed on."""
    plugins = tmp_path / "share/QGIS/QGIS3/profiles/default/python/plugins"
    write_plugin(tmp_path / "geonngp.zip", overwrite=False)
    zipfile.ZipFile(tmp_path / "geonngp.zip").extractall(plugins)
    (tmp_path / "clash").mkdir()
    (tmp_path / "clash/numba.py").write_text("raise ImportError('from QGIS')")
    environment = {
        "PATH": f"{HOME / 'bin'}{os.pathsep}{os.defpath}",
        "QGIS_PREFIX_PATH": str(HOME),
        "QT_PLUGIN_PATH": str(HOME / "plugins"),
        "QT_QPA_PLATFORM": "offscreen",
        "PYTHONPATH": os.pathsep.join(
            map(str, [tmp_path / "clash", HOME / "share/qgis/python", HOME / "share/qgis/python/plugins"])
        ),
        "PROJ_DATA": str(HOME / "share/proj"),
        "GDAL_DATA": str(HOME / "share/gdal"),
        "LANG": "C.UTF-8",
    }
    environment |= {"HOME": str(tmp_path), "XDG_DATA_HOME": str(tmp_path / "share")}

    def run(*command):
        done = subprocess.run(
            list(map(str, command)), cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run.plugins = plugins
    return run


def test_fit_map_and_predict_through_qgis_process(qgis, data, tmp_path):
    folder, model = data / "mongon", tmp_path / "my fit.nc"
    qgis(QGIS_PROCESS, "plugins", "enable", "geonngp_qgis")
    rasters = [f"RASTERS={folder / name}.tif" for name in ("ndvi", "dem")]
    qgis(
        QGIS_PROCESS,
        "run",
        "geonngp:fit",
        "--",
        f"POINTS={folder / 'plots.gpkg'}",
        "RESPONSE=spri",
        "FAMILY=2",
        *rasters,
        f"MODEL={model}",
    )
    fit = gn.load(model)
    assert "poisson" in str(fit)
    assert list(fit.summary().index[:3]) == ["Intercept", "ndvi", "dem"]

    box = gpd.read_file(folder / "plots.gpkg").to_crs(4326).total_bounds
    extent = f"EXTENT={box[0]},{box[2]},{box[1]},{box[3]} [EPSG:4326]"
    qgis(
        QGIS_PROCESS,
        "run",
        "geonngp:map",
        "--",
        f"MODEL={model}",
        extent,
        "PIXEL_SIZE=100",
        "LAYERS=median",
        f"MAPS={tmp_path / 'maps'}",
    )
    with rasterio.open(tmp_path / "maps/median.tif") as written:
        np.testing.assert_allclose(written.bounds, gpd.read_file(folder / "plots.gpkg").total_bounds, atol=150)
        np.testing.assert_array_equal(written.read(1), fit.predict_raster(like=written.name)["median"])
    qgis(
        QGIS_PROCESS,
        "run",
        "geonngp:predict",
        "--",
        f"MODEL={model}",
        f"POINTS={folder / 'plots.gpkg'}",
        f"OUTPUT={tmp_path / 'o.gpkg'}",
    )
    np.testing.assert_allclose(
        gpd.read_file(tmp_path / "o.gpkg")["median"], fit.predict(folder / "plots.gpkg")["median"]
    )


@pytest.mark.slow
def test_selections_styles_progress_cancel_and_the_setting(qgis, data, tmp_path):
    inputs = [data / "mongon" / name for name in ("plots.gpkg", "ndvi.tif", "study_area.gpkg")]
    with rasterio.open(inputs[1]) as whole:
        values = whole.read(1)
        values[: len(values) // 2] = -5
        write_raster(tmp_path / "bare.tif", values, whole.transform, crs=None)
    seen = json.loads(
        qgis("python3", Path(__file__).with_name("drive_qgis.py"), qgis.plugins, *inputs, tmp_path).splitlines()[-1]
    )
    assert "80 observations" in str(gn.load(tmp_path / "fit.nc"))
    assert (seen["outputs"]["REPORT"], "Verdict" in (tmp_path / "report.html").read_text()) == ("outputHtml", True)
    assert list(seen["layers"].values()) == ["singlebandpseudocolor"] * 6
    assert (seen["shown"], seen["offered"]) == (["median"], [str(tmp_path / "fit.nc"), None])
    picture = imread(tmp_path / "median.png")[..., :3]
    assert (np.ptp(picture, axis=2) > 0.15).mean() > 0.3  # in colour
    assert len(set(seen["progress"])) > 5
    assert seen["progress"][-1] == 100
    assert (seen["cancelled"], (tmp_path / "never").exists()) == ("Cancelled.", False)
    assert seen["setting"]
    assert "can take a minute" in seen["compiling"]
    with rasterio.open(tmp_path / "own/median.tif") as own, rasterio.open(tmp_path / "maps/median.tif") as plain:
        shown, usual = own.read(1, masked=True), plain.read(1, masked=True)
    assert 0.2 < shown.count() / usual.count() < 0.8, seen["own"]
    assert np.abs(shown - usual).max() == 0
    assert "moved does not exist. In Settings" in seen["missing"]
    assert "geonngp is not installed in" in seen["wrong"]


@pytest.mark.slow
def test_from_a_csv_of_many_zeros_and_two_rasters_to_styled_maps_totals_and_a_report(qgis, data, tmp_path):
    """Cod, with the depth and a simulated raster that says nothing."""
    with rasterio.open(depth := shutil.copy(data / "pcod/depth.tif", tmp_path)) as file:  # QGIS writes beside it
        noise = np.random.default_rng(0).normal(size=file.shape)
        (west, south, east, north), other = (
            file.bounds,
            write_raster(tmp_path / "noise.tif", noise, file.transform, 32609),
        )
    middle = (west + east) / 2
    halves = [shapely.box(west, south, middle, north), shapely.box(middle, south, east, north)]
    gpd.GeoDataFrame({"name": ["west", "east"]}, geometry=halves, crs=32609).to_file(tmp_path / "halves.gpkg")
    pd.read_csv(data / "pcod/train.csv").drop(columns="depth").to_csv(tmp_path / "tows.csv", index=False)
    tows = f"delimitedtext://file://{tmp_path}/tows.csv?xField=x&yField=y&crs=EPSG:32609"
    qgis(QGIS_PROCESS, "plugins", "enable", "geonngp_qgis")

    def algorithm(name, *arguments):
        return qgis(QGIS_PROCESS, "run", f"geonngp:{name}", "--", f"MODEL={tmp_path / 'fit.nc'}", *arguments)

    outputs = [f"MAPS={tmp_path / 'maps'}", f"REPORT={tmp_path / 'report.html'}"]
    algorithm("automaticmap", f"POINTS={tows}", "RESPONSE=density", f"RASTERS={depth}", f"RASTERS={other}", *outputs)
    assert gn.load(tmp_path / "fit.nc").recipe["auto"]
    assert {path.stem for path in (tmp_path / "maps").glob("*.qml")} == {"median", "ci_width", "novelty"}
    assert "The map is a stack" in (tmp_path / "report.html").read_text()
    algorithm(
        "totalsbypolygon", f"POLYGONS={tmp_path / 'halves.gpkg'}", "AREA_UNIT=2", f"OUTPUT={tmp_path / 'totals.gpkg'}"
    )
    totals = gpd.read_file(tmp_path / "totals.gpkg").set_index("name")
    assert totals["mapped_total"].sum() / totals["mapped_area"].sum() == pytest.approx(40, rel=0.25)  # the tows' mean
    algorithm("validate", f"OUTPUT={tmp_path / 'scores.html'}")
    assert "plain regression" in (tmp_path / "scores.html").read_text()
    options = ["CURVES=depth", "GROUPS=year", "LOCAL_SPREAD=true", "TRANSFORM=1", "LAYERS=spread", "QUANTILES=0.9"]
    algorithm("fitandmap", f"POINTS={tows}", "RESPONSE=density", f"RASTERS={depth}", *options, outputs[0])
    assert gn.load(tmp_path / "fit.nc").recipe == {
        "formula": "sqrt(`density`) ~ s(`depth`) + (1 | `year`)",
        "spread": "local",
        "family": "gaussian",  # it does not suit so many zeros, so left out it would be chosen otherwise
    }
    assert (tmp_path / "maps/q90.tif").exists()


@pytest.mark.slow
def test_totals_keep_every_row_need_a_unit_and_a_raster_can_be_marked_as_classes(qgis, tmp_path):
    cover = write_raster(tmp_path / "cover.tif", np.random.default_rng(0).choice(np.uint8([11, 41, 82]), (44, 44)))
    plots = make_plots(90).assign(depth=[5, 30, 100] * 30)
    plots.to_file(tmp_path / "plots.gpkg")
    plots[:2].set_geometry(plots[:2].buffer(300)).to_file(tmp_path / "stands.gpkg")
    qgis(QGIS_PROCESS, "plugins", "enable", "geonngp_qgis")

    def algorithm(name, *arguments):
        qgis(QGIS_PROCESS, "run", f"geonngp:{name}", "--", f"MODEL={tmp_path / 'fit.nc'}", *arguments)

    algorithm("fit", f"POINTS={tmp_path / 'plots.gpkg'}", "RESPONSE=response", f"CLASS_RASTERS={cover}", "ALONG=depth")
    assert gn.load(tmp_path / "fit.nc").effects("cover")["value"].tolist() == ["11", "41", "82"]
    algorithm("totalsbypolygon", f"POLYGONS={tmp_path / 'stands.gpkg'}", "AT=5,30,100", f"OUTPUT={tmp_path / 'o.gpkg'}")
    written = gpd.read_file(tmp_path / "o.gpkg")
    assert (written["depth"].tolist(), "total" in written) == ([5, 5, 30, 30, 100, 100], False)


@pytest.mark.slow
def test_classes_get_their_names_and_then_weighted_shares_next_plots_and_a_report(qgis, tmp_path):
    plots, green = make_plots(120), write_raster(tmp_path / "green.tif", green_pixels())
    plots["soil"] = pd.qcut(plots["biomass"], 3, ["peat & <clay>", "loam", "sand"]).astype(str)
    plots.to_file(tmp_path / "plots.gpkg")
    plots[:2].set_geometry(plots[:2].buffer(300)).assign(people=[10, 30]).to_file(stands := tmp_path / "stands.gpkg")
    qgis(QGIS_PROCESS, "plugins", "enable", "geonngp_qgis")

    def algorithm(name, *arguments):
        qgis(QGIS_PROCESS, "run", f"geonngp:{name}", "--", f"MODEL={tmp_path / 'fit.nc'}", *arguments)

    algorithm("automaticmap", "POINTS=plots.gpkg", "RESPONSE=soil", f"RASTERS={green}", f"MAPS={tmp_path / 'maps'}")
    legend = qgis(
        HOME / "bin/python",
        "-c",
        "from qgis import core; app = core.QgsApplication([], False); app.initQgis(); import os;"
        "layer = core.QgsRasterLayer('maps/class.tif');"
        "print(sorted(each.label for each in layer.renderer().classes()), flush=True); os._exit(0)",
    )
    assert legend.strip() == str(sorted(set(plots["soil"])))
    algorithm("totalsbypolygon", f"POLYGONS={stands}", "WEIGHT_FIELD=people", f"OUTPUT={tmp_path / 'shares.gpkg'}")
    shares = gpd.read_file(tmp_path / "shares.gpkg")
    np.testing.assert_allclose(shares.groupby("people")["share"].sum(), [1, 1], 1e-4)
    algorithm("nextplots", "N=5", f"OUTPUT={tmp_path / 'next.gpkg'}", f"PICTURE={tmp_path / 'next.png'}")
    assert gpd.read_file(tmp_path / "next.gpkg")["order"].tolist() == [1, 2, 3, 4, 5]
    assert (tmp_path / "next.png").read_bytes().startswith(b"\x89PNG")
    algorithm("report", "TITLE=Soils & <stands>", f"AREAS={stands}", f"REPORT={tmp_path / 'report.html'}")
    assert "Soils &amp; &lt;stands&gt;" in (tmp_path / "report.html").read_text()
