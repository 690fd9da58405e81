import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge, RidgeClassifier, RidgeCV
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from srff_dask import make_rule
from srff_dask.sklearn import FourierRidge, FourierRidgeClassifier, SphericalRadialFeatures
from tests.support import normal_rows

X, NEW = normal_rows(5000, 3), normal_rows(50, 3, seed=1)
Y = np.sin(2 * X[:, :2]) + 0.3 * normal_rows(5000, 2, seed=2)
WEIGHTS = np.random.default_rng(3).uniform(0.1, 3, 5000)
RULE = make_rule(3, 96, method="orf")
Z, NEW_Z = RULE.transform(X), RULE.transform(NEW)


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("y", [Y, Y[:, 0]], ids=["two targets", "one"])
@pytest.mark.parametrize("weights", [None, WEIGHTS, 2.5], ids=["none", "array", "number"])
@pytest.mark.parametrize("intercept", [True, False])
def test_equals_ridge_on_the_same_features(y, weights, intercept):
    ours = FourierRidge(0.01, fit_intercept=intercept, rule=RULE).fit(X, y, weights)
    theirs = Ridge(0.01, fit_intercept=intercept).fit(Z, y, weights)
    assert ours.coef_.shape == theirs.coef_.shape
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.predict(NEW), theirs.predict(NEW_Z), rtol=0, atol=1e-8)


@pytest.mark.parametrize("width", [1, 40, 41])
def test_its_features_are_the_transformers(width):
    options = {"gamma": "scale", "n_components": width, "random_state": 4}
    features = SphericalRadialFeatures(**options).fit(X)
    expected = Ridge().fit(features.transform(X), Y).predict(features.transform(NEW))
    np.testing.assert_allclose(FourierRidge(**options).fit(X, Y).predict(NEW), expected, atol=1e-8)


def test_approaches_kernel_ridge_as_the_width_grows():
    exact = KernelRidge(alpha=0.3, kernel="rbf", gamma=1).fit(X[:400], Y[:400]).predict(NEW)
    options = {"gamma": 1, "fit_intercept": False, "random_state": 0}
    models = (FourierRidge(0.3, n_components=n, **options) for n in (64, 256, 1024))
    gaps = [abs(model.fit(X[:400], Y[:400]).predict(NEW) - exact).mean() for model in models]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < gaps[0] / 3


def test_offset_targets_only_move_the_intercept():
    plain, offset = (FourierRidge([0.01, 1, 100], rule=RULE).fit(X, Y + c) for c in (0, 1e9))
    np.testing.assert_allclose(offset.cv_errors_, plain.cv_errors_, rtol=1e-6)
    np.testing.assert_allclose(offset.predict(NEW) - 1e9, plain.predict(NEW), atol=1e-5)


def test_whole_weights_equal_repeated_rows_beyond_the_size_of_the_sample():
    counts = np.random.default_rng(0).integers(3, size=len(X))
    model = FourierRidge(n_components=32, random_state=0)
    repeated = model.fit(X.repeat(counts, axis=0), Y.repeat(counts, axis=0)).predict(NEW)
    np.testing.assert_allclose(model.fit(X, Y, counts).predict(NEW), repeated, atol=1e-9)


def test_alpha_zero_gives_the_least_norm_solution():
    model = FourierRidge(0, fit_intercept=False, rule=RULE).fit(X[:20], Y[:20])
    np.testing.assert_allclose(model.coef_.T, np.linalg.pinv(Z[:20]) @ Y[:20], atol=1e-7)
    assert model.predict(X[:20], return_std=True)[1].max() < 1e-6


@pytest.mark.parametrize("n_rows", [60, 1000])
def test_alpha_is_chosen_about_as_well_as_by_leaving_one_out(n_rows):
    alphas, rows, y = np.logspace(-10, 3, 14), X[:n_rows], Y[:n_rows]
    model = FourierRidge(list(alphas), rule=RULE).fit(rows, y)
    exact = RidgeCV(alphas, store_cv_results=True).fit(Z[:n_rows], y).cv_results_.mean(axis=(0, 1))
    assert exact[alphas == model.alpha_] < 1.05 * exact.min()
    chosen = FourierRidge(model.alpha_, rule=RULE).fit(rows, y)
    np.testing.assert_allclose(model.coef_, chosen.coef_)


@pytest.mark.parametrize("intercept", [True, False])
def test_cv_errors_are_those_of_refitting_without_each_fold(intercept):
    folds = PredefinedSplit((np.arange(len(X)) * (5**0.5 - 1) / 2 % 1 * 5).astype(int))
    model = FourierRidge([1e-3, 30], fit_intercept=intercept, rule=RULE).fit(X, Y + 3, WEIGHTS)
    for alpha, error in zip(model.alpha, model.cv_errors_, strict=True):
        ridge, params = Ridge(alpha, fit_intercept=intercept), {"sample_weight": WEIGHTS}
        residuals = cross_val_predict(ridge, Z, Y + 3, cv=folds, params=params) - (Y + 3)
        assert error == pytest.approx(np.average(residuals**2, 0, WEIGHTS).mean())


@pytest.mark.parametrize("y", [Y[:80], Y[:80, 0]], ids=["two targets", "one"])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_standard_deviation_is_the_gaussian_processs(y, intercept):
    # An unpenalised intercept is a constant with a very wide prior.
    kernel = DotProduct(1e3 if intercept else 0, "fixed")
    process = GaussianProcessRegressor(kernel, alpha=0.1 / WEIGHTS[:80]).fit(Z[:80], y)
    model = FourierRidge(0.1, fit_intercept=intercept, rule=RULE).fit(X[:80], y, WEIGHTS[:80])
    for rows in (NEW, da.from_array(NEW, chunks=(20, 3))):
        found = dask.compute(*model.predict(rows, return_std=True))
        np.testing.assert_allclose(found, process.predict(NEW_Z, return_std=True), atol=1e-5)


