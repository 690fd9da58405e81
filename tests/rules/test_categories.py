"""Rules for tables with a column of many categories, against a kernel made by hand."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.spatial.distance import cdist
from sklearn.decomposition import KernelPCA
from sklearn.gaussian_process.kernels import Matern, RationalQuadratic
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge

import srff_dask as srff
from srff_dask.rules.rule import to_record
from srff_dask.sklearn import FourierPCA, FourierRidge, SphericalRadialFeatures

pytestmark = pytest.mark.filterwarnings("ignore::srff_dask.SrffWarning")


def staff(n_rows=900, n_titles=100, seed=0):
    """A fifth of the rows have one title, and the others are spread evenly over the rest."""
    rng = np.random.default_rng(seed)
    titles = np.where(rng.random(n_rows) < 0.2, 0, rng.integers(n_titles, size=n_rows))
    table = pd.DataFrame({"title": [f"job {i}" for i in titles]})
    table["site"] = rng.choice(list("abc"), n_rows)
    table["town"] = [f"town {i}" for i in rng.integers(300, size=n_rows)]
    return table, np.random.default_rng(9).normal(size=n_titles)[titles]


TABLE, NEW = staff()[0], staff(300, 120, seed=1)[0]


def fitted(n_features=256, table=TABLE, **options):
    return srff.fit_rule(table, n_features, prepare=True, **{"effort": "quick"} | options)


@pytest.fixture(scope="module")
def rule():
    return fitted()


def by_hand(table, rule):
    """The documented kernel: many categories are one-hot at half length, the commonest in full."""
    parts = [pd.get_dummies(table[name], dtype=float) for name in ("site", "title", "town")]
    common = 0.75**0.5 * (table[["title"]] == "job 0")
    X = np.hstack([parts[0], parts[1] / 2, parts[2] / 2, common]) / rule.sigma
    if rule.kernel == "laplacian":
        return np.exp(-cdist(X, X, "cityblock"))
    if rule.kernel == "gaussian":
        return np.exp(-cdist(X, X, "sqeuclidean") / 2)
    return (Matern(nu=rule.nu) if rule.kernel == "matern" else RationalQuadratic())(X)


def error_by_hand(table, rule):
    K, Z = by_hand(table, rule), rule.transform(table)
    return np.linalg.norm(K - (Z * rule.signs) @ Z.T) / np.linalg.norm(K)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 0.03),
        ({"sigma": 0.6}, 0.45),
        ({"method": "rff"}, 0.15),
        ({"method": "sr-somc", "n_features": 256}, 0.05),
        ({"method": "pca", "n_features": 16}, 0.03),
        ({"kernel": "matern", "nu": 0.5}, 0.08),
        ({"kernel": "matern", "nu": 0.5, "effort": "none"}, 0.15),
        ({"kernel": "rational-quadratic"}, 0.03),
        ({"kernel": "laplacian"}, 0.1),
    ],
    ids=str,
)
def test_the_features_and_kernel_error_agree_with_the_one_hot_kernel(options, most):
    rule = fitted(**options)
    error = error_by_hand(NEW, rule)
    assert error < most
    assert srff.kernel_error(NEW, rule).relative == pytest.approx(error, rel=1e-6)
    assert error / 2 < rule.validation_error < 2 * error


@pytest.mark.parametrize("n_features", [2, 4, 8, 16, 256])
@pytest.mark.parametrize("columns", [["town"], ["title", "site", "town"]])
def test_any_width_gives_rows_of_length_one(n_features, columns):
    Z = fitted(n_features, TABLE[columns], effort="none").transform(NEW[columns])
    assert Z.shape == (300, n_features)
    np.testing.assert_allclose((Z * Z).sum(axis=1), 1, atol=1e-9)


def test_ridge_gives_each_category_its_effect():
    table, y = staff(2000, 150)
    table = table.drop(columns="town").assign(age=np.random.default_rng(2).normal(size=2000))
    y = y + table["age"].to_numpy()
    one_hot = pd.get_dummies(table, dtype=float)
    theirs = RBFSampler(gamma=0.05, n_components=256, random_state=0).fit_transform(one_hot)

    def error(Z):
        return np.std(Ridge(1e-3).fit(Z[:1600], y[:1600]).predict(Z[1600:]) - y[1600:])

    assert error(fitted(256, table).transform(table)) < min(0.1, error(theirs))


def test_unseen_categories_keep_their_identities_in_flat_memory(rule):
    def peak(n_values):
        towns = [f"new {i % n_values}" for i in range(20_000)]
        tracemalloc.start()
        Z = rule.transform(pd.DataFrame({"title": "job 1", "site": "a", "town": towns}), "float32")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(np.unique(Z @ np.linspace(1, 2, 256))) == n_values
        return size

    assert peak(20_000) < 1.5 * peak(100)


def test_float32_and_far_rows_get_the_same_phases(rule):
    np.testing.assert_allclose(rule.transform(NEW, "float32"), rule.transform(NEW), atol=1e-6)
    narrow = fitted(64, sigma=0.005, effort="none")
    np.testing.assert_allclose(narrow.transform(NEW, "float32"), narrow.transform(NEW), atol=1e-5)


def test_the_rule_is_format_4_and_survives_files_pickles_and_stores(rule, tmp_path):
    assert to_record(rule)[0]["format_version"] == 4
    assert to_record(fitted(16, TABLE[["site"]]))[0]["format_version"] == 3
    rule.save(tmp_path / "rule.npz")
    srff.featurize(NEW, rule, tmp_path / "z.zarr", chunk_rows=64, dtype="float64")
    assert zarr.open_group(tmp_path / "z.zarr").attrs["srff_dask"]["format_version"] == 4
    Z = rule.transform(NEW)
    np.testing.assert_allclose(srff.open_features(tmp_path / "z.zarr"), Z, atol=1e-12)
    saved = (srff.load_rule(tmp_path / name) for name in ("rule.npz", "z.zarr"))
    for other in (*saved, pickle.loads(pickle.dumps(rule))):
        assert other == rule
        np.testing.assert_array_equal(other.transform(NEW), Z)


@pytest.mark.parametrize("name", ["positions", "runs", "edges"])
def test_damaged_phases_are_refused(rule, tmp_path, name):
    rule.save(tmp_path / "rule.npz")
    with np.load(tmp_path / "rule.npz") as content:
        arrays = dict(content)
    arrays[f"category_{name}"] = arrays[f"category_{name}"] + 1000
    np.savez(tmp_path / "damaged.npz", **arrays)
    with pytest.raises(srff.SrffError, match="damaged"):
        srff.load_rule(tmp_path / "damaged.npz")


def test_spectral_deviation_uses_the_true_kernel(rule):
    found, Z = srff.spectral_deviation(NEW, rule), rule.transform(NEW)
    values, vectors = np.linalg.eigh(by_hand(NEW, rule) + found.ridge * np.eye(300))
    root = vectors / np.sqrt(values)
    expected = np.linalg.norm(root.T @ (Z @ Z.T - by_hand(NEW, rule)) @ root, 2)
    assert found.deviation == pytest.approx(expected, rel=1e-3)


def test_the_exact_mmd_uses_the_true_kernel(rule):
    signs = np.repeat([1 / 150, -1 / 150], 150)
    found = srff.mmd(NEW[:150], NEW[150:], rule, exact=True, biased=True)
    assert found.mmd2 == pytest.approx(signs @ by_hand(NEW, rule) @ signs, rel=1e-6)


def test_principal_components_are_those_of_the_true_kernel(rule):
    expected = KernelPCA(3, kernel="precomputed").fit(by_hand(NEW, rule)).eigenvalues_
    np.testing.assert_allclose(FourierPCA(3, rule=rule).fit(NEW).eigenvalues_, expected, rtol=0.01)


def test_compare_measures_against_the_true_kernel():
    options = {"methods": ["tuned", "rff"], "widths": 256, "seeds": 1, "prepare": True}
    tuned, random = srff.compare(TABLE, **options).errors
    assert 0.003 < tuned.mean < 0.03 < random.mean


def test_the_estimators_tell_the_categories_apart():
    table, y = staff(1500)
    options = {"n_components": 512, "gamma": "scale", "prepare": True, "random_state": 0}
    table = table.drop(columns="town")
    Z = SphericalRadialFeatures(**options).fit_transform(table)
    assert Ridge(1e-4).fit(Z[:1200], y[:1200]).score(Z[1200:], y[1200:]) > 0.97
    ridge = FourierRidge(alpha=1e-4, **options).fit(table[:1200], y[:1200])
    assert ridge.score(table[1200:], y[1200:]) > 0.97


def test_a_large_table_sorted_by_category_leaves_room_for_those_that_the_sample_missed():
    shops = np.repeat(np.arange(300), 700)
    table = pd.DataFrame({"shop": pd.Categorical.from_codes(shops, [f"s{i}" for i in range(300)])})
    rule = fitted(1024, table.assign(x=np.sin(np.arange(len(table)))), effort="none")
    Z = rule.transform(table[::700].assign(x=0.0))
    same = (Z @ Z.T)[np.triu_indices(300, 1)]
    assert rule.encoding.fitted[0].unseen_share > 0.5
    assert np.mean(abs(same - np.median(same)) > (1 - np.median(same)) / 4) < 0.01
