"""The estimators lose no mask, label or index that the other entries honour."""

import asyncio

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from sklearn.utils import get_tags

import srff_dask as srff
from srff_dask.sklearn import (
    FourierPCA,
    FourierRegressor,
    FourierRidge,
    FourierRidgeClassifier,
    SphericalRadialFeatures,
)
from tests.io.containers.entries import LABELLED
from tests.support import dense_features, normal_rows

X = normal_rows(60, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))
RULE = srff.make_rule(3, 16, sigma=2.0)
Z = dense_features(X, RULE)


def masked(values):
    values = values.copy()
    values.flat[7] = -9999
    return np.ma.masked_equal(values, -9999)


@pytest.mark.parametrize("wrap", [masked, lambda values: da.from_array(masked(values), 25)])
def test_the_number_behind_a_mask_is_never_used(wrap):
    y, ridge = X[:, 0], FourierRidge(rule=RULE)
    for use in (
        lambda: ridge.fit(wrap(X), y),
        lambda: ridge.fit(X, wrap(y)),
        lambda: ridge.fit(X, y, wrap(np.ones(60))),
        lambda: np.asarray(ridge.fit(X, y).predict(wrap(X))),
        lambda: np.asarray(SphericalRadialFeatures(rule=RULE).fit(X).transform(wrap(X))),
        lambda: FourierRidgeClassifier(rule=RULE).fit(X, wrap((y > 0).astype(int))),
    ):
        with pytest.raises(ValueError, match="NaN"):
            use()


@pytest.mark.parametrize("kind", LABELLED)
def test_names_are_held_to_their_order_in_every_container(kind):
    wrap = LABELLED[kind]
    fitted = SphericalRadialFeatures(rule=RULE).fit(wrap(FRAME))
    assert fitted.feature_names_in_.tolist() == list("abc")
    np.testing.assert_allclose(fitted.transform(wrap(FRAME)), Z, atol=1e-14)
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(wrap(FRAME[list("cab")]))


@pytest.mark.parametrize("labels", [[2019, 2020, 2021], ["age", 0, 1], [0, 1, 2]])
def test_labels_that_scikit_learn_ignores_are_matched(labels):
    frame = FRAME.set_axis(labels, axis=1)
    fitted = SphericalRadialFeatures(rule=RULE).fit(frame)
    np.testing.assert_allclose(fitted.transform(frame.iloc[:, [2, 0, 1]]), Z, atol=1e-14)


def test_a_fitted_rule_keeps_the_names():
    fitted = SphericalRadialFeatures(n_components=8).fit(FRAME)
    np.testing.assert_array_equal(
        fitted.rule_.transform(FRAME[list("cab")]), fitted.transform(FRAME)
    )


def test_numbers_held_as_text_or_categories_are_read_as_scikit_learn_reads_them():
    frame = FRAME.astype({"a": str, "b": "category"})
    np.testing.assert_allclose(
        SphericalRadialFeatures(rule=RULE).fit_transform(frame), Z, atol=1e-14
    )


def test_vectors_and_a_rule_that_encodes():
    vectors = pd.DataFrame({"v": list(X)})
    np.testing.assert_allclose(
        SphericalRadialFeatures(rule=RULE).fit_transform(vectors), Z, atol=1e-14
    )
    table = FRAME.mask(X > 2).assign(site=["north", "east"] * 30)
    rule = srff.fit_rule(table, 16, method="rff", missing="mean", categorical="auto")
    for data in table, table.to_numpy():
        found = SphericalRadialFeatures(rule=rule).fit_transform(data)
        np.testing.assert_array_equal(found, rule.transform(table))


def test_pandas_output_keeps_the_row_labels():
    frame = FRAME.set_axis(np.random.default_rng(0).permutation(60) * 3).assign(
        key=np.arange(60) % 7
    )
    shuffled = dd.from_pandas(frame, 4, sort=False).shuffle("key")[list("abc")]
    features = SphericalRadialFeatures(rule=RULE).set_output(transform="pandas")
    for data in shuffled, LABELLED["xarray"](frame[list("abc")]):
        found = features.fit_transform(data)
        assert list(found) == list(features.get_feature_names_out())
        np.testing.assert_allclose(found.loc[frame.index], Z, atol=1e-14)


