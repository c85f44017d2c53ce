import numpy as np
import pytest

from geonngp.nngp._precision import log_product
from geonngp.nngp.linalg._rows import combine, with_added


@pytest.mark.parametrize(("kind", "columns"), [(np.float32, 4), (float, 12)])
def test_columns_are_read_in_double_precision(kind, columns):
    rng = np.random.default_rng(0)
    fields, weights = rng.normal(size=(7, 3, columns)).astype(kind), rng.normal(size=columns)
    exact, field = fields.astype(float), rng.normal(size=(7, 3, 1))
    np.testing.assert_allclose(combine(fields, weights)[..., 0], exact @ weights, atol=1e-14)
    exact[..., 2] += field[..., 0]
    np.testing.assert_array_equal(with_added(fields, 2, field), exact)


@pytest.mark.parametrize("count", [1, 8, 1003])
def test_the_log_of_a_product_is_the_sum_of_the_logs(count):
    logs = np.random.default_rng(0).uniform(-80, 80, count)
    assert log_product(np.exp(logs)) == pytest.approx(logs.sum(), abs=1e-10)
