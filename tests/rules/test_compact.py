import numpy as np
import pytest
import scipy.sparse
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel

from srff_dask import SrffWarning, fit_rule, load_rule
from tests.support import normal_rows

pytestmark = pytest.mark.filterwarnings("error")

# Far from the origin, since tuning centres the rows and the projection must undo that.
X = normal_rows(1500, 6) / np.arange(1, 7) + 40
TRAIN, TEST = X[:1000], X[1000:]


def error(exact, features):
    return np.linalg.norm(exact - features @ features.T) / np.linalg.norm(exact)


def least_error(exact, count):
    values = np.linalg.eigvalsh(exact)
    return np.linalg.norm(values[:-count]) / np.linalg.norm(values)


@pytest.mark.parametrize("count", [1, 7, 24])
def test_the_columns_are_nearly_the_best_that_exist_and_beat_nystroem(count):
    rule = fit_rule(TRAIN, count, method="pca", effort="quick")
    exact, features = rbf_kernel(TEST, gamma=rule.gamma), rule.transform(TEST)
    peer = Nystroem(gamma=rule.gamma, n_components=count, random_state=0).fit(TRAIN)
    assert (rule.method, rule.n_features, features.shape[1]) == ("pca", count, count)
    assert error(exact, features) < 1.5 * least_error(exact, count)
    assert error(exact, features) < error(exact, peer.transform(TEST))
    assert rule.validation_error == pytest.approx(error(exact, features), rel=0.5)
    assert error(exact, rule.transform(TEST, "float32")) == pytest.approx(
        error(exact, features), rel=0.01
    )


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_another_kernel_and_sparse_rows(container):
    rule = fit_rule(container(TRAIN), 16, method="pca", kernel="laplacian", effort="quick")
    exact = laplacian_kernel(TEST, gamma=rule.gamma)
    assert error(exact, rule.transform(container(TEST))) < 1.4 * least_error(exact, 16)


def test_a_target_is_met_with_fewer_columns_than_a_plain_rule_needs(tmp_path):
    rule = fit_rule(TRAIN, target_error=5e-3, method="pca", effort="quick")
    assert 1e-3 < error(rbf_kernel(TEST, gamma=rule.gamma), rule.transform(TEST)) <= 5e-3
    assert rule.n_features < fit_rule(TRAIN, target_error=5e-3, effort="quick").n_features
    rule.save(tmp_path / "rule.npz")
    assert load_rule(tmp_path / "rule.npz") == rule


def test_a_missed_target_warns():
    with pytest.warns(SrffWarning, match="of 5 columns, reached"):
        rule = fit_rule(TRAIN, target_error=1e-4, max_features=5, method="pca", effort="none")
    assert rule.n_features == 5


@pytest.mark.parametrize(
    "rows", [X[:1], X[:3], np.ones((100, 3)), scipy.sparse.csr_array((50, 2000))]
)
def test_more_columns_than_the_rows_can_fill(rows):
    rule = fit_rule(rows, 9, method="pca", effort="quick")
    features = rule.transform(rows)
    assert features.shape[1] == 9
    assert error(rbf_kernel(rows, gamma=rule.gamma), features) < 0.01
