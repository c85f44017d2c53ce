"""Inputs that look like data and are not: codes, limits, slipped places, and rasters that are not what they seem."""

import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from helpers import GRID, SOUTH, UTM, WEST, green_pixels, make_plots, quick, sample, write_raster
from pyproj import CRS, Geod

import geonngp as gn
from geonngp._errors import Notes
from geonngp.io._nodata import undeclared_codes
from geonngp.model.data._along import Along
from geonngp.model.data._covariates import Covariates, Places

pytestmark = pytest.mark.filterwarnings("error:(?!The raster for 'cover' has 255):geonngp.DataWarning")
CENTRES = {"y": GRID.f + GRID.e * (np.arange(44) + 0.5), "x": GRID.c + GRID.a * (np.arange(44) + 0.5)}


@pytest.mark.parametrize("code", [-9999, -999, -9999.9, -32768, 99999, -3.4e38])
@pytest.mark.parametrize("column", ["response", "a"])
def test_a_nodata_code_in_a_column_is_missing(plots, column, code):
    coded = plots.assign(**{column: plots[column].mask(plots.index < 3, code)})
    assert quick("response ~ a", coded).posterior.equals(quick("response ~ a", plots[3:]).posterior)


@pytest.mark.parametrize(
    ("ordinary", "value", "is_code"),
    [
        ((0, 100), 255, True),
        ((0, 30_000), -999, True),
        ((-20, 3000), -999, True),
        ((0, 250), 255, False),
        ((200, 990), 999, False),
        ((-11_000, 0), -9999, False),
        ((-90, 120), -99, False),
    ],
)
def test_a_code_must_stand_apart(ordinary, value, is_code):
    assert undeclared_codes(np.append(np.linspace(*ordinary, 500), value)).tolist() == [False] * 500 + [is_code]


@pytest.mark.parametrize("term", ["cover", "focal(cover, 400)"])
@pytest.mark.parametrize(("kind", "code", "scale"), [("uint8", 255, 1.0), ("int16", -9999, 0.01)])
def test_an_untagged_code_in_a_mapped_raster_is_as_a_tagged_one(plots, tmp_path, term, kind, code, scale):
    stored = np.where(np.arange(44) > 34, code, 100 * green_pixels()).astype(kind)
    west, maps = plots[plots.geometry.x < WEST + 7500], []
    for k, nodata in enumerate((code, None)):
        path = write_raster(tmp_path / f"{k}.tif", stored, nodata=nodata, scales=[scale])
        maps.append(quick(f"response ~ {term}", west, rasters={"cover": path}).predict_raster(like=path)["median"])
    np.testing.assert_array_equal(*maps)
    assert maps[1].isnull().sum() == 9 * 44


@pytest.mark.parametrize("word", ["ND", "n.d.", "none"])
def test_a_word_that_may_mean_little_is_refused_in_a_response_and_missing_in_a_covariate(plots, tmp_path, word):
    table = plots.get_coordinates().join(plots[["a", "response"]]).astype({"a": object})
    table.loc[:1, "a"] = word
    table.to_csv(tmp_path / "p.csv", index=False)
    for data in (table, tmp_path / "p.csv", gn.read_points(tmp_path / "p.csv", crs=UTM)):
        with pytest.raises(gn.InputError, match=f"2 cells have no number: row 1 .*{word}.* as <0.5"):
            quick("a ~ 1", data, crs=UTM)
        assert "118 observations" in str(quick("response ~ a", data, crs=UTM))


def test_flags_and_negative_numbers_give_the_limits_that_cells_would(plots):
    values = plots["biomass"].round(1)
    low, high = values < 65, values > 120
    cells = values.astype(str).mask(low, "<65").mask(high, ">120")
    expected = quick("log(z) ~ 1", plots.assign(z=cells)).posterior
    for below, limit in (("<", 65), ("ND", 65), ("U", -65)):
        table = plots.assign(z=values.mask(low, limit).mask(high, 120), flag=np.select([low, high], [below, ">"], "="))
        assert quick("log(z) ~ 1", table, censored="flag").posterior.equals(expected)
    with pytest.raises(gn.InputError, match="just '-65'.* as <65"):
        quick("z ~ 1", table)


