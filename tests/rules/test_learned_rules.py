"""Rules that were learned from a target, where other rules go."""

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from tests.support import dense_features, invoke, normal_rows, plain_features

X = normal_rows(150, 2)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "price": np.sin(2 * X[:, 0])})


def test_a_rule_keeps_what_it_was_learned_for(tmp_path):
    srff.fit_rule(FRAME, 16, y="price", effort="none").save(tmp_path / "rule")
    settings = srff.load_rule(tmp_path / "rule").settings
    assert (settings["target"], settings["task"]) == ("price", "regression")
    settings = srff.fit_rule(X, 16, y=X[:, 0] > 0, effort="none").settings
    assert (settings["target"], settings["task"]) == (None, "classification")


def test_a_job_array_learns_once_and_then_appends(tmp_path):
    source, store = tmp_path / "in.csv", tmp_path / "z"
    options = "--target=price", "--learn=nodes", "--n-features=16", "--effort=quick"
    FRAME[:100].to_csv(source, index=False)
    for step in ("init", source, store, *options), ("work", store, "--part=0", "--of=1"):
        assert invoke(*step)[0] == 0
    rule = srff.load_rule(store)
    FRAME.to_csv(source, index=False)
    assert invoke("featurize", source, store, *options)[0] == 0
    assert rule.kernel == "learned"
    np.testing.assert_allclose(plain_features(store), dense_features(X, rule), atol=1e-12)


def test_a_saved_model_is_not_called_a_damaged_rule(tmp_path):
    srff.fit_model(FRAME, "price", 16, effort="none").save(tmp_path / "model")
    with pytest.raises(srff.SrffError, match="holds a model, not a rule"):
        srff.load_rule(tmp_path / "model")
