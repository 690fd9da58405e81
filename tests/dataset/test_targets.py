"""Targets are read as their missing values and their decimal mark were stated."""

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask.dataset.encoding import learn_encoding
from srff_dask.dataset.examples import open_supervised, paired_examples
from srff_dask.preprocessing.stated import Stated
from tests.support import invoke


def targets_of(X, y, **stated):
    supervised = open_supervised(X, y, "regression", stated=Stated(**stated))
    encoding = learn_encoding(supervised.data.features)
    return paired_examples(supervised, encoding, None, allows_missing=True).targets.compute()


def test_one_targets_missing_value_is_a_number_in_another():
    frame = pd.DataFrame({"x": [1.0, 2.0, 3.0], "a": [0.0, 1.0, 2.0], "b": [1.0, 0.0, 2.0]})
    found = targets_of(frame, ["a", "b"], na_values={"a": [0]})
    np.testing.assert_array_equal(found, [[np.nan, 1], [1, 0], [2, 2]])


def test_a_missing_value_is_found_among_amounts():
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": ["$1,200", "-$9,999"]})
    np.testing.assert_array_equal(targets_of(frame, "y", na_values=[-9999]), [[1200], [np.nan]])


@pytest.mark.parametrize("digits", [1, 3])
def test_amounts_follow_the_stated_decimal_mark(tmp_path, digits):
    x = np.arange(80) / 7
    lines = [f"{value:.2f};{value:.{digits}f} €".replace(".", ",") for value in x]
    (tmp_path / "a.csv").write_text("\n".join(["x;y", *lines]), encoding="utf-8")
    table = srff.open_input(tmp_path / "a.csv", decimal=",", delimiter=";")
    model = srff.fit_model(table, "y", n_features=64, effort="none")
    np.testing.assert_allclose(model.predict({"x": [5.0]}), [5], atol=0.5)


def test_a_target_whose_points_may_group_thousands_gets_a_warning(tmp_path):
    lines = [f"{price / 7:.2f};{price:_} €" for price in range(500, 9000, 100)]
    text = "\n".join(["x;y", *lines]).replace(".", ",").replace("_", ".")
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.warns(srff.SrffWarning, match="'y' holds text such as '1.000 €'.* --decimal ,"):
        srff.fit_model(tmp_path / "a.csv", "y", n_features=16, effort="none")


def test_one_mistyped_amount_does_not_change_a_targets_decimal_mark():
    frame = pd.DataFrame({"x": 0.0, "y": ["$5,000", "$12,50", "$7,250"]})
    with pytest.warns(srff.SrffWarning, match="12,50"):
        np.testing.assert_array_equal(targets_of(frame, "y"), [[5000], [np.nan], [7250]])


def test_a_saved_model_scores_and_updates_with_each_targets_own_missing_values(tmp_path):
    x = np.linspace(-1, 1, 100)
    frame = pd.DataFrame({"x": x, "a": x + 3, "b": np.maximum(x, 0)})
    frame.loc[:9, "a"] = 0
    frame.to_parquet(tmp_path / "rows.parquet")
    with pytest.warns(srff.SrffWarning):
        model = srff.fit_model(frame, ["a", "b"], 16, effort="none", na_values={"a": [0]})
        model.save(tmp_path / "model.npz")
        loaded = srff.load_model(tmp_path / "model.npz")
        updated = [loaded.update(rows, ["a", "b"]) for rows in (frame, frame[10:])]
    np.testing.assert_allclose(*(one.predict(frame[["x"]]) for one in updated), atol=1e-6)
    files = (tmp_path / name for name in ("rows.parquet", "model.npz", "out.csv"))
    assert invoke("predict", *files)[1]["scores"]["n_rows"] == 90
