"""A Tweedie's totals agree with its plots', though empty regions make its surface very variable."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import ndtri

import geonngp as gn
from geonngp.inference._ceiling import _clearly_better, log_mean_below
from geonngp.model.transforms._moments import normal_below

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 4.0), (3.0, 0.5), (-30.0, 1.0), (0.5, 0.0), (2.0, 0.0)])
def test_the_normal_keeps_both_means_of_the_variable_that_is_cut_off(mean, variance):
    cut = np.minimum(mean + np.sqrt(variance) * ndtri((np.arange(10**5) + 0.5) / 10**5), 1.0)
    lowered, narrowed = normal_below(np.array(mean), np.array(variance), np.array(1.0))
    np.testing.assert_allclose([lowered, lowered + narrowed / 2], [cut.mean(), np.log(np.exp(cut).mean())], atol=1e-3)


def test_the_compiled_cut_matches_the_formula_far_into_the_tails():
    means, variances = np.meshgrid([-150.0, -30, -8, -1, 0, 0.3, 5, 40], [0, 1e-6, 0.1, 1, 9, 36, 100])
    lowered, narrowed = normal_below(means, variances, np.zeros(1))
    exact = np.clip(2 * (log_mean_below(means, variances, 0.0) - lowered), 0, variances)
    np.testing.assert_allclose(narrowed, exact, rtol=1e-6, atol=1e-7)


def patchy(effort):
    """Simulated hauls, with a mean of 5 in patches and nearly nothing between them."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
    table["mean"] = np.where(np.sin(14 * table["x"]) * np.sin(14 * table["y"]) > 0, 5, 0.001)
    return table.assign(catch=rng.gamma(rng.poisson(table["mean"]), effort), effort=effort)


def fitted(table):
    priors = gn.Priors(K=gn.Fixed(12.0), phi=gn.Fixed(8.0), power=gn.Fixed(1.4))
    options = {"family": "tweedie", "offset": "log(effort)", "crs": "planar", "draws": 100, "chains": 1, "seed": 1}
    return gn.fit("catch ~ 1", table, priors=priors, **options)


@pytest.mark.parametrize("effort", [1.0, 1000.0])
def test_maps_and_totals_agree_with_the_plots_whatever_the_effort_and_after_saving(effort, tmp_path):
    fit, per_unit = fitted(table := patchy(effort)), {"rasters": {"effort": 1}}
    fit.save(tmp_path / "fit.nc")
    loaded = gn.load(tmp_path / "fit.nc")
    area = loaded.area_summary(shapely.box(0, 0, 1, 1), resolution=0.04, **per_unit)["mean"].item()
    mapped = loaded.predict_raster(resolution=0.04, layers=["mean"], **per_unit)["mean"].mean().item()
    assert [area, mapped] == pytest.approx([table["catch"].mean() / effort] * 2, rel=0.1)
    assert "is held under" in " ".join(loaded.notes)
    assert fit.predict(table[:5]).equals(loaded.predict(table[:5]))


@pytest.mark.parametrize("seed", range(4))
def test_a_surface_that_is_truly_normal_gets_no_ceiling(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((150, 2)), columns=["x", "y"])
    mean = np.exp(1 + 1.5 * gn.NNGP(table.to_numpy(), phi=10).simulate(seed=seed))
    table["catch"] = rng.gamma(1.5 * rng.poisson(mean**0.6 / 1.2), 0.8 * mean**0.4)  # a power of 1.4
    fit = gn.fit("catch ~ 1", table, family="tweedie", crs="planar", draws=100, chains=1, seed=1)
    assert "is held under" not in " ".join(fit.notes)


def test_one_wild_prediction_is_enough_for_a_ceiling():
    observed, sane = np.random.default_rng(0).exponential(size=200), np.zeros(200)
    assert _clearly_better(sane, np.append(np.log(1000), sane[1:]), observed)
