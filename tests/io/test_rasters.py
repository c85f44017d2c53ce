import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from helpers import GRID, SOUTH, UTM, WEST, green_pixels, make_plots, quick, write_raster
from helpers import sample as sample_at
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer

import geonngp as gn

POINTS = make_plots().get_coordinates().to_numpy()
ROWS, COLUMNS = ((POINTS[:, 1] - GRID.f) / GRID.e).astype(int), ((POINTS[:, 0] - GRID.c) / GRID.a).astype(int)
VALUES = np.arange(44 * 44.0).reshape(44, 44)


def sample(raster, points=POINTS, crs=UTM, name="ndvi"):
    return sample_at(raster, points, crs, name)


@settings(max_examples=25)
@given(
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([16, 32, 64]),
    st.sampled_from([0, 1000]),
    st.sampled_from(["nearest", "bilinear"]),
)
def test_flipping_or_retiling_a_raster_changes_no_sample(
    tmp_path_factory, flip_y, flip_x, transpose, block, margin, resampling
):
    folder, values, (a, _, c, _, e, f) = tmp_path_factory.mktemp("r"), VALUES, GRID[:6]
    values, e, f = (values[::-1], -e, f + 44 * e) if flip_y else (values, e, f)
    values, a, c = (values[:, ::-1], -a, c + 44 * a) if flip_x else (values, a, c)
    values, transform = (values.T, Affine(0, a, c, e, 0, f)) if transpose else (values, Affine(a, 0, c, 0, e, f))
    # With the margin, the points lie in four of the windows that are read at once.
    values, (a, b, c, d, e, f) = np.pad(values, (margin, 0), "edge"), transform[:6]
    transform = Affine(a, b, c - margin * (a + b), d, e, f - margin * (d + e))
    path = write_raster(folder / "a.tif", values, transform, tiled=True, blockxsize=block, blockysize=block)
    points = np.vstack([POINTS, [[WEST + 500, SOUTH + 750], [WEST + 510, SOUTH]]])  # the last two lie on pixel edges
    expected = sample(gn.Raster(write_raster(folder / "b.tif", VALUES), resampling=resampling), points)
    np.testing.assert_allclose(sample(gn.Raster(path, resampling=resampling), points), expected, atol=1e-6)


def test_the_value_is_that_of_the_true_place_in_any_crs_and_rotation(tmp_path):
    np.testing.assert_array_equal(sample(write_raster(tmp_path / "a.tif", VALUES)), VALUES[ROWS, COLUMNS])
    lon, lat = Transformer.from_crs(UTM, 4326, always_xy=True).transform(*POINTS.T)
    path = write_raster(tmp_path / "b.tif", VALUES, Affine(0.005, 0.001, 14.95, 0.001, -0.004, 45.26), 4326)
    with rasterio.open(path) as dataset:
        np.testing.assert_array_equal(sample(path), np.ravel(list(dataset.sample(zip(lon, lat)))))
    world = write_raster(tmp_path / "c.tif", np.arange(36.0)[None], Affine(10, 0, 0, 0, -180, 90), 4326)
    assert sample(world, [[-5, 0], [5, 0], [185, 0]], 4326).tolist() == [35, 0, 18]


def test_bilinear_sampling_is_exact_on_a_plane(tmp_path):
    found = sample(gn.Raster(write_raster(tmp_path / "a.tif", VALUES), resampling="bilinear"))
    np.testing.assert_allclose(
        found, (POINTS[:, 0] - GRID.c) / GRID.a - 0.5 + 44 * ((POINTS[:, 1] - GRID.f) / GRID.e - 0.5), atol=1e-4
    )


