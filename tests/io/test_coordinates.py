import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import UTM, quick
from pyproj import Geod
from scipy.spatial.distance import pdist

import geonngp as gn


def cloud(lon, lat, radius, n=40):
    rng = np.random.default_rng(0)
    lons, lats, _ = Geod(ellps="WGS84").fwd([lon] * n, [lat] * n, rng.uniform(0, 360, n), radius * rng.random(n))
    return gpd.GeoDataFrame({"z": rng.normal(size=n)}, geometry=gpd.points_from_xy(lons, lats), crs=4326)


def distance_error(fit, points):
    (lon, lat), (i, j) = points.to_crs(4326).get_coordinates().to_numpy().T, np.triu_indices(len(points), 1)
    return np.abs(
        np.sort(pdist(fit._data.sites)) / np.sort(Geod(ellps="WGS84").inv(lon[i], lat[i], lon[j], lat[j])[2]) - 1
    ).max()


@pytest.mark.parametrize(
    ("place", "crs", "expected"),
    [
        ((15, 60, 5e4), 4326, 32633),
        ((-75, -10, 5e4), 4326, 32718),
        ((15, 60, 5e4), 3857, 32633),
        ((15, 0.7, 5e4), 3857, 32633),
        ((10, 52, 3e5), 3035, 3035),
        ((-75, 40.7, 2e4), 2263, 32618),
        ((15, 60, 5e4), "+proj=utm +zone=33 +datum=WGS84 +units=km", 32633),
        ((-85, 33, 7e5), 4326, None),
        ((180, -17, 3e5), 4326, None),
        ((180, -17, 3e5), 3857, None),
        ((0, 90, 3e5), 4326, None),
        ((40, -89, 3e5), 4326, None),
    ],
)
@pytest.mark.filterwarnings("ignore::geonngp.DataWarning")
def test_distances_come_out_in_true_metres(place, crs, expected):
    points = cloud(*place).to_crs(crs)
    fit = quick("z ~ 1", points)
    assert fit.crs.to_epsg() == expected or expected is None
    assert distance_error(fit, points) < 0.003
    assert "off by at most" in fit.notes[0]
    assert np.isfinite(fit.predict_raster(resolution=place[2] / 3)["median"]).all()


def test_longitudes_from_0_to_360_are_the_same_places():
    points = cloud(-179.5, 52, 2e5)
    table = pd.DataFrame({"lon": points.geometry.x % 360, "lat": points.geometry.y, "z": points["z"]})
    np.testing.assert_allclose(
        quick("z ~ 1", table).predict(points)["median"], quick("z ~ 1", points).predict(table)["median"], atol=1e-6
    )


def test_a_chosen_crs_in_feet_still_gives_metres():
    points = cloud(-74, 40.7, 2e4)
    fit = quick("z ~ 1", points, project_to=2263)
    assert distance_error(fit, points) < 0.003
    assert fit.predict_raster(resolution=10_000, layers="median").rio.resolution() == (10_000, -10_000)


def test_a_large_distortion_is_a_warning_and_over_a_hemisphere_needs_the_sphere():
    with pytest.warns(gn.DataWarning, match=r"off by at most \d+\.\d+%"):
        quick("z ~ 1", cloud(20, 50, 1e5), project_to=3857)
    with pytest.raises(gn.InputError, match="hemisphere"):
        quick("z ~ 1", cloud(20, 10, 1.9e7, n=200), project_to=3857)
    assert quick("z ~ 1", cloud(20, 10, 1.9e7, n=200)).recipe["project_to"] == "sphere"


def test_impossible_degrees_name_the_likely_cause(plots, tmp_path):
    with pytest.raises(gn.InputError, match="swapped"):
        gn.read_points(pd.DataFrame({"lon": [35.0, 36], "lat": [-110.0, -111]}))
    plots.set_crs(4326, allow_override=True).to_file(tmp_path / "p.geojson")
    with pytest.raises(gn.InputError, match="look like metres"):
        gn.read_points(tmp_path / "p.geojson")
    with pytest.raises(gn.InputError, match="look like degrees"):
        gn.read_points(plots.to_crs(4326).set_crs(UTM, allow_override=True))
    with pytest.raises(gn.InputError, match="carry the CRS EPSG:32633"):
        gn.read_points(plots, crs=4326)
    with pytest.raises(gn.InputError, match="not a CRS"):
        gn.read_points(plots, crs="utm please")


def test_a_lone_point_at_the_origin_is_named_and_does_not_bend_the_projection():
    points = cloud(-100, 40, 5e4)
    points.loc[7, "geometry"] = shapely.Point(0, 0)
    fit = quick("z ~ 1", points)
    assert fit.crs == 32614 and "(0, 0)" in fit.notes[0] and "row 8" in fit.notes[0]


def test_locations_a_millimetre_apart_are_one_site(plots):
    again = plots.assign(response=plots["response"] + 0.1)
    fit = quick("response ~ a", pd.concat([plots, again, plots.set_geometry(plots.translate(0.001, 0))]))
    assert "The 360 observations lie at 120 distinct sites." in fit.notes
    assert sorted(map(tuple, fit._data.sites)) == sorted(map(tuple, plots.get_coordinates().to_numpy()))


@pytest.mark.parametrize(
    "layout",
    [
        [(k, 0) for k in range(40)],
        [(k, 2 * k) for k in range(40)],
        [(k // 6, k % 6) for k in range(36)],
        [(0, 0), (1, 0), (0, 1), (2, 2), (3, 1)],
    ],
)
@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_lines_lattices_and_a_handful_of_points_work(layout):
    table = pd.DataFrame(layout, columns=["x", "y"]).assign(
        z=lambda t: np.sin(t["x"] / 2) + np.random.default_rng(0).normal(0, 0.1, len(t))
    )
    fit = gn.fit("z ~ 1", table, crs="planar", seed=1, draws=50)
    assert np.corrcoef(fit.predict(table)["median"], table["z"])[0, 1] > 0.9
    assert np.isfinite(fit.predict_raster(resolution=2).to_dataarray()).all()
