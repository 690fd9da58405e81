import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.decomposition import KernelPCA
from sklearn.gaussian_process.kernels import Matern
from sklearn.utils import estimator_checks

from srff_dask import SrffError, make_rule
from srff_dask.models import principal
from srff_dask.rules.rule import projected
from srff_dask.sklearn.pca import FourierPCA
from tests.support import normal_rows


def skewed_rows(n_rows, seed=0):
    return np.exp(0.4 * normal_rows(n_rows, 4, seed)) * [2.5, 1.7, 1.2, 0.7]


X, NEW = skewed_rows(900), skewed_rows(200, seed=1)


def test_eigenvalues_scores_and_signs_are_those_of_kernel_pca():
    ours, peer = FourierPCA(5, effort="quick").fit(X), KernelPCA(5, kernel="rbf").fit(X)
    assert ours.gamma_ == pytest.approx(peer.gamma_)
    np.testing.assert_allclose(ours.eigenvalues_, peer.eigenvalues_, rtol=1e-3)
    for rows in (X, NEW):
        assert np.sqrt(np.mean((ours.transform(rows) - peer.transform(rows)) ** 2)) < 2e-3
    scores = ours.transform(X)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(scores.T @ scores, np.diag(ours.eigenvalues_), atol=1e-9)


def test_another_kernel():
    ours = FourierPCA(4, kernel="matern", nu=0.8, gamma=0.125, effort="quick").fit(X)
    peer = KernelPCA(4, kernel="precomputed").fit(Matern(2.0, nu=0.8)(X))
    np.testing.assert_allclose(ours.eigenvalues_, peer.eigenvalues_, rtol=0.01)


@pytest.mark.parametrize("sample_rows", [900, 300])
def test_the_true_kernel_of_a_sample_mends_a_poor_rule(monkeypatch, sample_rows):
    monkeypatch.setattr(principal, "_SAMPLE_ROWS", sample_rows)
    rule, truth = make_rule(4, 256, 2.0, "rff"), KernelPCA(4, kernel="rbf", gamma=0.125).fit(X)
    plain = np.linalg.eigvalsh(np.cov(rule.transform(X).T) * 899)[:-5:-1]
    found = FourierPCA(4, rule=rule).fit(X).eigenvalues_
    assert abs(plain / truth.eigenvalues_ - 1).max() > 0.08
    np.testing.assert_allclose(found, truth.eigenvalues_, rtol=0.02)


def test_a_compact_rule_and_sparse_rows():
    wide = make_rule(4, 512, 2.0)
    rule = projected(wide, np.linalg.svd(wide.transform(X), full_matrices=False)[2][:40].T)
    found = FourierPCA(3, rule=rule).fit(scipy.sparse.csr_array(X))
    peer = KernelPCA(3, kernel="rbf", gamma=0.125).fit(X)
    np.testing.assert_allclose(found.eigenvalues_, peer.eigenvalues_, rtol=0.01)


def test_dask_rows_give_the_same_components_and_lazy_scores(client):
    rows, settings = skewed_rows(5000).astype(np.float32), {"n_features": 64, "effort": "none"}
    blocks = da.from_array(rows, chunks=(700, 3))
    on_workers = FourierPCA(3, **settings).fit(blocks)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("transform computed")):
        lazy = on_workers.transform(blocks)
    with dask.config.set(scheduler="threads"):
        in_memory = FourierPCA(3, **settings).fit(rows)
    np.testing.assert_array_equal(on_workers.eigenvalues_, in_memory.eigenvalues_)
    assert lazy.dtype == lazy.compute().dtype == in_memory.transform(rows).dtype == np.float32
    np.testing.assert_allclose(lazy, in_memory.transform(rows), atol=1e-7)


def test_few_or_equal_rows_give_as_many_components_as_kernel_pca():
    settings = {"n_features": 256, "effort": "none"}
    for count in (None, 3, 9):
        ours, peer = FourierPCA(count, **settings), KernelPCA(count, kernel="rbf")
        np.testing.assert_allclose(ours.fit_transform(X[:6]), peer.fit_transform(X[:6]), atol=1e-7)
    assert not FourierPCA(2, **settings).fit(np.ones((9, 4))).transform(NEW).any()


def test_more_components_than_the_rule_has_columns_are_refused():
    with pytest.raises(SrffError, match="raise n_features"):
        FourierPCA(40, n_features=32).fit(X)


def test_every_check_of_scikit_learn_passes(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it, one check skips itself
    estimator = FourierPCA(2, n_features=32, effort="none")
    assert {r["status"] for r in estimator_checks.check_estimator(estimator)} == {"passed"}
    estimator_checks.check_dataframe_column_names_consistency("FourierPCA", estimator)
