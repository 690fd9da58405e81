import dataclasses

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from srff_dask import SrffError, make_rule, spectral_deviation
from tests.support import dense_features, dense_kernel, normal_rows

RULE = make_rule(3, 48, sigma=1.5)


def by_generalised_eigenproblem(K, approximation, ridge):
    shift = ridge * np.eye(len(K))
    return abs(scipy.linalg.eigh(approximation + shift, K + shift, eigvals_only=True) - 1).max()


def expected(X, rule, ridge):
    Z, K = dense_features(X, rule), dense_kernel(X / rule.scale, rule.sigma)
    return by_generalised_eigenproblem(K, (Z * rule.signs) @ Z.T, ridge)


def repeated_rows(n_rows):
    return np.resize(normal_rows(1 + n_rows // 3, 3), (n_rows, 3))


@pytest.mark.parametrize("n_rows", [2, 90, 600])
@pytest.mark.parametrize("ridge", [1e-5, 1.0])
def test_equals_the_dense_eigenproblem_with_repeated_rows(n_rows, ridge):
    X = repeated_rows(n_rows)
    result = spectral_deviation(da.from_array(X, chunks=(70, 2)), RULE, ridge=ridge)
    assert result.deviation == pytest.approx(expected(X, RULE, ridge), rel=1e-7, abs=1e-9)
    assert (result.ridge, result.n_rows) == (ridge, n_rows)


def test_signs_scales_offset_and_sparse_rows():
    weights, scale = RULE.weights * np.resize([2, 2, -1], 24), np.array([0.5, 1, 3])
    X, rule = repeated_rows(400), dataclasses.replace(RULE, weights=weights, scale=scale)
    for form in X, X + 1e6, scipy.sparse.csr_array(X):
        result = spectral_deviation(form, rule)
        assert result.ridge == pytest.approx(0.4)
        assert result.deviation == pytest.approx(expected(X, rule, 0.4), rel=1e-7)


def test_features_that_fall_short_of_the_kernel():
    # Nyström's K̂ lies below K, so the deviation is at the lower end, among crowded eigenvalues.
    from sklearn.kernel_approximation import Nystroem

    X = normal_rows(400, 3)
    Z = Nystroem(gamma=2.0, n_components=20, random_state=0).fit_transform(X)
    result = spectral_deviation(X, features=Z, gamma=2.0, ridge=1e-4)
    reference = by_generalised_eigenproblem(dense_kernel(X, 0.5), Z @ Z.T, 1e-4)
    assert result.deviation == pytest.approx(reference, rel=1e-8)


def test_exact_features_have_no_deviation():
    assert spectral_deviation(np.ones((400, 2)), features=np.ones((400, 1)), sigma=1).deviation == 0


def test_a_sample_stands_for_sorted_rows():
    X = normal_rows(1200, 3)
    X = X[np.argsort(X[:, 0])]
    whole, part = spectral_deviation(X, RULE), spectral_deviation(X, RULE, max_rows=500)
    assert (part.n_rows, part.ridge) == (500, 0.5)
    assert part.deviation == pytest.approx(whole.deviation, rel=0.25)
    assert part != spectral_deviation(X, RULE, max_rows=500, seed=1)
    features = da.from_array(RULE.transform(X), chunks=(77, 48))
    given = spectral_deviation(X, RULE, features=features, max_rows=500)
    assert given.deviation == pytest.approx(part.deviation, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": 0}, "ridge must be"),
        ({"ridge": 1e-30}, "lost in the rounding"),
        ({"max_rows": 0}, "max_rows must be"),
        ({"features": da.full((90, 2), np.nan)}, "in the features: row 0, column 0 is NaN"),
        ({"features": np.full((90, 2), 1e200)}, "overflow"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(SrffError, match=message):
        spectral_deviation(repeated_rows(90), RULE, **options)