def test_fit_reads_each_block_once_and_predict_reads_none():
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    rows = da.from_array(X, chunks=(700, 3)).map_blocks(read, meta=X[:0])
    y, weights = da.from_array(Y, chunks=(1100, 1)), da.from_array(WEIGHTS, chunks=333)
    model = FourierRidge([0.1, 1], rule=RULE).fit(rows, y, weights)
    predicted = model.predict(rows)
    assert sum(reads) == len(X) and isinstance(predicted, da.Array)
    expected = Ridge(model.alpha_).fit(Z, Y, WEIGHTS)
    np.testing.assert_allclose(predicted, expected.predict(Z), atol=1e-8)
    assert model.score(rows, y, weights) == pytest.approx(expected.score(Z, Y, WEIGHTS))


def test_sparse_blocks_and_filtered_rows():
    rows, y = da.from_array(X, chunks=(900, 3)), da.from_array(Y[:, 0], chunks=900)
    keep = X[:, 0] > 0
    expected = Ridge().fit(Z[keep], Y[keep, 0]).predict(NEW_Z)
    sparse = da.from_array(X[keep], chunks=(900, 3)).map_blocks(scipy.sparse.csr_matrix)
    for form in (rows[rows[:, 0] > 0], sparse):
        model = FourierRidge(rule=RULE).fit(form, y[rows[:, 0] > 0])
        np.testing.assert_allclose(model.predict(NEW), expected, atol=1e-8)


def test_worker_processes_give_the_same_model(client):
    model, rows = FourierRidge(n_components=33, random_state=0), da.from_array(X, chunks=(900, 3))
    predicted = model.fit(rows, Y, WEIGHTS).predict(rows).compute()
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(predicted, model.fit(X, Y, WEIGHTS).predict(X), atol=1e-9)


@pytest.mark.parametrize("names", [[False, True], ["cat", "ant", "bee"]])
def test_the_classifier_equals_ridge_classifier_in_memory_and_on_dask(names):
    labels = np.array(names)[Y[:, 0].argsort().argsort() * len(names) // len(Y)]
    theirs = RidgeClassifier().fit(Z, labels, WEIGHTS)
    for y in (labels, da.from_array(labels, chunks=((1, 0, 4999),))):
        ours = pickle.loads(pickle.dumps(FourierRidgeClassifier(rule=RULE).fit(X, y, WEIGHTS)))
        with dask.config.set(scheduler=refuse):
            lazy = ours.predict(da.from_array(NEW, chunks=(20, 3)))
        np.testing.assert_array_equal(lazy.compute(), theirs.predict(NEW_Z))
        scores = ours.decision_function(NEW)
        np.testing.assert_allclose(scores, theirs.decision_function(NEW_Z), atol=1e-8)


def test_dask_frames_and_series():
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(u=Y[:, 0], v=Y[:, 1], w=WEIGHTS)
    frame["label"] = np.where(Y[:, 0] > 0, "up", "down")
    frame["kind"] = frame["label"].astype("category")
    for kind, target in [
        (FourierRidge, "u"),
        (FourierRidge, ["u", "v"]),
        (FourierRidgeClassifier, "label"),
        (FourierRidgeClassifier, "kind"),
    ]:
        scores = []
        for table in (frame, dd.from_pandas(frame, npartitions=3)):
            data = table[["a", "b", "c"]], table[target], table["w"]
            scores.append(kind(rule=RULE).fit(*data).score(*data))
        assert scores[0] == pytest.approx(scores[1]) and scores[0] > 0.5


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        *((FourierRidge(bad), Y, "alpha must") for bad in (-1, [], "big", [1, np.nan], None)),
        (FourierRidge(fit_intercept="no"), Y, "fit_intercept must"),
        (FourierRidge(), da.ones(7), "y has 7 rows, but X has 5000"),
        (FourierRidgeClassifier(), da.ones(5000), "only one class"),
        (FourierRidgeClassifier(), da.from_array(Y[:, 0]), "Unknown label type"),
        (FourierRidgeClassifier(), da.from_array(np.digitize(Y, [-1, 1])), "one label a row"),
        (FourierRidgeClassifier(), ["a", None] * 2500, "row 1, column 0 is missing"),
    ],
)
def test_bad_parameters_and_targets_are_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_many_float32_rows_are_summed_in_float32_to_the_same_fit():
    rows = normal_rows(40_000, 4, dtype=np.float32)
    y, rule = np.sin(rows[:, 0]) + 1000, make_rule(4, 128, sigma=3.0)
    for alpha in 0.005, 1e-6:  # the second is too small for float32
        single, double = (
            FourierRidge(alpha, rule=rule).fit(r, y) for r in (rows, rows.astype(float))
        )
        np.testing.assert_allclose(
            single.predict(rows[:999]), double.predict(rows[:999]), atol=1e-3
        )


def test_a_merged_dask_frame_is_fitted_and_scored_row_for_row():
    table = pd.DataFrame(normal_rows(1200, 2), columns=["a", "b"])
    table = table.assign(y=np.sin(table.a) + table.b, key=np.arange(1200) % 50)
    keys = dd.from_pandas(pd.DataFrame({"key": range(50)}), 5)
    joined = dd.from_pandas(table, 8).merge(keys, on="key")
    model = FourierRidge(1e-3, rule=make_rule(2, 64, sigma=2.0))
    right = model.fit(table[["a", "b"]], table.y).score(table[["a", "b"]], table.y)
    found = model.fit(joined[["a", "b"]], joined.y).score(joined[["a", "b"]], joined.y)
    assert found == pytest.approx(right, abs=1e-9)
