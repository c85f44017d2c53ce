"""The density of θ is right, or minus infinity, over the whole range of every coordinate."""

from fractions import Fraction
from functools import cache

import numpy as np
import oracles
import pytest
from helpers import target_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import geonngp as gn
from geonngp.model.parameters._scalar import LIMIT

N = 14
TABLE = oracles.simulate(N, 2).assign(crew=np.arange(N) % 3, b=np.random.default_rng(0).normal(size=N))
MODELS = {
    "curve": ("response ~ s(a)", {}),
    "group": ("response ~ a + (1 | crew)", {}),
    "shrink": ("response ~ a + b", {"shrink": True}),
    "varying": ("response ~ a", {"varying": ["Intercept", "a"]}),
    "logarithms": ("response ~ s(a)", {"priors": gn.Priors(tau2=gn.LogNormal(0, 9), sigma2=gn.LogNormal(0, 9))}),
    "visits": ("response ~ 1", {"time": "t"}),
}
EXACT = np.vectorize(Fraction, otypes=[object])


@cache
def target(name):
    """With all earlier sites as neighbours, its process is the dense one."""
    formula, options = MODELS[name]
    table = TABLE.assign(x=TABLE["x"][TABLE.index // 2].array, y=TABLE["y"][TABLE.index // 2].array, t=TABLE.index % 2)
    return target_of(formula, table if name == "visits" else TABLE, neighbors=N - 1, **options)


def log(fraction):
    return np.log(
        float(fraction / Fraction(2) ** (bits := fraction.numerator.bit_length() - fraction.denominator.bit_length()))
    ) + bits * np.log(2)


def exact_log_likelihood(problem, one):
    """With β and the surfaces integrated out, in rational arithmetic, which loses no digits."""
    rows, places = problem.rows, problem.graph.coordinates[problem.rows.site]
    covariance = EXACT(one["noise"][0] * np.eye(N))
    for loads, rate in zip((EXACT(rows.varying) @ EXACT(one["loading"])).T, one["rate"]):
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        covariance += np.outer(loads, loads) * (1 + EXACT(np.expm1(-rate * distances)))
    flat = np.ones(rows.fixed.shape[1], bool)
    for penalty, variance in zip(problem.penalties, one.get("penalty", ())):
        columns, flat[penalty.columns] = EXACT(rows.fixed[:, penalty.columns]), False
        covariance += (columns * Fraction(variance) / EXACT(penalty.weights)) @ columns.T
    border = EXACT(np.column_stack([rows.fixed[:, flat], rows.response]))
    matrix, total = np.block([[covariance, border], [border.T, EXACT(np.zeros((border.shape[1],) * 2))]]), 0.0
    while len(matrix) > 1:
        total -= log(abs(matrix[0, 0])) / 2
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return total + float(matrix[0, 0]) / 2


@cache
def constant(name):
    own = target(name)
    one = own.space.at(own.space.start)[0]
    return own.state(one, None).log_likelihood - exact_log_likelihood(own.problem, one)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 7), st.floats(-LIMIT, LIMIT) | st.floats(-12, 12)), min_size=1, max_size=3))
@example([(1, -8.5)])  # a penalty's variance of 1e-34
@example([(0, -30.0), (1, -9.0)])
def test_the_density_is_right_or_vanishes(name, changes):
    own, rng = target(name), np.random.default_rng(0)
    point = own.space.start
    for axis, value in changes:
        point[axis % len(point)] = value
    with np.errstate(all="ignore"):
        one, log_prior = own.space.at(point)
    white = rng.normal(size=(len(own.problem.graph), own.space.q, 1))
    state = own.try_state(one, white) if np.isfinite(log_prior) else None
    if state is None:
        assert np.abs(point).max() > 3  # it vanishes only where the prior has next to no mass
        return
    found = state.log_likelihood + np.sum(white**2) / 2 - constant(name)
    assert found == pytest.approx(exact_log_likelihood(own.problem, one), abs=0.05, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"scales": 2}])
def test_the_default_priors_of_variances_are_those_stated_in_any_coordinates(options):
    """Their roots are exponential, and independent of each other."""
    space = target_of("response ~ 1", TABLE, **options).space
    draws, mean = space.prior_draws(np.random.default_rng(0)), 0.6 * TABLE["response"].std()
    sds = np.column_stack([np.sqrt(draws["noise"]), np.einsum("dii->di", draws["loading"])]) / mean
    assert stats.kstest(sds[:, 0], "expon").statistic < 0.06
    assert stats.kstest(sds[:, 1:].ravel(), "expon").statistic < 0.06
    assert stats.kstest(sds.sum(axis=1), stats.gamma(sds.shape[1]).cdf).statistic < 0.06
