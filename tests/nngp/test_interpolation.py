import numpy as np
import pytest

from geonngp.nngp._graph import build_graph
from geonngp.nngp._interpolation import precision_maker
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import nngp_precision


def log_density(prior, field):
    return prior.half_log_determinant() - 0.5 * np.sum(prior.whiten(field) ** 2)


@pytest.mark.parametrize("sites", [1500, pytest.param(100_000, marks=pytest.mark.slow)])
def test_interpolated_weights_give_the_log_density_of_solved_ones_at_any_range(sites):
    rng = np.random.default_rng(0)
    graph = build_graph(rng.random((sites, 2)), 10)[0]
    interpolated, errors = precision_maker(graph, 1), []
    for rate in np.geomspace(0.01, 10 * np.sqrt(sites), 12):
        correlations = [Correlation(Exponential(), rate)]
        solved = nngp_precision(graph, correlations)
        field = solved.color(rng.normal(size=(sites, 1, 1)))
        errors.append(abs(log_density(interpolated(correlations), field) - log_density(solved, field)))
    assert 0 < max(errors) < 1e-3


def test_they_do_not_depend_on_what_was_asked_before():
    graph = build_graph(np.random.default_rng(0).random((1500, 2)), 10)[0]
    used, fresh = precision_maker(graph, 1), precision_maker(graph, 1)
    for rate in np.geomspace(0.01, 1000, 40):
        used([Correlation(Exponential(), rate)])
    for first, second in zip(*(each([Correlation(Exponential(), 7.0)]) for each in (used, fresh))):
        np.testing.assert_array_equal(first, second)
