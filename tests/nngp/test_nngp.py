import numpy as np
import pytest
from oracles import condition, correlation, cross_covariance
from scipy import stats
from scipy.spatial.distance import cdist

import geonngp as gn
from geonngp.nngp._kernels import Correlation, Exponential, as_kernel
from geonngp.nngp._weights import Neighborhood, neighbor_weights

RNG = np.random.default_rng(0)
POINTS, NEW = RNG.random((37, 2)), RNG.random((5, 2))
CASES = [([[1.7]], [4.0], 0.5), ([[1.5, -0.6], [-0.6, 0.8]], [3.0, 9.0], 0.5), ([[1.0]], [25.0], 1.3)]


def process(K, phis, nu, neighbors):
    return gn.NNGP(POINTS, K=K, phi=phis, neighbors=neighbors, **({} if nu == 0.5 else {"kernel": gn.Matern(nu)}))


@pytest.mark.parametrize(("K", "phis", "nu"), CASES)
def test_with_all_neighbours_density_and_precision_are_the_dense_ones(K, phis, nu):
    dense, nngp = cross_covariance(POINTS, POINTS, K, phis, nu), process(K, phis, nu, len(POINTS) - 1)
    values = np.linalg.cholesky(dense) @ np.random.default_rng(1).normal(size=len(dense))
    assert nngp.log_density(values) == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(values), abs=1e-8)
    np.testing.assert_allclose(nngp.precision() @ dense, np.eye(len(dense)), atol=1e-8)
    np.testing.assert_allclose(nngp.covariance(), dense, atol=1e-8)
    assert nngp.kl_divergence() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("K", "phis", "nu"), CASES)
def test_kriging_from_every_site_is_dense_kriging(K, phis, nu):
    q, both = len(K), np.vstack([POINTS, NEW])
    values = np.random.default_rng(2).normal(size=(len(POINTS), q))
    mean, covariance = condition(cross_covariance(both, both, K, phis, nu), np.arange(values.size), values.ravel())
    found_mean, found = process(K, phis, nu, len(POINTS)).krige(values, NEW)
    np.testing.assert_allclose(found_mean.ravel(), mean[values.size :], atol=1e-8)
    for k, start in enumerate(range(values.size, len(mean), q)):
        np.testing.assert_allclose(found[k], covariance[start : start + q, start : start + q], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({"kernel": "spherical", "phi": 2.0}, lambda d: np.where(d < 0.5, 1 - 3 * d + 4 * d**3, 0)),
        ({"kernel": "gaussian", "phi": 9.0}, lambda d: np.exp(-81 * d**2) + 1e-4 * (d == 0)),
        ({"kernel": "damped_cosine", "phi": 10.0, "a": 0.099}, lambda d: np.exp(-d / 0.099) * np.cos(10 * d)),
        ({"kernel": "matern", "phi": 20.0, "nu": 2.5}, lambda d: (1 + 20 * d + 400 * d**2 / 3) * np.exp(-20 * d)),
        ({"kernel": "matern", "phi": 3.0, "nu": 0.2}, lambda d: correlation(POINTS, POINTS, 3.0, 0.2)),
    ],
)
def test_each_kernel_is_its_equation(options, formula):
    np.testing.assert_allclose(
        gn.NNGP(POINTS, neighbors=36, **options).covariance(), formula(cdist(POINTS, POINTS)), atol=1e-8
    )


@pytest.mark.parametrize("name", ["exponential", "matern", "gaussian", "spherical", "damped_cosine"])
def test_the_range_is_where_correlation_falls_to_five_percent(name):
    kernel = as_kernel(name)
    assert kernel.correlation(kernel.reach(np.array(0.83)), 0.83) == pytest.approx(0.05, abs=1e-4)


def test_anisotropy_stretches_along_its_direction():
    angle, ratio = 0.5, 3.0
    stretched = Correlation(
        Exponential(), 2.0, anisotropy=tuple(np.log(ratio) * np.array([np.cos(2 * angle), np.sin(2 * angle)]))
    )
    sources = 0.3 * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    where = Neighborhood(sources, np.zeros((2, 2)), np.array([[0], [1]], np.uint32), np.ones(2, np.int32))
    np.testing.assert_allclose(
        neighbor_weights(where, stretched)[0][:, 0], np.exp(-0.6 * ratio ** np.array([-0.5, 0.5]))
    )


def test_kl_divergence_is_that_of_the_two_normals():
    nngp, dense = gn.NNGP(POINTS, phi=3.0, neighbors=3), correlation(POINTS, POINTS, 3.0)
    product = nngp.precision() @ dense
    expected = 0.5 * (np.trace(product) - len(POINTS) - np.linalg.slogdet(product)[1])
    assert expected > 0.05
    assert nngp.kl_divergence() == pytest.approx(expected)


def test_simulations_have_the_covariance_on_and_off_the_reference_set():
    nngp, points = gn.NNGP(POINTS, phi=3.0, sigma2=2.0, neighbors=3), np.vstack([POINTS[:3], NEW])
    np.testing.assert_allclose(
        np.cov(nngp.simulate(40_000, points=points, seed=1).T), nngp.covariance(points), atol=0.05
    )
    np.testing.assert_allclose(nngp.covariance() @ nngp.precision(), np.eye(len(POINTS)), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": -1}, "above 0"),
        ({"phi": 1, "kernel": "matern"}, "needs nu"),
        ({"phi": 10, "kernel": "damped_cosine", "a": 1}, "valid covariance"),
        ({"phi": 1, "K": [[1, 2], [2, 1]]}, "positive definite"),
        ({"phi": 1, "ordering": "z"}, "maximin"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(gn.InputError, match=message):
        gn.NNGP(POINTS, **options)