@pytest.mark.parametrize("opened", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_data_array_reads_as_its_file(tmp_path, opened):
    path = write_raster(
        tmp_path / "a.tif", VALUES.astype("int16"), nodata=VALUES[ROWS[0], COLUMNS[0]], scales=[0.5], offsets=[3]
    )
    expected = np.where(VALUES[ROWS, COLUMNS] == VALUES[ROWS[0], COLUMNS[0]], np.nan, 3 + 0.5 * VALUES[ROWS, COLUMNS])
    with rioxarray.open_rasterio(path, **opened) as array:
        for raster in (path, array, array.sortby("y"), array[0].T, array.rename(x="easting", y="northing")):
            np.testing.assert_array_equal(sample(raster), expected)
    assert sample(gn.Raster(path, scale=2, offset=0))[1] == 2 * VALUES[ROWS[1], COLUMNS[1]]


@pytest.mark.parametrize("kind", ["value", "nan", "mask", "mask and value", "given", "float32 limit"])
def test_nodata_is_missing_and_never_zero(tmp_path, kind):
    hole, lowest = VALUES < 400, np.finfo("float32").min
    fill = {"nan": np.nan, "float32 limit": lowest}.get(kind, 0)
    options = {
        "value": {"nodata": 0},
        "mask": {"mask": ~hole},
        "mask and value": {"mask": ~hole | (VALUES < 200), "nodata": 0},
    }
    path = write_raster(tmp_path / "a.tif", np.where(hole, fill, VALUES).astype("float32"), **options.get(kind, {}))
    found = sample(gn.Raster(path, nodata={"given": 0, "float32 limit": -3.40282e38}.get(kind)), [*POINTS, [0, 0]])
    np.testing.assert_array_equal(found, [*np.where(hole, np.nan, VALUES)[ROWS, COLUMNS], np.nan])


def test_a_raster_that_misses_every_point_shows_both_extents(plots, tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES, Affine(1, 0, 700_000, 0, -1, 4_000_044))
    with pytest.raises(gn.InputError, match=r"x 700000 to 700044, y 4000000 to 4000044, and the points x 5000\d\d"):
        quick("response ~ ndvi", plots, rasters={"ndvi": path})


def test_a_band_is_chosen_by_name_or_asked_for(plots, tmp_path):
    path = write_raster(tmp_path / "a.tif", [VALUES, -VALUES], descriptions=["red", "NDVI"])
    for raster, name in ((path, "ndvi"), (gn.Raster(path, band=2), "red"), (gn.Raster(path, band="NDVI"), "other")):
        np.testing.assert_array_equal(sample(raster, name=name), -VALUES[ROWS, COLUMNS])
    for raster in (path, gn.Raster(path, band=3)):
        with pytest.raises(gn.InputError, match="'1 red', '2 NDVI'"):
            quick("response ~ green", plots, rasters={"green": raster})


def test_classes_are_not_interpolated_and_a_new_one_is_counted(plots, tmp_path):
    cover = np.where(green_pixels() > 0.5, 41, 11).astype("uint8")
    fit = quick(
        "response ~ C(cover)",
        plots,
        rasters={"cover": gn.Raster(write_raster(tmp_path / "a.tif", cover), resampling="bilinear")},
    )
    assert list(fit.summary().index[:3]) == ["Intercept", "C(cover)[T.41]", "tau2"]
    cover[10:12, 10:15] = 90
    with pytest.warns(gn.DataWarning, match="10 places have a class of 'cover'"):
        maps = fit.predict_raster(like=tmp_path / "a.tif", rasters={"cover": write_raster(tmp_path / "b.tif", cover)})
    assert maps["median"].notnull().all()


def test_values_in_another_unit_at_prediction_are_refused(svc, plots, tmp_path):
    with pytest.raises(gn.InputError, match="'ndvi' lie far outside"):
        svc.predict(plots.assign(ndvi=plots["biomass"]))
    with pytest.raises(gn.InputError, match="not to be in the unit"):
        svc.predict_raster(rasters={"ndvi": write_raster(tmp_path / "a.tif", 10_000 * green_pixels())}, layers="median")


def test_a_column_serves_points_and_the_raster_pixels(plots, ndvi, recwarn):
    plots["ndvi"] = sample(ndvi).round(3)
    quick("response ~ ndvi", plots, rasters={"ndvi": ndvi})
    assert not recwarn.list
    plots["ndvi"] += 0.02 * plots["a"]
    fit = quick("response ~ ndvi", plots, rasters={"ndvi": ndvi})
    assert fit.posterior.equals(quick("response ~ ndvi", plots).posterior)
    pixel = fit.predict_raster(layers="median")["median"][5, 5]
    assert fit.predict(np.array([[pixel.x, pixel.y]]))["median"][0] == pytest.approx(float(pixel))


def test_without_a_raster_only_coefficients_can_be_mapped(plots):
    fit = quick("response ~ a", plots, varying=["Intercept", "a"])
    with pytest.raises(gn.InputError, match="'a' have no raster"):
        fit.predict_raster(resolution=2000)
    assert abs(fit.predict_raster(resolution=2000, layers=["coef_a_median"])["coef_a_median"].mean() - 2) < 0.5


def test_coordinates_as_terms_need_no_raster(plots):
    table = plots.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1).assign(z=plots["response"])
    fit = quick("z ~ lon + lat", table)
    pixel = fit.predict_raster(resolution=2000)["median"][2, 3]
    lon, lat = Transformer.from_crs(UTM, 4326, always_xy=True).transform(float(pixel.x), float(pixel.y))
    assert fit.predict(table[:1].assign(lon=lon, lat=lat))["median"][0] == pytest.approx(float(pixel))


def test_a_raster_far_larger_than_memory_is_read_by_window(tmp_path):
    side, layout = (
        400_000,
        {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True, "compress": "deflate"},
    )
    with rasterio.open(
        tmp_path / "a.tif",
        "w",
        "GTiff",
        side,
        side,
        1,
        f"EPSG:{UTM}",
        Affine(1, 0, 0, 0, -1, side),
        "float32",
        -1,
        **layout,
    ) as dataset:
        dataset.write(np.full((1, 1), 7, "float32"), 1, window=rasterio.windows.Window(side - 1, side - 1, 1, 1))
    np.testing.assert_array_equal(sample(tmp_path / "a.tif", [[side - 0.5, 0.5], [0.5, side - 0.5]]), [7, np.nan])


def test_unusable_rasters_say_why(tmp_path):
    with pytest.raises(gn.InputError, match="cannot be opened"):
        sample(tmp_path / "absent.tif")
    with pytest.raises(gn.InputError, match="has no CRS"):
        sample(write_raster(tmp_path / "a.tif", VALUES, crs=None))
    np.testing.assert_array_equal(sample(gn.Raster(tmp_path / "a.tif", crs=UTM)), VALUES[ROWS, COLUMNS])
    path = write_raster(tmp_path / "b.tif", VALUES)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(gn.InputError, match="damaged"):
        sample(path)
