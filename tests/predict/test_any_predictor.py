"""Maps, totals, scores, validation and the report need a predictor, and nothing of a Gaussian process."""

import numpy as np
import pytest
import rasterio
import shapely
from helpers import SOUTH, UTM, WEST, make_plots, quick
from scipy import stats

import geonngp as gn
from geonngp.predict._distribution import Distribution
from geonngp.predict._predictor import Predictor, Refits


class Normal(Distribution):
    def __init__(self, means):
        self.means = means

    def mean(self):
        return self.means

    def quantiles(self, levels):
        return self.means[:, None] + 2 * stats.norm.ppf(levels)


class Toy(Predictor):
    """The outcome is 10 times the covariate, give or take 2. Its mean has an error of sd 0.5 that all places share."""

    def distribution(self, targets, outcome, estimand):
        return Normal(10 * targets.covariates["a"])

    def held_out(self, rows, estimand):
        return Normal(10 * self.data.covariates["a"][rows])

    def draw(self, targets, estimand, count, rng):
        means = 10 * np.concatenate([each.covariates["a"] for each in targets])[:, None] + rng.normal(0, 0.5, count)
        return (means + (estimand.target == "observation") * rng.normal(0, 3.75**0.5, means.shape))[None]

    def refits(self, rows):
        def predict(held):
            yield np.flatnonzero(held), self.held_out(rows[held], None), Normal(np.zeros(held.sum()))

        return Refits(np.ones((len(rows), 1)), predict)


def plots(seed):
    table = make_plots(300, seed)
    return table.assign(z=10 * table["a"] + np.random.default_rng(seed + 10).normal(0, 2, 300))


@pytest.fixture(scope="module")
def toy():
    return gn.Fit(Toy(quick("z ~ a", plots(0))._data))


def test_it_is_mapped(toy, tmp_path):
    files = toy.write_maps(tmp_path, resolution=1000, rasters={"a": 1.5}, layers=["median", "sd"], exceed=[17])
    for name, right in {"median": 15, "sd": 2, "prob_above_17": stats.norm.sf(1)}.items():
        with rasterio.open(files[name]) as raster:
            np.testing.assert_allclose(raster.read(1), right, rtol=0.01)
    new = plots(1).assign(a=lambda table: table["a"].mask(table.index == 3))
    np.testing.assert_allclose(toy.predict(new)["upper"], 10 * new["a"] + 2 * 1.959964, atol=1e-5)
    assert toy.sample(new, 7).isnull().all("draw").to_numpy().nonzero()[0].tolist() == [3]


def test_it_is_totalled(toy):
    square = shapely.box(WEST, SOUTH, WEST + 1000, SOUTH + 1000)
    found = toy.area_summary(square, rasters={"a": 1.5}, area_unit="ha").iloc[0]
    assert toy.crs.to_epsg() == UTM
    assert (found["total"], found["total_sd"]) == (pytest.approx(1500, abs=8), pytest.approx(50, rel=0.1))


@pytest.mark.parametrize("seed", [0, 1], ids=["left out", "new plots"])
def test_it_is_scored(toy, seed):
    table = plots(seed)
    found, z = toy.score(table if seed else None), (table["z"] - 10 * table["a"]) / 2
    crps = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found["crps"] == pytest.approx(crps.mean(), rel=1e-3)
    assert found["coverage"] == (z.abs() < 1.959964).mean()
    assert found["log_score"] == pytest.approx(np.log(2) - stats.norm.logpdf(z).mean(), abs=0.03)


def test_it_is_validated_and_reported(toy, tmp_path):
    assert toy.validate().loc["whole map", "rmse"] == pytest.approx(2, rel=0.15)
    page = toy.report(tmp_path / "report.html", rasters={"a": 1.5}).read_text()
    assert "below that of plain regression" in page and 'id="viewer"' in page and "chains" not in page