def test_x_and_y_of_a_merged_frame_are_paired():
    table = FRAME.assign(y=np.sin(X[:, 0]), key=np.arange(60) % 11)
    other = dd.from_pandas(pd.DataFrame({"key": range(11), "z": 1.0}), 3)
    joined = dd.from_pandas(table, 6).merge(other, on="key")
    fitted = FourierRidge(rule=RULE).fit(joined[list("abc")], joined["y"])
    right = FourierRidge(rule=RULE).fit(FRAME, table["y"])
    np.testing.assert_allclose(fitted.coef_, right.coef_, atol=1e-10)
    score = fitted.score(joined[list("abc")], joined["y"])
    assert score == pytest.approx(right.score(FRAME, table["y"]))


def test_beside_an_asynchronous_client():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}

    async def work():
        cluster = LocalCluster(n_workers=0, processes=False, asynchronous=True, **local)
        async with cluster, Client(cluster, asynchronous=True):
            return SphericalRadialFeatures(n_components=32, effort="none", random_state=0).fit(X)

    alone = SphericalRadialFeatures(n_components=32, effort="none", random_state=0).fit(X)
    assert asyncio.run(work()).rule_ == alone.rule_


def test_targets_and_weights_in_the_forms_that_scikit_learn_takes():
    rows, thirds = normal_rows(30, 3), np.arange(30) % 3
    ridge = FourierRidge(n_components=8, random_state=0)
    wanted = ridge.fit(rows, thirds, thirds).score(rows, thirds)
    for given in pd.Categorical(thirds), thirds.astype(str), pd.Series(thirds).astype("string"):
        assert ridge.fit(rows, given, given).score(rows, given) == pytest.approx(wanted)
    classifier, labels = (
        FourierRidgeClassifier(n_components=8, random_state=0),
        np.array(["", "a", "b"]),
    )
    wanted = labels[classifier.fit(rows, thirds).predict(rows)]
    assert (classifier.fit(rows, labels[thirds]).predict(rows) == wanted).all()


def test_a_column_of_vectors_alone_and_nullable_truth_values():
    rows, features = normal_rows(30, 3), SphericalRadialFeatures(n_components=8, random_state=0)
    wanted = features.fit_transform(rows)
    for vectors in pd.Series(list(rows)), pa.array(rows.tolist()):
        np.testing.assert_allclose(features.fit_transform(vectors), wanted)
    assert features.fit_transform(pd.DataFrame(rows > 0, dtype="boolean")).dtype == np.float64


def test_rows_that_are_series_or_dicts_keep_their_labels():
    features = SphericalRadialFeatures(rule=RULE).fit(FRAME)
    np.testing.assert_allclose(features.transform(FRAME.to_dict("records")), Z, atol=1e-12)
    with pytest.raises(ValueError, match="same order"):
        features.transform([row[::-1] for _, row in FRAME.iterrows()])


@pytest.mark.parametrize(
    "kind", [FourierPCA, FourierRidge, FourierRidgeClassifier, SphericalRadialFeatures]
)
def test_an_estimator_that_prepares_tells_its_wrappers_that_it_takes_missing_values(kind):
    allows = [get_tags(kind(prepare=on)).input_tags.allow_nan for on in (False, True)]
    assert allows == [False, True]


def test_a_file_is_scored_on_a_target_that_is_not_among_its_chosen_columns(tmp_path):
    FRAME.assign(y=X[:, 0]).to_csv(tmp_path / "rows.csv", index=False)
    rows = srff.open_input(tmp_path / "rows.csv", columns=["a", "b"])
    model = FourierRegressor(16, effort="none").fit(rows, "y")
    assert model.score(rows, "y") == pytest.approx(model.score(FRAME[["a", "b"]], X[:, 0]))


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    "estimator", [FourierRegressor(16, effort="none"), FourierRidge(rule=RULE)]
)
def test_a_target_that_is_named_is_no_feature_and_later_rows_may_lack_it(
    estimator, from_file, tmp_path
):
    table = FRAME.assign(y=X[:, 0], w=1.0)
    table.to_parquet(tmp_path / "rows.parquet")
    estimator.fit(tmp_path / "rows.parquet" if from_file else table, "y", sample_weight="w")
    assert (list(estimator.feature_names_in_), estimator.n_features_in_) == (list("abc"), 3)
    np.testing.assert_allclose(estimator.predict(FRAME), estimator.predict(table))