def test_whole_degrees_of_frost_are_no_limits(plots):
    assert "120 observations" in str(quick("z ~ 1", plots.assign(z=(plots["response"] + 1).round())))


def test_every_stray_word_is_named_at_once(plots):
    with pytest.raises(gn.InputError, match="3 cells have 'lost', 'broken'"):
        quick("response ~ a", plots.assign(a=["lost", "broken", "lost", *plots["a"][3:]]))


def test_text_backed_by_arrow_is_text(plots, tmp_path):
    table = plots.get_coordinates().assign(z=plots["response"], soil=["clay", "sand"] * 60)
    table.to_csv(tmp_path / "p.csv", index=False)
    fits = [
        quick("z ~ soil", each, crs=UTM) for each in (table, pd.read_csv(tmp_path / "p.csv", dtype_backend="pyarrow"))
    ]
    pd.testing.assert_frame_equal(*(each.summary() for each in fits))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda lon, lat: (-lon, lat), "other sign of longitude"),
        (lambda lon, lat: (lon, -lat), "other sign of latitude"),
        (lambda lon, lat: (lat, lon), "swapped"),
    ],
)
def test_a_slipped_place_is_refused_by_its_row(plots, slip, message):
    table = plots.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1).assign(z=plots["response"])
    for row in (7, 30, 31, 32, 90):
        table.loc[row, ["lon", "lat"]] = slip(*table.loc[row, ["lon", "lat"]])
    with pytest.raises(gn.InputError, match=rf"row 8 \(index 7\), row 31 .*{message}"):
        quick("z ~ 1", table)


@pytest.mark.parametrize(("place", "message"), [((15.1, 45.2), "look like degrees"), ((5.1e6, 5e5), "far outside")])
def test_one_place_that_cannot_be_in_its_crs_is_refused(plots, place, message):
    table = plots.get_coordinates()
    table.loc[4] = place
    with pytest.raises(gn.InputError, match=f"row 5 .*{message}"):
        gn.read_points(table, crs=UTM)


def test_polygons_in_degrees_without_a_crs_or_far_away_are_refused(svc):
    near = shapely.box(WEST, SOUTH, WEST + 900, SOUTH + 900)
    with pytest.raises(gn.InputError, match="no CRS.* look like degrees"):
        svc.area_summary(shapely.box(15, 45.1, 15.1, 45.2))
    with pytest.raises(gn.InputError, match="row 2 .* far from every plot"):
        svc.area_summary([near, shapely.affinity.translate(near, 90_000)])


def in_degrees(lon, lat):
    return pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "z": np.sin(lat)})


@pytest.mark.parametrize("projection", [None, "sphere"])
def test_a_polygon_across_the_antimeridian_has_the_area_that_is_meant(projection):
    rng = np.random.default_rng(0)
    fit = quick("z ~ 1", in_degrees(rng.uniform(177, 183, 50), rng.uniform(-19, -15, 50)), project_to=projection)
    boxes = [shapely.box(178, -18, east, -16) for east in (182, -178)]
    boxes.append(shapely.box(178, -18, 180, -16) | shapely.box(-180, -18, -178, -16))
    true = abs(Geod(ellps="WGS84").geometry_area_perimeter(shapely.segmentize(boxes[0], 0.1))[0]) / 1e6
    found = fit.area_summary(gpd.GeoSeries(boxes, crs=4326), area_unit="km2")
    assert found["area"].tolist() == pytest.approx([true] * 3, rel=2e-3)


def test_a_continent_is_fitted_on_the_sphere_where_a_resolution_is_in_degrees():
    rng = np.random.default_rng(0)
    fit = quick("z ~ 1", in_degrees(rng.uniform(-10, 140, 60), rng.uniform(10, 70, 60)))
    assert "CRS: the sphere" in str(fit)
    belts = gpd.GeoSeries([shapely.box(west, -30, west + 360, 30) for west in (-180, 0)], crs=4326)
    assert fit.area_summary(belts, area_unit="km2", resolution=5)["area"].tolist() == pytest.approx(
        [2.55e8] * 2, rel=0.01
    )
    with pytest.raises(gn.InputError, match="in degrees"):
        fit.area_summary(belts, resolution=5000)


