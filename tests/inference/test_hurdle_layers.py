"""A hurdle's layers against its distribution function, from made-up draws."""

import numpy as np
import pytest
from scipy.special import expit, ndtr, ndtri

from geonngp.inference.kriging._factor import Factor
from geonngp.inference.kriging._kriging import Kriging, Linear
from geonngp.inference.kriging._reference import Reference
from geonngp.inference.kriging._summary import PRESENT, Request, predict_layers
from geonngp.model._model import LinearPredictor
from geonngp.model.families._predictive import Monotone, WithZeros
from geonngp.model.structures._structure import Coefficients
from geonngp.model.transforms._fixed import Floored, Transform, normal_average
from geonngp.model.transforms._power import Power
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.predict._distribution import STATISTICS

DRAWS, LEVELS = 100, np.array([0.025, 0.5, 0.975])
WAYS = {
    "log": Transform("log"),
    "floored": Floored(Transform("sqrt"), 0.3),
    "power": Power(False, 0.0, 1.0, (4.0, 4.0), power=np.linspace(0.2, 0.4, DRAWS)),
    "floored power": Power(False, 1.0, 1.0, (4.0, 4.0), power=np.linspace(0.2, 0.4, DRAWS), floor=0.3),
}


@pytest.fixture(scope="module")
def hurdle():
    """A predictor, its points and its quantity, with η's means and variances. Presence runs from rare to sure."""
    rng, ones = np.random.default_rng(0), np.ones(DRAWS)
    reference = Reference(rng.random((30, 2)), np.ones(30, bool), Correlation(Exponential(), 1.0), 8, False, False)
    factors = [
        Factor(Exponential(), rate * ones, 0 * ones, np.zeros((DRAWS, 2)), 0 * ones, values).filled(reference, rng)
        for rate, values in zip((3, 9), rng.standard_normal((2, 30, DRAWS), "f"))
    ]
    beta = np.array([0, 1, 3, 0])[:, None] + 0.05 * rng.normal(size=(4, DRAWS))
    loadings = np.diag([0.6, 0.3])[:, None, :, None] * ones
    parts = [LinearPredictor(name, 0, k, k == 1, range(2), range(1)) for k, name in enumerate(("presence", "amount"))]
    predictor = Kriging(reference, factors, list(map(Coefficients, parts, np.split(beta, 2), loadings)))
    points = rng.random((40, 2))
    quantity = Linear(np.column_stack([np.ones(40), np.linspace(-7, 6, 40)]), np.ones((40, 1)), np.zeros(40))
    ((_, _, means, variances),) = predictor.walk(points, [quantity._replace(noise=0.1 * ones)])
    return predictor, points, quantity, means, variances


def layers(hurdle, way, wanted):
    predictor, points, quantity = hurdle[:3]
    whole = Request(quantity, {str(each): each for each in wanted}, WithZeros(Monotone(way, np.full(DRAWS, 0.1))), 0.95)
    return predict_layers(predictor, points, [whole])


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_hurdles_layers_are_those_of_its_distribution_function(hurdle, way):
    found, (means, variances) = layers(hurdle, way, [*STATISTICS, PRESENT, -1.0, 0.0, 10.0]), hurdle[3:]
    chances, sds = normal_average(expit, means[0], variances[0]), np.sqrt(variances[1])
    chance = chances.mean(axis=1)

    def above(values):
        inner = getattr(way, "way", way).forward(values[..., None])
        return chance[:, None] * ndtr((means[1][:, None] - inner) / sds[:, None]).mean(axis=2)

    quantiles = np.column_stack([found[name] for name in ("lower", "median", "upper")])
    zero = 1 - chance[:, None] >= LEVELS
    assert 10 < zero.sum() < 110 and not quantiles[zero].any()
    np.testing.assert_allclose(
        1 - above(np.where(zero, 1, quantiles))[~zero], np.tile(LEVELS, (40, 1))[~zero], atol=3e-4
    )
    np.testing.assert_allclose([found[PRESENT], found["0.0"]], [chance, chance], rtol=1e-5)
    np.testing.assert_allclose(found["-1.0"], 1)
    np.testing.assert_allclose(found["10.0"], above(np.full((40, 1), 10.0))[:, 0], atol=2e-4)
    amounts = way.backward(means[1] + sds * ndtri((np.arange(1000) + 0.5) / 1000)[:, None, None])
    first, second = ((chances * amounts**k).mean(axis=(0, 2)) for k in (1, 2))
    np.testing.assert_allclose(found["mean"], first, rtol=2e-3)
    np.testing.assert_allclose(found["sd"], np.sqrt(second - first**2), rtol=0.01)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_layer_does_not_depend_on_which_others_are_asked_for(hurdle, way):
    predictor, points, quantity = hurdle[:3]
    gappy = predictor, points, quantity._replace(offset=np.where(np.arange(40) % 38 == 1, np.nan, 0))
    every = layers(gappy, way, STATISTICS)
    for name in STATISTICS:
        alone = layers(gappy, way, [name])[name]
        np.testing.assert_array_equal(alone, every[name])
        assert np.flatnonzero(np.isnan(alone)).tolist() == [1, 39]


def test_a_very_rare_presence_has_an_upper_limit_of_zero(hurdle):
    rare = hurdle[0], hurdle[1], hurdle[2]._replace(fixed=np.tile([1.0, -10.0], (40, 1)))
    assert not layers(rare, WAYS["log"], ["upper"])["upper"].any()
