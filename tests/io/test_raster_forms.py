"""One known surface, written in many ways, always reads the same."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine
from helpers import GRID, SOUTH, UTM, WEST, green_pixels, make_plots, quick, run, sample, write_raster
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS
from rasterio.enums import ColorInterp

import geonngp as gn
from geonngp._errors import Notes
from geonngp.io.rasters._raster import as_raster
from geonngp.model.data._covariates import Covariates, Places
from geonngp.model.data._periods import find_periods

pytestmark = pytest.mark.filterwarnings("ignore:.* differ across bands")

# A surface of 6 × 10 half-degree cells across Greenwich, with a hole.
LON, LAT = -2.25 + 0.5 * np.arange(10), 52.75 - 0.5 * np.arange(6)
SURFACE = np.arange(20.0, 80).reshape(6, 10)
SURFACE[1:3, 4:7] = np.nan
CENTERS = np.stack(np.meshgrid(LON, LAT), axis=-1).reshape(-1, 2) + 0.1
DATES = pd.date_range("2014-01-01", periods=3, freq="YS")
IN_HOLE, CLEAR = [[WEST - 400, SOUTH + 10_400]], [[WEST + 5000, SOUTH + 5000]]


def _netcdf(path, stored, lon, lat, form):
    attributes = {"scale_factor": form["scale"], "add_offset": form["offset"]}
    attributes |= {"nodata": {"_FillValue": stored.dtype.type(1)}}.get(
        form["hole"], {"valid_range": np.array([2, 250], stored.dtype)}
    )
    axes = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    array = xr.DataArray(stored, axes | {"time": DATES[-len(stored) :]}, ("time", "lat", "lon"), attrs=attributes)
    array = array.transpose("lon", "time", "lat") if form["transposed"] else array
    classic = form["format"] == "netcdf3" and stored.dtype.kind != "u"
    xr.Dataset({"other": array * 0, "v": array}).to_netcdf(path, engine="scipy" if classic else "h5netcdf")


def _gdal(path, stored, lon, lat, form):
    across, down, count = lon[1] - lon[0], lat[1] - lat[0], len(stored)
    transform = Affine(across, 0, lon[0] - across / 2, 0, down, lat[0] - down / 2)
    if form["transposed"] and form["given as"] == "path":  # rioxarray gives such a file no coordinates
        stored, transform = stored.transpose(0, 2, 1), transform * Affine(0, 1, 0, 1, 0, 0)
    labels, alpha = [str(date.date()) for date in DATES[-count:]], form["hole"] == "alpha"
    values = np.concatenate([stored, 255 * (stored[-1:] != 1)]).astype(stored.dtype) if alpha else stored
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], "EPSG:4326", transform, values.dtype, photometric="MINISBLACK"
    ) as out:
        if alpha:
            out.colorinterp = [ColorInterp.gray] + [ColorInterp.undefined] * (count - 1) + [ColorInterp.alpha]
        out.write(values)
        out.scales, out.offsets = ([7] * (count - 1) + [form[key]] + [1] * alpha for key in ("scale", "offset"))
        out.descriptions = labels + [""] * alpha
        if form["hole"] == "nodata":
            out.nodata = 1
        elif form["hole"] == "mask":
            out.write_mask(stored[-1] != 1)


@settings(max_examples=120)
@given(
    st.fixed_dictionaries(
        {
            "format": st.sampled_from(["tif", "netcdf4", "netcdf3"]),
            "dtype": st.sampled_from(["uint8", "int16", "uint16", "int32", "float32", "float64"]),
            "scale": st.sampled_from([1.0, 0.5]),
            "offset": st.sampled_from([0.0, -10.0]),
            "hole": st.sampled_from(["nodata", "alpha", "mask"]),
            "given as": st.sampled_from(["path", "stored array", "decoded array"]),
            **dict.fromkeys(["transposed", "south up", "east first", "0 to 360", "dated"], st.booleans()),
        }
    )
)
def test_one_surface_reads_the_same_however_it_is_written(tmp_path_factory, form):
    stored = np.nan_to_num((SURFACE - form["offset"]) / form["scale"], nan=1)
    stored = np.array([stored * 0 + 5] * 2 * form["dated"] + [stored]).astype(form["dtype"])
    stored, lat = (stored[:, ::-1], LAT[::-1]) if form["south up"] else (stored, LAT)
    stored, lon = (stored[..., ::-1], LON[::-1]) if form["east first"] else (stored, LON)
    folder, decoded = tmp_path_factory.mktemp("forms"), form["given as"] == "decoded array"
    if form["format"] == "tif":
        _gdal(raster := folder / "v.tif", stored, lon + 360 * form["0 to 360"], lat, form)
        raster = raster if form["given as"] == "path" else rioxarray.open_rasterio(raster, mask_and_scale=decoded)
        raster = raster.T if form["transposed"] and form["given as"] != "path" else raster
    else:
        _netcdf(raster := folder / "v.nc", stored, lon % 360 if form["0 to 360"] else lon, lat, form)
        raster = raster if form["given as"] == "path" else xr.open_dataset(raster, mask_and_scale=decoded)["v"]
    periods, notes = find_periods(pd.Series([2016, 2017])), Notes()
    places = Places(CENTERS, CRS(4326), None, np.zeros(len(CENTERS)))
    found = Covariates({"v": as_raster(raster)}, [], periods, {}).values(["v"], places, notes, ["v"])["v"]
    np.testing.assert_allclose(found, SURFACE.ravel(), rtol=1e-6)
    assert notes == []


def test_an_alpha_band_that_is_not_last_shifts_no_band(tmp_path):
    values = np.array([np.full((44, 44), level, "uint8") for level in (10, 20, 30, 255, 50)])
    values[3, 0, 0], names = 0, ["r", "g", "b", "alpha", "nir"]
    path = write_raster(tmp_path / "a.tif", values, photometric="RGB", alpha="YES", descriptions=names)
    for raster in (path, gn.Raster(path, band=5), rioxarray.open_rasterio(path).sel(band=5)):
        np.testing.assert_array_equal(sample(raster, CLEAR + IN_HOLE, name="nir"), [50, np.nan])


def test_each_band_has_its_own_nodata(tmp_path):
    values = np.full((2, 44, 44), -7, "float32")
    values[:, 0, 0] = 0
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", values, nodata=0), tmp_path / "a.vrt", driver="VRT")
    head, _, tail = (tmp_path / "a.vrt").read_text().rpartition("<NoDataValue>0<")
    (tmp_path / "a.vrt").write_text(f"{head}<NoDataValue>-7<{tail}")
    rasterio.shutil.copy(tmp_path / "a.vrt", tmp_path / "a.img", driver="HFA")
    for raster in (tmp_path / "a.vrt", tmp_path / "a.img", rioxarray.open_rasterio(tmp_path / "a.img")):
        np.testing.assert_array_equal(sample(gn.Raster(raster, band=2), IN_HOLE + CLEAR), [0, np.nan])
        np.testing.assert_array_equal(sample(gn.Raster(raster, band=1), IN_HOLE + CLEAR), [np.nan, -7])


def test_axes_in_kilometres_and_a_slice_of_a_rotated_grid(tmp_path):
    axes = {"y": ("y", [5010.0, 5005, 5000], {"units": "km"}), "x": ("x", [500.0, 505, 510], {"units": "km"})}
    array = xr.DataArray(np.arange(9.0).reshape(3, 3), axes, name="v").rio.write_crs(UTM)
    array.to_netcdf(tmp_path / "km.nc")
    assert sample(array, CLEAR) == sample(tmp_path / "km.nc", CLEAR) == [4]
    turned = GRID * Affine.rotation(20)
    whole = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", np.arange(44 * 44.0).reshape(44, 44), turned))
    assert sample(whole.isel(x=slice(5, None), y=slice(7, 30)), [turned * (12.5, 11.5)]) == [11 * 44 + 12]


def test_an_array_that_was_scaled_by_hand_is_scaled_once(tmp_path, plots):
    stored = (1e4 * green_pixels()).astype("int16")
    stored[0, 0] = -3000
    path = write_raster(tmp_path / "a.tif", stored, nodata=-3000, scales=[1e-4])
    for masked in (True, False):
        by_hand = rioxarray.open_rasterio(path, masked=masked) * 1e-4
        np.testing.assert_allclose(sample(by_hand, CLEAR + IN_HOLE), sample(path, CLEAR + IN_HOLE), rtol=1e-6)
    smoothed = rioxarray.open_rasterio(path, masked=True).coarsen(x=2, y=2).mean() * 1e-4
    with pytest.raises(gn.InputError, match="may have been scaled already"):
        quick("response ~ ndvi", plots, rasters={"ndvi": smoothed})


def test_a_valid_range_in_another_unit_is_ignored_and_said(plots, ndvi):
    celsius = (rioxarray.open_rasterio(ndvi) * 30).assign_attrs(valid_range=[200.0, 350.0])
    with pytest.warns(gn.DataWarning, match="outside its own valid_range"):
        assert "120 observations" in str(quick("response ~ t", plots, rasters={"t": celsius}))


@pytest.mark.parametrize(
    ("times", "labels", "bands"),
    [
        ([2015, 2016], ["2014-01-01", "2015-01-01", "2016-01-01"], [1, 2]),
        ([2015, 2016], ["ndvi_2016", "ndvi_2015", "ndvi_2014"], [1, 0]),
        ([2015, 2016], ["2015-01-01", "2015-07-01", "2016-01-01"], [None, 2]),
        (["2015-02", "2015-03"], ["2015-01-16T12:00:00", "2015-02-15", "2015-03-16"], [1, 2]),
        (["2015-12", "2016-01"], ["X2014", "X2015", "X2016"], [1, 2]),
        (["2015-03-02", "2015-03-03"], ["2015-03-01T12:00:00", "2015-03-02T12:00:00"], [1, None]),
        (["2015-06", "2015-07"], ["ndvi_july", "ndvi_june"], [1, 0]),
        ([2, 3], ["week1", "week2", "week3"], [1, 2]),
        ([1, 2], ["2014-01-01", "2015-01-01"], [None, None]),
        ([2015, 2016], ["red", "green"], [None, None]),
        ([2015, 2016], ["", ""], [0, 1]),
        ([2015, 2016], ["Band 1", "Band 2"], [0, 1]),
        ([2015, 2016], ["", "", ""], [None, None]),
    ],
)
def test_bands_are_matched_by_date_and_only_unlabelled_ones_by_place(times, labels, bands):
    periods = find_periods(pd.Series(times))
    assert [periods.band(labels, period) for period in (0, 1)] == bands


@pytest.mark.parametrize(
    "axis", [{"units": "days since 2000-01-01", "calendar": "360_day"}, {"units": "months since 2000-01-01"}]
)
def test_time_axes_of_climate_models(tmp_path, axis):
    steps = np.arange(24) * (30 if "days" in axis["units"] else 1)
    values = np.arange(24.0)[:, None, None] + 0 * SURFACE
    xr.DataArray(values, {"time": ("time", steps, axis), "lat": LAT, "lon": LON}, name="v").to_netcdf(tmp_path / "a.nc")
    periods = find_periods(pd.Series(["2001-02", "2001-03"]))
    places = Places(CENTERS[:2], CRS(4326), None, np.arange(2.0))
    assert Covariates({"v": as_raster(tmp_path / "a.nc")}, [], periods, {}).values(["v"], places, Notes())[
        "v"
    ].tolist() == [13, 14]


def test_a_global_grid_is_cut_across_its_seam():
    rng = np.random.default_rng(0)
    grid = xr.DataArray(rng.normal(size=(41, 720)), {"lat": np.linspace(60, 40, 41), "lon": np.arange(720) / 2})
    table = pd.DataFrame({"lon": np.linspace(-4, 2, 40), "lat": rng.uniform(50, 55, 40), "v": rng.normal(size=40)})
    fit = quick("v ~ t", table, rasters={"t": grid})
    for options in ({}, {"like": grid, "bounds": (-4, 50, 2, 55)}):
        found = fit.predict_raster(layers="median", **options)
        assert found["x"].to_numpy().tolist() == (np.arange(-8, 5) / 2).tolist()
        assert found["median"].notnull().all()
    assert fit.predict_raster(layers="median", like=grid, bounds=(-180, 50, 180, 51)).sizes["x"] == 720


@pytest.fixture(scope="module")
def reference(ndvi):
    return quick("response ~ ndvi", make_plots(), rasters={"ndvi": ndvi}).predict_raster(layers="median")["median"]


@pytest.mark.parametrize("form", ["variable", "subdataset", "GPKG", "RRASTER", "zip", "folder", "list", "named file"])
def test_ordinary_formats_are_fitted_and_found_again_after_a_move(form, ndvi, reference, plots, tmp_path):
    folder, values = tmp_path / "old", green_pixels()
    (folder / "tiles").mkdir(parents=True)
    halves = {"w": (values[:, :24], GRID), "e": (values[:, 20:], GRID * Affine.translation(20, 0))}
    tiles = [write_raster(folder / "tiles" / f"{name}.tif", *half) for name, half in halves.items()]
    array = rioxarray.open_rasterio(ndvi)[0].drop_vars("band")
    xr.Dataset({"rain": -array, "ndvi": array}).to_netcdf(folder / "a.nc")
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for tile in tiles:
            archive.write(tile, tile.name)
    if form in ("GPKG", "RRASTER"):
        raster = folder / {"GPKG": "a.gpkg", "RRASTER": "a.grd"}[form]
        rasterio.shutil.copy(write_raster(tmp_path / "a.tif", values.astype("float32")), raster, driver=form)
    elif form == "named file":
        raster = write_raster(folder / "tiles/NDVI.tif", values).parent
    else:
        forms = {"variable": folder / "a.nc", "subdataset": f'NETCDF:"{folder / "a.nc"}":ndvi', "list": tiles}
        raster = (forms | {"zip": folder / "a.zip", "folder": folder / "tiles"})[form]
    quick("response ~ ndvi", plots, rasters={"ndvi": raster}).save(folder / "fit.nc")
    folder.rename(tmp_path / "new")
    np.testing.assert_allclose(
        gn.load(tmp_path / "new/fit.nc").predict_raster(layers="median")["median"], reference, atol=1e-4
    )


def test_layers_of_one_area_are_not_taken_for_tiles(tmp_path):
    for year in (2019, 2020):
        write_raster(tmp_path / f"ndvi_{year}.tif", green_pixels())
    with pytest.raises(gn.InputError, match="cover the same area"):
        sample(tmp_path, CLEAR)


def test_the_shell_can_say_how_to_read_a_raster(plots, tmp_path, capsys):
    stored = np.where(green_pixels() > 0.7, -5, 100 * green_pixels())
    path = write_raster(tmp_path / "a.tif", stored, crs=None)
    plots.to_file(tmp_path / "p.gpkg")
    command = [
        "fit",
        tmp_path / "p.gpkg",
        "--formula",
        "response ~ g",
        "--raster",
        f"g={path}",
        "--constant-intercept",
        "--draws",
        8,
        "--out",
        tmp_path / "f.nc",
    ]
    status, _, message = run(capsys, *command)
    assert (status, "--raster-crs NAME=CRS" in message, "gn." in message) == (2, True, False)
    assert (
        run(capsys, *command, "--raster-crs", f"g={UTM}", "--raster-nodata", "g=-9:-1", "--raster-scale", "g=0.01")[0]
        == 0
    )
    fitted = gn.load(tmp_path / "f.nc")._posterior.rows.fixed[:, 1]
    expected = sample(write_raster(tmp_path / "b.tif", green_pixels()), plots.get_coordinates())
    np.testing.assert_allclose(np.sort(fitted), np.sort(expected[expected <= 0.7]))


def test_class_names_beside_codes_are_refused(plots, tmp_path):
    path = write_raster(tmp_path / "a.tif", 1 + (green_pixels() > 0.5).astype("uint8"))
    plots["cover"] = np.where(sample(path, plots.get_coordinates()) == 1, "grass", "forest")
    with pytest.raises(gn.InputError, match="the classes 'forest', 'grass', but the raster"):
        quick("response ~ cover", plots, rasters={"cover": path})
    with pytest.raises(gn.InputError, match="the classes 'forest', 'grass', but the raster"):
        quick("response ~ cover", plots).write_maps(tmp_path / "maps", rasters={"cover": path})
    assert not (tmp_path / "maps").exists()