def with_palette(path, values):
    with rasterio.open(write_raster(path, values), "r+") as file:
        file.write_colormap(1, {code: (code, 99, 9, 255) for code in range(256)})
    return path


def test_land_cover_with_a_colour_table_is_classes_and_tree_cover_with_one_is_a_number(plots, tmp_path):
    cover = with_palette(tmp_path / "cover.tif", np.random.default_rng(0).choice(np.uint8([11, 41, 82]), (44, 44)))
    trees = with_palette(tmp_path / "trees.tif", (100 * green_pixels()).astype("uint8"))
    rasters = {"cover": cover, "trees": trees}
    fit, stated = (quick(f"response ~ {term} + trees", plots, rasters=rasters) for term in ("cover", "C(cover)"))
    fit.save(tmp_path / "fit.nc")
    assert gn.load(tmp_path / "fit.nc").predict(plots).equals(stated.predict(plots)) and "trees" in fit.summary().index
    assert "I(cover)" in quick("response ~ I(cover)", plots, rasters={"cover": cover}).summary().index


def test_a_raster_in_another_unit_is_refused_at_the_fit_and_after_it(plots, ndvi):
    own = sample(ndvi, plots.get_coordinates())
    for column in (3.281 * own, own + 0.3, np.roll(own, 1)):
        with pytest.raises(gn.InputError, match="both a column and a raster, and they disagree"):
            quick("response ~ ndvi", plots.assign(ndvi=column), rasters={"ndvi": ndvi})
    quick("response ~ ndvi", plots.assign(ndvi=own + 0.02 * plots["a"]), rasters={"ndvi": ndvi})
    fit = quick("response ~ ndvi", plots.assign(ndvi=3.281 * own))
    with pytest.raises(gn.InputError, match="not to be in the unit"):
        fit.predict_raster(rasters={"ndvi": ndvi})
    assert fit.predict_raster(rasters={"ndvi": gn.Raster(ndvi, scale=3.281)})["median"].notnull().all()


def test_a_saved_fit_knows_its_raster_from_another_of_that_name(plots, ndvi, tmp_path):
    fit = quick("response ~ ndvi", plots, rasters={"ndvi": (path := shutil.copy(ndvi, tmp_path))})
    fit.save(tmp_path / "fit.nc")
    expected = fit.predict(plots)
    write_raster(path, green_pixels(), compress="deflate")
    assert gn.load(tmp_path / "fit.nc").predict(plots).equals(expected)
    write_raster(path, green_pixels() + 0.01)
    with pytest.warns(gn.ConvergenceWarning), pytest.raises(gn.InputError, match="not the one that was fitted"):
        gn.load(tmp_path / "fit.nc").predict(plots)
    assert (fit.predict(plots, rasters={"ndvi": path})["mean"] != expected["mean"]).all()


def test_the_finest_raster_gives_the_grid_and_an_empty_lazy_map_is_refused(plots, ndvi, tmp_path):
    coarse = write_raster(tmp_path / "rain.tif", np.random.default_rng(0).random((4, 4)), GRID * Affine.scale(11))
    fit = quick("response ~ rain + ndvi", plots, rasters={"rain": coarse, "ndvi": ndvi})
    assert fit.predict_raster(layers=["median"]).rio.resolution() == (250, -250)
    with pytest.raises(gn.InputError, match="No pixel"):
        fit.predict_raster(resolution=500, bounds=(0, 0, 1e4, 1e4), chunks=10)


def on_dates(raster, dates):
    days = (pd.to_datetime(dates) - pd.Timestamp(0)).days.to_numpy(float)
    source = Covariates({"v": gn.Raster(raster, crs=UTM)}, (), Along("date", True, 1, 0, 1), {})
    return source.from_raster("v", Places(np.tile([WEST, SOUTH], (len(days), 1)), CRS(UTM), along=days)).tolist()


