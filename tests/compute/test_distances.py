import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from srff_dask.compute.pairs import separations
from tests.support import normal_rows

METRICS = {1: "cityblock", 2: "sqeuclidean"}


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("power", METRICS)
@pytest.mark.parametrize("dim", [1, 4, 11])
def test_close_and_equal_rows_keep_their_digits(form, power, dim):
    X = np.maximum(normal_rows(30, dim), 0)
    X = np.vstack([X, X, X * (1 + 1e-9), X + 1e-4, X + 1e7])
    assert_allclose(separations(form(X), power=power), cdist(X, X, METRICS[power]), rtol=1e-11)


@pytest.mark.parametrize("power", METRICS)
def test_two_sets_of_any_size_and_float32(power):
    left, right = normal_rows(3, 6, dtype=np.float32), normal_rows(1100, 6, 1, np.float32)
    assert_allclose(separations(left, right, power), cdist(left, right, METRICS[power]), rtol=1e-12)
