"""Validation at the map's own distances, and the layers that say where it holds. All the data are simulated."""

import numpy as np
import oracles
import pytest
import shapely
from helpers import quick, run
from scipy.spatial.distance import cdist

import geonngp as gn
from geonngp.evaluate._folds import clustered_folds, has_gaps, held_out_distances
from geonngp.evaluate._scores import score_fold
from geonngp.inference._plug_in import PlugIn
from geonngp.nngp._graph import build_graph

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
RNG = np.random.default_rng(0)


def clustered(count=400):
    """Twenty tight clusters on a square of side 20, with a surface whose range is about 1."""
    table = oracles.simulate(count, 1)
    table[["x", "y"]] = points = (
        20 * np.random.default_rng(1).random((20, 2))[np.arange(count) % 20] + table[["x", "y"]] / 2
    )
    surface = np.linalg.cholesky(oracles.correlation(points, points, 3.0)) @ np.random.default_rng(2).normal(size=count)
    return table.assign(response=table["response"] - table["w"] + surface)


@pytest.fixture(scope="module")
def fit():
    return gn.fit("response ~ a", clustered(), crs="planar", auto=False, draws=30, seed=1)


def test_a_refit_at_known_parameters_is_dense_kriging():
    table = oracles.simulate(40, 2)
    model = quick("response ~ a", table, crs="planar", neighbors=39)._posterior
    graph, number = build_graph(model.data.sites, 39)
    rows, held = model.rows._replace(site=number[model.rows.site]), np.arange(40) % 4 == 0
    held_out = PlugIn(model.structure, graph, False, 1, [model.kept.one(0)]).held_out(rows, held)
    found = score_fold(model.data.rows, held_out, 1)
    points = model.data.sites[model.rows.site]
    covariance = (
        1e4 * rows.fixed @ rows.fixed.T + oracles.correlation(points, points, -np.log(0.05) / 0.5) + 0.1 * np.eye(40)
    )
    mean, covariance = oracles.condition(covariance, np.flatnonzero(~held), rows.response[~held])
    np.testing.assert_allclose(found["mean"], mean[held], atol=0.01)
    np.testing.assert_allclose(
        (found["upper"] - found["lower"]) / 3.92, np.sqrt(covariance.diagonal()[held]), rtol=0.2
    )  # 64 draws


def test_folds_match_the_maps_distances_and_stay_random_where_the_plots_are_even():
    pixels, points, even = 20 * RNG.random((2000, 2)), clustered()[["x", "y"]].to_numpy(), 20 * RNG.random((400, 2))
    wanted = cdist(pixels, points).min(axis=1)
    found = held_out_distances(points, clustered_folds(points, wanted, 5, RNG))
    assert np.median(found) == pytest.approx(np.median(wanted), rel=0.4)
    assert clustered_folds(even, cdist(pixels, even).min(axis=1), 5, RNG) is None


def test_a_hole_among_dense_plots_is_a_gap_and_random_spacing_is_not():
    pixels, even = np.indices((60, 60)).reshape(2, -1).T.astype(float), 60 * np.random.default_rng(3).random((900, 2))
    holed = pixels[np.hypot(*(pixels - 30).T) > 13]
    assert has_gaps(holed, cdist(pixels, holed).min(axis=1))
    assert not has_gaps(even, cdist(pixels, even).min(axis=1))


def test_the_gain_over_regression_fades_with_distance(fit, tmp_path, capsys):
    table = fit.validate()
    ratio = table["crps"] / table["regression_crps"]
    assert ratio.iloc[0] < 0.6 and 0.9 < ratio.iloc[-2] < 1.1 and 0.85 < ratio["whole map"] < 1.1
    assert table["map_share"].drop("whole map").sum() == pytest.approx(1) and "and not beyond" in table.attrs["verdict"]
    near = fit.validate(mask=shapely.multipoints(fit._data.sites).buffer(0.05))
    assert near.attrs["better"] and near.loc["whole map", "crps"] < 0.6 * near.loc["whole map", "regression_crps"]
    assert fit.validate(mask=shapely.box(100, 100, 120, 120)).attrs["outside"] == 1
    fit.save(tmp_path / "fit.nc")
    assert table.attrs["verdict"] in run(capsys, "validate", tmp_path / "fit.nc")[1]


def test_a_forest_is_grown_anew_in_each_fold():
    """Each cluster has its own level, and a covariate that only names the cluster. That is no use anywhere else."""
    table, cluster = clustered(), np.arange(400) % 20
    table = table.assign(b=RNG.normal(size=20)[cluster], z=RNG.normal(size=20)[cluster] + RNG.normal(0, 0.1, 400))
    far = gn.fit("z ~ forest(b)", table, crs="planar", varying=[], draws=8, seed=1).validate().iloc[-2]
    assert far["rmse"] > 0.9 * table["z"].std()


def test_cross_validation_at_the_maps_distances_has_regression_beside_it():
    options = {
        "crs": "planar",
        "folds": 3,
        "draws": 10,
        "seed": 1,
        "priors": gn.Priors(phi=gn.Fixed(3.0), K=gn.Fixed(1.0), tau2=gn.Fixed(0.1)),
    }
    scores, predictions = gn.cross_validate("response ~ a", clustered(), method="map", **options)
    assert (
        scores["rmse"] == pytest.approx(scores["regression"]["rmse"], rel=0.1)
        and predictions["distance"].median() > 0.5
    )
    with pytest.raises(gn.InputError, match="need method='map'"):
        gn.cross_validate("response ~ a", clustered(), mask="hull", **options)


def test_distance_and_novelty(fit):
    new = clustered()[:50].assign(x=lambda t: t["x"] + 1, a=np.r_[np.linspace(-1.5, 1.5, 48), 9, np.nan])
    found = fit.predict(new, layers=["distance", "novelty"])
    np.testing.assert_allclose(found["distance"][:49], cdist(new[["x", "y"]], fit._data.sites).min(axis=1)[:49])
    assert (found["novelty"][:48] < 1).all() and found["novelty"][48] > 3 and np.isnan(found["novelty"][49])
    assert not {"distance", "novelty"} & set(fit.predict(new))
    maps = fit.predict_raster(layers=["median", "novelty", "distance"], rasters={"a": 9.0}, resolution=2)
    np.testing.assert_allclose(maps["novelty"], found["novelty"][48], rtol=1e-6)
    assert fit.predict_raster(layers="distance", resolution=2)["distance"].equals(maps["distance"])


def test_without_covariates_nothing_is_novel():
    table = clustered(60)
    assert (quick("response ~ 1", table, crs="planar").predict(table, layers="novelty")["novelty"] == 0).all()