def write_series(path, stamps, bounds=None, calendar="standard"):
    units = {"units": "days since 2021-01-01", "calendar": calendar} | (
        {"bounds": "edges"} if bounds is not None else {}
    )
    variables = {"v": (("time", "y", "x"), np.arange(len(stamps))[:, None, None] + np.zeros((44, 44)))}
    variables |= {} if bounds is None else {"edges": (("time", "side"), np.column_stack([bounds[:-1], bounds[1:]]))}
    xr.Dataset(variables, CENTRES | {"time": ("time", stamps, units)}).to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_date_gets_the_band_whose_bounds_hold_it(tmp_path, share):
    edges = np.array([0.0, 31, 59, 90])
    path = write_series(tmp_path / "v.nc", edges[:-1] + share * np.diff(edges), edges)
    for raster in (path, xr.open_dataset(path)["v"], xr.open_dataset(path, decode_coords="all")["v"] * 1):
        assert on_dates(raster, ["2021-01-01", "2021-01-31", "2021-02-01", "2021-03-31"]) == [0, 0, 1, 2]


@pytest.mark.parametrize("bounds", [None, np.arange(91.0)])
def test_a_calendar_of_360_days_is_read(tmp_path, bounds):
    path = write_series(tmp_path / "v.nc", np.arange(90) + 0.5 * (bounds is None), bounds, "360_day")
    assert on_dates(path, ["2021-01-05", "2021-01-31", "2021-02-28", "2021-03-01"]) == [4, 29, 57, 60]


@pytest.mark.parametrize(("unit", "size", "origin"), [("m", 1, 500_000), ("km", 1000, 500), ("km", 1000, 500_000)])
def test_a_false_easting_is_in_the_unit_of_x(tmp_path, unit, size, origin):
    mapping = {key: value for key, value in CRS(UTM).to_cf().items() if key != "crs_wkt"} | {"false_easting": origin}
    axes = {name: (name, values / size, {"units": unit}) for name, values in CENTRES.items()}
    variables = {"ndvi": (("y", "x"), green_pixels(), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    xr.Dataset(variables, axes).to_netcdf(tmp_path / "v.nc", engine="h5netcdf")
    assert sample(tmp_path / "v.nc", [[CENTRES["x"][5], CENTRES["y"][9]]]) == green_pixels()[9, 5]


def test_netcdfs_own_fill_is_missing_even_among_values_like_it(tmp_path):
    packed = np.linspace(-32767, 32767, 44 * 44).astype("i2").reshape(44, 44)
    xr.Dataset({"v": (("y", "x"), packed, {"scale_factor": 0.001})}, CENTRES).to_netcdf(
        tmp_path / "v.nc", engine="scipy"
    )
    for raster in (tmp_path / "v.nc", xr.open_dataset(tmp_path / "v.nc")["v"]):
        found = sample(gn.Raster(raster, crs=UTM), [[x, CENTRES["y"][0]] for x in CENTRES["x"]])
        assert np.isnan(found).tolist() == [True] + [False] * 43


def test_a_valid_range_that_outlived_its_unit_is_named_and_ignored():
    array = xr.DataArray(100 * (green_pixels() - 0.25), CENTRES, attrs={"valid_range": [-1.0, 1.0]})
    with pytest.warns(gn.DataWarning, match="valid_range"):
        assert "120 observations" in str(quick("response ~ v", make_plots(), rasters={"v": gn.Raster(array, crs=UTM)}))


def test_a_focal_mean_of_the_globe_has_no_seam_and_reaches_the_poles(tmp_path):
    values, found = np.random.default_rng(0).normal(size=(180, 360)), []
    places = Places(np.array([[179.5, 10.5], [-179.5, 10.5], [0.5, -40.5], [20.5, 89.5], [-100.5, -89.5]]), CRS(4326))
    for west in (-180, 0):
        path = write_raster(
            tmp_path / f"{west}.tif", np.roll(values, west + 180, 1), Affine(1, 0, west, 0, -1, 90), 4326
        )
        source = Covariates({"v": gn.Raster(path)}, (), None, {})
        found.append(source.values(["focal(v, 450000)"], places, Notes())["focal(v, 450000)"])
    np.testing.assert_allclose(*found, atol=1e-9, equal_nan=False)


def test_plots_outside_a_raster_are_said_to_be(plots, tmp_path):
    with pytest.warns(gn.DataWarning, match=r"\d+ outside the raster 'ndvi'"):
        quick("response ~ ndvi", plots, rasters={"ndvi": write_raster(tmp_path / "n.tif", green_pixels()[:, :33])})
